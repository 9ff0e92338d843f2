"""The best policy at a bounded risk, by response surface methodology.

A Latin hypercube scan gives a first point. Regression models of the objective and of the risk are
then fitted to random paths in a box, and optimised by SLSQP. The box moves, shrinks and grows like
a trust region. A parametric bootstrap of the models gives the errors.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..phase_space import latin_hypercube
from .ensemble import Ensemble, Outcome, run
from .regression import Polynomial, log_odds_model, mean_model
from .sample import chance_error

# The scan has this many points for each parameter, and runs this fraction of an estimate's paths at
# each point.
_SCANNED = 24
_SCAN_SHARE = 0.1
_MOST_ROUNDS = 24
# For each varied parameter, a round has this many times the paths of an estimate, since they are
# spread over a box.
_MORE_PATHS = 2
# A box stops shrinking once its half-width is below this fraction of the bounds.
_NARROWEST = 1e-6
# A best point beyond this fraction of the box's half-width is not trusted yet.
_WELL_INSIDE = 0.75
_RESAMPLINGS = 24
# A best point is not settled if its bootstrap replicates reach a side of the box this often.
_OFTEN = 0.1
# SLSQP starts from the best of this many points in the box.
_STARTS = 2000


class PolicyGoal(NamedTuple):
    """The parameters to vary, their bounds and the accepted risk. The search maximises the mean of
    the first report times `sign`. The mean of each other report must not be negative."""

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    sign: int
    risk: float

    def values_at(self, places: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters' values at `places`, which are scaled so that the bounds are 0 and 1."""
        return dict(zip(self.names, (self.low + (self.high - self.low) * places).T))


class Scan(NamedTuple):
    """The mean objective and the chance of collapse, at points across the bounds."""

    parameters: dict[str, Float[np.ndarray, " points"]]
    value: Float[np.ndarray, " points"]
    probability: Float[np.ndarray, " points"]


def _lost(outcome: Outcome) -> np.ndarray:
    """The paths that count against the risk: those that collapse, fail or have a report that is not
    finite."""
    return outcome.collapsed | outcome.failed | ~np.isfinite(outcome.values).all(axis=1)


def _values(outcome: Outcome) -> np.ndarray:
    return np.nan_to_num(outcome.values, posinf=0, neginf=0)


def scan(ensemble: Ensemble, goal: PolicyGoal, paths: int) -> tuple[Scan, np.ndarray]:
    """A Latin hypercube scan of the bounds, with common random numbers, and its best place."""
    dimension = len(goal.names)
    places = latin_hypercube(_SCANNED * dimension, dimension)
    each = 1 if ensemble.is_certain else max(2, int(_SCAN_SHARE * paths))
    outcome = run(
        ensemble, each * len(places), goal.values_at(np.repeat(places, each, axis=0)), each
    )
    chance = _lost(outcome).reshape(-1, each).mean(axis=1)
    means = _values(outcome).reshape(len(places), each, -1).mean(axis=1)
    excess = np.maximum(chance - goal.risk - chance_error(int(goal.risk * each), each), 0)
    needs = means[:, 1:]
    excess += np.sum(np.maximum(-needs, 0) / (abs(needs).max(axis=0) + 1e-300), axis=1)
    best = np.lexsort((-goal.sign * means[:, 0], excess))[0]
    return Scan(goal.values_at(places), means[:, 0], chance), places[best]


class _Models(NamedTuple):
    objective: Polynomial
    odds: Polynomial
    needs: list[Polynomial]

    @property
    def fit(self) -> bool:
        return all(each.fits for each in (self.objective, self.odds, *self.needs))

    def resampled(self, random: np.random.Generator) -> "_Models":
        needs = [each.resampled(random) for each in self.needs]
        return _Models(self.objective.resampled(random), self.odds.resampled(random), needs)


class _Local(NamedTuple):
    """The best point of a box by its models. If they make no point feasible, it is the sampled
    point that is nearest to being so."""

    point: np.ndarray
    feasible: bool
    binding: np.ndarray


def _best_of(models: _Models, goal: PolicyGoal, starts: np.ndarray) -> _Local:
    from scipy.optimize import minimize

    size = lambda polynomial: abs(polynomial.coefficients[1:]).max() or 1.0
    gain = lambda x: goal.sign * models.objective(x) / size(models.objective)
    most = np.log(goal.risk / (1 - goal.risk))

    def slack(x: np.ndarray) -> np.ndarray:
        return np.array([most - models.odds(x), *(f(x) / size(f) for f in models.needs)])

    shortfall = lambda x: np.maximum(-slack(x), 0).sum(axis=0)
    starts = starts[:_STARTS]
    start = starts[np.lexsort((-gain(starts), shortfall(starts)))[0]]
    how = {"method": "SLSQP", "bounds": [(-1, 1)] * len(start), "tol": 1e-10}
    point = minimize(lambda x: -gain(x), start, constraints={"type": "ineq", "fun": slack}, **how).x
    if shortfall(point) > 1e-6:
        point = start
    return _Local(point, bool(shortfall(point) <= 1e-6), slack(point) < 1e-6)


class PolicyEstimate(NamedTuple):
    """The best `place` with its standard `errors`, and the standard `error` that they cause in the
    objective. `binding` says whether the risk binds, and then whether each requirement does."""

    place: np.ndarray
    errors: np.ndarray
    error: float
    feasible: bool
    binding: np.ndarray
    converged: bool


class _Box(NamedTuple):
    """A trust region, with the models fitted to the paths in it, their best point, and the
    bootstrap `replicates` of that point."""

    low: np.ndarray
    high: np.ndarray
    models: _Models
    best: _Local
    replicates: np.ndarray

    def place(self, point: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * (point + 1) / 2

    def _are_beyond(self, points: np.ndarray, fraction: float) -> np.ndarray:
        """Whether each point is past this fraction of the way to a side of the box that is not a
        parameter's bound."""
        below = (points < -fraction) & (self.low > 0)
        above = (points > fraction) & (self.high < 1)
        return np.asarray((below | above).any(axis=-1))

    def is_at_edge(self) -> bool:
        return bool(self._are_beyond(self.best.point, _WELL_INSIDE))

    def is_too_narrow(self, points: np.ndarray) -> bool:
        """Whether sampling error blurs the objective or a constraint that binds, or may be all that
        keeps the best point inside."""
        if (self.high - self.low == 1).all():
            return False
        constraints = itertools.compress((self.models.odds, *self.models.needs), self.best.binding)
        is_clear = all(each.is_clear(points) for each in (self.models.objective, *constraints))
        may_leave = self._are_beyond(self.replicates, 1 - 1e-6).mean() > _OFTEN
        return not is_clear or (may_leave and not self.is_at_edge())


def _sampled(
    ensemble: Ensemble,
    goal: PolicyGoal,
    points: np.ndarray,
    place: np.ndarray,
    radius: float,
    random: np.random.Generator,
) -> _Box:
    low, high = np.maximum(place - radius, 0), np.minimum(place + radius, 1)
    outcome = run(ensemble, len(points), goal.values_at(low + (high - low) * (points + 1) / 2))
    batches = ensemble.draws.batches(len(points))
    objective, *needs = (mean_model(points, column, batches) for column in _values(outcome).T)
    models = _Models(objective, log_odds_model(points, _lost(outcome), batches), needs)
    resampled = (models.resampled(random) for _ in range(_RESAMPLINGS))
    replicates = np.array([_best_of(each, goal, points).point for each in resampled])
    return _Box(low, high, models, _best_of(models, goal, points), replicates)


def response_surface_search(
    ensemble: Ensemble, goal: PolicyGoal, paths: int, place: np.ndarray, radius: float | None = None
) -> PolicyEstimate:
    """Search from `place`. The box moves while its best point is near an edge, and shrinks while a
    model does not fit. Until one has not fitted, it also grows while it is too narrow, since models
    that are mostly sampling error put the best point anywhere."""
    dimension = len(place)
    radius = radius or min(0.5, 1.5 * (_SCANNED * dimension) ** (-1 / dimension))
    random = np.random.default_rng(int(ensemble.seed))
    points = random.uniform(-1, 1, (_MORE_PATHS * paths * dimension, dimension))
    last_move, may_grow, rounds = np.zeros(dimension), True, 0
    while True:
        box, rounds = _sampled(ensemble, goal, points, place, radius, random), rounds + 1
        move = box.place(box.best.point) - place
        # A box that turns back has the best point between its last two places.
        arrived = not box.is_at_edge() or bool(move @ last_move < 0)
        grows = may_grow and box.models.fit and box.is_too_narrow(points)
        converged = arrived and not grows and (box.models.fit or radius < _NARROWEST)
        if converged or rounds == _MOST_ROUNDS:
            break
        place = place + move
        if grows:
            radius, last_move = 2 * radius, 0 * move
        elif arrived:
            radius, last_move, may_grow = radius / 2.5, 0 * move, False
        else:
            last_move = move
    point, feasible, binding = box.best
    spread = lambda f: np.sqrt(np.mean((f(box.replicates) - f(point)) ** 2, axis=0))
    errors = spread(box.place), spread(box.models.objective)
    return PolicyEstimate(box.place(point), *errors, feasible, binding, converged)
