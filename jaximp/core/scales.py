"""How large each state and parameter is, and which states are populations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .. import defaults
from ..errors import BadInput
from .arguments import prepare_model
from .compile.closures import frozen
from .compile.host import on_host, while_loop, xp
from .options import epsilon
from .pointwise import guards, jumps, linearised_field, velocities
from .system import Impulse, System, thresholds

# The most Newton steps in a projection onto a guard. A linear guard needs one.
_PROJECTIONS = 12
# Below this fraction of the largest, a state's size counts as zero.
_NEGLIGIBLE = 1e-30
# The default `atol` will do if the smallest state is above this fraction of the largest, or of 1 if
# that is less.
_SIMILAR = 1e-4
# A population matters once it changes some state's relative rate by this fraction of that state's
# rate scale, or makes up this fraction of a guard.
_MATTERS = 0.5
# Trial sizes rise by this factor, at most this many times, which spans a factor of 1e19.
_GROWTH = 4.0
_MOST_GROWTHS = 32
# A population that starts within this factor of the size at which it matters keeps its own size.
_ORDINARY = 16
# A parameter's unit is sought as a step that changes the model by about `_UNIT_CHANGE`. Any step
# that changes it by at least `_FELT` is accepted.
_UNIT_CHANGE = 0.1
_FELT = 1e-2
# That change is measured at the typical state, and at this multiple of it.
_ASIDE = 0.9
# The first trial step for a parameter that is zero, and the most further trials.
_FIRST_TRIAL = 1e-15
_TRIALS = 12


class _Projection(NamedTuple):
    made: Array
    y: Array
    move: Array
    reach: Array


class _Growth(NamedTuple):
    made: Array
    size: Array
    growing: Array


class _Perturbation(NamedTuple):
    made: Array
    step: Array
    change: Array


@on_host
def populations(system: System, y: Array, args: PyTree) -> Array:
    """Which states have a rate that vanishes with them, so that the flow keeps their sign."""
    # Probe beside the start, since at the start itself a state or a rate may be zero by chance.
    probe = xp.where(y == 0, 0.37, y)
    aside = probe * (1 + 0.01 * np.sqrt(np.arange(2, y.size + 2))).astype(y.dtype)
    own, tiny = np.eye(y.size, dtype=bool), epsilon() ** 2
    points = xp.where(own, 0, aside), xp.where(own, tiny * aside, aside), xp.stack([probe, aside])
    rates = velocities(system, xp.concatenate(points), args)
    at_zero, near_zero = xp.diagonal(rates), xp.diagonal(rates[y.size :])
    usual = xp.max(abs(rates[-2:]), axis=0)
    # A rate such as Gompertz's `y log(K/y)` has no value at zero, but tends to zero there.
    tends_to_zero = xp.isnan(at_zero) & (abs(near_zero) < epsilon() * usual)
    return ((at_zero == 0) | tends_to_zero) & (usual != 0)


def onto_guard(
    system: System, index: np.ndarray, y: Array, args: PyTree, weights: ArrayLike = 1.0
) -> Array:
    """For each row of `y`, a point near it on the threshold with that `index`; NaN if none is
    found.

    This is the Gauss-Newton projection along the guard's normal. Unlike the location of an event,
    it does not follow the flow.
    """
    rows = np.arange(len(y))

    def step(old: _Projection) -> _Projection:
        found = guards(system, old.y, args)
        value, normal = found.level[rows, index, None], found.normal[rows, index]
        move = -value * weights**2 * normal / ((weights * normal) ** 2).sum(axis=1, keepdims=True)
        reach = xp.maximum(old.reach, abs(old.y + move))
        return _Projection(old.made + 1, old.y + move, move, reach)

    def unfinished(state: _Projection) -> Array:
        moving = (abs(state.move) > 4 * epsilon() * state.reach).any()
        return (state.made == 0) | (moving & (state.made < _PROJECTIONS))

    end = while_loop(unfinished, step, _Projection(xp.int32(0), y, 0 * y, abs(y)))
    return xp.where((abs(end.move) <= 1e-5 * end.reach).all(axis=1)[:, None], end.y, np.nan)


def _jump_points(system: System, y: Array, args: PyTree) -> tuple[Array, Array]:
    """For each impulse, the point nearest to `y` at which it fires, and where that lands."""
    count = len(system.impulses)
    points = xp.tile(y, (count, 1))
    if not count:
        return points, points
    if thresholds(system):
        has_guard = np.array([isinstance(impulse, Impulse) for impulse in system.impulses])
        index = np.maximum(np.cumsum(has_guard) - 1, 0)
        weights = xp.where(y == 0, 1, abs(y))
        on_guard = onto_guard(system, index, points, args, weights)
        points = xp.where(has_guard[:, None], on_guard, points)
    return points, jumps(system, points, args)[np.arange(count), np.arange(count)]


def _rate_scales(rate: Array, jacobian: Array, size: Array) -> Array:
    """For each state, a typical rate of relative change. It does not depend on their units."""
    coupling = xp.max(xp.sqrt(abs(jacobian * jacobian.T)), axis=1)
    return xp.maximum(coupling, abs(rate) / size)


@on_host
def free_populations(system: System, y: Array, args: PyTree) -> Array:
    """The populations that no jump raises from zero, so that no release gives them a size."""
    free = populations(system, y, args)
    if system.impulses:
        without = jumps(system, xp.where(np.eye(y.size, dtype=bool), 0, y), args)
        free &= (xp.diagonal(without, axis1=0, axis2=2) == 0).all(axis=0)
    return free


def _sizes_that_matter(system: System, y: Array, args: PyTree) -> Array:
    """For each population, the least size from `y` upwards at which it affects the field or a
    guard.

    A population that starts rare either stays negligible or grows to that size.
    """
    rate, jacobian = linearised_field(system, y, args)
    size = abs(y)
    rate_scales = _rate_scales(rate, jacobian, size)
    own = np.eye(y.size, dtype=bool)
    normals = abs(guards(system, y, args).normal)
    shares = normals / (normals * size).sum(axis=1, keepdims=True)

    def grow(old: _Growth) -> _Growth:
        raised = xp.where(own, xp.sign(y) * old.size, y)
        change = abs(velocities(system, raised, args) / raised - rate / y)
        unfelt = (change < _MATTERS * rate_scales).all(axis=1) & (shares * old.size < _MATTERS).all(
            axis=0
        )
        growing = old.growing & unfelt
        return _Growth(old.made + 1, xp.where(growing, _GROWTH * old.size, old.size), growing)

    start = _Growth(xp.int32(0), size, free_populations(system, y, args))
    end = while_loop(lambda state: state.growing.any() & (state.made < _MOST_GROWTHS), grow, start)
    return xp.where(~end.growing & (end.size > _ORDINARY * size), end.size, size)


@on_host
def typical_size(system: System, y: Array, args: PyTree) -> Array:
    """A positive scale for each state: that of the system, if it has one, and otherwise from the
    start, the thresholds, the jumps and the field. Every search measures its distances in these."""
    system, y, args = frozen((system, y, args))
    seen = abs(xp.concatenate([y[None], *_jump_points(system, y, args)]))
    size = xp.max(xp.where(xp.isfinite(seen), seen, 0), axis=0)
    largest = xp.max(size)
    size = xp.where(size > _NEGLIGIBLE * largest, size, xp.where(largest > 0, largest, 1))
    size = _sizes_that_matter(system, xp.where(y < 0, -size, size), args)
    if system.scale is not None:
        given = xp.asarray(system.scale, size.dtype)
        if given.shape != size.shape:
            raise BadInput(f"scale needs one size for each of the {y.size} states.")
        size = xp.where(xp.isnan(given), size, given)
    return frozen(size)


def parameter_unit(
    system: System, y: Array, size: Array, at: Callable[[Array], PyTree], value: Array
) -> Array:
    """A change in a parameter that has a noticeable effect on the model. `at(value)` gives `args`.

    It is the parameter's own size, unless that has almost no effect, as for a term switched off.
    """
    usual = xp.where(y < 0, -size, size)

    def effects_at(y: Array) -> Callable[[PyTree], Array]:
        rate_scale = _rate_scales(*linearised_field(system, y, at(value)), size)
        reach = abs(guards(system, y, at(value)).normal * size).sum(axis=1)

        def effects(args: PyTree) -> Array:
            moves = velocities(system, y, args) / (size * rate_scale)
            levels = guards(system, y, args).level / reach
            return xp.concatenate([moves, levels, (jumps(system, y, args) / size).ravel()])

        return effects

    # The typical state may be an equilibrium, where a parameter that scales a rate has no effect.
    probes = effects_at(usual), effects_at(_ASIDE * usual)
    effects = lambda args: xp.concatenate([each(args) for each in probes])
    present = effects(at(value))

    def measured(made: Array, step: Array) -> _Perturbation:
        change = abs(effects(at(value + step)) - present)
        return _Perturbation(made, step, xp.max(xp.where(xp.isnan(change), 0, change)))

    def again(old: _Perturbation) -> _Perturbation:
        return measured(old.made + 1, old.step * xp.minimum(_UNIT_CHANGE / old.change, 1e4))

    first = measured(xp.int32(0), xp.where(value == 0, _FIRST_TRIAL, abs(value)))
    last = while_loop(lambda old: (old.change < _FELT) & (old.made < _TRIALS), again, first)
    return xp.where(last.change >= _FELT, last.step, xp.where(value == 0, 1, abs(value)))


def scaled_atol(system: System, y: Float[ArrayLike, " n"], args: PyTree = None) -> float:
    """The `atol` that the command line uses: the default, lowered if some state is tiny.

    A flight scales `atol` by its largest state, if that is below 1. That is not enough where a
    state starts below 1e-4 times that scale, or all start at zero.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.

    Returns:
        A value for the `atol` keyword. It does not work under `jit`.

    Raises:
        TypeError, ValueError: if an argument is malformed.

    >>> model = ji.load("pei-wang")
    >>> f"{ji.scaled_atol(model.system, jnp.array([1.0, 3e-9]), model.parameters):.0e}"
    '1e-21'
    """
    system, y, args = prepare_model(system, y, args)
    size = np.abs(np.asarray(y))
    if size.any():
        ratio = size[size > 0].min() / min(1, size.max())
    else:
        ratio = np.min(np.asarray(typical_size(system, y, args)))
    if ratio > _SIMILAR:
        return defaults.ATOL
    return float(defaults.ATOL * 10 ** np.floor(np.log10(max(ratio, _NEGLIGIBLE))))
