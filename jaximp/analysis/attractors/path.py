"""A stretch of path that shows an attractor."""

from jaxtyping import ArrayLike, PyTree

from ...core.options import Options
from ...core.poincare import poincare_map
from ...core.simulate import Path, simulate
from ...core.system import System, clocks
from .classify import Attractor

_SAMPLES = 8000
# What is shown: of a cycle, of any other motion, and of the slowest decay towards rest.
_TURNS = 3
_IMPULSES = 60
_DECAY_TIMES = 25


def attractor_path(
    system: System, y: ArrayLike, args: PyTree, fate: Attractor, options: Options
) -> Path:
    """The path on the attractor, or for an equilibrium the way there from the start `y`."""
    run = lambda y, until: simulate(
        system, y, args, until, samples=_SAMPLES, throw=False, **options
    )
    if fate.kind == "equilibrium":
        slowest = -float(fate.lyapunov_spectrum[0])
        return run(y, _DECAY_TIMES / slowest if slowest > 1e-12 else 100.0)
    if fate.kind == "cycle" and not clocks(system):
        return run(fate.y[-1], _TURNS * float(fate.period))
    # With a clock the last state need not be at a tick, so the path runs from the start.
    start = y if clocks(system) else fate.y[-1]
    leg = poincare_map(system, start, args, **options)
    for _ in range(_IMPULSES - 1):
        leg = poincare_map(system, leg.y, args, t0=leg.time, **options)
    return run(start, float(leg.time))
