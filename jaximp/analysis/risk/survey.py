"""A first look at a noisy model: which states keep their sign, and how fast things happen."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.chance.barriers import all_surfaces, barriers
from ...core.chance.noise import diffusion_of, is_silent, variances
from ...core.chance.path_state import Positivity
from ...core.paths.conditions import Condition
from ...core.pointwise import at_points
from ...core.records.driven import without_records
from ...core.scales import typical_size
from ...core.system import Function, System, clocks
from .ensemble import Ensemble
from .signs import points_of, signs_kept

# The model is examined at this many random times, and at these fractions of its typical size.
_MOMENTS = 24
_SIZES = (1.0, 0.5, 0.1)
# Short seasons and pulses are looked for at this number of evenly spaced times.
_SCAN = 2048
# A season limits the step if a state can change by this fraction of its size during it.
_BUSY = 0.05
# Noise like a square root has an error near zero that levels off at long steps, where a comparison
# of steps cannot show it. So a model with a state that is clipped at zero counts as this many times
# faster.
_ROOT_FACTOR = 4


def _changes(
    point: Array, system: System, args: PyTree, size: Array, collapse: Function | None
) -> tuple[Array, Array, Array]:
    """At one point: the spectral radius of the field's Jacobian; the values of all that may depend
    on time (the field, the variances, the barriers and the switches); and their time
    derivatives."""
    t, y = point[0], point[1:]
    collapse_condition = collapse and Condition(collapse, jnp.ones_like(t), system, args)

    def timed(t: Array) -> Array:
        parts = [system.velocity(t, y, args), variances(diffusion_of(system, t, y, args))]
        parts += [each.value(t, y)[None] for each in barriers(system, collapse_condition, y, args)]
        if len(surfaces := all_surfaces(system, collapse_condition, y, args)):
            parts.append(surfaces.nudged(t, y, jnp.zeros(len(surfaces)))[0])
        return jnp.concatenate(parts)

    # The power method, over two steps since the fastest pair may be complex.
    push = jax.linearize(lambda y: system.velocity(t, y, args), y)[1]

    def twice(_: int, old: tuple[Array, Array]) -> tuple[Array, Array]:
        new = push(push(old[0] * size)) / size
        length = jnp.linalg.norm(new)
        return new / jnp.where(length > 0, length, 1), length

    first = jnp.cos(jnp.arange(y.size, dtype=y.dtype)) / y.size
    rate = jnp.sqrt(jax.lax.fori_loop(0, 6, twice, (first, 0 * t))[1])
    return rate, *jax.jvp(timed, (t,), (jnp.ones_like(t),))


def _switch_levels(point: Array, system: System, args: PyTree) -> Array:
    """The switching functions' values, without those of staircases such as `floor`."""
    surfaces = all_surfaces(system, None, point[1:], args)
    return surfaces.nudged(point[0], point[1:], jnp.zeros(len(surfaces)))[0][surfaces.single]


def _seasons(
    system: System, y: Array, args: PyTree, grid: np.ndarray, span: tuple[float, float]
) -> np.ndarray:
    """The seasons, which are the combinations of sides that the switches take as time passes at the
    state `y`. The first row holds a time in each season, and the second the length of that
    spell."""
    if not all_surfaces(system, None, y, args).single.any():
        return np.zeros((2, 0))

    def levels_at(times: np.ndarray) -> np.ndarray:
        points = points_of(times, np.array([y]))
        return np.asarray(at_points(_switch_levels, points, system, args))[:, 0]

    whole = np.concatenate([span[:1], grid, span[1:]])
    levels = levels_at(whole)
    cell, switch = np.nonzero(np.diff(levels > 0, axis=0))
    old, new = levels[cell, switch], levels[cell + 1, switch]
    crossings = whole[cell] + np.diff(whole)[cell] * np.nan_to_num(old / (old - new))
    edges = np.unique(np.append(crossings, span))
    longest_first = np.argsort(-np.diff(edges))
    middles, lengths = (edges[:-1] + edges[1:]) / 2, np.diff(edges)
    # Interpolation misplaces a crossing if the level jumps, so the grid's own times are tried too.
    times = np.append(middles[longest_first], grid)
    lengths = np.append(lengths[longest_first], np.full_like(grid, grid[1] - grid[0]))
    firsts = np.unique(levels_at(times) > 0, axis=0, return_index=True)[1][:_MOMENTS]
    return np.array([times[firsts], lengths[firsts]])


def _sharpness(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """For each function of time: its steepest slope, divided by the range of its values."""
    swing = np.ptp(values, axis=0)
    return np.where(swing > 0, abs(slopes).max(axis=0) / swing, 0)


def _pulses(values: np.ndarray, slopes: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The times at which the things that vary most sharply are highest, lowest and steepest."""
    varying = np.flatnonzero(np.ptp(values, axis=0) > 0)
    sharpest = varying[np.argsort(-_sharpness(values, slopes)[varying])[: _MOMENTS // 3]]
    places = [np.argmax(each[:, sharpest], axis=0) for each in (values, -values, abs(slopes))]
    return grid[np.unique(places)]


def _signs_and_rate(
    ensemble: Ensemble, y: Array, args: PyTree
) -> tuple[np.ndarray, np.ndarray, float]:
    system, t0, duration = ensemble.system, float(ensemble.t0), ensemble.duration
    size = np.asarray(typical_size(system, y, args))
    usual = np.where(y < 0, -size, size)

    def changes(times: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
        found = at_points(_changes, points_of(times, states), system, args, size, ensemble.collapse)
        return list(map(np.asarray, found))

    grid = t0 + duration * (np.arange(_SCAN) + 0.5) / _SCAN
    seasons, lengths = _seasons(system, y, args, grid, (t0, t0 + duration))
    _, values, slopes = changes(grid, usual[None])
    any_times = t0 + duration * np.random.default_rng(0).random(_MOMENTS)
    times = np.concatenate([seasons, _pulses(values[:, 0], slopes[:, 0], grid), any_times])
    in_logarithms, nonnegative, variance = signs_kept(ensemble, args, usual, times)

    rates, values, slopes = changes(times, np.array([y, *np.outer(_SIZES, usual)]))
    forcing = 2 * _sharpness(values, slopes)
    # Steps end at dates, so all steps longer than the gap between dates would give the same paths,
    # and would seem to have no bias.
    dates = [
        1 / x.interval(args) if x.at is None else x.dates(args).size / duration
        for x in clocks(system)
    ]
    # The same goes for a season in which much happens.
    speeds = np.hstack([rates, variance / size**2])
    is_busy = np.nan_to_num(speeds[: len(seasons)]).max(axis=1) * lengths > _BUSY
    rate_scales = np.concatenate(
        [speeds.ravel(), forcing.ravel(), np.array(dates), 1 / lengths[is_busy]]
    )
    rate_scales = np.append(rate_scales, len(ensemble.times) / duration)
    return (
        in_logarithms,
        nonnegative,
        float(np.max(rate_scales, initial=0, where=np.isfinite(rate_scales))),
    )


def _extremes(system: System) -> list[dict[str, np.ndarray]]:
    """The inputs' values at which to look: none, all the lowest, and all the highest."""
    lasting = {name: x for name, x in system.inputs.items() if x and x.between}
    rows = {name: np.asarray(x.values)[np.isfinite(x.times)] for name, x in lasting.items()}
    picks = (np.min, np.max) if rows else ()
    return [{}, *({name: pick(values) for name, values in rows.items()} for pick in picks)]


def _knot_rate(ensemble: Ensemble) -> float:
    """The rows of an input in a unit of time. Steps end at those as they do at dates."""
    until, tables = float(ensemble.times[-1]), filter(None, ensemble.system.inputs.values())
    rows = (np.sum((table.times >= ensemble.t0) & (table.times < until)) for table in tables)
    return float(max(rows, default=0)) / ensemble.duration


def surveyed(ensemble: Ensemble, others: Sequence[Ensemble] = ()) -> tuple[Ensemble, float]:
    """The ensemble with its `signs` set if it is noisy, and its fastest typical rate.

    `others` are copies of the ensemble at other parameter values. If any are given, they are
    examined in its place, and the results hold for all of them.
    """
    sides = (-1, 1) if ensemble.has_drawn_values else (0,)
    models = [(each, *each.typical(side)) for each in others or [ensemble] for side in sides]
    plain = without_records(ensemble.system)
    models = [
        (
            dataclasses.replace(each, system=plain, y=y, start={}),
            y,
            args | extreme if extreme else args,
        )
        for each, y, args in models
        for extreme in _extremes(ensemble.system)
    ]
    if all(is_silent(plain, y, args) for _, y, args in models):
        return dataclasses.replace(ensemble, signs=None), 0.0
    with np.errstate(all="ignore"):
        in_logarithms, nonnegative, rate_scales = zip(
            *(_signs_and_rate(*model) for model in models)
        )
    everywhere: PyTree = np.all(in_logarithms, axis=0)
    floors = np.all(np.array(nonnegative) | in_logarithms, axis=0) & ~everywhere
    signs = Positivity(everywhere, floors if floors.any() else None)
    rate_scale = max(*rate_scales, _knot_rate(ensemble)) * (_ROOT_FACTOR if floors.any() else 1)
    return dataclasses.replace(ensemble, signs=signs), rate_scale
