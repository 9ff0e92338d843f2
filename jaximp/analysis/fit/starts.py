"""Starting points around the first guess, and the scaling and checks that come before the
search."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ...errors import BadInput
from ..phase_space import latin_hypercube
from .misfit import Weighting, misfit
from .problem import FitProblem, Records, Unknowns
from .settle import spreads

# Other starts lie within this factor of the guess. If both bounds are given, half of the starts
# spread across the bounds instead.
_SCATTER = 1.6
# A change of one unit should move the predictions by about `_UNIT_CHANGE` of their spread. If a
# change by the size of the guess moves them by `_FELT` or more, that size serves as the unit.
_UNIT_CHANGE = 0.1
_FELT = 1e-2
# The number of points at which that effect is measured.
_UNIT_SAMPLES = 5
# A prediction that is not positive is tried again at `_PROBES` points for each of `_WIDTHS`. The
# widest reaches a factor of about a thousand from the guess.
_PROBES = 16
_WIDTHS = 1, 4, 15


def starting_points(unknowns: Unknowns, count: int, seed: int, width: int) -> list[np.ndarray]:
    """Points around the guess, `width` times as far as usual, or across the bounds. If `seed` is 0,
    the first point is the guess itself."""
    _, guess, low, high, unit = unknowns
    shares = np.random.default_rng(seed).permuted(latin_hypercube(count, len(guess)), axis=0)
    reach = np.log(_SCATTER) * width * (2 * shares - 1)
    around = np.where(abs(guess) >= unit, guess * np.exp(reach), guess + unit * reach)
    across = low + (high - low) * shares
    # Half of them keep near the guess, since wide bounds may hold little that is of use.
    bounded = np.isfinite(high - low) & (np.arange(count) % 2 == 1)[:, None]
    points = np.clip(np.where(bounded, across, around), low, high)
    return [guess, *points[1:]] if seed == 0 else list(points)


def with_units_from_data(problem: FitProblem) -> FitProblem:
    """The problem, with each unit reduced to a change that shows in the predictions.

    The first units come from the model at its start. There a parameter may by chance do next to
    nothing, as a growth rate does at the carrying capacity, and so get far too large a unit.
    """
    unknowns, size = problem.unknowns, abs(problem.unknowns.guess)
    if np.all(unknowns.unit <= size):
        return problem
    near = unknowns._replace(unit=size)
    weighting = Weighting(spreads(problem))
    points = starting_points(near, _UNIT_SAMPLES, 0, 1)
    slopes = [np.mean(misfit(problem, x, weighting).jacobian ** 2, axis=0) ** 0.5 for x in points]
    slope = np.median(slopes, axis=0)
    unit = np.minimum(unknowns.unit, np.where(size * slope >= _FELT, size, _UNIT_CHANGE / slope))
    return dataclasses.replace(problem, unknowns=unknowns._replace(unit=unit))


def check_logarithms(problem: FitProblem) -> None:
    """Refuse a positive count, or a value with log errors, whose prediction is positive for none of
    the values tried."""
    needs_log = np.array([each.kind != "additive" for each in problem.errors], bool)
    first = problem.predict(problem.unknowns.guess) if needs_log.any() else ()
    for records, found in zip(problem.series, first):
        suspect = needs_log & (records.values > 0) & (found.seen[..., 0] <= 0)
        for row, column in np.argwhere(_never_positive(problem, records, suspect)).tolist():
            cause = (
                "cannot give that count" if problem.errors[column].is_count else "has no logarithm"
            )
            raise BadInput(
                f"{records.place(problem.columns[column], records.times[row])} is observed as "
                f"{records.values[row, column]:g}, but the model is 0 or negative there for all "
                f"values tried, and so {cause}. Leave that observation out, or use additive errors."
            )


def _never_positive(problem: FitProblem, records: Records, suspect: np.ndarray) -> np.ndarray:
    for values in _probes(problem.unknowns):
        if not suspect.any():
            break
        early = records.until(records.times[suspect.any(axis=1)].max())
        suspect[: len(early.times)] &= ~(problem.predict(values, [early])[0].seen[..., 0] > 0)
    return suspect


def _probes(unknowns: Unknowns) -> Iterator[np.ndarray]:
    """Values ever further from the guess, each followed by a copy with random signs and zeros."""
    random = np.random.default_rng(0)
    for width in _WIDTHS:
        for values in starting_points(unknowns, _PROBES, width, width):
            yield values
            signs = random.choice([-1, 0, 1], len(values))
            yield np.clip(signs * values, unknowns.low, unknowns.high)
