"""An `.ode` file as the tables of a model file."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import doubt
from ..errors import ModelError, located, unknown
from ..expressions import names_in
from ..functions import Definition, inlined
from ..parser import Node, canonical
from ..reading import MAX_BYTES, decode, read_bytes
from ..writing import formula_text
from .declarations import Declarations, Formula, Global, declarations_in, number_of
from .grammar import is_truth
from .lines import statements
from .names import Names, folded, number_tree
from .networks import Weights

# Limits on a global's assignments. Each is substituted into the next, which may double in size.
_LARGEST_CHANGE = 5000
_MOST_CHANGES = 100


def is_ode_file(path: Path) -> bool:
    return path.suffix.lower() == ".ode"


def read_ode(path: Path) -> dict[str, Any]:
    return translate(decode(read_bytes(path, MAX_BYTES, "model file")))


def _option(found: Declarations, name: str, default: float) -> float:
    values = [number_of(each) for each in found.options if each.name == name]
    return values[-1] if values else default


def _substituted(tree: Node, values: dict[str, Node]) -> Node:
    if tree.kind == "name":
        return values.get(tree.text, tree)
    return tree._replace(operands=tuple(_substituted(each, values) for each in tree.operands))


class _Translation:
    def __init__(self, found: Declarations):
        self.start = _option(found, "t0", 0)
        self.found, self.names = found, Names(found, self.start)
        self.rates = {self.name(each): self.names.tree(each) for each in found.rates}
        self.functions = {
            canonical(self.name(each)): Definition(
                tuple(canonical(self.names.argument(x)) for x in each.arguments),
                self.names.tree(each),
            )
            for each in found.functions
        }
        self.defined = {self.name(x): self.names.tree(x) for x in (*found.constants, *found.fixed)}
        self.parameters = {self.name(each): number_of(each) for each in found.parameters}
        self.state = dict.fromkeys(self.rates, 0.0)
        for each in found.starts:
            self.state[self.state_in(each)] = number_of(each)

    def name(self, entry: Formula) -> str:
        return self.names.spelled[folded(entry.name)]

    def state_in(self, entry: Formula) -> str:
        if (name := self.names.spelled.get(folded(entry.name), "")) not in self.state:
            raise entry.line.error(str(unknown("variable", entry.name, self.state)))
        return name

    def reads(self, entry: Formula) -> set[str]:
        with located(entry.line.place):
            return names_in(inlined(self.defined[self.name(entry)], self.functions))

    def doubt_order(self) -> None:
        """Warn where XPPAUT would read a stale value, since it evaluates fixed quantities in the
        file's order."""
        waiting = {canonical(self.name(each)) for each in self.found.fixed}
        weights = {canonical(name) for names in self.names.weights.values() for name in names}
        for each in self.found.fixed:
            if self.reads(each) & weights:
                doubt(
                    f"{each.line.place}: {each.name} uses a convolution. jaximp takes its present "
                    "value, where XPPAUT would take an earlier one."
                )
            if early := self.reads(each) & waiting:
                doubt(
                    f"{each.line.place}: {each.name} uses {min(early)} before that is defined. "
                    "jaximp takes its present value, where XPPAUT would take an earlier one."
                )
            waiting.discard(canonical(self.name(each)))

    def changed(self, change: Formula) -> str:
        """The state that a global sets. A parameter that is set becomes a state with rate 0."""
        name = self.names.spelled.get(folded(change.name), "")
        if name in self.parameters:
            if any(canonical(name) in self.reads(each) for each in self.found.constants):
                raise change.line.error(f"a derived parameter uses {name}. Make that one fixed.")
            self.state[name], self.rates[name] = self.parameters.pop(name), Node("number", "0")
        return self.state_in(change)

    def jump(self, event: Global) -> dict[str, str]:
        """A global's jump. Each assignment sees the results of those before it, but fixed
        quantities keep their values from before the event."""
        values: dict[str, Node] = {}
        for change in event.changes:
            tree = self.names.tree(change)
            with located(event.line.place):
                tree = _substituted(inlined(tree, self.functions), values) if values else tree
                if (
                    sum(1 for _ in tree.walk()) > _LARGEST_CHANGE
                    or len(event.changes) > _MOST_CHANGES
                ):
                    raise ModelError("its changes are too long or too many. Split it up.")
            values[self.changed(change)] = tree
        return {name: formula_text(tree) for name, tree in values.items()}

    def impulse(self, event: Global) -> dict[str, Any]:
        level = self.names.tree(Formula(event.line, "", event.condition))
        if event.sign == 0 and level == Node("name", "t"):
            return {"at": 0, "jump": self.jump(event)}
        if event.sign == 0 or is_truth(level):
            raise event.line.error(
                "global: this one fires only where its condition is exactly 0, and not where that "
                "is crossed. Use 1 or -1, with a difference such as x-1."
            )
        sides = level.operands if level.symbols == ("-",) else (level, Node("number", "0"))
        when = Node("comparison", "", sides, (">=" if event.sign > 0 else "<=",))
        cascades = {"after_jump": True} if len(self.found.globals) > 1 else {}
        return {"when": formula_text(when), **cascades, "jump": self.jump(event)}

    def folds(self) -> list[dict[str, Any]]:
        """The impulses that wrap each periodic (`fold`) variable around as it passes either end."""
        period = _option(self.found, "tor_per", 2 * math.pi)
        listed = (x._replace(name=x.text) for x in self.found.options if x.name == "fold")
        # The lower end is just below 0, so that neither jump lands on the other's threshold.
        lowest = -1e-9 * period
        return [
            {"when": f"{name} {end}", "jump": {name: f"{name} {way} {period!r}"}}
            for name in dict.fromkeys(map(self.state_in, listed))
            for end, way in ((f">= {period!r}", "-"), (f"<= {lowest:.3g}", "+"))
        ]

    def weights(self, table: Weights) -> dict[str, Node]:
        """The entries of a table, as formulas so that they change with the parameters."""
        tree = self.names.tree(Formula(table.line, table.name, table.formula))
        with located(table.line.place):
            tree = inlined(tree, self.functions)
        constants = {canonical(self.name(each)) for each in self.found.constants}
        if moving := names_in(tree) - {"t", "pi", *constants, *map(canonical, self.parameters)}:
            raise table.line.error(f"a table cannot use {min(moving)}. Use parameters and t only.")
        low, high = (number_of(Formula(table.line, table.name, x)) for x in (table.low, table.high))
        times = np.linspace(low, high, table.points) - self.start
        entries = [_substituted(tree, {"t": number_tree(time)}) for time in times.tolist()]
        return dict(zip(self.names.weights[table], entries))

    def auxiliaries(self) -> dict[str, Node]:
        """The `aux` quantities. They do not feed back, so one that cannot be read is left out."""
        found = {}
        for each in self.found.auxiliaries:
            name = re.sub(r"\W+", "_", each.name).strip("_")
            name = self.names.free(name if name[:1].isalpha() else f"aux{name}")
            try:
                found[name] = self.names.tree(each)
            except ModelError as error:
                doubt(f"the aux {each.name} is left out. {error}")
        return found


def translate(text: str) -> dict[str, Any]:
    found = declarations_in(statements(text))
    if not found.rates:
        raise ModelError("there is no equation. Write one as x'=... or dx/dt=...")
    model = _Translation(found)
    model.doubt_order()
    for each in (x for x in found.options if x.name == "dt" and x.text.startswith("-")):
        doubt(f"{each.line.place}: with this dt XPPAUT runs backwards. jaximp runs forwards.")
    impulses = [*map(model.impulse, found.globals), *model.folds()]
    functions = {f"{k}({', '.join(x.arguments)})": x.body for k, x in model.functions.items()}
    defined = functions | model.defined | model.auxiliaries()
    for table in list(model.names.weights):
        defined |= model.weights(table)
    texts = lambda trees: {name: formula_text(tree) for name, tree in trees.items()}
    return {
        "state": model.state,
        "parameters": model.parameters,
        "define": texts(defined),
        "equations": texts(model.rates),
        "impulse": impulses,
    }
