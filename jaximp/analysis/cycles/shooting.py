"""Single shooting: a safeguarded Newton's method for a fixed point of the Poincaré map.

The unknown is the state after a jump, and the residual is the successor function `P(y) - y`. Plain
iterations of the map come first, and a backtracking line search guards each Newton step. A
library's solver will not do, since a step may land where the map is not defined at all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ...core import status
from ...core.compile.host import choose, while_loop, xp
from ...core.jacobian import Orbit, blank_orbit, unknowns_of
from ...core.linalg import determinant_sign, product, shifted_complement, solve_fixed_point
from ...core.options import Settings, epsilon
from ...core.scales import populations
from ...core.system import System

# The most iterations in one attempt, not counting the warm-up of plain iterations.
_ITERATIONS = 70
# A start is near a cycle if its Newton step is below this fraction of the state.
NEAR = 0.15
# In that test, states share one scale if their sizes differ by less than this factor.
_ALIKE = 100
# Once the residual is below this fraction of the state, plain iterations have done their part.
_WARMED_UP = 1e-3
# Two targets closer than this fraction of the move towards them are at the same place.
_SAME_TARGET = 0.1
# The fraction of a move that is taken towards a target near one that failed. It is over a half, so
# that the gap closes quickly.
_CAUTIOUS = 0.55
# When a trial fails, its move is multiplied by the first of these, and from then on by the second.
_FIRST_CUT = 0.6
_FURTHER_CUT = 0.4
# Below this fraction of a move, a residual that will not fall is at a local minimum.
_LOCAL_MINIMUM = 0.05
# Below this fraction of a move, trials with no return show that the search is at a dead end.
_DEAD_END = 1e-4
# Newton's method takes a population to zero if its target is below this fraction of its image.
_VANISHING = 1e-4


Norm = Callable[[Array], Array]


class Strategy(NamedTuple):
    """How one attempt proceeds.

    `warm_up` fixed-point iterations come first. If it `avoids_repellers`, it moves away from a
    cycle with an odd number of real multipliers above 1, since such cycles divide basins. With
    `trust`, a start that is already near a cycle has no warm-up, and avoids no repeller.
    """

    warm_up: Array
    avoids_repellers: Array
    trust: Array


class StateScales(NamedTuple):
    """`positive` marks the states that keep their sign, and `unknown` those that Newton's method
    solves for. `size` is the typical size of each."""

    positive: Array
    unknown: np.ndarray
    size: Array


def state_scales(system: System, y: Array, args: PyTree, size: Array) -> StateScales:
    return StateScales(populations(system, y, args), unknowns_of(system, y.size), size)


class NewtonRun(NamedTuple):
    """The state of one attempt. Once it has converged, `orbit` starts at `y`. Until then, `y` is
    the next trial. `detoured` says that the warm-up, or avoiding a repeller, took it where plain
    Newton steps would not have gone."""

    y: Array
    orbit: Orbit
    code: Array
    detoured: Array
    # How closely each state is known.
    resolution: Array
    # Which populations are known to their own relative accuracy, however small they are.
    is_resolved: Array


class _LineSearch(NamedTuple):
    """Trials lie at `base + fraction * move`. A `forced` move need not lower the residual.

    `image`, `period` and the `diagonal` of the Jacobian are those of the orbit from `base`.
    """

    base: Array
    image: Array
    period: Array
    diagonal: Array
    move: Array
    fraction: Array
    forced: Array


class _NewtonState(NamedTuple):
    attempt: NewtonRun
    strategy: Strategy
    line: _LineSearch
    # The last target from which there was no return, and why.
    failed_target: Array
    failure: Array
    # The typical size of each state, or the largest that it has been if that is more.
    seen: Array
    iterations: Array


def _scaled_norm(scale: Array) -> Norm:
    """The largest entry, each on its state's own scale."""
    weights = 1 / xp.where(scale > 0, scale, np.inf)
    return lambda v: xp.max(abs(weights * v))


def _slack(settings: Settings) -> float:
    """How many tolerances a converged step may span: many where they are tight, few where loose."""
    return min(100.0, max(3.0, 1e-5 / settings.rtol))


def _noise(y: Array, orbit: Orbit, seen: Array, settings: Settings) -> Array:
    """The error of a return in each state, on that state's own scale.

    For a state that is zero at the jumps, that scale is the largest it has been in the search.
    """
    size = xp.minimum(xp.max(xp.abs(orbit.y_before), axis=0), seen) + xp.abs(y)
    atol = settings.atol * xp.minimum(1, xp.max(seen))
    # A state that has never exceeded the rounding error of the others has no scale of its own.
    least = xp.where(seen < 1e3 * epsilon() * xp.max(seen), 1e-6 * atol, 0)
    return settings.rtol * size + xp.clip(1e-2 * settings.rtol * seen, least, atol)


def _converged(
    y: Array, orbit: Orbit, step: Array, line: _LineSearch, noise: Array, settings: Settings
) -> Array:
    period = orbit.times[-1]
    allowed = _slack(settings) * noise
    error = xp.maximum(xp.abs(step), xp.abs(orbit.y[-1] - y))
    # The looser tolerance holds only if the last move was small too, so that Newton has stagnated.
    stalled = ((error <= allowed) & (xp.abs(line.move) <= 100 * allowed)).all()
    small = (error <= noise).all() | stalled
    # The period can be very sensitive to a tiny population, or to the distance from a saddle's
    # manifold. So either it must have settled, or the relative step must be negligible.
    exact = (xp.abs(step) <= 1e-3 * settings.rtol * xp.abs(y)).all()
    steady = xp.abs(period - line.period) <= 3 * _slack(settings) * settings.rtol * period
    return small & (exact | steady)


def _is_linear(orbit: Orbit, line: _LineSearch, settings: Settings) -> Array:
    """For each state, whether the last move left the map's slope in that state unchanged.

    Only then may a population be taken as found because it is too small to matter. Under Gompertz's
    law, the multiplier depends on its logarithm.
    """
    diagonal = xp.diagonal(orbit.jacobian)
    is_steady = abs(diagonal - line.diagonal) <= 0.1 * settings.rtol**0.5 * abs(diagonal)
    return is_steady | ~xp.isfinite(diagonal)


def _keep_signs(y: Array, image: Array, onward: Array, positive: Array, noise: Array) -> Array:
    """`image + onward`, shortened so that no population changes its sign. A population that would
    shrink to the size of the integration error is set to zero, if that is where the move aims.

    The whole move is shortened, since clipping one state would change a conserved total.
    """
    kept = positive & (xp.sign(y) == xp.sign(image))
    target = image + onward
    short = xp.sign(y) * xp.minimum(xp.abs(target), xp.abs(y) / 10)
    crossed = kept & (xp.sign(target) * xp.sign(y) < 0)
    aims_at_zero = xp.sign(y) * target <= _VANISHING * xp.abs(image)
    target = image + onward * xp.min(xp.where(crossed, xp.clip((short - image) / onward, 0, 1), 1))
    lost = xp.abs(target) <= xp.minimum(100 * noise, 1e-4 * xp.abs(y))
    # Rounding in the linear solve must not bring in a population that is absent.
    is_absent = (y == 0) & (image == 0)
    return xp.where(kept & ((lost & aims_at_zero) | is_absent), 0, target)


def _next_line(
    y: Array,
    orbit: Orbit,
    step: Array,
    strategy: Strategy,
    positive: Array,
    noise: Array,
    norm: Norm,
) -> tuple[_LineSearch, Array]:
    """The next line search from an accepted point, and whether it departs from Newton's direction,
    to avoid a repeller or to go on with the warm-up."""
    image = orbit.y[-1]
    size = xp.maximum(norm(y), norm(image))
    onward = product(orbit.jacobian, step)
    # The move from the image is at most half the state's size, unless Newton's own step is within
    # that and no repeller is being avoided.
    is_short = ~strategy.avoids_repellers & (norm(step) <= size / 2)
    onward = onward * xp.where(is_short, 1, xp.minimum(1, size / (2 * norm(onward))))
    repels = strategy.avoids_repellers & (determinant_sign(shifted_complement(orbit.jacobian)) < 0)
    newton = _keep_signs(y, image, xp.where(repels, -onward, onward), positive, noise)
    # Within an invariant set the dynamics may lead to an unstable cycle, and are then followed.
    drawn_in = repels & (norm(step + (image - y)) > norm(step - (image - y)))
    plain = (strategy.warm_up > 0) | drawn_in | ~xp.isfinite(onward).all()
    target = xp.where(plain, image, newton)
    period, diagonal = orbit.times[-1], xp.diagonal(orbit.jacobian)
    line = _LineSearch(y, image, period, diagonal, target - y, xp.ones_like(period), plain | repels)
    return line, repels | (strategy.warm_up > 1)


def _approach(
    ahead: _LineSearch, line: _LineSearch, failed_target: Array, resolve: Array, norm: Norm
) -> tuple[_LineSearch, Array]:
    """Damp the next move if its target, the end of a full move, is near one at which the map had no
    value. The flag says that the target is that same one again.

    A flight that never returns costs most, so the full move is tried only once its target has
    stopped changing.
    """
    target = ahead.base + ahead.move
    reach = norm(ahead.move)
    moving = norm(target - line.base - line.move) > resolve * reach
    beside_failure = norm(target - failed_target) < _SAME_TARGET * reach
    fraction = xp.where(moving & beside_failure, _CAUTIOUS, ahead.fraction)
    return ahead._replace(fraction=fraction), norm(target - failed_target) <= 1e-2 * resolve * reach


def _backtrack(line: _LineSearch, returns: Array) -> _LineSearch:
    """The next trial after one that had no return, or raised the residual."""
    fraction = xp.where(line.fraction == 1, _FIRST_CUT, _FURTHER_CUT * line.fraction)
    # At a local minimum of the residual, let the dynamics find a way out.
    escape = returns & (fraction < _LOCAL_MINIMUM)
    return line._replace(
        move=xp.where(escape, line.image - line.base, line.move),
        fraction=xp.where(escape, 1, fraction),
        forced=escape | line.forced,
    )


def _revised(
    strategy: Strategy, y: Array, residual: Array, step: Array, first: Array, size: Array
) -> Strategy:
    """The strategy with no warm-up once the residual is small. A trusted start near a cycle also
    stops avoiding repellers."""
    # States of like size are likely in one unit, in which a user would also judge what is near.
    norm = _scaled_norm(xp.where(xp.max(size) < _ALIKE * xp.min(size), xp.max(size), size))
    is_guess = first & strategy.trust & (norm(step) <= NEAR * norm(y))
    warmed = norm(residual) <= _WARMED_UP * norm(y)
    return Strategy(
        xp.where(is_guess | warmed, 0, strategy.warm_up),
        strategy.avoids_repellers & ~is_guess,
        strategy.trust,
    )


def _advance(
    search: _NewtonState, orbit: Orbit, states: StateScales, resolve: Array, settings: Settings
) -> _NewtonState:
    """One iteration: accept or reject the present trial by its orbit, and choose the next."""
    y, line = search.attempt.y, search.line
    returns = orbit.code == status.OK
    first = search.iterations == 0
    residual = orbit.y[-1] - y
    step = solve_fixed_point(orbit.jacobian, residual)
    # Where the map has no derivative, plain iteration is all there is.
    step = xp.where(xp.isfinite(orbit.jacobian).all(), step, residual)
    seen = xp.maximum(search.seen, xp.where(returns, xp.max(xp.abs(orbit.y_before), axis=0), 0))
    noise = _noise(y, orbit, seen, settings)
    norm = _scaled_norm(xp.maximum(seen, xp.where(returns, noise / settings.rtol, 0)))
    strategy = _revised(search.strategy, y, residual, step, first, seen)

    better = norm(residual) <= xp.maximum(norm(line.image - line.base), 100 * norm(noise))
    accepted = returns & (line.forced | better)
    ahead, detour = _next_line(y, orbit, step, strategy, states.positive, noise, norm)
    ahead, repeats_failure = _approach(ahead, line, search.failed_target, resolve, norm)
    new = choose(accepted, ahead, _backtrack(line, returns))

    missed = ~returns & (line.fraction == 1)
    missed_again = missed & (norm(y - search.failed_target) < _SAME_TARGET * norm(line.move))
    cannot_backtrack = ~returns & (first | (new.fraction < _DEAD_END))
    fails = (accepted & repeats_failure) | missed_again | cannot_backtrack
    is_resolved = states.positive & (abs(step) <= _slack(settings) * settings.rtol * abs(y))
    is_known = is_resolved | ~states.positive | _is_linear(orbit, line, settings)
    converged = returns & is_known.all() & _converged(y, orbit, step, line, noise, settings)
    failure = xp.where(returns, search.failure, orbit.code)
    code = xp.where(search.iterations >= _ITERATIONS, status.NO_CONVERGENCE, status.RUNNING)
    code = xp.where(converged, status.OK, xp.where(fails, failure, code))

    trial = new.base + new.fraction * new.move
    if not states.unknown.all():
        trial = xp.where(states.unknown, trial, new.image)
    attempt = NewtonRun(
        y=xp.where(converged, y, trial),
        orbit=orbit,
        code=code,
        detoured=search.attempt.detoured | (accepted & detour),
        resolution=_slack(settings) * noise,
        is_resolved=is_resolved,
    )
    warming = accepted & (strategy.warm_up > 0) & ~first
    return _NewtonState(
        attempt=attempt,
        strategy=strategy._replace(warm_up=xp.maximum(strategy.warm_up - 1, 0)),
        line=new,
        failed_target=xp.where(missed, y, search.failed_target),
        failure=failure,
        seen=seen,
        iterations=xp.where(warming, search.iterations, search.iterations + 1),
    )


def blank_run(system: System, y: Array, order: int) -> NewtonRun:
    """An attempt not yet made."""
    code = xp.asarray(status.NO_CONVERGENCE)
    orbit, zeros = blank_orbit(y, order, len(system.impulses)), xp.zeros_like(y)
    return NewtonRun(y, orbit, code, xp.asarray(False), zeros, xp.zeros(y.size, bool))


def iterate(
    evaluate: Callable[[Array, Array], Orbit],
    start: NewtonRun,
    strategy: Strategy,
    states: StateScales,
    resolve: ArrayLike,
    settings: Settings,
) -> NewtonRun:
    """One attempt from `start.y`, if its code is `RUNNING`.

    `evaluate(y, active)` gives the Poincaré map and its Jacobian. Moves towards a point at which
    the map had no value are damped, until their target changes by less than `resolve` times their
    length.
    """
    y = start.y
    nan = xp.full((), xp.nan, y.dtype)
    running = lambda search: search.attempt.code == status.RUNNING

    def advance(search: _NewtonState) -> _NewtonState:
        orbit = evaluate(search.attempt.y, running(search))
        return _advance(search, orbit, states, xp.asarray(resolve, y.dtype), settings)

    line = _LineSearch(y, y, nan, y * nan, y, xp.ones_like(nan), xp.asarray(True))
    search = _NewtonState(
        start, strategy, line, y * nan, xp.asarray(status.NO_IMPULSE), states.size, xp.int32(0)
    )
    return while_loop(running, advance, search).attempt
