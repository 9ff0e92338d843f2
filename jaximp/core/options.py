"""Tolerances and solver, and the checks that every public function makes of its input."""

from collections.abc import Mapping
from typing import Any, TypedDict, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .system import System

# Flights traced under `with in_blocks(True)` unroll their stages: slower to compile, faster over
# many rows. The value is part of every `jit` key.
in_blocks = jax.make_user_context(False)

_DOPRI8 = diffrax.Dopri8()


class Options(TypedDict, total=False):
    """The keywords that every function which integrates accepts."""

    rtol: float
    atol: float
    solver: diffrax.AbstractSolver | None
    max_steps: int
    max_step_size: float | None
    adjoint: diffrax.AbstractAdjoint | None


class Settings(eqx.Module):
    rtol: float = 1e-10
    atol: float = 1e-12
    solver: Any = None
    max_steps: int = 50_000
    max_step_size: float | None = None
    adjoint: Any = None
    in_blocks: bool = False


def make_settings(options: Options) -> Settings:
    if unknown := set(options) - set(Options.__annotations__):
        known = ", ".join(Options.__annotations__)
        raise TypeError(f"Unknown keyword {min(unknown)!r}. The solver keywords are {known}.")
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() & {"rtol", "atol", "max_step_size"}:
        given[name] = float(given[name])
    settings = Settings(**{"solver": _DOPRI8, **given}, in_blocks=in_blocks.value)
    if not isinstance(settings.solver, diffrax.AbstractSolver):
        raise TypeError("solver must be a Diffrax solver, such as diffrax.Kvaerno5().")
    if settings.max_steps < 1 or not given.get("max_step_size", 1.0) > 0:
        raise ValueError("max_steps and max_step_size must be positive.")
    _check_tolerances(settings.rtol, settings.atol)
    return settings


def _check_tolerances(rtol: float, atol: float) -> None:
    if not (0 < rtol < 1 and 0 <= atol < np.inf):
        raise ValueError(f"Need 0 < rtol < 1 and atol >= 0; got rtol={rtol:g} and atol={atol:g}.")
    if rtol >= 4 * epsilon():
        return
    if jnp.result_type(float) == jnp.float32:
        raise ValueError(
            f"rtol={rtol:g} is beyond float32. Add this line after importing JAX:\n"
            '    jax.config.update("jax_enable_x64", True)\n'
            "or pass looser tolerances, such as rtol=1e-5, atol=1e-7."
        )
    raise ValueError(f"rtol={rtol:g} is beyond float64. Use rtol=1e-15 or more.")


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def as_real(x: Any) -> Any:
    """An array of the working precision. `jnp.asarray` takes longer than a short flight."""
    real = jnp.result_type(float)
    if isinstance(x, jax.Array) and x.dtype == real and not x.weak_type:
        return x
    return np.asarray(x, real) if isinstance(x, int | float) else jnp.asarray(x, real)


def as_arrays(tree: PyTree) -> PyTree:
    """Numbers as arrays of one type, so that new values reuse compiled code."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, bool) or not eqx.is_array_like(leaf):
            return leaf
        weak = isinstance(leaf, int | float) or getattr(leaf, "weak_type", False)
        if not weak:
            return leaf
        # A whole number is a value like any other; as an integer its powers would overflow.
        dtype = jnp.result_type(float if jnp.result_type(leaf).kind == "i" else leaf)
        return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

    return jax.tree.map(convert, tree)


def prepare(
    system: System, y: ArrayLike | list, args: PyTree, options: Options
) -> tuple[System, Array, PyTree, Settings]:
    """Check the arguments that the public functions share, and make them fit for `jit`."""
    if not isinstance(system, System):
        raise TypeError("The first argument must be a jaximp.System; for a model, its `.system`.")
    settings = make_settings(options)
    state = as_real(y)
    if state.ndim != 1 or state.size == 0:
        raise ValueError(
            f"The state must be a 1-D array, not of shape {state.shape}. "
            "Write jnp.array([x]) for one state, and use jaximp.batch for many starts."
        )
    return as_arrays(system), state, as_arrays(args), settings


def check_order(order: int) -> None:
    if not isinstance(order, int | np.integer) or order < 1:
        raise ValueError(f"order must be a whole number of at least 1, not {order!r}.")


def named_numbers(args: Any, *names: str) -> dict[str, Any]:
    """`args` as a dict whose numbers are all floats, if it has a scalar under each of `names`."""
    for name in names:
        if not isinstance(args, Mapping) or name not in args or not is_scalar(args[name]):
            known = ", ".join(map(str, args)) if isinstance(args, Mapping) else "none"
            raise ValueError(
                f"args must be a dict with a number under {name!r}. Its keys: {known}."
            )
    real = jnp.result_type(float)
    convert = lambda x: x.astype(real) if isinstance(x, jax.Array) else np.asarray(x, real)
    whole = lambda key: key not in names and getattr(args[key], "dtype", real).kind in "iu"
    return {k: convert(v) if is_scalar(v) and not whole(k) else v for k, v in args.items()}


def is_scalar(value: Any) -> bool:
    return eqx.is_array_like(value) and np.ndim(value) == 0 and jnp.result_type(value).kind != "b"


def real_names(args: Mapping[str, Any]) -> list[str]:
    """The keys of the real scalars in `args`, in the order that `jit` gives a dict."""
    return sorted(k for k, v in args.items() if is_scalar(v) and eqx.is_inexact_array(v))


def check_range(name: str, bounds: Any) -> tuple[float, float]:
    low, high = map(float, bounds)
    if not -np.inf < low < high < np.inf:
        raise ValueError(
            f"The range of {name} needs finite ends, the lower first; got {low:g}, {high:g}."
        )
    return low, high


def options_of(settings: Settings) -> Options:
    return cast(Options, {name: getattr(settings, name) for name in Options.__annotations__})


def take_options(keywords: dict[str, Any]) -> Options:
    """Remove the solver's keywords from a dict that also holds others."""
    return cast(Options, {k: keywords.pop(k) for k in Options.__annotations__ if k in keywords})
