"""The stretch of path that the picture of an attractor shows."""

import numpy as np
from jaxtyping import ArrayLike, PyTree

from ...core.arguments import as_real
from ...core.jacobian import follow
from ...core.options import Options
from ...core.paths.simulate import Path, simulate
from ...core.system import System, clocks
from ..problem import examine
from ..sections.section import stroboscopic
from .classify import Attractor

_SAMPLES = 8000
# The periods shown of a cycle with no clock or forcing.
_TURNS = 3
# The time constants shown of the slowest decay towards an equilibrium.
_DECAY_TIMES = 25
# The impulses shown of any other motion.
_IMPULSES = 60


def attractor_path(
    system: System, y: ArrayLike, args: PyTree, attractor: Attractor, options: Options
) -> Path:
    """A path on the attractor. For an equilibrium, or with a clock or forcing, it is the path from
    the start `y` instead."""
    run = lambda y, until: simulate(
        system, y, args, until, samples=_SAMPLES, throw=False, **options
    )
    last = np.asarray(attractor.y)[-1]
    if attractor.kind == "equilibrium":
        slowest = -np.asarray(attractor.lyapunov_spectrum)[0]
        return run(y, _DECAY_TIMES / slowest if slowest > 1e-12 else 100.0)
    problem = examine(system, y, args, options)
    strobed = stroboscopic(problem)[0]
    if attractor.kind == "cycle" and not clocks(strobed):
        return run(last, _TURNS * float(attractor.period))
    # With a clock the last state need not be at a tick, so the path runs from the start.
    start = problem.y if clocks(strobed) else as_real(last)
    return run(start, follow(strobed, start, problem.args, _IMPULSES, problem.settings).times[-1])
