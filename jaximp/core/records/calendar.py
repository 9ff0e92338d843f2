"""The model's time in the records' own terms: as their years, say, or as dates."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
MONTHS = {"month": 1, "year": 12}
# NumPy's code for each unit whose length varies.
_CODES = {"month": "M", "year": "Y"}


class Calendar(NamedTuple):
    """How the model's time is written in the records.

    Attributes:
        origin: the number or the date that is time 0.
        unit: for dates, the model's unit of time, from `"second"` to `"year"`. For numbers, how
            much they rise in one unit of the model's time.
        label: the name of the records' column of times.
    """

    origin: float | datetime.datetime = 0.0
    unit: float | str = 1.0
    label: str = "time"

    @property
    def is_dated(self) -> bool:
        return isinstance(self.origin, datetime.datetime)

    @property
    def is_plain(self) -> bool:
        """Whether the records count time as the model does."""
        return self.origin == 0 and self.unit == 1

    def at(self, times: ArrayLike | Any) -> np.ndarray:
        """These times as the records would have them: numbers, or NumPy's dates."""
        times = np.asarray(times, float)
        if not isinstance(self.origin, datetime.datetime):
            return self.origin + float(self.unit) * times
        zero = np.datetime64(self.origin.replace(tzinfo=None), "ms")
        if self.unit in SECONDS:
            return zero + _duration(1000 * SECONDS[str(self.unit)] * times)
        first = zero.astype(f"datetime64[{_CODES[str(self.unit)]}]")
        whole, part = np.divmod(times + (zero - first) / _length(first), 1)
        start = first + np.nan_to_num(whole).astype(int)
        return start + _duration(part * _length(start).astype(float))

    def written(self, times: ArrayLike | Any) -> list[Any]:
        """These times for a table: numbers, or dates as text with no more detail than they need."""
        found = np.atleast_1d(self.at(times))
        if not self.is_dated:
            return [float(f"{each:.15g}") for each in found]
        are_whole = lambda code: (found == found.astype(f"datetime64[{code}]")).all()
        detail: Any = next(filter(are_whole, "Dms"), "ms")
        return np.datetime_as_string(found, detail).tolist()


def _duration(milliseconds: np.ndarray) -> np.ndarray:
    return np.round(milliseconds).astype("timedelta64[ms]")


def _length(period: Any) -> Any:
    """The length of this month or year."""
    return (period + 1).astype("datetime64[ms]") - period.astype("datetime64[ms]")
