"""Impulses on fixed dates, as one.

Each impulse adds a guard to the flight, and its own terms to the derivative of jumps that coincide.
A model with an impulse for each year's catch would be slow to compile. A date that reads no
parameter needs none of that, so a caller that does not ask which impulse fired can merge them.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..compile.jit import compiled
from ..options import epsilon
from ..system import AnyImpulse, System, TimedImpulse, jumped

# Fewer impulses in a row than this cost little, and are left as they are.
_FEWEST = 3


class _JumpOfDate(eqx.Module):
    """The jumps of the date nearest to the time. Date `k` makes `sequences[which[k]]`, which lists
    places among the `members`."""

    members: tuple[TimedImpulse, ...]
    dates: np.ndarray
    which: np.ndarray
    sequences: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __call__(self, t: Any, y: Array, args: PyTree) -> Array:
        def in_turn(sequence: tuple[int, ...], y: Array) -> Array:
            for i in sequence:
                y = jumped(self.members[i], t, y, args)
            return y

        nearest = jnp.argmin(abs(self.dates - t))
        branches = [functools.partial(in_turn, each) for each in self.sequences]
        return jax.lax.switch(jnp.asarray(self.which)[nearest], branches, y)


def _has_fixed_dates(impulse: AnyImpulse, args: PyTree) -> bool:
    """Whether it fires on listed dates, whatever the state and the parameters."""
    if not isinstance(impulse, TimedImpulse) or impulse.at is None or impulse.only_if is not None:
        return False
    program = eqx.filter_make_jaxpr(lambda args: impulse.dates(args))(args)[0].jaxpr
    read = [*program.outvars, *(x for equation in program.eqns for x in equation.invars)]
    return not set(map(id, read)) & set(map(id, program.invars))


@compiled
def _dates(members: tuple[TimedImpulse, ...], args: PyTree) -> list[Array]:
    return [each.dates(args) for each in members]


def _merged(members: tuple[Any, ...], args: PyTree) -> Sequence[AnyImpulse]:
    own = _dates(members, args)
    dates = np.unique(np.concatenate(own))
    # Dates that differ by little more than rounding may or may not fire together.
    are_apart = np.diff(dates) > epsilon() ** 0.5 * abs(dates[1:])
    if not (np.isfinite(dates).all() and are_apart.all()):
        return members
    due: dict[float, tuple[int, ...]] = dict.fromkeys(dates.tolist(), ())
    for i, listed in enumerate(own):
        for date in listed.tolist():
            due[date] += (i,)
    sequences = tuple(dict.fromkeys(due.values()))
    which = np.array([sequences.index(each) for each in due.values()], np.int32)
    return [TimedImpulse(at=dates, jump=_JumpOfDate(members, dates, which, sequences))]


def merge_dated(system: System, args: PyTree) -> System:
    """The system with each run of impulses on fixed dates as one. Its paths are the same."""
    if len(system.impulses) < _FEWEST:
        return system
    impulses: list[AnyImpulse] = []
    # Only neighbours are merged, so that jumps at one instant keep their order.
    for is_fixed, run in itertools.groupby(system.impulses, lambda x: _has_fixed_dates(x, args)):
        members = tuple(run)
        impulses += _merged(members, args) if is_fixed and len(members) >= _FEWEST else members
    return dataclasses.replace(system, impulses=impulses)
