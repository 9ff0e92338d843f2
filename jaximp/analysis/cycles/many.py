"""Cycles from many starts, by one compiled search.

On the host an iteration of Newton's method costs several times its flight. That is nothing for
one cycle, but too much for an optimiser's hundreds, or for many searches that fail slowly.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ...core.compile.blocks import map_blocks, map_first
from ...core.compile.closures import Selection
from ...core.compile.host import on_host, row
from ...core.compile.jit import compiled
from ...core.jacobian import Orbit
from ..free.orbit import FreeOrbit
from ..problem import Problem
from .cycle import Cycle
from .find import any_cycle_on, any_orbit
from .orbits import SearchOptions

# The most starts in one call.
WIDTH = 16


class Starts(NamedTuple):
    """For each row: the values of some parameters, a seed, and whether to search from it."""

    numbers: PyTree
    seeds: PyTree
    active: PyTree


def scalars_of(args: PyTree) -> Selection:
    """The scalar parameters, whose values may differ from row to row."""
    leaves = jax.tree.leaves(args)
    return Selection.of(args, (i for i in Selection.of_all(args).leaves if leaves[i].ndim == 0))


def find_orbits(
    posed: Problem,
    own: Selection,
    order: int,
    search_options: SearchOptions,
    starts: Starts,
    count: PyTree,
) -> Orbit | FreeOrbit:
    """`any_orbit` for the first `count` of `WIDTH` starts, whose numbers replace `own`."""
    if not posed.system._section.free:
        return compiled_orbits(posed, own, order, search_options, starts, count)
    starts = starts._replace(active=starts.active & (np.arange(WIDTH) < count))
    found = [_orbit(posed, own, order, search_options, row(starts, i)) for i in range(WIDTH)]
    return jax.tree.map(lambda *rows: np.stack(rows), *found)


def _orbit(
    posed: Problem, own: Selection, order: int, search_options: SearchOptions, start: Starts
) -> Orbit | FreeOrbit:
    problem = posed._replace(y=start.seeds, args=own.put(posed.args, start.numbers))
    return any_orbit(problem, order, search_options._replace(active=start.active))


@compiled
def compiled_orbits(
    posed: Problem,
    own: Selection,
    order: int,
    search_options: SearchOptions,
    starts: Starts,
    count: PyTree,
) -> Orbit:
    return map_first(functools.partial(_orbit, posed, own, order, search_options), count, starts)


@on_host
def cycles_from(
    posed: Problem, seeds: Array, order: int, search_options: SearchOptions
) -> list[Cycle]:
    """The result of the search from each of `seeds`."""
    own = scalars_of(posed.args)
    numbers = np.tile(own.take(posed.args), (len(seeds), 1))
    find = lambda *block: find_orbits(posed, own, order, search_options, *block)
    orbits = map_blocks(find, WIDTH, Starts(numbers, seeds, np.ones(len(seeds), bool)))
    return [any_cycle_on(posed, row(orbits, i)) for i in range(len(seeds))]
