"""The problem of a plan: a model with no chance, what varies, and how that is laid out."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from ...core.arguments import as_real, is_scalar, require_float64
from ...core.compile.closures import Selection
from ...core.compile.host import to_host
from ...core.compile.jit import traced_once
from ...core.records.driven import without_records
from ...core.system import AnyImpulse, Impulse, allowed, clocks, jumped, level
from ...errors import BadInput
from ...ranges import Range, within_range
from ..problem import parameters_read
from ..risk.ensemble import Ensemble
from .sums import Measured, PlanSums, measured_by

# For each varied name its bounds, or None if it has none.
Bounds = Mapping[str, Range | None]


class Schedule(NamedTuple):
    """A parameter that has a value for each firing of these `impulses`. A value holds from the
    firing before. If the flow or a threshold reads it, there is one more, which `outlasts` them."""

    name: str
    impulses: tuple[int, ...]
    outlasts: bool


class PlanModel(eqx.Module):
    """What the compiled pieces need. The `ensemble` has no source of chance, and its reports are
    the objective and then the requirements. The `guess` has a PyTree for each varied name, and a
    *vector* holds all their entries."""

    ensemble: Ensemble
    guess: dict[str, PyTree]
    varied: Selection
    schedules: tuple[Schedule, ...] = eqx.field(static=True)

    def given(self, vector: Any) -> tuple[Array, PyTree]:
        """The start and the parameters."""
        values = self.varied.put(self.guess, vector)
        trees = {name: x for name, x in values.items() if not is_scalar(x)}
        ensemble = dataclasses.replace(self.ensemble, args=(self.ensemble.args or {}) | trees)
        return ensemble.given({name: x for name, x in values.items() if name not in trees})

    def measured(self, y: Array, args: PyTree) -> Measured:
        return measured_by(self.ensemble.reports, y, args, self.ensemble.discount, self.ensemble.t0)

    @property
    def owners(self) -> np.ndarray:
        """The name to which each entry of a vector belongs."""
        sizes = [Selection.of_all(self.guess[name]).size for name in sorted(self.guess)]
        return np.repeat(sorted(self.guess), sizes)

    @property
    def scheduled(self) -> np.ndarray:
        """The place in a vector of each schedule's parameter."""
        return np.array([list(self.owners).index(each.name) for each in self.schedules], int)


class Structure(NamedTuple):
    """How many integrals and maxima are measured, whether the times of impulses can move, and how
    many there can be in all."""

    integrals: int
    maxima: int
    has_free_times: bool
    most_firings: float


@dataclasses.dataclass(frozen=True)
class PlanProblem:
    """The search maximises the objective times `sign`. `labels` name the requirements, and those
    that are `strict` must hold with a little to spare. `low` and `high` bound a vector.

    A *plan* is the entries of a vector that have no schedule, and then each schedule's values. All
    schedules have one length, and a path that outlasts them keeps their last values.
    """

    model: PlanModel
    structure: Structure
    labels: tuple[str, ...]
    strict: tuple[str, ...]
    sign: int
    low: np.ndarray
    high: np.ndarray

    @functools.cached_property
    def scheduled(self) -> np.ndarray:
        return self.model.scheduled

    @functools.cached_property
    def constant(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.low)), self.scheduled)

    @property
    def guess(self) -> np.ndarray:
        """The vector of the given values, within the bounds."""
        return np.clip(self.model.varied.take(self.model.guess), self.low, self.high)

    @property
    def rtol(self) -> float:
        return self.model.ensemble.settings.rtol

    def plan_of(self, vector: np.ndarray, length: int = 1) -> np.ndarray:
        """The plan that keeps to the entries of this vector."""
        return np.append(vector[self.constant], np.repeat(vector[self.scheduled], length))

    def table(self, plan: np.ndarray) -> np.ndarray:
        """A row for each schedule."""
        return plan[len(self.constant) :].reshape(
            len(self.scheduled), -1 if self.model.schedules else 1
        )

    def columns(self, plan: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The entries of the plan that make the vector, once each schedule has had `counts`
        firings. Any leading axes of `counts` are kept."""
        length, first = self.table(plan).shape[1], len(self.constant)
        found = np.empty((*counts.shape[:-1], len(self.low)), int)
        found[..., self.constant] = np.arange(first)
        starts = first + length * np.arange(len(self.scheduled))
        found[..., self.scheduled] = starts + np.minimum(counts, length - 1)
        return found

    def first_vector(self, plan: np.ndarray) -> np.ndarray:
        return plan[self.columns(plan, np.zeros(len(self.scheduled), int))]

    def like(self, plan: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The vector's entries, laid out as this plan is."""
        return self.plan_of(vector, self.table(plan).shape[1])


def _read_by_impulse(impulse: AnyImpulse, y: Array, args: PyTree, names: Sequence[str]) -> Any:
    """The names that its jump reads, and those that decide whether it fires."""
    t = y[0]
    guard = lambda args: level(impulse, t, y, args) if isinstance(impulse, Impulse) else None
    by_jump = parameters_read(lambda args: jumped(impulse, t, y, args), args, names)
    return by_jump, parameters_read(lambda a: (guard(a), allowed(impulse, t, y, a)), args, names)


def _schedule(ensemble: Ensemble, name: str) -> Schedule:
    system, y, args = ensemble.system, ensemble.y, ensemble.args
    reads = lambda function: bool(parameters_read(function, args, [name]))
    if name in system.inputs or reads(_dates_of(ensemble)):
        raise BadInput(
            f"{name} is an input or sets the dates of an impulse, so it cannot have a value for "
            'each firing. For free dates, list one parameter for each, as in at = ["t1", "t2"].'
        )
    sums = PlanSums(lambda _: y[0], y, y[0], y[0] > 0, y[0], y, lambda *_: y[0], args)
    if reads(lambda args: [report(sums, args) for report in ensemble.reports]):
        raise BadInput(
            f"{name} has a value for each firing, so an objective or a requirement cannot read it. "
            f'Add it up in a state, as in jump = {{ cost = "cost + {name}^2" }}, and use that.'
        )
    uses = [_read_by_impulse(each, y, args, [name]) for each in system.impulses]
    own = [i for i, (by_jump, by_guard) in enumerate(uses) if by_jump or by_guard]
    flows = reads(lambda args: [system.velocity(y[0], y, args), *_measures(ensemble, args)])
    if not (system.impulses and (own or flows)):
        raise BadInput(
            f"No impulse's firing can change {name}. Check the name, or vary it plainly."
        )
    outlasts = flows or any(by_guard for _, by_guard in uses)
    return Schedule(name, tuple(own or range(len(uses))), outlasts)


def _dates_of(ensemble: Ensemble) -> Any:
    timed = clocks(without_records(ensemble.system))
    return lambda args: [(each.dates(args), each.interval(args)) for each in timed]


def _measures(ensemble: Ensemble, args: PyTree) -> list[Array]:
    integrands, maxima = measured_by(
        ensemble.reports, ensemble.y, args, ensemble.discount, ensemble.t0
    )
    return [each(ensemble.y[0], ensemble.y, args) for each in integrands + maxima]


@traced_once
def _examined(ensemble: Ensemble, names: tuple[str, ...], each: tuple[str, ...]) -> Any:
    y, args = ensemble.y, ensemble.args
    integrands, maxima = measured_by(ensemble.reports, y, args, ensemble.discount, ensemble.t0)
    is_fixed = lambda x: not isinstance(x, Impulse) and x.only_if is None
    has_free_times = not all(map(is_fixed, ensemble.system.impulses)) or bool(
        parameters_read(_dates_of(ensemble), args, [name for name in names if name in args])
    )
    schedules = tuple(_schedule(ensemble, name) for name in each)
    is_listed = lambda x: not isinstance(x, Impulse) and x.at is not None
    most = sum(x.dates(args).size if is_listed(x) else np.inf for x in ensemble.system.impulses)  # pyright: ignore[reportAttributeAccessIssue]
    return Structure(len(integrands), len(maxima), has_free_times, most), schedules


def pose_plan(
    ensemble: Ensemble,
    vary: Bounds,
    each: Sequence[str],
    labels: Sequence[str],
    minimize: bool,
    strict: Sequence[str] = (),
) -> PlanProblem:
    require_float64(ensemble.y, "A plan needs")
    own = dict(zip(ensemble.states, ensemble.y)) | (ensemble.args or {})
    guess: dict[str, Any] = {name: own.get(name) for name in vary}
    guess |= {name: as_real(x) for name, x in guess.items() if is_scalar(x)}
    for name in (name for name, tree in guess.items() if not Selection.of_all(tree).size):
        raise BadInput(f"args must be a dict with real numbers under {name!r}.")
    for name in (name for name in each if not is_scalar(guess.get(name))):
        raise BadInput(f"To have a value for each firing, {name} must be a number that is varied.")
    structure, schedules = _examined(ensemble, tuple(vary), tuple(dict.fromkeys(each)))
    model = PlanModel(ensemble, to_host(guess), Selection.of_all(guess), schedules)
    ranges = ensemble.system.ranges
    ends = {
        k: (-np.inf, np.inf) if x is None else within_range(ranges, k, x) for k, x in vary.items()
    }
    low, high = np.array([ends[name] for name in model.owners]).T
    return PlanProblem(
        model, structure, tuple(labels), tuple(strict), -1 if minimize else 1, low, high
    )
