"""Running on several devices: under `shard_map`, or on arrays that are sharded."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.extend.core as jex
from jax.interpreters import ad, batching, mlir
from jax.sharding import ManualAxisType
from jaxtyping import PyTree

Result = TypeVar("Result")

# The identity, with a result that is typed as varying over the mesh's `axes`.
_RETYPE = jex.Primitive("retype")
_RETYPE.def_impl(lambda x, axes: x)
mlir.register_lowering(_RETYPE, lambda _, x, axes: [x])
batching.defvectorized(_RETYPE)
ad.deflinear2(_RETYPE, lambda cotangent, x, axes: [_RETYPE.bind(cotangent, axes=_axes_of(x.aval))])


@_RETYPE.def_abstract_eval
def _retyped(aval: Any, axes: frozenset) -> Any:
    # A constant is on no mesh yet.
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return aval.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=axes))


def _axes_of(aval: Any) -> frozenset:
    return frozenset(aval.manual_axis_type.varying)


def _varying(leaf: Any) -> frozenset:
    return _axes_of(jax.typeof(leaf)) if isinstance(leaf, jax.core.Tracer) else frozenset()


def on_each_device(function: Callable[..., Result], *args: PyTree) -> Result:
    """`function(*args)`, which must not communicate between devices.

    `shard_map` records in each value's type the axes over which it varies, and a loop must keep its
    types. So the arguments are retyped as not varying, and the results as varying over every axis
    on which any argument varies.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(*args)
    axes = frozenset().union(*map(_varying, jax.tree.leaves(args)))
    if not axes:
        return function(*args)

    def as_invariant(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        # The transpose of this cast sums a shared input's gradient over the devices.
        whole = jax.lax.pcast(leaf, tuple(axes - _varying(leaf)), to="varying")
        return _RETYPE.bind(whole, axes=frozenset())

    as_varying = lambda x: _RETYPE.bind(x, axes=axes) if isinstance(x, jax.core.Tracer) else x
    return jax.tree.map(as_varying, function(*jax.tree.map(as_invariant, args)))


def may_be_partitioned() -> bool:
    """Whether XLA may spread what is being traced over several CPU devices."""
    # A process on an accelerator may have no CPU back end to ask.
    has_several = jax.default_backend() == "cpu" and jax.device_count() > 1
    return has_several and not jax.sharding.get_abstract_mesh().are_all_axes_manual
