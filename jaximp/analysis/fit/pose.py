"""From a user's series to the problem of a fit, with the checks that they must pass together."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ...core.arguments import as_arrays, as_real
from ...core.compile.closures import Selection
from ...core.compile.host import to_host
from ...core.impulses.merging import merge_dated
from ...core.records.driven import doubt_missing, with_inputs
from ...core.records.inputs import Input, check_inputs, window
from ...core.records.series import Measurement, Series
from ...core.records.starts import check_start, started
from ...core.system import Function, System
from ...defaults import COUNTS
from ...errors import BadInput, doubt
from ...parallel.identity import digest
from ...ranges import Range
from ..problem import Problem
from .likelihood import ErrorModel
from .predict import ALONE, TOGETHER, ObservedModel, compile_ahead
from .problem import FitProblem, Records, Unknowns


def pose(
    given: Problem,
    system: System,
    data: Sequence[Series],
    vary: Mapping[str, Range | None],
    states: tuple[str, ...],
    errors: str,
    will_predict: bool = True,
) -> FitProblem:
    """`given` is the problem without its records, and `system` has them."""
    is_seen = lambda name: any(np.isfinite(s.values.get(name, np.nan)).any() for s in data)
    columns = tuple(filter(is_seen, dict.fromkeys(k for series in data for k in series.values)))
    inputs = _inputs(system, given, data)
    model = _observed_model(given, system, data, vary, states, columns)
    if will_predict:
        compile_ahead(model, np.asarray(given.y), inputs[0])
    names = [each.name or (str(i) if len(data) > 1 else "") for i, each in enumerate(data, 1)]
    if len(set(names)) < len(names):
        raise BadInput("Two series have the same name. Rename one.")
    series = tuple(
        _records(each, name, columns, _start(given, each, states, vary, own), own)
        for each, name, own in zip(data, names, inputs)
    )
    if any(len(each.dates) for each in series) and not system.impulses:
        raise BadInput("The data have dates of impulses, but the model has no impulse.")
    problem = FitProblem(
        model,
        tuple(states.index(name) for name in vary if name in states),
        columns,
        tuple(_error_model(column, data, errors) for column in columns),
        series,
        _unknowns(given, vary, states, series),
    )
    _check_values(problem)
    _check_inputs_last(problem)
    if problem.counts.sum() <= len(problem.unknowns.names):
        raise BadInput(
            f"There are {problem.counts.sum()} observations for {len(problem.unknowns.names)} "
            "unknowns, and a fit needs more. Vary fewer."
        )
    return problem


def _observed_model(
    given: Problem,
    system: System,
    data: Sequence[Series],
    vary: Mapping[str, Any],
    states: tuple[str, ...],
    columns: Sequence[str],
) -> ObservedModel:
    observe = _shared_observe(given, data)
    for name in set(columns) - set(observe) - set(states):
        raise BadInput(
            f"The data have {name!r}, which is neither a key of observe nor among the states "
            f"{', '.join(states)}."
        )
    formulas = [{k: x for k, x in s.start.items() if callable(x) and k not in vary} for s in data]
    if any(each != formulas[0] for each in formulas):
        raise BadInput(
            "The series differ in the functions of their starts. Give all the same one, and let it "
            "read an input in which they differ."
        )
    return ObservedModel(
        system=merge_dated(as_arrays(with_inputs(system, {})), given.args),
        args=given.args,
        varied=Selection.of_keys(given.args, [name for name in vary if name not in states]),
        quantities=tuple(observe[k] if k in observe else states.index(k) for k in columns),
        settings=dataclasses.replace(given.settings, adjoint=None),
        states=states,
        start=formulas[0],
        shape=ALONE if len(data) == 1 else TOGETHER,
    )


def _shared_observe(given: Problem, data: Sequence[Series]) -> dict[str, Function]:
    """The function of each observed quantity. Series that share its name must agree on it."""

    def program(function: Function) -> str:
        return digest(jax.make_jaxpr(lambda t, y: function(t, y, given.args))(as_real(0), given.y))

    observe = {}
    for series in data:
        for name, function in series.observe.items():
            first = observe.setdefault(name, function)
            if first is not function and program(first) != program(function):
                raise BadInput(
                    f"Two series observe {name!r} by different functions. Name the columns apart."
                )
    return observe


def _inputs(system: System, given: Problem, data: Sequence[Series]) -> list[dict[str, Input]]:
    """The inputs of each series, which must be alike in their names and kinds."""
    shared = {name: table for name, table in system.inputs.items() if table}
    found = [to_host(shared | dict(series.inputs)) for series in data]
    kinds = [{name: table.between for name, table in each.items()} for each in found]
    for name, _ in set().union(*(kinds[0].items() ^ each.items() for each in kinds)):
        raise BadInput(f"The input {name} must be in every series, and of the same kind in each.")
    for each in found:
        check_inputs(each, given.args, 0.0)
    doubt_missing(with_inputs(system, {**system.inputs, **found[0]}))
    return found


def _start(
    given: Problem, series: Series, states: tuple[str, ...], vary: Mapping[str, Any], inputs: Any
) -> np.ndarray:
    """The start of a series, but for formulas that the fit evaluates anew for each trial."""
    check_start(series.start, states)
    fixed = {name: x for name, x in series.start.items() if name in vary or not callable(x)}
    tables = window(inputs, 0.0, 1) if fixed else {}
    return np.array(started(given.y, given.args, states, fixed, tables))


def _records(
    series: Series, name: str, columns: Sequence[str], y: np.ndarray, inputs: dict[str, Input]
) -> Records:
    times = np.asarray(series.times)
    values, deviations = (np.full((len(times), len(columns)), x) for x in (np.nan, 1.0))
    for i, column in enumerate(columns):
        values[:, i] = series.values.get(column, np.nan)
        if (known := series.measured.get(column, Measurement()).deviation) is not None:
            deviations[:, i] = known
    kept = np.isfinite(values).any(axis=1)
    rows = times[kept], values[kept], deviations[kept]
    return Records(name, *rows, np.asarray(series.impulses), y, inputs, series.calendar)


def _error_model(column: str, data: Sequence[Series], errors: str) -> ErrorModel:
    having = [each for each in data if np.isfinite(each.values.get(column, np.nan)).any()]
    measured = (each.measured.get(column, Measurement()) for each in having)
    first, *others = {(x.errors_or(errors), x.deviation is not None, x.before) for x in measured}
    if others:
        raise BadInput(f"Two series measure {column!r} in different ways. Name the columns apart.")
    values = np.concatenate([each.values[column] for each in having])
    return ErrorModel(*first, least=values.min(initial=np.inf, where=values > 0))


def _check_values(problem: FitProblem) -> None:
    for records in problem.series:
        for column, model, values in zip(problem.columns, problem.errors, records.values.T):
            for time in records.times[(model.kind == "log") & (values <= 0)]:
                raise BadInput(
                    f"{records.place(column, time)} is not positive, and so has no logarithm. "
                    "Leave that value out, or use additive errors."
                )
            for time in records.times[(model.kind in COUNTS) & ((values < 0) | (values % 1 > 0))]:
                raise BadInput(
                    f"{records.place(column, time)} is not a whole number from 0 up, as a count "
                    "must be. Use additive or log errors."
                )


def _check_inputs_last(problem: FitProblem) -> None:
    """A parameter's own value matters only if its records end before the observations do."""
    for name in (k for k, table in problem.series[0].inputs.items() if table and table.between):
        ends: list[Any] = [getattr(each.inputs[name], "end") for each in problem.series]  # noqa: B009
        late = [(x, end) for x, end in zip(problem.series, ends) if (x.times >= end).any()]
        if name in problem.unknowns.names and not late:
            raise BadInput(f"{name} is taken from the records, so it cannot be fitted as well.")
        for records, end in late[:1] if name not in problem.unknowns.names else ():
            doubt(
                f"the records of {records.place(name, end)} come to their end before the "
                f"observations do. From then on {name} has its own value."
            )


def _unknowns(
    given: Problem,
    vary: Mapping[str, Range | None],
    states: tuple[str, ...],
    series: Sequence[Records],
) -> Unknowns:
    size, keeps_sign = given.size, given.populations

    def parameter(name: str) -> tuple:
        return name, given.args[name], *(vary[name] or (-np.inf, np.inf)), given.unit(name)

    def start(name: str, records: Records) -> tuple:
        i, y = states.index(name), records.y
        free = (0 if keeps_sign[i] and y[i] >= 0 else -np.inf, np.inf)
        title = f"{name}[{records.name}]" if len(series) > 1 else name
        return title, y[i], *(vary[name] or free), abs(y[i]) or size[i]

    rows = [parameter(name) for name in vary if name not in states]
    rows += [start(name, records) for records in series for name in vary if name in states]
    names, *numbers = zip(*rows)
    guess, low, high, unit = (np.array(each, float) for each in numbers)
    return Unknowns(names, np.clip(guess, low, high), low, high, np.minimum(unit, high - low))
