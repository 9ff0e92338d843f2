"""How a computation ended."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .compile.host import xp

NAMES = (
    *("ok", "no_impulse", "grazing", "zeno", "blow_up", "step_limit", "no_convergence"),
    *("infeasible", "not_attained", "undecided", "too_fine", "underflow"),
)

# Loops carry plain integers, which trace faster than enumeration items.
OK, NO_IMPULSE, GRAZING, ZENO, BLOW_UP, STEP_LIMIT, NO_CONVERGENCE = np.arange(7, dtype=np.int32)
UNDECIDED = np.int32(NAMES.index("undecided"))
TOO_FINE = np.int32(NAMES.index("too_fine"))
UNDERFLOW = np.int32(NAMES.index("underflow"))
RUNNING = np.int32(-1)

# A name; for a batch, an array of names.
Label = str | np.ndarray


class Status(eqx.Enumeration):
    """The outcome of a computation, one for each row of a batch.

    Compare with `result.status == Status.ok`; `Status[result.status]` is the message.
    """

    ok = ""
    no_impulse = (
        "No impulse: the state settles, circles or drifts away without crossing a threshold. "
        "Try another start, or check the threshold and its direction."
    )
    grazing = (
        "Grazing: the path touches a threshold, and at this tolerance a crossing cannot be told "
        "from a miss. Move the threshold slightly, or lower rtol and atol. "
        "If two impulses turn something on and off at one threshold, write that in the equations "
        "instead, as if(x < h, on, off); the state then stays there."
    )
    zeno = (
        "Zeno behaviour: impulses or switches pile up in finite time, or a cascade has no end. "
        "Stop before that time, or make the jump move the state further from the threshold."
    )
    blow_up = (
        "Blow-up: the state grew without bound, or the equations gave a value that is not finite. "
        "Check their signs, the start, and any root, logarithm or division."
    )
    step_limit = (
        "Step limit: the flow may wander for ever without crossing a threshold, or be stiff. "
        "Check the threshold, raise max_steps (in simulate also max_impulses), "
        "or choose an implicit solver such as Kvaerno5."
    )
    no_convergence = (
        "No convergence: Newton's method found no solution of the kind asked for. "
        "Try a closer start, another order, or other parameters."
    )
    infeasible = (
        "Infeasible: no cycle was found that meets every requirement within the bounds. "
        "Relax a requirement, or widen the bounds."
    )
    not_attained = (
        "Not attained: the objective keeps improving towards a limit at which there is no cycle. "
        "Add a cost for each impulse, a requirement, or tighter bounds."
    )
    undecided = (
        "Undecided: the state would slide along two switches at once, or lies on one that both "
        "sides lead away from, so the equations do not say what it does next. "
        "Make one switch a steep smooth function, such as tanh, or move the start."
    )
    too_fine = (
        "Too fine: at so late a time, the precision cannot tell apart two dates, or two times that "
        "were asked for. Count the time from a nearer origin, or use float64."
    )
    underflow = (
        "Underflow: a population became too small for the precision to follow, and then grew "
        "back, so the time of its return is not known. Make its logarithm the state instead."
    )


class SolveError(RuntimeError):
    """A computation failed while `throw=True`. `status` holds the name of its `Status`."""

    def __init__(self, message: str, status: str = "no_convergence"):
        super().__init__(message)
        self.status = status


def as_status(code: ArrayLike) -> Status:
    return jax.tree.unflatten(jax.tree.structure(Status.ok), [xp.asarray(code, np.int32)])


def code_of(status: Status) -> Int[Array, "..."]:
    return jax.tree.leaves(status)[0]


def is_ok(status: Status) -> bool:
    """Whether one result, outside any transformation, succeeded."""
    return bool(np.asarray(code_of(status)) == OK)


def is_status(value: object) -> bool:
    return isinstance(value, type(Status.ok))


def label(names: Sequence[str], code: ArrayLike) -> Label:
    """The name at this place; for a batch, an array of names."""
    chosen = np.asarray(names)[np.asarray(code).astype(int)]
    return str(chosen) if chosen.ndim == 0 else chosen


def status_name(status: Status) -> Label:
    """The name of a status. It does not work under `jit`.

    Args:
        status: that of a result.

    Returns:
        A name such as `"ok"`; for a batch, an array of names.
    """
    return label(NAMES, code_of(status))


def explain(name: str) -> str:
    """The message of the status with this name."""
    return Status[getattr(Status, name)]
