"""The prior of each unknown: as it is stated or assumed, and cut to the unknown's bounds.

The sampler works in the logarithm of an unknown whose prior is log-uniform or log-normal. In its
coordinates every prior is then uniform, or a truncated normal.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.chance.distributions import Distribution
from ...errors import BadInput

# An assumed prior reaches this factor to either side of a positive estimate. Otherwise it reaches
# so many half-widths of the estimate's interval.
FACTOR = 30
_WIDTHS = 10


class Known(NamedTuple):
    """What a fit knows of one unknown: its `estimate`, the ends of its 95% `interval`, its
    `bounds`, and a `unit` by which it changes the model noticeably."""

    estimate: float
    interval: tuple[float, float]
    bounds: tuple[float, float]
    unit: float


def assumed_prior(known: Known) -> Distribution:
    """A wide prior: log-uniform for what the bounds or the data show to be positive, and otherwise
    uniform. It spans the bounds, where there are any."""
    estimate, (least, most), (low, high), unit = known
    is_open = np.isinf(most) and least <= low
    is_bounded = np.isfinite(high - low)
    if low > 0 or (not is_bounded and estimate > 0 and (least > 0 or is_open)):
        ends = [estimate / FACTOR, estimate * FACTOR, least / 2, most * 2]
        ends = [each for each in ends if 0 < each < np.inf]
        low, high = low if low > 0 else min(ends), high if high < np.inf else max(ends)
        return Distribution("loguniform", *_rounded(low, high, known.bounds))
    widths = [abs(end - estimate) for end in (least, most) if np.isfinite(end)]
    reach = _WIDTHS * max(*widths, abs(estimate) / 3, 0 if len(widths) == 2 else unit)
    low, high = (
        low if low > -np.inf else estimate - reach,
        high if high < np.inf else estimate + reach,
    )
    return Distribution("uniform", *_rounded(low, high, known.bounds))


def _rounded(low: float, high: float, bounds: tuple[float, float]) -> tuple[float, float]:
    """Ends that are not bounds have three digits, so that the prior is exactly as it prints."""
    short = lambda x: float(x) if x in bounds else float(f"{x:.3g}")
    return (short(low), short(high)) if short(low) < short(high) else (low, high)


class Prior(NamedTuple):
    """Independent priors, in the sampler's coordinates, between `low` and `high`. A uniform one has
    an infinite `deviation`. `texts` state them."""

    in_logarithms: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    texts: tuple[str, ...]

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.in_logarithms, np.exp(np.where(self.in_logarithms, points, 0)), points)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The point of these values, or if the prior rules them out one that it allows."""
        with np.errstate(divide="ignore"):
            point = np.where(self.in_logarithms, np.log(np.maximum(values, 0)), values)
        point = np.clip(point, self.low, self.high)
        return np.where(np.isfinite(point), point, self.mean)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        is_inside = ((points > self.low) & (points < self.high)).all(axis=1)
        squares = np.sum(((points - self.mean) / self.deviation) ** 2, axis=1)
        return np.where(is_inside, -squares / 2, -np.inf)

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        from scipy.special import ndtr, ndtri

        shares = random.random((count, len(self.low)))
        # The lower tail of the normal distribution keeps its digits, and the upper does not.
        side = np.where(self.low > self.mean, -1, 1)
        least, most = (ndtr(side * (x - self.mean) / self.deviation) for x in (self.low, self.high))
        with np.errstate(invalid="ignore"):
            normal = self.mean + side * self.deviation * ndtri(least + (most - least) * shares)
            flat = self.low + (self.high - self.low) * shares
        return np.where(np.isinf(self.deviation), flat, normal)

    @property
    def spread(self) -> np.ndarray:
        """Roughly the standard deviation of each coordinate."""
        return np.minimum(self.deviation, (self.high - self.low) / np.sqrt(12))


def _row(name: str, given: Distribution, bounds: tuple[float, float], is_stated: bool) -> tuple:
    kind, first, second = given
    in_logarithms, is_flat = kind.startswith("log"), kind.endswith("uniform")
    own = (first, second) if is_flat else (0 if in_logarithms else -np.inf, np.inf)
    low, high = max(own[0], bounds[0]), min(own[1], bounds[1])
    if not (low < high and given.deviation > 0):
        raise BadInput(
            f"The prior of {name}, {given.text}, leaves it no room within its bounds of "
            f"{bounds[0]:g} to {bounds[1]:g}. Widen one of them, or do not vary {name}."
        )
    text = given.text + f", cut to {low:g}:{high:g}" * ((low, high) != own)
    scale: Any = np.log if in_logarithms else float
    centre = (0.0, np.inf) if is_flat else (scale(first), second)
    return in_logarithms, scale(low), scale(high), *centre, text + ", assumed" * (not is_stated)


def prior_of(names: Sequence[str], known: Sequence[Known], stated: Mapping[str, Any]) -> Prior:
    """The start of a series, such as `x[a]`, has the prior that is stated for `x`."""
    rows = []
    for name, each in zip(names, known):
        given = stated.get(name, stated.get(name.partition("[")[0]))
        own = assumed_prior(each) if given is None else Distribution(*given).checked()
        rows.append(_row(name, own, each.bounds, given is not None))
    *numbers, texts = zip(*rows)
    return Prior(*map(np.array, numbers), texts)  # pyright: ignore[reportCallIssue]
