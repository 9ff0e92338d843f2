"""Draws from a posterior, and what follows from them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...core.display import shown
from ...core.records.ends import RecordsEnd
from ...defaults import QUANTILES
from ...errors import BadInput
from ...tables import Table, to_digits
from .likelihood import Likelihood

# A band has so many equal intervals besides the times of observation, and takes so many draws.
_POINTS, _BAND_DRAWS = 400, 1000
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
        likelihood, index = self._likelihood, self._index(series)
        problem, coordinates = likelihood.problem, likelihood.coordinates
        even = np.linspace(0, likelihood.end(index).t0, _POINTS + 1)
        observed = problem.series[index].times
        times = np.union1d(even, observed) if len(observed) < _POINTS else even
        seen = likelihood.seen(self._values[:: -(-self.count // _BAND_DRAWS)], index, times)
        paths, in_logarithms = seen.means, [each.kind == "log" for each in problem.errors]
        if coordinates:
            scores = self._random(index).standard_normal((len(paths), 1, 1))
            paths = paths + scores * seen.deviations
        in_logarithms += (
            coordinates.logarithms if coordinates else [False] * len(problem.model.states)
        )
        # A quantity with log errors that has fallen to 0 has no logarithm.
        paths = np.where(in_logarithms, np.exp(paths), paths)
        is_lost = np.isnan(paths).all(axis=0)
        ends = np.nanquantile(np.where(is_lost, 0, paths), SHARES, axis=0)
        return {
            name: Envelope(times, dict(zip(SHARES, np.where(is_lost, np.nan, ends)[..., i])))
            for i, name in enumerate((*problem.columns, *problem.model.states))
        }

    @property
    def _values(self) -> np.ndarray:
        return np.column_stack([self.draws[name] for name in self._likelihood.names])

    def _random(self, index: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, index + 1])

    def _index(self, series: str | None) -> int:
        if series is not None and series not in self.series:
            raise BadInput(f"There is no series {series!r}. There are: {', '.join(self.series)}.")
        return 0 if series is None else self.series.index(series)
