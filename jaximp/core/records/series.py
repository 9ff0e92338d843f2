"""The records of one population, or of one run of an experiment."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from ...defaults import COUNTS, ERRORS
from ...errors import BadInput
from ..system import Function, real_valued
from .calendar import Calendar
from .inputs import Input
from .starts import Start


class Measurement(NamedTuple):
    """How a column of observations was measured.

    Attributes:
        errors: `"additive"`, `"log"`, `"poisson"` or `"negative-binomial"`. By default they are
            those of the whole fit, or additive if there is a `deviation`.
        deviation: the known standard error of each value, or one for all. With log errors it is
            that of the value's logarithm.
        before: whether a value at the time of a jump was taken just before it. By default it comes
            after, and a warning says if that may be a mistake.
    """

    errors: str | None = None
    deviation: Float[ArrayLike, " times"] | Any = None
    before: bool | None = None

    def errors_or(self, default: str) -> str:
        return self.errors or (default if self.deviation is None else "additive")


@dataclasses.dataclass(frozen=True)
class Series:
    """Observations of one path, which starts at time 0, with what drove it.

    Args:
        times: when they were made, in any order. One at the time of a jump comes after it, unless
            `measured` says otherwise.
        values: for each name, a value at each time, or NaN for a gap. A name is that of a state,
            or a key of `observe`.
        impulses: the dates of the path's first impulses, with none left out.
        observe: for other names, what was measured, as a function of `(t, y, args)`.
        name: by which to tell several series apart.
        inputs: this series' own `Input` for some parameters, in place of the system's.
        start: for some states, this series' own start: a number, or a function of `args`. A state
            that is fitted takes it as the first guess.
        measured: the `Measurement` of any names in `values`.
        calendar: how the records write the time, for messages and figures.

    Raises:
        ValueError: if a time is negative or not finite, or the lengths differ.
    """

    times: Float[ArrayLike, " times"] | Any = ()
    values: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    impulses: Float[ArrayLike, " dates"] | Any = ()
    observe: Mapping[str, Function] = dataclasses.field(default_factory=dict)
    name: str = ""
    inputs: Mapping[str, Input] = dataclasses.field(default_factory=dict)
    start: Start = dataclasses.field(default_factory=dict)
    measured: Mapping[str, Measurement] = dataclasses.field(default_factory=dict)
    calendar: Calendar = Calendar()  # noqa: RUF009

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
        if not all(isinstance(each, Input) for each in self.inputs.values()):
            raise TypeError("inputs must be a dict with a jaximp.Input for each name.")
        order = np.argsort(times, kind="stable")
        measured = {k: _checked(k, x, values, order) for k, x in self.measured.items()}
        object.__setattr__(self, "times", times[order])
        object.__setattr__(self, "values", {name: x[order] for name, x in values.items()})
        object.__setattr__(self, "impulses", np.sort(dates))
        object.__setattr__(self, "measured", measured)


def _checked(
    name: str, given: Measurement, values: Mapping[str, np.ndarray], order: np.ndarray
) -> Measurement:
    """The measurement, with a deviation for each value in this `order`."""
    if name not in values or not isinstance(given, Measurement):
        raise BadInput(f"measured needs a jaximp.Measurement for a name in values, not {name!r}.")
    if given.errors not in (None, *ERRORS):
        raise BadInput(f"The errors of {name} must be one of {', '.join(ERRORS)}.")
    if given.deviation is None:
        return given
    if given.errors in COUNTS:
        raise BadInput(f"{name} is a count, whose spread follows from its mean. Give no deviation.")
    deviation = np.asarray(given.deviation, float)
    is_usable = (deviation > 0) & (deviation < np.inf)
    if deviation.shape not in ((), order.shape) or not (is_usable | np.isnan(values[name])).all():
        raise BadInput(f"{name} needs a positive deviation for each of its values, or one for all.")
    return given._replace(deviation=np.broadcast_to(deviation, order.shape)[order])
