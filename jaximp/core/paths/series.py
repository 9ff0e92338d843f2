"""Observations of one population, or of one run of an experiment."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ...errors import BadInput
from ..system import Function, real_valued


@dataclasses.dataclass(frozen=True)
class Series:
    """Observations of one path, which starts at time 0.

    Args:
        times: when they were made, in any order. One at the time of a jump comes after it.
        values: for each name, a value at each time, or NaN for a gap. A name is that of a state,
            or a key of `observe`.
        impulses: the dates of the path's first impulses, with none left out.
        observe: for other names, what was measured, as a function of `(t, y, args)`.
        name: by which to tell several series apart.

    Raises:
        ValueError: if a time is negative or not finite, or the lengths differ.
    """

    times: Float[ArrayLike, " times"] | Any = ()
    values: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    impulses: Float[ArrayLike, " dates"] | Any = ()
    observe: Mapping[str, Function] = dataclasses.field(default_factory=dict)
    name: str = ""

    def __post_init__(self):
        times, dates = (
            np.asarray(real_valued(x, "A time"), float) for x in (self.times, self.impulses)
        )
        for given in (times, dates):
            if given.ndim != 1 or not np.all((given >= 0) & (given < np.inf)):
                raise BadInput("times and impulses must be lists of finite times, from 0 on.")
        values = {name: np.asarray(real_valued(x, name), float) for name, x in self.values.items()}
        for name, column in values.items():
            if column.shape != times.shape or np.isinf(column).any():
                raise BadInput(
                    f"{name} needs a finite value or NaN at each of the {len(times)} times."
                )
        order = np.argsort(times, kind="stable")
        object.__setattr__(self, "times", times[order])
        object.__setattr__(self, "values", {name: x[order] for name, x in values.items()})
        object.__setattr__(self, "impulses", np.sort(dates))
