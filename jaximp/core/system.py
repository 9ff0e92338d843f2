"""A flow and the impulses that interrupt it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..errors import BadInput
from ..ranges import check_range
from .derivatives.kinks import one_sided
from .options import is_diffrax
from .records.inputs import Input, Inputs

if TYPE_CHECKING:
    import diffrax

# A function of the time, the state and the parameters.
Function = Callable[[Any, Array, Any], Any]
# The field of an autonomous system at given parameters.
Field = Callable[[Array], Array]
# A time, or a function of the parameters that gives one.
Time = ArrayLike | Callable[[Any], Any]

_COMPLEX = ("complex64", "complex128")


class Impulse(eqx.Module):
    """A jump `y -> jump(t, y, args)` made when `guard(t, y, args)` crosses zero.

    Args:
        guard: a number that changes sign at the threshold, such as `y[0] - h`.
        jump: the state after the impulse, from the state before.
        direction: +1 fires on a rising guard, -1 on a falling one, 0 on either.
        only_if: a crossing counts only where this function of `(t, y, args)` is true. As in
            Python, a number is true unless it is zero, so write a comparison.
        at_start: fire once at the start if the start is already beyond the threshold.
        after_jump: fire also when another impulse's jump carries the state across.

    Raises:
        TypeError: if `guard`, `jump` or `only_if` is not a function.
        ValueError: for another `direction`, or `at_start` with direction 0.
    """

    guard: Function
    jump: Function
    direction: int = eqx.field(static=True, default=1)
    only_if: Function | None = None
    at_start: bool = eqx.field(static=True, default=False)
    after_jump: bool = eqx.field(static=True, default=False)

    def __check_init__(self):
        functions = (self.guard, self.jump) + (() if self.only_if is None else (self.only_if,))
        if not all(map(callable, functions)):
            raise TypeError("guard, jump and only_if must be functions of (t, y, args).")
        if self.direction not in (-1, 0, 1):
            raise BadInput("direction must be +1 (rising), -1 (falling) or 0 (either).")
        if self.at_start and self.direction == 0:
            raise BadInput("at_start needs direction +1 or -1, to tell which side is beyond.")


def real_valued(value: Any, source: str) -> Any:
    """`value`, unless it is complex, when a cast would silently drop its imaginary part."""
    is_complex = lambda x: isinstance(x, complex) or str(getattr(x, "dtype", "")) in _COMPLEX
    if any(map(is_complex, jax.tree.leaves(value))):
        raise BadInput(
            f"{source} is complex, and jaximp works in real numbers. Write the real and the "
            "imaginary part as two states."
        )
    return value


def time_at(time: Time, args: PyTree) -> Array:
    return jnp.asarray(real_valued(time(args) if callable(time) else time, "A time"), float)


def _as_dates(at: Any) -> Any:
    if not isinstance(at, Sequence):
        return at
    return np.array(at, float) if all(isinstance(date, int | float) for date in at) else tuple(at)


class TimedImpulse(eqx.Module):
    """A jump made at the times `first`, `first + every` and so on, `at` some dates, or at the
    `rows` of a table.

    Each time is a number, or a function of `args` that gives one. A 0 in `first` or `at` fires at
    the start.

    Args:
        every: the interval.
        jump: the state after the impulse, from `(t, y, args)` before it.
        first: the time of the first jump. By default each multiple of `every` after the start has a
            jump, so that from time 0 the first comes at `every`.
        at: in place of `every`: a list of dates, or a function of `args` that gives an array of
            them. A repeated date fires twice.
        only_if: a date counts only if this function of `(t, y, args)` is true on it.
        rows: in place of `every`: the name of one of the system's `inputs`. The impulse fires at
            each of its rows, and finds that row's values in `args`.

    Raises:
        TypeError: if `jump` or `only_if` is not a function.
        ValueError: unless there is one of `every`, `at` and `rows`, if `every` is a number that is
            not positive, if `at` is empty, or if `first` comes without `every`.
    """

    every: Time | None = None
    jump: Function = None  # pyright: ignore[reportAssignmentType]
    first: Time | None = None
    at: Sequence[Time] | Time | None = eqx.field(default=None, converter=_as_dates)
    only_if: Function | None = None
    rows: str | None = eqx.field(static=True, default=None)

    def __check_init__(self):
        if not (callable(self.jump) and (self.only_if is None or callable(self.only_if))):
            raise TypeError("jump and only_if must be functions of (t, y, args).")
        if sum(each is not None for each in (self.every, self.at, self.rows)) != 1:
            raise BadInput("A timed impulse needs either every or at, or else rows.")
        if self.every is None and self.first is not None:
            raise BadInput("first goes with every. Put the date in at.")
        if isinstance(self.at, np.ndarray) and not self.at.size:
            raise BadInput("at needs at least one date.")
        if isinstance(self.every, int | float) and not self.every > 0:
            raise BadInput(f"every must be positive, not {self.every}.")

    def interval(self, args: PyTree) -> Float[Array, ""]:
        """The time between two jumps, at the parameters `args`; NaN for a list of dates."""
        return time_at(np.nan if self.every is None else self.every, args)

    def dates(self, args: PyTree) -> Float[Array, " dates"]:
        """The dates in `at`, or else the time of the first jump, at the parameters `args`. The
        dates of `rows` are in the system's table, and here there are none."""
        known = self.at, self.first, self.every, np.zeros(0)
        given: Any = next(each for each in known if each is not None)
        listed = given if isinstance(given, tuple) else (given,)
        return jnp.concatenate([time_at(date, args).ravel() for date in listed])


AnyImpulse = Impulse | TimedImpulse


class Section(NamedTuple):
    """What the search for a cycle must know of a system's states; see `analysis/sections`.

    `counters` are the indices of states that count from zero in each period, and `modes` of those
    that take only a few values. If `phase` is set, the last state is the time in periods of the
    forcing. If `strobe` is set, the last impulse changes nothing and only marks those periods.

    If `free` is set, a regime with no impulse is sought. The only impulse of a system with a
    `marker` ends one turn of such a regime; see `sections/markers`.
    """

    counters: tuple[int, ...] = ()
    modes: tuple[int, ...] = ()
    phase: bool = False
    strobe: bool = False
    free: bool = False
    marker: Literal["", "peak", "return"] = ""


class System(eqx.Module):
    """The flow `y' = field(t, y, args)` with its impulses.

    Args:
        field: a function of `(t, y, args)`, a `diffrax.ODETerm`, or a `MultiTerm` of them.
        impulses: any number of `Impulse` or `TimedImpulse`, as separate arguments or as a list.
        scale: a typical size for each state, which tells searches where to look. By default, and
            for an entry that is NaN, it is found from the dynamics.
        period: that of any forcing in `t`: a positive number, or a function of `args`.
        noise: what multiplies `dW`, in Itô's sense: a function of `(t, y, args)` that gives a value
            for each state, whose Brownian motions are then independent, or a matrix; or a
            `diffrax.ControlTerm`, which may also stand in `field`. Only random paths, as in `risk`,
            use it.
        ranges: for any parameters in a dict `args`, the `(low, high)` in which each makes sense.
            An end may be infinite. Searches and fits keep inside them.
        inputs: for any parameters in a dict `args`, the `Input` that replaces each while its
            records last. Simulations, fits and risks follow them. All other analyses are of the
            system after the records, in which each parameter has its own value.

    Raises:
        TypeError: if the field or an impulse is of another type.
        ValueError: if a size or the period is not positive, or a range is empty.
    """

    field: "Function | diffrax.AbstractTerm"
    impulses: tuple[AnyImpulse, ...]
    scale: Float[ArrayLike, " n"] | None
    period: Time | None
    noise: Function | None
    inputs: Inputs
    ranges: tuple[tuple[str, tuple[float, float]], ...] = eqx.field(static=True)
    _section: Section = eqx.field(static=True)

    def __init__(
        self,
        field: "Function | diffrax.AbstractTerm",
        impulses: AnyImpulse | Sequence[AnyImpulse] = (),
        *more: AnyImpulse,
        scale: Float[ArrayLike, " n"] | Sequence[float] | None = None,
        period: Time | None = None,
        noise: "Function | diffrax.ControlTerm | None" = None,
        ranges: Mapping[str, Sequence[float]] | Sequence[tuple[str, Sequence[float]]] = (),
        inputs: Inputs | None = None,
        _section: Section = Section(),  # noqa: B008
    ):
        listed = (*impulses, *more) if isinstance(impulses, Sequence) else (impulses, *more)
        if not all(isinstance(impulse, AnyImpulse) for impulse in listed):
            raise TypeError("Each impulse must be a jaximp.Impulse or a jaximp.TimedImpulse.")
        field, self.noise = _apart(field, noise)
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
        if isinstance(period, int | float) and not 0 < period < np.inf:
            raise BadInput(f"period must be positive and finite, not {period}.")
        self.period = period
        self.ranges = tuple((k, check_range(k, x, finite=False)) for k, x in dict(ranges).items())
        self.inputs = dict(inputs or {})
        if not all(isinstance(table, Input | None) for table in self.inputs.values()):
            raise TypeError("inputs must be a dict with a jaximp.Input for each name.")
        self._section = _section

    def velocity(self, t: ArrayLike, y: Float[Array, " n"], args: PyTree) -> Float[Array, " n"]:
        """The field at the time `t`, the state `y` and the parameters `args`."""

        def total(y: Array) -> Array:
            first, *rest = (as_state(part(t, y, args), y, "field") for part in _parts(self.field))
            return sum(rest, first)

        return one_sided(total, y)


def _parts(field: Any) -> list[Function]:
    if is_diffrax(field, "MultiTerm"):
        return [part for term in field.terms for part in _parts(term)]
    return [field.vector_field if is_diffrax(field, "ODETerm") else field]


class _Controlled(eqx.Module):
    """The diffusion matrix of a `ControlTerm`. The term's own Brownian motion is not used."""

    vector_field: Function

    def __call__(self, t: Any, y: Array, args: PyTree) -> Array:
        load = self.vector_field(t, y, args)
        if hasattr(load, "as_matrix"):
            return load.as_matrix()
        # For Diffrax, a vector multiplies one Brownian motion that all states share.
        return jnp.asarray(load).reshape(y.size, -1)


def _apart(field: Any, noise: Any) -> tuple[Any, Function | None]:
    """The field without any `ControlTerm`, and the noise as a function."""
    terms = field.terms if is_diffrax(field, "MultiTerm") else ()
    noises = [each for each in terms if is_diffrax(each, "ControlTerm")]
    if noises:
        field = type(field)(*(x for x in terms if not is_diffrax(x, "ControlTerm")))
    noise, *others = [*noises, *[noise] * (noise is not None)] or [None]
    if is_diffrax(noise, "ControlTerm"):
        is_brownian = is_diffrax(noise.control, "AbstractBrownianPath")
        noise = _Controlled(noise.vector_field) if is_brownian else False
    if others or not (noise is None or callable(noise)):
        raise TypeError(
            "noise must be one function of (t, y, args), or one diffrax.ControlTerm whose control "
            "is a Brownian path."
        )
    return field, noise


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
    value = jnp.asarray(real_valued(value, f"The {source}"), y.dtype)
    if value.shape != y.shape and not (value.shape == () and y.shape == (1,)):
        raise BadInput(
            f"{source} returned shape {value.shape}, but the state has shape {y.shape}. "
            "Return one value for each state."
        )
    return value.reshape(y.shape)


def level(impulse: Impulse, t: ArrayLike, y: Array, args: PyTree) -> Array:
    """The guard's value, as a scalar."""
    value = jnp.asarray(real_valued(impulse.guard(t, y, args), "The guard"))
    if value.size != 1 or value.dtype == bool:
        raise BadInput(
            "guard must return one number that changes sign at the threshold, such as y[0] - h; "
            f"it returned {value.dtype} of shape {value.shape}."
        )
    return value.reshape(()).astype(y.dtype)


def allowed(impulse: AnyImpulse, t: ArrayLike, y: Array, args: PyTree) -> Array:
    """Whether a crossing or a date at this point counts."""
    if impulse.only_if is None:
        return jnp.asarray(True)
    return jnp.asarray(impulse.only_if(t, y, args), bool).reshape(())


def jumped(impulse: AnyImpulse, t: ArrayLike, y: Array, args: PyTree) -> Array:
    return one_sided(lambda y: as_state(impulse.jump(t, y, args), y, "jump"), y)


def with_functions(impulse: AnyImpulse, function_for: Callable[[str], Function]) -> AnyImpulse:
    """The impulse with each function that it has replaced by that for its name."""
    names = [
        name for name in ("guard", "jump", "only_if") if getattr(impulse, name, None) is not None
    ]
    return dataclasses.replace(impulse, **{name: function_for(name) for name in names})


def thresholds(system: System) -> list[Impulse]:
    return [impulse for impulse in system.impulses if isinstance(impulse, Impulse)]


def clocks(system: System) -> list[TimedImpulse]:
    return [impulse for impulse in system.impulses if isinstance(impulse, TimedImpulse)]


def require_impulses(system: System) -> None:
    if not system.impulses:
        raise BadInput(
            "The system has no impulse. Add one (in a model file, an [[impulse]]), "
            "declare the period of its forcing, or use simulate or equilibria."
        )
