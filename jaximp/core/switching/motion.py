"""What a system's switches mean for those who look at it point by point."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ...errors import doubt
from ..compile.closures import hoist
from ..compile.jit import traced_once
from ..system import System, level, thresholds
from .filippov import flow_in
from .modes import decide
from .surfaces import Surfaces, may_switch


def field_surfaces(system: System, y: Array, args: PyTree) -> Surfaces:
    return Surfaces(lambda t, y: (system.velocity(t, y, args),), y)


@traced_once
def _survey(system: System, y: Array, args: PyTree) -> tuple[bool, str]:
    def everything(t: Array, y: Array) -> PyTree:
        return system.velocity(t, y, args), [level(i, t, y, args) for i in thresholds(system)]

    if not may_switch(hoist(everything, y).jaxpr):
        return False, ""
    unlocated = field_surfaces(system, y, args).unlocated
    return len(Surfaces(everything, y)) > 0, ", ".join(sorted(unlocated))


def has_switches(system: System, y: Array, args: PyTree) -> bool:
    """Whether the field or a guard has a switch that is located."""
    return _survey(system, y, args)[0]


@traced_once
def switch_count(system: System, y: Array, args: PyTree) -> int:
    """That of the field alone."""
    return len(field_surfaces(system, y, args)) if has_switches(system, y, args) else 0


def doubt_plain_jumps(system: System, y: Array, args: PyTree) -> None:
    if names := _survey(system, y, args)[1]:
        doubt(
            f"the field compares or rounds in plain JAX ({names}). If it jumps there, "
            "derivatives are wrong, and ji.switch is needed in place of jnp.where."
        )


def motion(system: System, t: ArrayLike, y: Array, args: PyTree, arriving: bool = False) -> Array:
    """The velocity with which the state leaves `(t, y)`, or arrives. Off the switches it is the
    field."""
    if not switch_count(system, y, args):
        return system.velocity(t, y, args)
    surfaces = field_surfaces(system, y, args)
    t = jnp.asarray(t, y.dtype)
    # The function takes the time itself, whose size is all that `epoch` would add.
    mode = decide(surfaces, t, y, jnp.full(len(surfaces), not arriving), abs(t) - t).mode
    return flow_in(surfaces, mode, t, y).result[0]
