"""Whether a system has switches, and its velocity at a point, allowing for sliding."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..compile.closures import hoist
from ..compile.jit import traced_once
from ..system import System, level, thresholds
from .filippov import Mode, flow_in
from .modes import decide
from .surfaces import Surfaces, may_switch


def field_surfaces(system: System, y: Array, args: PyTree) -> Surfaces:
    return Surfaces(lambda t, y: (system.velocity(t, y, args),), y)


def field_and_guards(system: System, t: Array, y: Array, args: PyTree) -> PyTree:
    return system.velocity(t, y, args), [level(each, t, y, args) for each in thresholds(system)]


class Survey(NamedTuple):
    """What the field and the guards contain: whether they have `located` switches, the names of
    `unlocated` operations that may jump, and whether one of them `interpolates` in a table."""

    located: bool = False
    unlocated: str = ""
    interpolates: bool = False


@traced_once
def survey_switches(system: System, y: Array, args: PyTree) -> Survey:
    everything = lambda t, y: field_and_guards(system, t, y, args)
    if not may_switch(hoist(everything, y).jaxpr):
        return Survey()
    surfaces = Surfaces(everything, y)
    return Survey(len(surfaces) > 0, ", ".join(sorted(surfaces.unlocated)), surfaces.interpolates)


def has_switches(system: System, y: Array, args: PyTree) -> bool:
    """Whether the field or a guard has a switch that is located."""
    return survey_switches(system, y, args).located


@traced_once
def switch_count(system: System, y: Array, args: PyTree) -> int:
    """The number of switches in the field, without those in guards."""
    return len(field_surfaces(system, y, args)) if has_switches(system, y, args) else 0


def mode_at(
    system: System, t: ArrayLike, y: Array, args: PyTree, arriving: bool = False
) -> Mode | None:
    """The mode in which the state leaves `(t, y)`, or arrives; None if the field has no switch."""
    if not switch_count(system, y, args):
        return None
    surfaces = field_surfaces(system, y, args)
    t = jnp.asarray(t, y.dtype)
    # `decide` takes `epoch + t` as the size of the time. Here `t` is absolute, so that is `abs(t)`.
    return decide(surfaces, t, y, jnp.full(len(surfaces), not arriving), abs(t) - t).mode


def velocity_in(system: System, mode: Mode | None, t: ArrayLike, y: Array, args: PyTree) -> Array:
    if mode is None:
        return system.velocity(t, y, args)
    return flow_in(field_surfaces(system, y, args), mode, jnp.asarray(t, y.dtype), y).result[0]


def motion(system: System, t: ArrayLike, y: Array, args: PyTree, arriving: bool = False) -> Array:
    """The velocity with which the state leaves `(t, y)`, or arrives. Off the switches it is the
    field."""
    return velocity_in(system, mode_at(system, t, y, args, arriving), t, y, args)
