"""The stretch of path that the picture of an attractor shows."""

import numpy as np
from jaxtyping import ArrayLike, PyTree

from ...core.arguments import as_real
from ...core.jacobian import follow
from ...core.options import Options
from ...core.paths.simulate import Path, simulate
from ...core.system import System, clocks
from ..free.oscillation import marker_weights
from ..problem import examine
from ..sections.markers import at_peaks
from ..sections.section import is_free, stroboscopic
from .classify import Attractor

_SAMPLES = 8000
# The periods shown of a cycle with no clock or forcing.
_TURNS = 3
# The time constants shown of the slowest decay towards an equilibrium.
_DECAY_TIMES = 25
# The impulses shown of any other motion.
_IMPULSES = 60


def path_to_rest(
    system: System, y: ArrayLike, args: PyTree, slowest: ArrayLike, options: Options
) -> Path:
    """The path from `y`, for long enough to reach an equilibrium with this `slowest` exponent."""
    rate = -float(np.asarray(slowest))
    until = _DECAY_TIMES / rate if 1e-12 < rate < np.inf else 100.0
    return simulate(system, y, args, until, samples=_SAMPLES, throw=False, **options)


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
        return path_to_rest(system, y, args, np.asarray(attractor.lyapunov_spectrum)[0], options)
    problem = examine(system, y, args, options)
    strobed = system if is_free(system) else stroboscopic(problem)[0]
    if attractor.kind == "cycle" and not clocks(strobed):
        return run(last, _TURNS * float(attractor.period))
    if is_free(system):
        weights = next(marker_weights(problem.starting_at(last)), 0 * last)
        strobed = at_peaks(problem, weights).system
    # With a clock the last state need not be at a tick, so the path runs from the start.
    start = problem.y if clocks(strobed) else as_real(last)
    return run(start, follow(strobed, start, problem.args, _IMPULSES, problem.settings).times[-1])
