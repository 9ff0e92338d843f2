"""What jaximp raises for a user's mistake, and warns of when an answer may mislead."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TypeVar

Value = TypeVar("Value")


class BadInput(ValueError):
    """A mistake in what was asked. Any other `ValueError` is a fault of the program."""


class Doubt(UserWarning):
    """An answer stands, but has fewer digits than it seems to, or could not be checked."""


def doubt(message: str) -> None:
    """Issue a `Doubt`, attributed to the line of the user's code that called into jaximp."""
    package = str(Path(__file__).parent)
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, Doubt, stacklevel=level)


@contextlib.contextmanager
def collected_doubts() -> Iterator[list[str]]:
    """Gathers the messages of the doubts raised inside the block, in place of showing them."""
    messages: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", Doubt)
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *where, **more) -> None:
            if not issubclass(category, Doubt):
                show(message, category, *where, **more)
            elif str(message) not in messages:
                messages.append(str(message))

        warnings.showwarning = keep
        yield messages


def kept_apart(*parts: Mapping[str, Value]) -> dict[str, Value]:
    """Merge the mappings, and refuse a repeated key, so that a user's name cannot silently replace
    one of jaximp's."""
    merged: dict[str, Value] = {}
    for part in parts:
        for name in merged.keys() & part.keys():
            raise BadInput(
                f"Two results would both be named {name!r}. Rename the state, parameter or key "
                "that has this name."
            )
        merged |= part
    return merged
