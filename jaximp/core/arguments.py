"""The checks that every public function makes of its input."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from ..errors import BadInput
from .compile.closures import is_traced
from .compile.host import transforming, xp
from .options import Options, Settings, make_settings
from .records.driven import doubt_missing, without_records
from .records.inputs import check_inputs, doubt_reverting
from .switching.hidden_jumps import doubt_hidden_jumps
from .system import System, real_valued

# Parameters by name.
Parameters = dict[str, Any]


def prepare(
    system: System, y: ArrayLike | Sequence[float], args: PyTree, options: Options
) -> tuple[System, Array, PyTree, Settings]:
    """Check the arguments that the public functions share, and make them fit for `jit`.

    The system comes back without its records. A caller that follows them uses `recorded`.
    """
    if not isinstance(system, System):
        raise TypeError("The first argument must be a jaximp.System; for a model, its `.system`.")
    if isinstance(y, Mapping):
        raise TypeError("The state must be a 1-D array, not a dict. Put its values in one array.")
    settings = make_settings(options)
    state = as_real(y, "The start")
    if state.ndim != 1 or state.size == 0:
        raise BadInput(
            f"The state must be a 1-D array, not of shape {state.shape}. "
            "Write jnp.array([x]) for one state, and use jaximp.batch for many starts."
        )
    system, args = as_arrays(without_records(system)), as_arrays(args)
    doubt_hidden_jumps(system, state, args)
    return system, state, args, settings


def recorded(system: System, args: PyTree, t0: ArrayLike, t1: ArrayLike) -> System:
    """The system with its records, checked for a path from the time `t0` until `t1`."""
    check_inputs(system.inputs, args, t0)
    doubt_missing(system)
    doubt_reverting(system.inputs, args, t1)
    return as_arrays(system)


def prepare_model(system: System, y: ArrayLike, args: PyTree) -> tuple[System, Array, PyTree]:
    """`prepare` for a function that does not integrate, and so also works in float32."""
    return prepare(system, y, args, {"rtol": 1e-3})[:3]


def as_real(x: ArrayLike | Sequence[float], source: str = "A value") -> Array:
    """An array of the working precision."""
    real = jax.dtypes.canonicalize_dtype(float)
    if isinstance(x, int | float):
        return _cast(x, real)
    if transforming() and isinstance(x, jax.Array) and x.dtype == real and not x.weak_type:
        return x
    is_plain = isinstance(x, np.ndarray) and x.dtype == real
    return xp.asarray(x if is_plain else real_valued(x, source), real)


def as_arrays(tree: PyTree) -> PyTree:
    """Numbers as arrays of one type, so that new values reuse compiled code."""
    real = jax.dtypes.canonicalize_dtype(float)

    def convert(leaf: Any) -> Any:
        if type(leaf) is float:
            return np.asarray(leaf, real)
        if isinstance(leaf, bool) or not eqx.is_array_like(leaf):
            return leaf
        weak = isinstance(leaf, int | float) or getattr(leaf, "weak_type", False)
        if not weak:
            return leaf
        # A whole number is a value like any other; as an integer its powers would overflow.
        dtype = jnp.result_type(float if jnp.result_type(leaf).kind == "i" else leaf)
        return _cast(leaf, dtype)

    return jax.tree.map(convert, tree)


def _cast(value: Any, dtype: DTypeLike) -> Any:
    return value.astype(dtype) if is_traced(value) else np.asarray(value, dtype)


def require_float64(y: Array, who_needs: str) -> None:
    if y.dtype != np.float64:
        raise BadInput(f'{who_needs} float64: jax.config.update("jax_enable_x64", True).')


def check_order(order: int, least: int = 1) -> None:
    if not isinstance(order, int | np.integer) or order < least:
        raise BadInput(f"order must be a whole number of at least {least}, not {order!r}.")


def named_numbers(args: PyTree, *names: str) -> Parameters:
    """`args` as a dict with its scalars cast to float. It must have a scalar under each of `names`.

    Under other names, complex numbers and arrays of an integer type are left as they are.
    """
    for name in names:
        if not isinstance(args, Mapping) or name not in args or not is_scalar(args[name]):
            known = ", ".join(map(str, args)) if isinstance(args, Mapping) else "none"
            raise BadInput(f"args must be a dict with a number under {name!r}. Its keys: {known}.")
    real = jnp.result_type(float)

    def convert(key: str, value: Any) -> Any:
        is_index = key not in names and getattr(value, "dtype", real).kind in "iu"
        if is_index or (key not in names and jnp.iscomplexobj(value)):
            return value
        return _cast(real_valued(value, f"The parameter {key}"), real)

    return {k: convert(k, v) if is_scalar(v) else v for k, v in args.items()}


def factor_key(name: str) -> str:
    """The key of `args` under which a model file looks for a factor on one of its definitions."""
    return f"factor of {name}"


def state_names(states: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """The given names, or else `y0`, `y1` and so on."""
    return tuple(states or (f"y{i}" for i in range(count)))


def check_state_names(states: Sequence[str], y: Array) -> None:
    if len(states) != y.size:
        raise BadInput(f"states has {len(states)} names, but the state has {y.size} entries.")


def filled_in(
    y: Array, args: PyTree, states: Sequence[str], values: Mapping[str, Any]
) -> tuple[Array, Any]:
    """The start and the parameters, with these values. A name is a state's, or a parameter's."""
    y = xp.asarray(y)
    for name in values.keys() & set(states):
        y = xp.where(np.array(states) == name, as_real(values[name]), y)
    others = {k: as_real(x) for k, x in values.items() if k not in states}
    return y, args | others if others else args


def is_scalar(value: Any) -> bool:
    return eqx.is_array_like(value) and np.ndim(value) == 0 and jnp.result_type(value).kind != "b"


def _is_real(value: Any) -> bool:
    return eqx.is_inexact_array(value) and not jnp.iscomplexobj(value)


def real_names(args: Mapping[str, Any]) -> list[str]:
    """The keys of the real scalars in `args`, in the order that `jit` gives a dict."""
    return sorted(k for k, v in args.items() if is_scalar(v) and _is_real(v))
