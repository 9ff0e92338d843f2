"""The end of the records, from which a forecast sets out."""

from typing import NamedTuple

import numpy as np

from .inputs import Inputs

# A time that differs by this fraction is just before or just after another. That is far more than
# rounding, and less than a flight resolves in the state.
JUST = 1e-11


class RecordsEnd(NamedTuple):
    """The `time` at which the records end, and whether that is `before` any jump at that time."""

    time: float
    before: bool

    @property
    def t0(self) -> float:
        """The time at which a forecast starts. No date coincides with it, so none fires twice."""
        return self.time * (1 - JUST if self.before else 1 + JUST)


def end_of_records(times: np.ndarray, inputs: Inputs) -> RecordsEnd:
    """The last of these times of observation, or of the inputs' rows. If the last row of an input
    lasts for longer, it is the end of that row; a jump at that time reads the parameter's own
    value, and so belongs to the future."""
    tables = [table for table in inputs.values() if table]
    last = float(np.concatenate([[0], times, *(table.times for table in tables)]).max())
    end = max((float(table.end) for table in tables if np.isfinite(table.end)), default=0.0)
    return RecordsEnd(max(last, end), end > last)
