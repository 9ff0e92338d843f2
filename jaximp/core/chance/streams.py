"""Counter-based random numbers, which depend only on the seed, the path and their place along it.

So a path is the same in any block, on any core or device. The generator is Threefry (Salmon,
Moraes, Dror and Shaw, 2011).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..compile.scalarize import hidden_one, stored

# Each use has its own numbers: a step, the time of a touch, the values drawn after a jump, and
# those drawn at the start.
STEP, HIT, JUMP, START = range(4)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_LEVELS = 2.0**23


def threefry(key: tuple[Array, Array], count: tuple[Array, Array]) -> tuple[Array, Array]:
    """Threefry-2x32, which is JAX's own generator. On a CPU, JAX runs its rounds as a loop that no
    other work can fuse with, and a noisy path then takes a third longer."""
    keys = (*key, key[0] ^ key[1] ^ _PARITY)
    a, b = count[0] + keys[0], count[1] + keys[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[1 - group % 2]:
            a = a + b
            b = ((b << np.uint32(turn)) | (b >> np.uint32(32 - turn))) ^ a
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + np.uint32(group)
    return a, b


class Stream(NamedTuple):
    seed: Array
    path: Array

    def uniform(self, use: int, place: Array, count: int) -> Array:
        """`count` numbers strictly between 0 and 1. Each has 23 random bits, which is finer than a
        sample can resolve."""
        lanes = np.arange(math.ceil(count / 2), dtype=np.uint32) * np.uint32(4) + np.uint32(use)
        words = threefry((self.seed, self.path), (place, jnp.asarray(lanes)))
        a, b = ((word >> np.uint32(9)).astype(np.int32).astype(float) + 0.5 for word in words)
        if a.dtype != np.float64:
            return jnp.concatenate([once(a), once(b)])[:count] / _LEVELS
        # Packing both words into one float64 makes XLA compute them in one pass.
        both = once(a - 0.5 + b / _LEVELS)
        whole = jnp.floor(both)
        return jnp.concatenate([(whole + 0.5) / _LEVELS, both - whole])[:count]


def once(x: Array) -> Array:
    """`x`, which XLA is kept from computing again for each use."""
    return stored(x, hidden_one(x))


def normal(uniform: Array) -> Array:
    score = math.sqrt(2) * lax.erf_inv((2 * uniform - 1).astype(np.float32))
    return once(score).astype(uniform.dtype)


def normal_cdf(score: Array) -> Array:
    return (lax.erfc(-score.astype(np.float32) / math.sqrt(2)) / 2).astype(score.dtype)


def exponential(uniform: Array) -> Array:
    return once(-jnp.log(uniform.astype(np.float32))).astype(uniform.dtype)
