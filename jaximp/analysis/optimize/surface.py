"""An objective over a grid of its parameters: the yield curve or surface."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ...core.arguments import Parameters
from ...core.display import shown
from ...core.options import options_of, take_options
from ...core.system import System
from ...ranges import Range
from ..cycles.cycle import seed_of
from ..problem import examine
from ..saddles.threshold import find_threshold
from .find import Requirements, make_search, varied_numbers
from .multistart import Search
from .optimum import Optimum
from .problem import Objective, OptimizationProblem
from .surroundings import has_planar_loops

# Points along a curve, and along each side of a surface.
_CURVE_POINTS = 400
_SURFACE_POINTS = 61


@shown("axes", "values")
@dataclasses.dataclass(frozen=True)
class Surface:
    """An objective along one parameter, or over two.

    Attributes:
        axes: the values of each parameter.
        values: the objective, with an axis for each parameter; NaN where no cycle was found.
        ruled_out: where a requirement fails, stability included.
        collapse: points of the collapse boundary, with a column for each parameter.
    """

    axes: dict[str, Float[np.ndarray, " points"]]
    values: Float[np.ndarray, "..."]
    ruled_out: Bool[np.ndarray, "..."]
    collapse: Float[np.ndarray, "points axes"]


def objective_surface(
    system: System,
    y: Float[ArrayLike, " n"],
    args: Parameters,
    objective: Objective,
    vary: Mapping[str, Range],
    best: Optimum,
    *,
    require: Requirements = (),
    **keywords: Any,
) -> Surface:
    """The objective over the first one or two varied parameters, around an optimum.

    Any `margin` that the functions use is extrapolated from the optimum.

    Args:
        system, y, args, objective, vary, require: those given to `optimize`.
        best: its result. Parameters beyond two stay at their values there.
        keywords: those given to `optimize`, except `sensitivity`, `collapse` and `throw`.

    Returns:
        The curve on 400 points, or the surface on 61 x 61.

    Raises:
        TypeError, ValueError: as `optimize` does.
    """
    given = examine(system, y, varied_numbers(args, vary), take_options(keywords))
    search = make_search(given, objective, vary, require, **keywords)
    if best.cycle is not None and best.cycle.stable:
        search = search.with_margins(best.parameters, best.cycle, curved=False)
    problem = search.problem
    names = problem.formulation.names
    shown = min(2, len(names))
    unit = np.linspace(0, 1, _CURVE_POINTS if shown == 1 else _SURFACE_POINTS)
    grid = np.stack(np.meshgrid(*[unit] * shown, indexing="ij"), axis=-1)
    point = np.array([best.parameters.get(name, np.nan) for name in names])
    u = np.tile(np.nan_to_num((point - problem.low) / problem.span), (len(unit) ** shown, 1))
    u[:, :shown] = grid.reshape(len(u), shown)

    seeds = [search.posed.y] if best.cycle is None else [seed_of(best.cycle), search.posed.y]
    values = _values_over(problem, u, grid.shape[:-1], seeds)
    axes = {names[i]: problem.low[i] + problem.span[i] * unit for i in range(shown)}
    ruled_out = np.asarray(np.any(values[..., 1:] < 0, axis=-1))
    boundary = _collapse_boundary(search, best, axes)
    return Surface(axes, problem.signs[0] * values[..., 0], ruled_out, boundary)


def _values_over(
    problem: OptimizationProblem, u: np.ndarray, shape: tuple[int, ...], seeds: list[Array]
) -> np.ndarray:
    """The functions' values on a grid. A point with no cycle tries each of `seeds`, and then the
    cycle of a neighbour."""
    from scipy.ndimage import distance_transform_edt

    first = problem.sample(u, np.asarray(seeds[0]), trust=False)
    values, found, has_cycle = map(np.array, (first.values, first.seed, first.has_cycle))

    def retry(rows: np.ndarray, seed: np.ndarray) -> None:
        more = problem.sample(u[rows], seed, trust=False)
        values[rows], found[rows], has_cycle[rows] = more.values, more.seed, more.has_cycle

    for seed in seeds[1:] if not has_cycle.all() else ():
        retry(~has_cycle, np.asarray(seed))
    tried = np.zeros(len(u), bool)
    while has_cycle.any():
        away, nearest = distance_transform_edt(~has_cycle.reshape(shape), return_indices=True)  # pyright: ignore[reportGeneralTypeIssues]
        if not (edge := (np.ravel(away) == 1) & ~tried).any():
            break
        tried |= edge
        retry(edge, found[np.ravel_multi_index(tuple(nearest), shape).ravel()[edge]])
    return values.reshape(*shape, -1)


def _collapse_boundary(search: Search, best: Optimum, axes: dict[str, np.ndarray]) -> np.ndarray:
    solved = next((name for name in axes if name in best.collapse), None)
    if solved is None:
        return np.zeros((0, len(axes)))
    if len(axes) == 1:
        return np.array([[best.collapse[solved]]])
    (other,) = axes.keys() - {solved}
    if not has_planar_loops(search):
        return np.zeros((0, 2))
    system, y, at_best, settings = search.posed.with_values(best.parameters)
    options = options_of(settings)
    guess = find_threshold(system, y, at_best, solved, throw=False, **options)

    def point(value: float) -> list[float]:
        args = at_best | {other: value}
        found = find_threshold(system, y, args, solved, guess=guess, throw=False, **options)
        return [value if name == other else float(found.value) for name in axes]

    return np.array([point(value) for value in axes[other][::2]])
