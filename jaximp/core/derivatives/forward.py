"""Reverse-mode and higher derivatives for a function that JAX can differentiate only in forward
mode, such as a loop of unknown length."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..compile.closures import moved, replace

# From some arrays to a vector, and flags or counts that have no derivative.
VectorFunction = Callable[[Sequence[Array]], tuple[Array, PyTree]]


def by_forward_mode(function: VectorFunction) -> VectorFunction:
    """`function`, with a derivative rule that forms its whole Jacobian by forward mode, in those
    inputs that are being differentiated.

    The rule is linear in the tangent, so reverse mode follows, and it uses itself for that
    Jacobian, so higher derivatives follow.
    """
    call = jax.custom_jvp(function)

    def rule(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        (values,), (changes,) = primals, tangents
        where = moved(changes)

        def with_jacobian(values: Sequence[Array]) -> tuple[Array, PyTree]:
            def twice(varied: list[Array]) -> tuple[Array, PyTree]:
                vector, flags = function(replace(values, where, varied))
                return vector, (vector, flags)

            parts, (vector, flags) = jax.jacfwd(twice, has_aux=True)([values[i] for i in where])
            rows = [part.reshape(len(vector), -1).T.astype(vector.dtype) for part in parts]
            return jnp.concatenate([vector[None], *rows]).ravel(), flags

        both, flags = by_forward_mode(with_jacobian)(values) if where else call(values)
        direction = [changes[i].ravel().astype(both.dtype) for i in where]
        rows = both.reshape(1 + sum(part.size for part in direction), -1)
        weights = jnp.concatenate([jnp.zeros(0, both.dtype), *direction])
        none = jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), flags)
        return (rows[0], flags), (jnp.sum(weights[:, None] * rows[1:], axis=0), none)

    call.defjvp(rule, symbolic_zeros=True)
    return call
