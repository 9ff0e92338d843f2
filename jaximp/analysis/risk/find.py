"""The risk of collapse, and the spread of random paths over time."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from ... import defaults
from ...core.display import shown
from ...core.status import SolveError, Status, is_ok, status_name
from ...core.system import Function, System
from ...defaults import QUANTILES
from ...errors import BadInput, doubt
from .ensemble import Ensemble, pose
from .result import Risk, failures_of, summarise, verdict
from .sample import Sample, first_step, sample
from .summary import Report
from .survey import surveyed

# The paths of a fan that are kept whole, and the most numbers from which its quantiles are taken.
_KEPT = 5
_MOST_NUMBERS = 10**8


def risk(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree,
    until: float,
    collapse: Function,
    *,
    report: Mapping[str, Report] | None = None,
    paths: int = defaults.PATHS,
    seed: int = 0,
    discount: float | None = None,
    step: float | None = None,
    throw: bool = True,
    **keywords: Any,
) -> Risk:
    """The chance of collapse before a time, and the spread of any quantity over the paths.

    A path stops when it collapses. It does not work under `jit`.

    Args:
        system: the flow, its impulses and its noise.
        y: the start.
        args: the parameters.
        until: the end time.
        collapse: a condition on `(t, y, args)`, such as `y[0] <= 0.05`. If it gives a number,
            collapse is the sign opposite to that at the median start.
        report: by name, functions of a path's `PathSums` and the parameters.
        paths: how many to follow.
        seed: the same one gives the same answer, on any number of cores.
        discount: a rate at which to discount the sums.
        step: the time step of noisy paths. By default it is shortened until its bias is within the
            sampling error.
        throw: whether it raises if many paths fail. If not, the result has a `status`.
        keywords: the `Chances`, and the solver's `Options`. Of those options, noisy paths use only
            `max_step_size`, as a bound on the default step.

    Returns:
        The chance and the reports, each with its error.

    Raises:
        SolveError: if so many paths fail that it matters, and `throw` is set.
        TypeError, ValueError: if an argument is malformed.

    >>> stock = ji.System(lambda t, y, a: 0.5 * y, noise=lambda t, y, a: 0.6 * y)
    >>> found = ji.risk(stock, jnp.array([1.0]), None, 2, lambda t, y, a: y[0] <= 0.5)
    >>> round(found.probability, 1)
    0.2
    """
    report = report or {}
    if collapse is None or not isinstance(report, Mapping):
        raise TypeError("risk needs a function for collapse, and any reports in a dict, by name.")
    ensemble = pose(
        system, y, args, [until], collapse, [*report.values()], seed, discount, keywords
    )
    found = summarise(_doubted(ensemble, paths, step), list(report), until, float(ensemble.t0))
    raise_unless_ok(found.status, found.message, throw)
    return found


def raise_unless_ok(code: Status, message: str, throw: bool) -> None:
    if throw and not is_ok(code):
        raise SolveError(message, str(status_name(code)))


def _doubted(ensemble: Ensemble, paths: int, step: float | None) -> Sample:
    ensemble, rate_scale = surveyed(ensemble)
    if ensemble.system.noise is None and ensemble.is_certain:
        doubt(
            "nothing is left to chance, so all paths are alike. Add noise, or uncertain or "
            "random values."
        )
    first = first_step(ensemble, rate_scale) if step is None else step
    found = sample(ensemble, paths, first, refine=step is None, timed=True)
    doubt_sample(found)
    return found


def doubt_bias(found: Sample) -> None:
    if not (found.settled or found.run_out):
        doubt(
            f"at a step of {found.step:.3g} the bias is still above the sampling error. Give a "
            "shorter step."
        )
    if found.outcome.began_beyond.any():
        doubt(
            "some paths of the forecast begin beyond a threshold, which fires only once they have "
            "come back and cross it. To fire it at once, add at_start = true."
        )


def doubt_sample(found: Sample) -> None:
    doubt_bias(found)
    for name, count in failures_of(found).items():
        doubt(f"{count:,} of {len(found.outcome.code):,} paths ended early, as {name}.")


@shown("status", "message", "paths", "failures", "step", "t")
@dataclasses.dataclass(frozen=True)
class Fan:
    """The outcome of `simulate_paths`. A path that has stopped keeps its last state.

    Attributes:
        status: `ok`, unless over one path in a thousand failed; then the commonest failure. It is
            `no_convergence` if no step that was tried brought the bias within the error.
        message: what that means.
        t: the times.
        quantiles: for each of 0.05, 0.25, 0.5, 0.75 and 0.95, that of each state at each time.
        mean: the mean of each state at each time.
        y: the first five paths.
        stopped: the share of the paths that had met the condition `stop` by each time.
        paths, failures, step: as in `Risk`.
        observed: for each name in `observe`, its quantiles at each time.
    """

    status: Status
    message: str
    t: Float[np.ndarray, " times"]
    quantiles: dict[float, Float[np.ndarray, "times n"]]
    mean: Float[np.ndarray, "times n"]
    y: Float[np.ndarray, "paths times n"]
    stopped: Float[np.ndarray, " times"]
    paths: int
    failures: dict[str, int]
    step: float | None
    observed: dict[str, dict[float, Float[np.ndarray, " times"]]] = dataclasses.field(
        default_factory=dict
    )


def simulate_paths(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree,
    until: float,
    *,
    paths: int = defaults.PATHS,
    samples: int = defaults.FAN_SAMPLES,
    stop: Function | None = None,
    observe: Mapping[str, Function] | None = None,
    seed: int = 0,
    step: float | None = None,
    throw: bool = True,
    **keywords: Any,
) -> Fan:
    """The quantiles of random paths over time, with a few of the paths themselves.

    Args:
        system, y, args, until, paths, seed, step, throw, keywords: as in `risk`.
        samples: the number of equal intervals.
        stop: a condition at which a path stops.
        observe: by name, functions of `(t, y, args)` whose quantiles are wanted too.

    Returns:
        The fan.

    Raises:
        SolveError, TypeError, ValueError: as `risk` does, and if the paths at all the times would
            be over 1e8 numbers.
    """
    if not 0 < paths * samples * np.size(y) <= _MOST_NUMBERS:
        raise BadInput(
            "A fan holds from 1 to 1e8 numbers. Change the number of paths, or of samples."
        )
    # A forecast starts just beside the end of its records, and its times should still be round.
    t0, observe = keywords.get("t0") or 0, observe or {}
    times = np.linspace(float(f"{t0:.10g}"), until, samples + 1)
    ensemble = pose(system, y, args, [t0, *times[1:].tolist()], stop, [], seed, None, keywords)
    found = _doubted(dataclasses.replace(ensemble, observed=tuple(observe.values())), paths, step)
    code, message = verdict(found, paths / 1000)
    raise_unless_ok(code, message, throw)
    outcome = found.outcome
    with np.errstate(all="ignore"):
        # Time by time, so that nothing the size of all paths is copied.
        at_times = [np.nanquantile(outcome.y[:, i], QUANTILES, axis=0) for i in range(len(times))]
        mean = outcome.y[..., : (n := np.size(y))].mean(axis=0)
    table = np.stack(at_times, axis=1)
    quantiles = dict(zip(QUANTILES, table[..., :n]))
    observed = {name: dict(zip(QUANTILES, table[..., i])) for i, name in enumerate(observe, n)}
    stopped = np.searchsorted(np.sort(outcome.time[outcome.collapsed]), times, side="right") / paths
    kept = outcome.y[:_KEPT, :, :n].copy()
    return Fan(
        code,
        message,
        times,
        quantiles,
        mean,
        kept,
        stopped,
        paths,
        failures_of(found),
        found.step,
        observed,
    )
