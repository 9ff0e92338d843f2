"""What the statements of an `.ode` file declare."""

import dataclasses
import re
from typing import NamedTuple

from ..errors import brief
from ..reading import read_decimal
from .lines import Line, unsupported
from .networks import Convolution, Weights, read_special, read_table

_NAME = r"[^\W\d]\w*"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_COMMAND = re.compile(r"([^\W\d]+) (?![=(/'])(.*)")
_RATE = re.compile(rf"(?:({_NAME}) ?'|d({_NAME}) ?/ ?dt)", re.IGNORECASE)
_CALL = re.compile(rf"({_NAME}) ?\((.*)\)")
_GLOBAL = re.compile(r"([-+]?[01]) ?(.*?) ?\{([^{}]*)\}")
# XPPAUT knows a command by its first letters. These (bdry, set and only) change nothing in the
# dynamics.
_IGNORED = ("b", "se", "on")
_REFUSED = {
    "w": ("wiener variables", "Write the noise in [noise], in a model file."),
    "m": ("Markov variables, or chemistry of solutions", ""),
    "so": ("algebraic equations", ""),
    "v": ("integral equations", ""),
    "e": ("external libraries", ""),
    "op": ("files of options", "Paste its options in."),
}
_MAPS = "maps in discrete time", "Write a model file with rates of 0 and an impulse every 1."


class Formula(NamedTuple):
    line: Line
    name: str
    text: str
    arguments: tuple[str, ...] = ()


class Global(NamedTuple):
    line: Line
    sign: int
    condition: str
    changes: list[Formula]


@dataclasses.dataclass
class Declarations:
    """The declarations of each kind, in the order of the file. `constants` holds those made with
    `number`, and the derived parameters."""

    rates: list[Formula] = dataclasses.field(default_factory=list)
    parameters: list[Formula] = dataclasses.field(default_factory=list)
    constants: list[Formula] = dataclasses.field(default_factory=list)
    fixed: list[Formula] = dataclasses.field(default_factory=list)
    functions: list[Formula] = dataclasses.field(default_factory=list)
    auxiliaries: list[Formula] = dataclasses.field(default_factory=list)
    starts: list[Formula] = dataclasses.field(default_factory=list)
    options: list[Formula] = dataclasses.field(default_factory=list)
    globals: list[Global] = dataclasses.field(default_factory=list)
    tables: list[Weights] = dataclasses.field(default_factory=list)
    convolutions: list[Convolution] = dataclasses.field(default_factory=list)


def number_of(entry: Formula) -> float:
    """A plain number. A formula is refused, since XPPAUT would read 1/2 as 1."""
    if not _NUMBER.fullmatch(entry.text) or abs(float(entry.text)) > 1e308:
        raise entry.line.error(f"{entry.name} needs a plain number, not {brief(entry.text)}.")
    return read_decimal(entry.text)


def _named(line: Line, name: str, text: str) -> Formula:
    if not re.fullmatch(_NAME, name := name.strip()):
        hint = "If it follows a decimal comma, write a point." if name[:1].isdigit() else ""
        raise line.error(f"{brief(name)} is not a name. {hint}".rstrip())
    return Formula(line, name, text.strip())


def _pairs(text: str) -> list[tuple[str, str]]:
    """The names and values in a list such as `a=1, b=2 c`, where c is 0."""
    items = re.split(r"[ ,]+", re.sub(r" ?= ?", "=", text).strip(" ,"))
    return [
        (name, value if equals else "0")
        for name, equals, value in (x.partition("=") for x in items)
    ]


def _global(line: Line, text: str) -> Global:
    if not (match := _GLOBAL.fullmatch(text)):
        raise line.error("expected global SIGN CONDITION {NAME=FORMULA; ...}.")
    changes = [each.partition("=") for each in match[3].split(";") if each.strip()]
    condition = match[2].removeprefix("{").removesuffix("}")
    return Global(line, int(match[1]), condition, [_named(line, a, b) for a, _, b in changes])


def _command(found: Declarations, line: Line, word: str, rest: str) -> None:
    key = word.lower()
    lists = {"p": found.parameters, "i": found.starts, "n": found.constants}
    if key[0] in lists:
        entries = [_named(line, *pair) for pair in _pairs(rest)]
        lists[key[0]] += [each._replace(text=str(number_of(each))) for each in entries]
    elif key.startswith("g"):
        found.globals.append(_global(line, rest))
    elif key.startswith("au"):
        name, _, text = rest.partition("=")
        found.auxiliaries.append(Formula(line, name.strip(), text))
    elif key.startswith("t"):
        found.tables.append(read_table(line, rest))
    elif key.startswith("sp"):
        found.convolutions.append(read_special(line, rest))
    elif refusal := _REFUSED.get(key[:2]) or _REFUSED.get(key[0]):
        raise line.error(unsupported(word, *refusal))
    elif not key.startswith(_IGNORED):
        raise line.error(f"{brief(word)} is not a command of XPPAUT. Check its spelling.")


def _equation(found: Declarations, line: Line) -> None:
    head, equals, text = (part.strip() for part in line.text.partition("="))
    if not equals:
        raise line.error(f"{brief(line.text)} is neither a command nor an equation.")
    if head == "0":
        raise line.error(unsupported("0=", "algebraic equations"))
    if rate := _RATE.fullmatch(head):
        found.rates.append(Formula(line, rate[1] or rate[2], text))
    elif not (call := _CALL.fullmatch(head)):
        kind = found.constants if head.startswith("!") else found.fixed
        kind.append(_named(line, head.removeprefix("!"), text))
    elif (inside := call[2].replace(" ", "")) == "0":
        found.starts.append(Formula(line, call[1], text))
    elif inside.lower() == "t+1":
        raise line.error(unsupported(head, *_MAPS))
    else:
        arguments = tuple(_named(line, each, "").name for each in inside.split(","))
        found.functions.append(Formula(line, call[1], text, arguments))


def _options(found: Declarations, line: Line) -> None:
    for name, value in _pairs(line.text[1:].lower()):
        if name.startswith("meth") and value.startswith(("d", "0")):
            raise line.error(unsupported(f"{name}={value}", *_MAPS))
        if name.startswith("dll_"):
            raise line.error(unsupported(name, "external libraries"))
        found.options.append(Formula(line, name, value))


def declarations_in(lines: list[Line]) -> Declarations:
    found = Declarations()
    for line in lines:
        if line.text.startswith("@"):
            _options(found, line)
        elif command := _COMMAND.fullmatch(line.text):
            _command(found, line, command[1], command[2])
        else:
            _equation(found, line)
    return found
