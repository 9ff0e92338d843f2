"""What a search for a threshold tried, when it found none."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ...core.compile.host import on_host, row
from .closure import keeps_populations
from .search import MOST_SADDLES, candidates, saddles_in, start_values
from .secant import ThresholdProblem, close_loop
from .splitting import AT_SADDLE, CONNECTION, Loop

# In rising order of how far a candidate got.
_REASONS = (
    "the stable manifold was not seen to pass the landing point",
    "the gap did not close",
    "the gap closed only where the jump wipes out a population",
    "the gap closed, but no path leads from the second saddle back to the first",
)


class Candidate(NamedTuple):
    """A loop from the saddle `source` to the saddle `target`, and why it is no threshold."""

    source: np.ndarray
    target: np.ndarray
    reason: str


class Tried(NamedTuple):
    """What a search tried: the `values` of the parameter from which it began, and the `box`,
    `saddles` and `candidates` at the first of them."""

    box: np.ndarray
    values: np.ndarray
    saddles: np.ndarray
    candidates: list[Candidate]


@on_host
def what_was_tried(task: ThresholdProblem, y: Array, present: Array) -> Tried:
    values = np.asarray(start_values(task.bounds, task.unit, present))
    value = values[0]
    saddles, box = saddles_in(task, y, value)
    loops, count = candidates(task, y, value, np.True_)
    furthest = collections.defaultdict(int)
    for loop in (row(loops, i) for i in range(count)):
        ends = tuple(loop.source.tolist()), tuple(loop.target.tolist())
        furthest[ends] = max(furthest[ends], _progress(task, value, loop))
    failed = [Candidate(np.array(a), np.array(b), _REASONS[i]) for (a, b), i in furthest.items()]
    return Tried(np.asarray(box), values, np.asarray(saddles.y[saddles.valid]), failed)


def _progress(task: ThresholdProblem, value: Array, loop: Loop) -> int:
    """The place in `_REASONS` of why this loop failed."""
    root = close_loop(task, value, loop, np.True_)
    if not root.found or loop.approach == AT_SADDLE:
        return int(root.gap.valid and loop.approach != AT_SADDLE)
    args = task.at(root.value)
    if not keeps_populations(task.system, args, root.gap.y_before, root.gap.y, task.size):
        return 2
    return 3 if task.goal == CONNECTION else 1


def in_words(tried: Tried, vary: str, names: Sequence[str] = ("y[0]", "y[1]")) -> str:
    point = lambda y: f"({y[0]:.4g}, {y[1]:.4g})"
    box = " and ".join(f"{k} in [{a:.4g}, {b:.4g}]" for k, (a, b) in zip(names, tried.box))
    values = tried.values
    lines = [
        f"The search began from {vary} = {values.min():.4g} to {values.max():.4g}, with {box}."
    ]
    saddles = ", ".join(map(point, tried.saddles))
    if not saddles:
        return f"{lines[0]} At {vary} = {values[0]:.4g} it found no saddle there."
    cut = len(tried.saddles) == MOST_SADDLES
    which = f"took only the {MOST_SADDLES} nearest saddles," if cut else "found saddles at"
    lines.append(f"At {vary} = {values[0]:.4g} it {which} {saddles}.")
    lines += [f"From {point(a)} to {point(b)}, {reason}." for a, b, reason in tried.candidates]
    if not tried.candidates:
        lines.append("None of their unstable manifolds reached a threshold.")
    return "\n".join(lines)
