"""Small dense algebra on the last axes. Up to 2 x 2 it is closed-form, and so vectorises."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .compile.closures import frozen
from .compile.host import transforming, xp
from .options import epsilon

# Up to this size XLA fuses a product that is written out. For `@` it calls a library.
_SMALL = 16


def norm(v: Array) -> Array:
    """The maximum norm: the largest absolute value in the whole array."""
    return xp.max(abs(v))


def length(v: Array) -> Array:
    return xp.sqrt((v**2).sum(axis=-1))


def perpendicular(v: Array) -> Array:
    """A planar vector turned a quarter to the left."""
    return xp.stack([-v[..., 1], v[..., 0]], axis=-1)


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def product(a: Array, b: Array) -> Array:
    """`a @ b`, where `b` may be one vector for each matrix."""
    if b.ndim < a.ndim:
        return product(a, b[..., None])[..., 0]
    if not transforming() or not 0 < b.shape[-2] <= _SMALL:
        return a @ b
    terms = [a[..., :, k, None] * b[..., None, k, :] for k in range(b.shape[-2])]
    return sum(terms[1:], terms[0])


def diagonal(a: Array) -> Array:
    """That of one square matrix. The trace of `jnp.diagonal` holds a sum over all entries, which
    would keep a flight from being one kernel."""
    return jax.lax.slice_in_dim(a.ravel(), 0, a.size, len(a) + 1)


def determinant(a: Array) -> Array:
    if a.shape[-1] > 2:
        return xp.linalg.det(a)
    return a[..., 0, 0] if a.shape[-1] == 1 else cross(a[..., 0, :], a[..., 1, :])


def determinant_sign(a: Array) -> Array:
    """The sign of the determinant, even for a large matrix whose determinant would overflow."""
    return xp.linalg.slogdet(a)[0] if a.shape[-1] > 3 else xp.sign(determinant(a))


def solve(a: Array, b: Array) -> Array:
    """The vector `x` with `a x = b`. It is not finite where `a` is singular."""
    if a.shape[-1] == 1:
        return b / a[..., 0]
    if a.shape[-1] == 2:
        parts = xp.stack([cross(b, a[..., 1]), cross(a[..., 0], b)], axis=-1)
        return parts / determinant(a)[..., None]
    try:
        return xp.linalg.solve(a, b[..., None])[..., 0]
    except np.linalg.LinAlgError:
        # NumPy refuses a whole stack of matrices if one of them is singular.
        singular = (determinant_sign(a) == 0)[..., None, None]
        return xp.linalg.solve(xp.where(singular, np.nan, a), b[..., None])[..., 0]


def shifted_complement(jacobian: Array, most_shift: ArrayLike = np.inf) -> Array:
    """`(1 + e) I - jacobian`. The small shift e keeps it regular if a multiplier is 1."""
    shift = xp.minimum(epsilon() ** 0.45, most_shift)
    return xp.eye(len(jacobian), dtype=jacobian.dtype) * (1 + shift) - jacobian


def solve_fixed_point(jacobian: Array, residual: Array, most_shift: ArrayLike = np.inf) -> Array:
    """The solution of `(I - jacobian) step = residual` that changes no conserved quantity.

    A conserved total makes A = I - jacobian singular, and a plain solve then turns rounding into a
    change of that total. So this applies the regularised group inverse `A (A + e I)^-2`, with a
    small shift e, whose result lies in the range of A.
    """
    shifted = shifted_complement(jacobian, most_shift)
    twice = solve(shifted, solve(shifted, residual))
    return twice - product(jacobian, twice)


def _complex(real: Array, imaginary: Array) -> Array:
    return jax.lax.complex(real, imaginary) if transforming() else real + 1j * imaginary


def eigenvalues(a: Array) -> Array:
    """The complex eigenvalues of one matrix, largest modulus first."""
    if len(a) < 2:
        return _complex(xp.diagonal(a), xp.zeros(len(a), a.dtype))
    if len(a) > 2:
        known = xp.isfinite(a).all()
        return xp.where(known, _many_eigenvalues(xp.where(known, a, 0)), np.nan)
    # The squares of a large multiplier would overflow.
    unit = frozen(xp.maximum(1, xp.max(abs(xp.diagonal(a)))))
    return _two_eigenvalues(a / unit, unit)


def _two_eigenvalues(a: Array, unit: Array) -> Array:
    """The eigenvalues of `unit * a`, for a 2 x 2 matrix."""
    half = xp.trace(a) / 2
    square = ((a[0, 0] - a[1, 1]) / 2) ** 2 + a[0, 1] * a[1, 0]
    root = xp.where(square == 0, 0, xp.sqrt(abs(xp.where(square == 0, 1, square))))
    large = half + xp.where(half < 0, -root, root)
    small = determinant(a) / xp.where(large == 0, 1, large)
    real = xp.where(square < 0, half, xp.stack([large, small]))
    return _complex(unit * real, unit * xp.where(square < 0, xp.stack([root, -root]), 0))


def _many_eigenvalues(a: Array) -> Array:
    if not transforming():
        values = xp.linalg.eigvals(a) + 0j
        return values[xp.argsort(-abs(values), stable=True)]
    # A second derivative of the values needs a first derivative of the vectors.
    values = jax.lax.linalg.eig(a, compute_left_eigenvectors=False, enable_eigvec_derivs=True)[0]
    return values[jnp.argsort(-jnp.abs(jax.lax.stop_gradient(values)), stable=True)]
