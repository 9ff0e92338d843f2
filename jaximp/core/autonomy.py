"""Whether a system reads the time, and which analyses allow that."""

from jaxtyping import Array, PyTree

from ..errors import BadInput
from .arguments import as_arrays
from .compile.pure import uses_time
from .system import System, clocks, require_impulses


class TimeDependent(BadInput):
    """The system reads `t`, which the analysis cannot allow."""


def is_autonomous(system: System, y: Array, args: PyTree) -> bool:
    return not uses_time(system, y, as_arrays(args))


def require_autonomous(system: System, y: Array, args: PyTree, purpose: str) -> None:
    if not is_autonomous(system, y, args):
        raise TimeDependent(
            f"{purpose} needs an autonomous system, but this one uses the time t. Remove t, make "
            "the forcing an oscillator among the states, or use simulate."
        )


def require_periodic(system: System, y: Array, args: PyTree) -> None:
    """Refuse a system that can have no cycle. Forcing needs a clock, whose period it shares."""
    require_impulses(system)
    if not clocks(system):
        require_autonomous(system, y, args, "Without a timed impulse, a cycle")
