"""Cycles from many starts, by one compiled search.

On the host an iteration of Newton's method costs several times its flight. That is nothing for
one cycle, but too much for an optimiser's hundreds, or for many searches that fail slowly.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ...core.compile.blocks import map_blocks, map_first
from ...core.compile.closures import Selection
from ...core.compile.host import on_host, row
from ...core.compile.jit import compiled
from ...core.jacobian import Orbit
from ...core.options import Settings
from ...core.system import System
from .cycle import Cycle
from .find import SearchOptions, cycle_on, find_orbit

# The most starts in one call.
WIDTH = 16


class Starts(NamedTuple):
    """For each row: the values of some parameters, a seed, and whether it is wanted at all."""

    numbers: PyTree
    seeds: PyTree
    active: PyTree


def scalars_of(args: PyTree) -> Selection:
    """The parameters that each row has for itself."""
    leaves = jax.tree.leaves(args)
    return Selection.of(args, (i for i in Selection.of_all(args).leaves if leaves[i].ndim == 0))


@compiled
def find_orbits(
    system: System,
    args: PyTree,
    own: Selection,
    order: int,
    settings: Settings,
    search_options: SearchOptions,
    starts: Starts,
    count: PyTree,
) -> Orbit:
    """`find_orbit` for the first `count` of `WIDTH` starts, whose numbers replace `own`."""

    def one(start: Starts) -> Orbit:
        values = own.put(args, start.numbers)
        how = search_options._replace(active=start.active)
        return find_orbit(system, start.seeds, values, order, settings, how)

    return map_first(one, count, starts)


@on_host
def cycles_from(
    system: System,
    seeds: Array,
    args: PyTree,
    order: int,
    settings: Settings,
    search_options: SearchOptions,
) -> list[Cycle]:
    """The result of the search from each of `seeds`."""
    own = scalars_of(args)
    starts = Starts(np.tile(own.take(args), (len(seeds), 1)), seeds, np.ones(len(seeds), bool))
    find = lambda *block: find_orbits(system, args, own, order, settings, search_options, *block)
    orbits = map_blocks(find, WIDTH, starts)
    return [cycle_on(system, args, row(orbits, i), settings) for i in range(len(seeds))]
