"""The integrated vector as a tuple of arrays.

The tuple holds either the whole vector, or one scalar for each entry. In a batch, the second form
makes each operation one SIMD instruction across the rows.
"""

import functools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from ..compile.host import xp

Components = tuple[Array, ...]


def join(components: Components) -> Array:
    return jnp.stack(components) if components[0].ndim == 0 else components[0]


def split(z: Array, unrolled: bool) -> Components:
    return tuple(z[i] for i in range(z.size)) if unrolled else (z,)


def shifted(z: Components, h: Array, velocity: Components) -> Components:
    return tuple(a + h * b for a, b in zip(z, velocity))


def largest(components: Sequence[Array]) -> Array:
    return functools.reduce(jnp.maximum, (xp.max(p) if p.ndim else p for p in components))


def some(flags: Iterable[Array]) -> Array:
    return functools.reduce(jnp.logical_or, flags, jnp.asarray(False))
