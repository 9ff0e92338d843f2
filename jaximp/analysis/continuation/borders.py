"""Border-collision and sliding bifurcations, at which a cycle changes its sequence of impulses or
of sliding segments."""

import dataclasses

import numpy as np

from ..differences import finite_difference
from .arclength import Point
from .bifurcations import SpecialPoint, describe
from .fixed_points import Family, Legs

BORDERS = ("sliding", "border")

# How far past a branch's last point to look for a change, in the family's coordinates.
_JUST_BEYOND = (1e-9, 1e-8, 1e-7)
# A relative change above this, in the period or in a state after a jump, marks a border.
_JUMP = 1e-2
# The relative step of a difference, which is also the first half-width of a bisection's bracket.
_STEP = 1e-4
# The bracket's greatest half-width and its tolerance, as fractions of the range.
_WIDEST = 0.05
_NARROWEST = 1e-11


def border_between(family: Family, one: Legs, other: Legs) -> str | None:
    """The kind of border between two orbits that start close together."""
    if (
        not np.array_equal(one.fired, other.fired)
        or abs(other.times[-1] / one.times[-1] - 1) > _JUMP
        # A cascade that sets in, or an `if` in a jump, shows only in where the jump lands.
        or family.apart(one.y, other.y).max() > _JUMP
    ):
        return "border"
    return None if np.array_equal(one.slides, other.slides) else "sliding"


def border_at(family: Family, last: Point, direction: np.ndarray) -> SpecialPoint | None:
    """The border just beyond the point at which continuation stalled, if there is one."""
    for distance in _JUST_BEYOND:
        x = last.x + distance * direction
        beyond = family.legs(x, len(last.info.y), closed=False)
        if beyond and (kind := border_between(family, last.info, beyond)):
            special = describe(family, kind, last, (x,), True)
            return special._replace(
                slopes=lambda: _border_gradient(family, last, np.sign(direction[-1]))
            )
    return None


def _border_gradient(family: Family, last: Point, onward: float) -> np.ndarray:
    """The gradient of the border's parameter value. It has no smooth equation, so this takes
    central differences of bisections.

    Each trial follows the orbit from the cycle's linear prediction, with no Newton steps. That
    misplaces the border only at second order, which a central difference cancels.
    """
    from scipy.optimize import bisect  # Slow to import, and seldom needed.

    n, order = family.n, len(last.info.y)
    wide, x = family.widened(last.x)
    if (at := wide.equations(order)(x)) is None:
        return np.full(len(family.others), np.nan)
    sensitivities = -np.linalg.lstsq(at.jacobian[:, :n], at.jacobian[:, n:])[0]

    def border_shift(index: int, step: float) -> float:
        name = family.others[index]
        moved = dataclasses.replace(
            family, args=family.args | {name: np.asarray(family.args[name] + step)}
        )

        def is_inside(shift: float) -> bool:
            predicted = last.x + np.append(
                sensitivities[:, 0] * shift + sensitivities[:, 1 + index] * step, shift
            )
            legs = moved.legs(predicted, order, closed=False)
            return legs is not None and not border_between(family, last.info, legs)

        half_width = _STEP
        while not is_inside(-onward * half_width) or is_inside(onward * half_width):
            if (half_width := 4 * half_width) > _WIDEST:
                return np.nan
        sign = lambda shift: 1 if is_inside(shift) else -1
        return bisect(sign, -half_width, half_width, xtol=_NARROWEST) * family.span[0]  # pyright: ignore[reportOperatorIssue]

    steps = (_STEP * (abs(float(family.args[name])) or 1) for name in family.others)
    stencils = ({h: border_shift(i, h), -h: border_shift(i, -h)} for i, h in enumerate(steps))
    return np.array(list(map(finite_difference, stencils)))
