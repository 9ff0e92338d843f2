"""A model that starts where its records end."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from ...core.paths.simulate import simulate
from ...core.records.ends import RecordsEnd, end_of_records
from ...core.records.series import Series
from ...errors import doubt
from ..errors import ModelError, brief, unknown
from ..loading import read_data
from ..model import Model, chances_of, changed_values, data_of, own_records, posterior_of
from .draws import read_bands


def _chosen(names: list[str], series: str | None) -> int:
    if series is None and len(names) > 1:
        raise ModelError(
            f"the records hold {len(names)} series. Choose one, as in --pick {brief(names[0])}."
        )
    if series is not None and series not in names:
        raise unknown("series", series, names)
    return 0 if series is None else names.index(series)


def _is_fitted_to(model: Model, given: Series) -> bool:
    """If the fit's own records can no longer be read, loading it has warned of that."""
    numbers = lambda x: jax.tree.leaves((x.times, dict(x.values), x.impulses, dict(x.inputs)))
    try:
        own = [numbers(x) for x in read_data(None, model) if x.name == given.name]
    except ModelError:
        return True
    if not own or len(own[0]) != len(numbers(given)):
        return False
    return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(own[0], numbers(given)))


def _saved_end(model: Model, series: str | None) -> tuple[RecordsEnd, str, dict[str, float]]:
    # A file that extends the fit and names records of its own has no checksum for them.
    is_renamed = data_of(model) and "data_sha256" not in model._document["records"]
    is_given = isinstance(model._records, Series) and not _is_fitted_to(model, model._records)
    if is_renamed or is_given:
        raise ModelError(
            "a saved fit goes on from the end of its own records, and these are others. Fit the "
            "model to them, or use --until to follow them from time 0."
        )
    ends = posterior_of(model)["ends"]
    end = ends[_chosen([each["series"] for each in ends], series)]
    if end["state"].keys() != set(model.states):
        raise ModelError("the model's states are not those of its fit. Fit again.")
    given = {k: x for k, x in changed_values(model).items() if k in model.states}
    return RecordsEnd(end["time"], end["before"]), end["series"], end["state"] | given


def _simulated_end(model: Model, series: str | None, options: Any) -> tuple[RecordsEnd, str, dict]:
    """With no saved state, the plain model is followed through its records."""
    if {"uncertain", "posterior"} & chances_of(model).keys():
        raise ModelError(
            "a forecast needs each draw's own state at the end of the records, which this file "
            "does not have. Use fit --save without --draws 0, or use --until."
        )
    if (records := own_records(model)) is None:
        if data_of(model) is None:
            raise ModelError("a forecast starts where the records end. Name them, or use --until.")
        listed = read_data(None, model)
        records = listed[_chosen([each.name for each in listed], series)]
    model = model.with_records(records)
    end = end_of_records(np.append(records.times, records.impulses), records.inputs)
    path = simulate(model.system, model.start, model.parameters, end.t0, samples=1, **options)
    if chances_of(model):
        doubt(
            "this model was not fitted, so the forecast starts from its plain path, and not from "
            "what was observed. For that, use fit --save."
        )
    return end, records.name, dict(zip(model.states, np.asarray(path.final).tolist()))


def at_end_of_records(model: Model, series: str | None = None, **options: Any) -> Model:
    """The model for a forecast. Its `start` is the state at the end of its records, and its `t0` is
    that time. In its `chances` each draw of a saved fit has its own state there.

    A saved fit keeps those states. So values that are given to it later act only from that end on,
    and a start that is given replaces the state there.

    Args:
        model: a saved fit, or a model with records and no uncertain values.
        series: the name of the series to go on from, if there are several.
        options: the solver's keywords, for a model that is no saved fit.

    Returns:
        The new model.

    Raises:
        ModelError: if there are no records, or others than a saved fit's own, or uncertain values
            have no saved states.
    """
    if model._end:
        return model
    if series is None and (records := model._records) and not callable(records):
        series = records.name
    is_saved = bool(posterior_of(model).get("ends"))
    end, name, state = (
        _saved_end(model, series) if is_saved else _simulated_end(model, series, options)
    )
    if not np.isfinite(list(state.values())).all():
        raise ModelError("the path of the best fit fails before the records end. Use --until.")
    document = model._document | {"state": {k: float(state[k]) for k in model.states}}
    if own_records(model) is None and any(model.system.inputs) and data_of(model):
        listed = read_data(None, model)
        model = model.with_records(listed[_chosen([each.name for each in listed], name)])
    return dataclasses.replace(model, _document=document, _end=(end, name))


def end_of(model: Model) -> RecordsEnd:
    assert model._end
    return model._end[0]


def observations_of(model: Model) -> Series | None:
    """The series that a forecast continues, if its file can still be read."""
    with contextlib.suppress(ModelError):
        listed = [records] if (records := own_records(model)) else read_data(None, model)
        return next((x for x in listed if model._end and x.name == model._end[1]), None)
    return None


def bands_of(model: Model) -> dict[str, Any]:
    """The saved quantiles that lead up to the start of a forecast."""
    posterior = posterior_of(model)
    return read_bands(posterior, model._end[1]) if model._end and "bands" in posterior else {}
