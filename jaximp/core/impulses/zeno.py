"""Recognising Zeno behaviour: infinitely many events in a finite time."""

from jaxtyping import Array

from ..options import epsilon

# Events have piled up when the last few span less than this fraction of the time so far.
_CROWDED = 1e-8
# They may be about to pile up if a wait between two has shrunk below this fraction of the longest.
_SHRUNK = 0.02


def are_crowded(span: Array, elapsed: Array) -> Array:
    """Whether several events within this `span` of time have piled up."""
    return span <= max(_CROWDED, 64 * epsilon()) * elapsed


def were_piling_up(waits: Array, longest: Array, flown: Array) -> Array:
    """Whether jumps after these `waits` were on their way to piling up, when the next flight grazed
    after the time `flown`. Jumps often become too small to resolve before they are crowded."""
    shrinking = (waits[-1] < waits[-3]) & (waits[-1] < _SHRUNK * longest)
    return shrinking & (flown <= waits[-1] + waits[-2])
