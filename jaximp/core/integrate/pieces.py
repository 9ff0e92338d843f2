"""A vector as a tuple of pieces: itself, or for speed in blocks one scalar for each entry."""

import functools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

Pieces = tuple[Array, ...]


def join(pieces: Pieces) -> Array:
    return jnp.stack(pieces) if pieces[0].ndim == 0 else pieces[0]


def split(z: Array, unrolled: bool) -> Pieces:
    return tuple(z[i] for i in range(z.size)) if unrolled else (z,)


def shifted(z: Pieces, h: Array, velocity: Pieces) -> Pieces:
    return tuple(a + h * b for a, b in zip(z, velocity))


def largest(pieces: Sequence[Array]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(p) if p.ndim else p for p in pieces))


def some(flags: Iterable[Array]) -> Array:
    return functools.reduce(jnp.logical_or, flags, jnp.asarray(False))
