"""Random numbers that depend only on the seed, the path and their place along it.

So a path is the same in any block, on any core or device.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

# Each use has its own numbers.
STEP, HIT, JUMP, START = range(4)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: tuple[Array, Array], count: tuple[Array, Array]) -> tuple[Array, Array]:
    """Threefry-2x32, which is JAX's own generator. On a CPU, JAX runs its rounds as a loop that no
    other work can fuse with; see docs/risk.md for the cost."""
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

    def words(self, use: int, place: Array, count: int) -> Array:
        """So many random 32-bit words."""
        lanes = np.arange(math.ceil(count / 2), dtype=np.uint32) * np.uint32(4) + np.uint32(use)
        return jnp.concatenate(threefry(self, (place, jnp.asarray(lanes))))[:count]


def uniform(words: Array) -> Array:
    """Strictly between 0 and 1. Single precision is far finer than any sample can tell."""
    return ((words >> np.uint32(9)).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-23


def normal(words: Array) -> Array:
    return (math.sqrt(2) * lax.erf_inv(2 * uniform(words) - 1)).astype(float)
