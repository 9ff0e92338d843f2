"""An enclosure of the largest modulus of an eigenvalue, for every matrix in an enclosure."""

import functools
from collections.abc import Sequence

from flint import acb_mat, arb, arb_mat, ctx

from ..result import TooWide


def roots_are_inside(coefficients: Sequence[arb], radius: arb) -> bool | None:
    """Whether every root is smaller than the radius, by the Schur-Cohn test; None if it cannot
    tell. The constant coefficient comes first."""
    a = [x * radius**k for k, x in enumerate(coefficients)]
    while len(a) > 1:
        reflection = a[0] / a[-1]
        if not abs(reflection) < 1:
            return False if reflection.is_finite() and abs(reflection) >= 1 else None
        a = [x - reflection * y for x, y in zip(a[1:], a[-2::-1])]
    return True


def spectral_radius(matrix: arb_mat) -> arb:
    try:
        eigenvalues = acb_mat(matrix).eig(multiple=True)
    except ValueError:
        # The solver fails near a Jordan block, as with two multipliers that are nearly zero.
        return _largest_root(matrix.charpoly().coeffs())
    return functools.reduce(arb.max, map(abs, eigenvalues), arb(0))


def _largest_root(coefficients: Sequence[arb]) -> arb:
    """Bisection finds a circle that holds every root, and then a smaller one that does not."""
    # This exceeds Cauchy's bound, and is no power of two, which a root might equal.
    low, high = arb(0), (sum(map(abs, coefficients), arb(0)) * arb.pi()).mid()
    if not roots_are_inside(coefficients, high):
        raise TooWide("the multipliers are not enclosed narrowly enough")
    for _ in range(2 * ctx.prec):
        middle = ((low + high) / 2).mid()
        low, high = (low, middle) if roots_are_inside(coefficients, middle) else (middle, high)
    gap = high / arb(2) ** (ctx.prec // 2 + 32)
    while (low := (high - gap).mid()) > 0:
        if roots_are_inside(coefficients, low) is False:
            return low.union(high)
        gap *= 2
    return high.union(0)
