"""Whether an equilibrium's small eigenvalue can be told from zero.

The eigenvalue's size alone does not tell. A stiff model has a small eigenvalue that is accurate,
while rounding can leave a double root with a larger one that should be zero. So the root is moved
by as much as rounding in the field could move it, to see whether its Jacobian stays the same.
"""

from typing import Any

import numpy as np
from jaxtyping import PyTree

from ...core.options import epsilon
from ...core.pointwise import linearised_field, velocities
from ...core.system import System

_PROBES = 16
# The measured rounding error is multiplied by this safety factor.
_SAFETY = 8
# The Jacobian holds if it changes by less than this part of itself.
_HOLDS = 0.5
# In typical sizes: a root more uncertain than this is degenerate, and two degenerate roots closer
# than this are the same.
ROOT_UNCERTAINTY = 1e-3


def is_degenerate(system: System, y: np.ndarray, args: PyTree, size: np.ndarray) -> bool:
    scale = np.maximum(size, abs(y))
    value, jacobian = _linearised(system, y, args)
    if not np.isfinite(jacobian).all():
        return True
    try:
        inverse = np.linalg.inv(jacobian)
    except np.linalg.LinAlgError:
        return True
    if np.abs(np.linalg.eigvals(abs(inverse) @ abs(jacobian))).max() * epsilon() > ROOT_UNCERTAINTY:
        return True
    random = np.random.default_rng(0)
    offsets = epsilon() ** 0.75 * scale * random.random((_PROBES, y.size))
    probes: Any = y + offsets
    misses = np.asarray(velocities(system, probes, args)) - value - (probes - y) @ jacobian.T
    rounding = abs(value) + np.nan_to_num(abs(misses)).max(axis=0)
    signs = random.choice([-1, 1], (2, _PROBES, y.size))
    moves = _SAFETY * ((signs[0] * rounding) @ inverse.T + signs[1] * epsilon() * y)
    if abs(moves / scale).max() > ROOT_UNCERTAINTY:
        return True
    changes = inverse @ (_linearised(system, y + moves, args)[1] - jacobian)
    return bool(np.abs(np.linalg.eigvals(np.nan_to_num(changes))).max() > _HOLDS)


def _linearised(system: System, y: Any, args: PyTree) -> tuple[np.ndarray, np.ndarray]:
    value, jacobian = linearised_field(system, y, args)
    return np.asarray(value), np.asarray(jacobian)
