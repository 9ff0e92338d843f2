"""Errors in what a user typed."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator

from ..errors import BadInput


class ModelError(BadInput):
    """A mistake in a model file, an expression or a name. The message gives the remedy."""


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of any `ModelError`."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from None


def brief(text: object, most: int = 70) -> str:
    """Users' text in quotes, short enough for a message and free of control characters."""
    text = str(text)
    return repr(text if len(text) <= most else text[: most - 3] + "...")


def unknown(kind: str, name: str, known: Iterable[str]) -> ModelError:
    """The error for a name that is not among `known`, suggesting the closest match."""
    known = list(known)
    folded = {other.casefold(): other for other in reversed(known)}
    near = difflib.get_close_matches(name[:100].casefold(), folded, n=1, cutoff=0.5)
    listed = ", ".join(known[:24]) + (", ..." if len(known) > 24 else "")
    hint = f"Did you mean {brief(folded[near[0]])}?" if near else f"Known: {listed or 'none'}."
    return ModelError(f"unknown {kind} {brief(name)}. {hint}")
