"""The statements of an `.ode` file: without comments, joined up, and with arrays written out."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import ModelError, brief

_MOST_STATEMENTS = 20_000
_MOST_CHARACTERS = 5_000_000
_RANGE = re.compile(r"\[\s*(\d{1,6})\s*\.\.\s*(\d{1,6})\s*\]")
_INDEX = re.compile(r"\[\s*(?:[jJ]\s*(?:([-+*])\s*(\d{1,6}))?|(\d{1,6}))\s*\]")
_INTEGRAL = re.compile(r"\bint\s*[{\[]", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\ufeff\u2060"))
_SPELLINGS = str.maketrans(dict.fromkeys("’′‘´", "'") | dict.fromkeys("−–‐‑", "-") | _INVISIBLE)


class Line(NamedTuple):
    number: int
    text: str

    @property
    def place(self) -> str:
        return f"line {self.number}"

    def error(self, cause: str) -> ModelError:
        return ModelError(f"{self.place}: {cause}")


def unsupported(name: str, what: str, remedy: str = "") -> str:
    return f"{name}: jaximp has no {what}. {remedy}".rstrip()


def _joined(text: str) -> Iterator[Line]:
    """The lines before `done`, without comments and with continued lines joined."""
    first, pending = 0, ""
    for number, raw in enumerate([*text.translate(_SPELLINGS).split("\n"), ""], 1):
        line = Line(first or number, " ".join(raw.split()))
        if line.text.lower().startswith("#include"):
            raise line.error(unsupported("#include", "included files", "Paste its text in."))
        own = "" if line.text.startswith(('"', "“")) else line.text.partition("#")[0].rstrip()
        if own.endswith("\\"):
            first, pending = line.number, pending + own[:-1]
            continue
        whole, first, pending = pending + own, 0, ""
        if re.fullmatch(r"d|do|don|done( [^=]*)?", whole, re.IGNORECASE):
            return
        if _INTEGRAL.search(whole):
            raise line.error(unsupported("int", "integral equations"))
        if whole:
            yield line._replace(text=whole)


def _indexed(line: Line, j: int) -> Line:
    def value(match: re.Match[str]) -> str:
        symbol, operand, plain = match.groups()
        by = int(operand or 0)
        number = int(plain) if plain else {"-": j - by, "*": j * by}.get(symbol, j + by)
        if number < 0 and re.match(r"\w", match.string[match.start() - 1]):
            raise line.error(f"{brief(match[0])} is negative at j = {j}. Start the range later.")
        return str(number)

    return line._replace(text=_INDEX.sub(value, _RANGE.sub("[j]", line.text, count=1)))


def _indices(line: Line) -> range | None:
    if not (match := _RANGE.search(line.text)):
        return None
    if int(match[1]) > int(match[2]):
        raise line.error(f"the range {brief(match[0])} is empty. Put its lower end first.")
    return range(int(match[1]), int(match[2]) + 1)


def _written_out(lines: Iterator[Line]) -> Iterator[Line]:
    for line in lines:
        indices, block = _indices(line), [line]
        if line.text.startswith("%"):
            block = []
            while (inner := next(lines, None)) and inner.text != "%":
                block.append(inner)
            if indices is None or inner is None:
                raise line.error("a block must begin as %[1..5] does, and end with a line %.")
        if indices is None:
            yield line._replace(text=re.sub(r"\[(\d{1,6})\]", r"\1", line.text))
        else:
            yield from (_indexed(each, j) for j in indices for each in block)


def statements(text: str) -> list[Line]:
    found, size = [], 0
    for line in _written_out(_joined(text)):
        found.append(line)
        size += len(line.text)
        if len(found) > _MOST_STATEMENTS or size > _MOST_CHARACTERS:
            raise line.error("with its arrays written out, the file is too long. Shorten them.")
    return found
