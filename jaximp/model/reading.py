"""From the bytes of a file, as people save and type them, to its tables."""

import codecs
import math
import re
import tomllib
from decimal import Decimal
from pathlib import Path
from typing import Any

from .errors import ModelError, brief

MAX_BYTES = 1_000_000
MAX_NESTING = 20

# Byte order marks. UTF-32's come first, because one of them starts with one of UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PIECE = re.compile(
    r"(?P<comment>#[^\n]*)"
    # The keys dx/dt, x' and g(u), for which TOML would want quotes.
    r"|(?<![^\n{,])[^\S\n]*(?P<key>[\w\u0300-\u036f]+"
    r"(?:[^\S\n]*/[^\S\n]*dt|['’′]|\([\w\u0300-\u036f ,]*\)))[^\S\n]*="
    r"""|(?P<string>"{3}(?:[^\\]|\\.)*?(?:"{3,5}|\Z)|'{3}.*?(?:'{3,5}|\Z)"""
    r"""|"(?:[^"\\\n]|\\[^\n])*"|'[^'\n]*')"""
    r"""|(?P<curly>[“”„"][^“”„"\n]*[“”"]|[‘’‚'][^‘’‚'\n]*[‘’'])"""
    r"|(?P<word>[\w\u0300-\u036f.+−–-]+)(?P<equals>[^\S\n]*=)?"
    r"|(?P<other>.)",
    re.DOTALL,
)
_HINTS = (
    (r"=\s*[-+]?\d+,\d", "It has a decimal comma: write a point, as in 0.5."),
    (r"^\s*(\w+['’]+|d\w+/d\w+)\s*=", "Write one first-order equation in t for each state."),
    (r"""=\s*[^"'{\[\s]""", 'Put an expression or a name in quotes, as in x = "r*x".'),
    (r"", 'Each line is a [section], or name = number, or name = "text".'),
)


class _LongDecimal(float):
    """A number typed more finely than a float holds. `str` gives them all, for a proof."""

    text: str

    def __str__(self) -> str:
        return self.text


def read_decimal(text: str) -> float:
    number = float(text)
    if not math.isfinite(number):
        return number
    # Decimal refuses a huge exponent, which a number that rounds to zero may have.
    if Decimal(repr(number)) == Decimal(text if number else text.lower().partition("e")[0]):
        return number
    long = _LongDecimal(number)
    long.text = text.replace("_", "")
    return long


def read_bytes(path: Path, most: int, kind: str) -> bytes:
    try:
        if path.exists() and not (path.is_file() or path.is_fifo()):
            raise ModelError(f"this is not a file. Give the path of a {kind}.")
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise ModelError(f"cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > most:
        raise ModelError(f"larger than {most:,} bytes, the limit for a {kind}.")
    return data


def read_tables(path: Path) -> dict[str, Any]:
    text = _tidy(decode(read_bytes(path, MAX_BYTES, "model file")))
    try:
        return tomllib.loads(text, parse_float=read_decimal)
    except ValueError as error:
        raise _syntax_error(text, str(error)) from None


def decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        encoding = "utf-16-be" if data[0::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        # Bytes of a legacy code page survive as surrogates, and may stand in comments.
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeError:
        raise ModelError("this is not a text file. Save it as UTF-8 text.") from None
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _tidy(text: str) -> str:
    """Strict TOML from the forms that keyboards and word processors give. Line numbers are
    preserved, for error messages."""
    pieces, depth, dots = [], 0, 0
    for match in _PIECE.finditer(text):
        pieces.append(_strict(match))
        depth += (match[0] in "[{") - (match[0] in "]}")
        # A dotted key nests too.
        dots = 0 if match[0] in ",\n" else dots + (match["word"] or match["other"] or "").count(".")
        if max(depth, dots) > MAX_NESTING:
            raise ModelError(f"nested more than {MAX_NESTING} deep. A model needs two levels.")
    text = "".join(pieces)
    if stray := re.search("[\udc80-\udcff]", text):
        line = text.count("\n", 0, stray.start()) + 1
        raise ModelError(f"line {line} has a character in an unknown encoding. Save it as UTF-8.")
    return text


def _strict(match: re.Match[str]) -> str:
    text, word = match[0], match["word"]
    if match["comment"] or text in "\u200b\ufeff":
        return ""
    if match["key"]:
        return f' "{" ".join(match["key"].split())}" ='
    if match["curly"]:
        return f'"{text[1:-1]}"'
    if word and match["equals"]:
        return ".".join(k if k.isascii() else f'"{k}"' for k in word.split(".")) + " ="
    if word:
        number = re.sub("[−–]", "-", word)
        number = re.sub(r"^([-+]?)\.(?=\d)", r"\g<1>0.", number)
        number = re.sub(r"(?<=\d)\.(?=$|[eE])", ".0", number)
        return number.lower() if number in ("True", "False", "TRUE", "FALSE") else number
    return " " if text.isspace() and text != "\n" else text


def _syntax_error(text: str, message: str) -> ModelError:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r"at line (\d+)", message)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line, cause = lines[number - 1].strip(), message.split(" (at ")[0][:200]
    if re.search("overwrite|twice|Duplicate|mutate", cause):
        hint = "A name is used twice: remove or rename one."
    else:
        hint = next(hint for pattern, hint in _HINTS if re.search(pattern, line[:500]))
    return ModelError(f"line {number}, {brief(line)}: {cause}. {hint}")
