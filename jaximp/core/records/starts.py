"""A start that is a formula of the parameters, such as a stock at its carrying capacity."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, PyTree

from ...errors import BadInput
from ..compile.host import xp
from .inputs import Inputs, values_at

# For some states, by name, their start: a number, or a function of `args`.
Start = Mapping[str, float | Callable[[Any], Any]]


def check_start(start: Start, states: Sequence[str]) -> None:
    for name in start.keys() - set(states):
        raise BadInput(f"start has {name!r}, which is not among the states {', '.join(states)}.")


def started(y: Array, args: PyTree, states: Sequence[str], start: Start, inputs: Inputs) -> Array:
    """`y` with the entries that `start` sets. A formula reads the inputs at time 0, whose tables
    must come from `window` or `padded`."""
    args = values_at(inputs, xp.zeros((), y.dtype), args) if start else args
    for name, value in start.items():
        value = value(args) if callable(value) else value
        y = xp.where(np.array(states) == name, xp.asarray(value, y.dtype), y)
    return y
