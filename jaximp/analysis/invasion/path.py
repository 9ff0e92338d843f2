"""The path that the picture of an invasion shows."""

import numpy as np
from jaxtyping import ArrayLike, PyTree

from ...core.options import Options
from ...core.paths.simulate import Path, simulate
from ...core.system import System
from ..cycles.cycle import turn_of
from ..problem import examine
from ..sections.section import long_run
from .rare import Invasion

# The invaders start at this fraction of their size.
_RARE = 1e-8
# The path lasts while they grow or fall by this many factors of e, but between these many turns.
_GROWTH = 5
_TURNS = 4, 40
_SAMPLES = 4000


def invasion_path(
    system: System, y: ArrayLike, args: PyTree, found: Invasion, options: Options
) -> Path:
    """The path from the resident regime, with a few of the absent states added."""
    resident = found.resident
    assert resident is not None
    turn, t0 = turn_of(resident), float(resident.times[0])
    with np.errstate(all="ignore"):
        until = t0 + np.clip(_GROWTH / abs(float(found.growth_rate)), *turn * np.array(_TURNS))
    start = np.asarray(resident.y)[0] + _RARE * np.asarray(found.direction)
    running = long_run(examine(system, y, args, options).system, len(start))
    return simulate(running, start, args, until, t0=t0, samples=_SAMPLES, throw=False, **options)
