"""Safeguarded Newton iteration on the successor function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core import status
from ...core.compile.closures import choose
from ...core.jacobian import Orbit
from ...core.linalg import determinant, norm, product, solve
from ...core.options import Settings, epsilon

_ITERATIONS = 70
# A first step below this fraction of the state shows that the start was meant as a guess.
_NEAR = 0.15


class Plan(NamedTuple):
    """How one attempt proceeds.

    `warm` plain iterations of the map come first. With `avoid`, it moves away from cycles with a
    multiplier above 1, which divide basins. With `trust`, a start near a cycle cancels both.
    """

    warm: Any
    avoid: Any
    trust: Any


class Attempt(NamedTuple):
    """`orbit` is the one from `y`. `detoured` says that plain Newton would have gone elsewhere."""

    y: Array
    orbit: Orbit
    code: Array
    detoured: Array
    # How closely each state is known.
    resolution: Array


class _Line(NamedTuple):
    """Trials lie at `base + fraction * move`. A `forced` move need not lower the residual."""

    base: Array
    image: Array
    period: Array
    move: Array
    fraction: Array
    forced: Array


class _Search(NamedTuple):
    attempt: Attempt
    plan: Plan
    line: _Line
    # The last target from which there was no return, and why.
    dead: Array
    death: Array
    seen: Array
    iterations: Array


def neutral(multipliers: Any) -> Any:
    """Which multipliers are 1, as that of a conserved quantity is."""
    return abs(multipliers - 1) < epsilon() ** 0.56


def _shifted(jacobian: Array) -> Array:
    return jnp.eye(len(jacobian), dtype=jacobian.dtype) * (1 + epsilon() ** 0.45) - jacobian


def newton_step(jacobian: Array, residual: Array, rounds: int = 1) -> Array:
    """The solution of `(I - jacobian) step = residual` that changes no conserved quantity.

    With a conserved total the matrix A is singular, and a plain solve turns rounding into a step
    to another total. `A (A + e)^-2` stays in the range of A. Each round gains about seven digits.
    """
    apply, shifted = lambda v: v - product(jacobian, v), _shifted(jacobian)
    step = apply(solve(shifted, solve(shifted, residual)))
    return step if rounds == 1 else step + newton_step(jacobian, residual - apply(step), rounds - 1)


def slack(settings: Settings) -> float:
    """How many tolerances a converged step may span: many where they are tight, few where loose."""
    return min(100.0, max(3.0, 1e-5 / settings.rtol))


def _noise(y: Array, orbit: Orbit, seen: Array, settings: Settings) -> Array:
    """The error of a return in each state, on that state's own scale.

    For a state that is zero at the jumps, that scale is the largest it has been in the search.
    """
    size = jnp.minimum(jnp.max(jnp.abs(orbit.y_before), axis=0), seen) + jnp.abs(y)
    atol = settings.atol * jnp.minimum(1, norm(seen))
    # A state that has never been more than the others' rounding has no scale of its own.
    least = jnp.where(seen < 1e3 * epsilon() * norm(seen), 1e-6 * atol, 0)
    return settings.rtol * size + jnp.clip(1e-2 * settings.rtol * seen, least, atol)


def _converged(
    y: Array, orbit: Orbit, step: Array, line: _Line, noise: Array, settings: Settings
) -> Array:
    period, allowed = orbit.times[-1], slack(settings) * noise
    error = jnp.maximum(jnp.abs(step), jnp.abs(orbit.y[-1] - y))
    # The slack is for an iteration that has stopped gaining, not for one that is nearly there.
    stalled = jnp.all((error <= allowed) & (jnp.abs(line.move) <= 100 * allowed))
    small = jnp.all(error <= noise) | stalled
    # The period can hang on a tiny population, or on the distance from a saddle's manifold.
    exact = jnp.all(jnp.abs(step) <= 1e-3 * settings.rtol * jnp.abs(y))
    steady = jnp.abs(period - line.period) <= 3 * slack(settings) * settings.rtol * period
    return small & (exact | steady)


def _keep_signs(y: Array, image: Array, onward: Array, positive: Array, noise: Array) -> Array:
    """`image + onward`, with no population beyond zero or left in the noise.

    The whole move is shortened, since clipping one state would change a conserved total.
    """
    kept, target = positive & (jnp.sign(y) == jnp.sign(image)), image + onward
    short = jnp.sign(y) * jnp.minimum(jnp.abs(target), jnp.abs(y) / 10)
    crossed = kept & (jnp.sign(target) * jnp.sign(y) < 0)
    target = image + onward * jnp.min(
        jnp.where(crossed, jnp.clip((short - image) / onward, 0, 1), 1)
    )
    lost = jnp.abs(target) <= jnp.minimum(100 * noise, 1e-4 * jnp.abs(y))
    return jnp.where(kept & lost, 0, target)


def _next_line(y: Array, orbit: Orbit, step: Array, plan: Plan, bound: Any) -> tuple[_Line, Array]:
    """Where to go from an accepted point, and whether that is a detour round a repeller."""
    image, jacobian = orbit.y[-1], orbit.jacobian
    size = jnp.maximum(norm(y), norm(image))
    onward = product(jacobian, step)
    onward = onward * jnp.minimum(1, size / (2 * norm(onward)))
    repels = plan.avoid & (determinant(_shifted(jacobian)) < 0)
    iterate = (plan.warm > 0) | ~jnp.all(jnp.isfinite(step))
    target = jnp.where(iterate, image, bound(jnp.where(repels, -onward, onward)))
    line = _Line(y, image, orbit.times[-1], target - y, jnp.ones((), y.dtype), iterate | repels)
    return line, repels | (plan.warm > 1)


def _approach(ahead: _Line, line: _Line, dead: Array, resolve: Array) -> tuple[_Line, Array]:
    """The next line, given a target that had no return, and whether it leads to the same again.

    Dying out is the dearest flight, so a target beside a dead one is tried only once it rests.
    """
    target, reach = ahead.base + ahead.move, norm(ahead.move)
    moving = norm(target - line.base - line.move) > resolve * reach
    fraction = jnp.where(moving & (norm(target - dead) < 0.1 * reach), 0.55, ahead.fraction)
    return ahead._replace(fraction=fraction), norm(target - dead) <= 1e-2 * resolve * reach


def _retreat(line: _Line, alive: Array) -> _Line:
    """The next trial after one that had no return, or raised the residual."""
    back = line._replace(fraction=line.fraction * jnp.where(line.fraction == 1, 0.6, 0.4))
    # At a local minimum of the residual, let the dynamics find a way out.
    plain = line._replace(
        move=line.image - line.base, fraction=jnp.ones_like(line.fraction), forced=True
    )
    return choose(alive & (back.fraction < 0.05), plain, back)


def blank_attempt(y: Array, orbit: Any) -> Attempt:
    """An attempt not yet made, with an orbit of this shape."""
    code, zeros = jnp.asarray(status.NO_CONVERGENCE), jax.tree.map(jnp.zeros_like, orbit)
    return Attempt(y, zeros, code, jnp.asarray(False), jnp.zeros_like(y))


def iterate(
    evaluate: Callable[[Array, Array], Orbit],
    start: Attempt,
    plan: Plan,
    positive: Array,
    size: Array,
    resolve: Array,
    settings: Settings,
) -> Attempt:
    """One attempt from `start.y`, if its code is `RUNNING`. `evaluate(y, active)` flies the map.

    `positive` marks the states whose zero is invariant, and `size` is typical of each.
    A target with no return is approached
    until it moves by less than `resolve` times its distance.
    """

    def advance(search: _Search) -> _Search:
        (y, _, code, detoured, _), plan, line, dead, death, seen, count = search
        orbit = evaluate(y, code == status.RUNNING)
        alive, first, residual = orbit.code == status.OK, count == 0, orbit.y[-1] - y
        step = newton_step(orbit.jacobian, residual)
        near = first & plan.trust & (norm(step) <= _NEAR * norm(y))
        warm = jnp.where(near | (norm(residual) <= 1e-3 * norm(y)), 0, plan.warm)
        plan = Plan(warm, plan.avoid & ~near, plan.trust)
        seen = jnp.where(alive, jnp.maximum(seen, jnp.max(jnp.abs(orbit.y_before), axis=0)), seen)
        noise = _noise(y, orbit, seen, settings)

        better = norm(residual) <= jnp.maximum(norm(line.image - line.base), 100 * norm(noise))
        accept = alive & (line.forced | better)
        bound = lambda onward: _keep_signs(y, orbit.y[-1], onward, positive, noise)
        ahead, detour = _next_line(y, orbit, step, plan, bound)
        ahead, doomed = _approach(ahead, line, dead, resolve)
        new = choose(accept, ahead, _retreat(line, alive))

        missed = ~alive & (line.fraction == 1)
        lost = first | (new.fraction < 1e-4) | (missed & (norm(y - dead) < 0.1 * norm(line.move)))
        dead, death = jnp.where(missed, y, dead), jnp.where(alive, death, orbit.code)
        done = alive & _converged(y, orbit, step, line, noise, settings)
        code = jnp.where(count >= _ITERATIONS, status.NO_CONVERGENCE, status.RUNNING)
        code = jnp.where(
            done, status.OK, jnp.where((accept & doomed) | (~alive & lost), death, code)
        )
        y = jnp.where(done, y, new.base + new.fraction * new.move)
        attempt = Attempt(y, orbit, code, detoured | (accept & detour), slack(settings) * noise)
        count = jnp.where(accept & (warm > 0) & ~first, count, count + 1)
        plan = plan._replace(warm=jnp.maximum(warm - 1, 0))
        return _Search(attempt, plan, new, dead, death, seen, count)

    y, nan = start.y, jnp.full((), jnp.nan, start.y.dtype)
    line = _Line(y, y, nan, y, jnp.ones_like(nan), jnp.asarray(True))
    search = _Search(start, plan, line, y * nan, jnp.asarray(status.NO_IMPULSE), size, jnp.int32(0))
    running = lambda search: search.attempt.code == status.RUNNING
    return jax.lax.while_loop(running, advance, search).attempt
