"""Compiling with options that suit flights. They apply to the CPU alone."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core
from jax.extend.core import get_opaque_trace_state

Function = TypeVar("Function", bound=Callable[..., Any])

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# On nested loops these passes take half of the compile time, and gain under a tenth at run time.
_FEWER_PASSES = {
    "xla_disable_hlo_passes": (
        "while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"
    )
}

with jax.core.eval_context():
    _OUTSIDE = get_opaque_trace_state()


def default_devices() -> list[Any]:
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def compiler_options(platform: str, thorough: bool) -> dict[str, Any] | None:
    return (_WIDE_VECTORS if thorough else _FEWER_PASSES) if platform == "cpu" else None


def transforming() -> bool:
    """Whether this call is inside a JAX transformation, such as `jit`, `vmap` or `grad`."""
    return get_opaque_trace_state() != _OUTSIDE


def compiled(function: Function) -> Function:
    """`eqx.filter_jit`, with a quicker compilation where it is the outermost transformation."""
    plain = eqx.filter_jit(function)
    quick = eqx.filter_jit(function, compiler_options=_FEWER_PASSES)  # pyright: ignore

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        ours = not transforming() and default_devices()[0].platform == "cpu"
        return (quick if ours else plain)(*args)

    return cast(Function, call)
