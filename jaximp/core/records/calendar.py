"""The model's time in the records' own terms: as their years, say, or as dates."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
MONTHS = {"month": 1, "year": 12}
_MONTH = np.timedelta64(1, "M")
_DAY = np.timedelta64(1, "D")


class Calendar(NamedTuple):
    """How the model's time is written in the records.

    Attributes:
        origin: the number or the date that is time 0.
        unit: for dates, the model's unit of time, from `"second"` to `"year"`. For numbers, how
            much they rise in one unit of the model's time.
        label: the name of the records' column of times.
        anniversaries: whether a month or a year runs from the origin's day to the same day of the
            next. If not, each runs from the first, and a date is the part of it that has passed.
    """

    origin: float | datetime.datetime = 0.0
    unit: float | str = 1.0
    label: str = "time"
    anniversaries: bool = False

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
        whole, part = np.divmod(np.nan_to_num(times) + self.periods([self.origin])[0], 1)
        start, end = (self._boundary(whole.astype(int) + i) for i in (0, 1))
        return start + _duration(part * (end - start).astype(float))

    def periods(self, dates: Sequence[Any]) -> np.ndarray:
        """The months or years from the start of the origin's own to each of these dates."""
        days = np.array([date.replace(tzinfo=None) for date in dates], "datetime64[ms]")
        months = days.astype("datetime64[M]") - self._boundary(0).astype("datetime64[M]")
        whole = months.astype(int) // MONTHS[str(self.unit)]
        whole -= days < self._boundary(whole)
        start, end = (self._boundary(whole + i) for i in (0, 1))
        return whole + (days - start) / (end - start)

    def _boundary(self, periods: Any) -> Any:
        """The start of the month or year that comes so many after the origin's own."""
        origin: Any = self.origin
        zero, is_monthly = np.datetime64(origin.replace(tzinfo=None), "ms"), self.unit == "month"
        if not self.anniversaries:
            unit = "M" if is_monthly else "Y"
            start = zero.astype(f"datetime64[{unit}]") + periods * np.timedelta64(1, unit)
            return start.astype("datetime64[ms]")
        month, day = zero.astype("datetime64[M]"), zero.astype("datetime64[D]")
        later = month + periods * MONTHS[str(self.unit)] * _MONTH
        last_day = (later + _MONTH).astype("datetime64[D]") - _DAY
        is_last = is_monthly and (day + _DAY).astype("datetime64[M]") > month
        same_day = last_day if is_last else np.minimum(later + (day - month), last_day)
        return same_day + (zero - day)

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
