"""Border-collision and sliding bifurcations, at which a cycle changes its sequence of impulses or
of sliding segments."""

import dataclasses

import numpy as np

from ..differences import finite_difference
from .arclength import Point
from .bifurcations import SpecialPoint, describe
from .fixed_points import Family, Legs

BORDERS = ("sliding", "border")

# How far past a branch's last point to look for a change, in its own coordinates.
_JUST_BEYOND = (1e-9, 1e-8, 1e-7)
# Across a border the period or a landing may jump, by more than this part of its size.
_JUMP = 1e-2
# For a gradient: the relative step in a parameter, and the bounds of the bisection after it, as
# parts of the range.
_STEP = 1e-4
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
    """Steps have shrunk onto a branch's last point, so a border just beyond it is solved for."""
    for distance in _JUST_BEYOND:
        x = last.x + distance * direction
        beyond = family.legs(x, len(last.info.y), closed=False)
        if beyond and (kind := border_between(family, last.info, beyond)):
            special = describe(family, kind, last, (x,), True)
            return special._replace(slopes=lambda: _slopes(family, last, np.sign(direction[-1])))
    return None


def _slopes(family: Family, last: Point, onward: float) -> np.ndarray:
    """Central differences of the border's place, which has no smooth equation here."""
    from scipy.optimize import bisect  # Slow to import, and seldom needed.

    n, order = family.n, len(last.info.y)
    wide, x = family.widened(last.x)
    if (at := wide.equations(order)(x)) is None:
        return np.full(len(family.others), np.nan)
    drifts = -np.linalg.lstsq(at.jacobian[:, :n], at.jacobian[:, n:])[0]

    def place(index: int, step: float) -> float:
        name = family.others[index]
        moved = dataclasses.replace(
            family, args=family.args | {name: np.asarray(family.args[name] + step)}
        )

        def is_inside(shift: float) -> bool:
            guess = last.x + np.append(drifts[:, 0] * shift + drifts[:, 1 + index] * step, shift)
            found = moved.cycle_at(guess, order)
            return found is not None and not border_between(family, last.info, found.info)

        reach = _STEP
        while not is_inside(-onward * reach) or is_inside(onward * reach):
            if (reach := 4 * reach) > _WIDEST:
                return np.nan
        sign = lambda shift: 1 if is_inside(shift) else -1
        return bisect(sign, -reach, reach, xtol=_NARROWEST) * family.span[0]  # pyright: ignore[reportOperatorIssue]

    steps = (_STEP * (abs(float(family.args[name])) or 1) for name in family.others)
    stencils = ({h: place(i, h), -h: place(i, -h)} for i, h in enumerate(steps))
    return np.array(list(map(finite_difference, stencils)))
