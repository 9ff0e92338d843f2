"""A flow and the impulses that interrupt it."""

from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..errors import BadInput

# A function of the time, the state and the parameters.
Function = Callable[[Any, Array, Any], Any]
# The field of an autonomous system at given parameters.
Field = Callable[[Array], Array]


class Impulse(eqx.Module):
    """A jump `y -> jump(t, y, args)` made when `guard(t, y, args)` crosses zero.

    Args:
        guard: a number that changes sign at the threshold, such as `y[0] - h`.
        jump: the state after the impulse, from the state before.
        direction: +1 fires on a rising guard, -1 on a falling one, 0 on either.
        only_if: a crossing counts only where this function of `(t, y, args)` is true.
        at_start: fire once at the start if the start is already beyond the threshold.

    Raises:
        TypeError: if `guard`, `jump` or `only_if` is not a function.
        ValueError: for another `direction`, or `at_start` with direction 0.
    """

    guard: Function
    jump: Function
    direction: int = eqx.field(static=True, default=1)
    only_if: Function | None = None
    at_start: bool = eqx.field(static=True, default=False)

    def __check_init__(self):
        functions = (self.guard, self.jump) + (() if self.only_if is None else (self.only_if,))
        if not all(map(callable, functions)):
            raise TypeError("guard, jump and only_if must be functions of (t, y, args).")
        if self.direction not in (-1, 0, 1):
            raise BadInput("direction must be +1 (rising), -1 (falling) or 0 (either).")
        if self.at_start and self.direction == 0:
            raise BadInput("at_start needs direction +1 or -1, to tell which side is beyond.")


class TimedImpulse(eqx.Module):
    """A jump made at the times `every`, `2 * every`, and so on.

    Args:
        every: the interval: a positive number, or a function of `args` that gives one.
        jump: the state after the impulse, from `(t, y, args)` before it.

    Raises:
        TypeError: if `jump` is not a function.
        ValueError: if `every` is a number that is not positive.
    """

    every: ArrayLike | Callable[[Any], ArrayLike]
    jump: Function

    def __check_init__(self):
        if not callable(self.jump):
            raise TypeError("jump must be a function of (t, y, args).")
        if isinstance(self.every, int | float) and not self.every > 0:
            raise BadInput(f"every must be positive, not {self.every}.")

    def interval(self, args: PyTree) -> Float[Array, ""]:
        """The time between two jumps, at the parameters `args`."""
        return jnp.asarray(self.every(args) if callable(self.every) else self.every, float)


AnyImpulse = Impulse | TimedImpulse


class System(eqx.Module):
    """The flow `y' = field(t, y, args)` with its impulses.

    Args:
        field: a function of `(t, y, args)`, a `diffrax.ODETerm`, or a `MultiTerm` of them.
        impulses: one or more `Impulse` or `TimedImpulse`, as separate arguments or as a list.
        scale: a typical size for each state, which tells searches where to look. By default, and
            for an entry that is NaN, it is found from the dynamics.

    Raises:
        TypeError: if the field or an impulse is of another type.
        ValueError: if a size is not positive.
    """

    field: Function | diffrax.AbstractTerm
    impulses: tuple[AnyImpulse, ...]
    scale: Float[ArrayLike, " n"] | None

    def __init__(
        self,
        field: Function | diffrax.AbstractTerm,
        impulses: AnyImpulse | Sequence[AnyImpulse] = (),
        *more: AnyImpulse,
        scale: Float[ArrayLike, " n"] | Sequence[float] | None = None,
    ):
        listed = (*impulses, *more) if isinstance(impulses, Sequence) else (impulses, *more)
        if not all(isinstance(impulse, AnyImpulse) for impulse in listed):
            raise TypeError("Each impulse must be a jaximp.Impulse or a jaximp.TimedImpulse.")
        if not all(callable(part) for part in _parts(field)):
            raise TypeError("field must be a function of (t, y, args) or a diffrax.ODETerm.")
        self.field = field
        self.impulses = listed
        if scale is not None and not isinstance(scale, jax.core.Tracer):
            scale = np.asarray(scale, float)
            if np.any((scale <= 0) | np.isinf(scale)):
                raise BadInput(
                    "Each size in scale must be positive and finite, or NaN to infer it."
                )
        self.scale = scale

    def velocity(self, t: ArrayLike, y: Float[Array, " n"], args: PyTree) -> Float[Array, " n"]:
        """The field at the time `t`, the state `y` and the parameters `args`."""
        first, *rest = (as_state(part(t, y, args), y, "field") for part in _parts(self.field))
        return sum(rest, first)


def _parts(field: Any) -> list[Function]:
    if isinstance(field, diffrax.MultiTerm):
        return [part for term in field.terms for part in _parts(term)]
    return [field.vector_field if isinstance(field, diffrax.ODETerm) else field]


def field_of(system: System, args: PyTree) -> Field:
    return lambda y: system.velocity(jnp.zeros((), y.dtype), y, args)


def along_flow(system: System, function: Function) -> Function:
    """The rate at which a function of `(t, y, args)` changes as the state follows the flow."""

    def rate(t: ArrayLike, y: Array, args: PyTree) -> Array:
        t = jnp.asarray(t, y.dtype)
        change = jnp.ones_like(t), system.velocity(t, y, args)
        return jax.jvp(lambda t, y: function(t, y, args), (t, y), change)[1]

    return rate


def as_state(value: ArrayLike, y: Array, source: str) -> Array:
    """What a user's function returned, as an array like the state."""
    value = jnp.asarray(value, y.dtype)
    if value.shape != y.shape and not (value.shape == () and y.shape == (1,)):
        raise BadInput(
            f"{source} returned shape {value.shape}, but the state has shape {y.shape}. "
            "Return one value for each state."
        )
    return value.reshape(y.shape)


def level(impulse: Impulse, t: ArrayLike, y: Array, args: PyTree) -> Array:
    """The guard's value, as a scalar."""
    value = jnp.asarray(impulse.guard(t, y, args))
    if value.size != 1 or value.dtype == bool:
        raise BadInput(
            "guard must return one number that changes sign at the threshold, such as y[0] - h; "
            f"it returned {value.dtype} of shape {value.shape}."
        )
    return value.reshape(()).astype(y.dtype)


def allowed(impulse: Impulse, t: ArrayLike, y: Array, args: PyTree) -> Array:
    """Whether a crossing at this point counts."""
    if impulse.only_if is None:
        return jnp.asarray(True)
    return jnp.asarray(impulse.only_if(t, y, args), bool).reshape(())


def jumped(impulse: AnyImpulse, t: ArrayLike, y: Array, args: PyTree) -> Array:
    return as_state(impulse.jump(t, y, args), y, "jump")


def thresholds(system: System) -> list[Impulse]:
    return [impulse for impulse in system.impulses if isinstance(impulse, Impulse)]


def clocks(system: System) -> list[TimedImpulse]:
    return [impulse for impulse in system.impulses if isinstance(impulse, TimedImpulse)]


def require_impulses(system: System) -> None:
    if not system.impulses:
        raise BadInput(
            "The system has no impulse. Add one (in a model file, an [[impulse]]), "
            "or use simulate or equilibria."
        )
