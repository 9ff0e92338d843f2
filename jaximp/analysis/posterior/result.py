"""Draws from a posterior, and what follows from them."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...core.display import shown
from ...core.records.ends import RecordsEnd
from ...defaults import QUANTILES
from ...errors import BadInput
from ...tables import Table, to_digits
from .likelihood import Likelihood

# A band has so many equal intervals besides the times of observation, and takes so many draws. The
# bands of many series share `_ALL_POINTS`, down to `_FEWEST_POINTS` each.
_POINTS, _BAND_DRAWS = 400, 1000
_ALL_POINTS, _FEWEST_POINTS = 2000, 40
SHARES = (0.025, *QUANTILES, 0.975)


class Envelope(NamedTuple):
    """The `quantiles` of a quantity at each of `times`."""

    times: Float[np.ndarray, " times"]
    quantiles: dict[float, Float[np.ndarray, " times"]]


def draws_table(found: "Posterior") -> Table:
    shares = 0.05, 0.5, 0.95
    rows = [
        [name, *(to_digits(each[share], 4) for share in shares), found.priors.get(name, "")]
        for name, each in found.quantiles.items()
    ]
    title = f"Posterior, from {found.count:,} draws that are worth {found.effective:,.0f}"
    return Table(title, ["", "5%", "median", "95%", "prior"], rows)


@shown(draws_table)
@dataclasses.dataclass(frozen=True)
class Posterior:
    """The outcome of `posterior`.

    The standard deviation of the errors of a column `c` has the name `noise_c`, and the size of a
    negative binomial `size_c`.

    Attributes:
        draws: the values of each unknown and of each report, draw by draw.
        quantiles: for each of those, its quantiles from 0.025 to 0.975.
        effective: the number of independent draws that they are worth, for the unknown and the tail
            at which that is least.
        priors: the prior of each unknown, in words.
        doubts: the warnings about them, which a saved fit repeats wherever they are used.
    """

    draws: dict[str, Float[np.ndarray, " draws"]]
    quantiles: dict[str, dict[float, float]]
    effective: float
    priors: dict[str, str]
    doubts: list[str]
    _likelihood: Likelihood = dataclasses.field(repr=False)
    _seed: int = dataclasses.field(repr=False)
    _bands: dict[int, dict[str, Envelope]] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def count(self) -> int:
        """The number of draws."""
        return len(next(iter(self.draws.values())))

    @property
    def series(self) -> list[str]:
        """The names of the series."""
        return [each.name for each in self._likelihood.problem.series]

    def chances(self, series: str | None = None) -> dict[str, Any]:
        """The keywords with which `risk` follows the draws from time 0; see `Chances`. The start is
        that of the first series, unless one is named."""
        problem, index = self._likelihood.problem, self._index(series)
        model, own = problem.model, problem.places[index]
        names = [*(model.states[i] for i in problem.starts), *problem.unknowns.names]
        draws = dict(zip(names, self._values[:, own].T))
        return {"draws": draws, "states": model.states, "start": model.start}

    def ahead(self, series: str | None = None) -> dict[str, Any]:
        """The keywords with which `risk` forecasts from the end of the records, each draw from its
        own state there. That end is their `t0`."""
        found, index = self.chances(series), self._index(series)
        states = self._likelihood.end_states(self._values, index, self._random(index))
        draws = found["draws"] | dict(zip(found["states"], states.T))
        return found | {"draws": draws, "t0": self.end(series).t0}

    def end(self, series: str | None = None) -> RecordsEnd:
        """The `time` at which the records end."""
        return self._likelihood.end(self._index(series))

    @np.errstate(all="ignore")
    def bands(self, series: str | None = None) -> dict[str, Envelope]:
        """The quantiles of each observed column and of each state while the records last. With
        process noise, each time has those that follow from the observations until then."""
        if (index := self._index(series)) not in self._bands:
            times = self._band_times(index)
            paths, problem = self._paths(index, times), self._likelihood.problem
            quantile = np.nanquantile if np.isnan(paths).any() else np.quantile
            is_lost = np.isnan(paths).all(axis=0)
            ends = np.where(is_lost, np.nan, quantile(np.where(is_lost, 0, paths), SHARES, axis=0))
            self._bands[index] = {
                name: Envelope(times, dict(zip(SHARES, ends[..., i])))
                for i, name in enumerate((*problem.columns, *problem.model.states))
            }
        return self._bands[index]

    def _band_times(self, index: int) -> np.ndarray:
        count = np.clip(_ALL_POINTS // len(self.series), _FEWEST_POINTS, _POINTS)
        even = np.linspace(0, self._likelihood.end(index).t0, count + 1)
        observed = self._likelihood.problem.series[index].times
        return np.union1d(even, observed) if len(observed) < _POINTS else even

    def _paths(self, index: int, times: np.ndarray) -> np.ndarray:
        """For some of the draws, the columns and the states at these times."""
        likelihood, coordinates = self._likelihood, self._likelihood.coordinates
        seen = likelihood.seen(self._values[:: math.ceil(self.count / _BAND_DRAWS)], index, times)
        paths, of_states = seen.means, [False] * len(likelihood.problem.model.states)
        if coordinates:
            scores = self._random(index).standard_normal((len(paths), 1, 1))
            paths, of_states = paths + scores * seen.deviations, coordinates.logarithms
        in_logarithms = [*(each.kind == "log" for each in likelihood.problem.errors), *of_states]
        return np.where(in_logarithms, np.exp(paths), paths)

    @property
    def _values(self) -> np.ndarray:
        return np.column_stack([self.draws[name] for name in self._likelihood.names])

    def _random(self, index: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, index + 1])

    def _index(self, series: str | None) -> int:
        if series is not None and series not in self.series:
            raise BadInput(f"There is no series {series!r}. There are: {', '.join(self.series)}.")
        return 0 if series is None else self.series.index(series)
