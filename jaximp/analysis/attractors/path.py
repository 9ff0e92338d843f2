"""A stretch of path that shows an attractor."""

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
# How much is shown: turns of a cycle, impulses of any other motion, and time constants of the
# slowest decay towards an equilibrium.
_TURNS = 3
_IMPULSES = 60
_DECAY_TIMES = 25


def attractor_path(
    system: System, y: ArrayLike, args: PyTree, fate: Attractor, options: Options
) -> Path:
    """A path on the attractor. For an equilibrium, or with a clock or forcing, it is the path from
    the start `y` instead."""
    run = lambda y, until: simulate(
        system, y, args, until, samples=_SAMPLES, throw=False, **options
    )
    last = np.asarray(fate.y)[-1]
    if fate.kind == "equilibrium":
        slowest = -np.asarray(fate.lyapunov_spectrum)[0]
        return run(y, _DECAY_TIMES / slowest if slowest > 1e-12 else 100.0)
    problem = examine(system, y, args, options)
    flown = stroboscopic(problem)[0]
    if fate.kind == "cycle" and not clocks(flown):
        return run(last, _TURNS * float(fate.period))
    # With a clock the last state need not be at a tick, so the path runs from the start.
    start = problem.y if clocks(flown) else as_real(last)
    return run(start, follow(flown, start, problem.args, _IMPULSES, problem.settings).times[-1])
