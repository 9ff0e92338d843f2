"""Whether a system reads the time, and which analyses allow that."""

from jaxtyping import Array, PyTree

from ..errors import BadInput
from .arguments import as_arrays
from .compile.pure import uses_time
from .system import System


class TimeDependent(BadInput):
    """The system reads `t`, which the analysis cannot allow."""


class WrongPeriod(BadInput):
    """The system does not repeat after the period that it declares."""


def is_autonomous(system: System, y: Array, args: PyTree) -> bool:
    return not uses_time(system, y, as_arrays(args))


def require_autonomous(
    system: System, y: Array, args: PyTree, purpose: str, remedy: str = "Remove t, or use simulate."
) -> None:
    if not is_autonomous(system, y, args):
        raise TimeDependent(
            f"{purpose} needs an autonomous system, but this one uses the time t. {remedy}"
        )
