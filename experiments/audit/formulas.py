"""The tables of a model file as Python functions.

Formulas are run by `eval`, so give it only files that the audit wrote, or that you trust.
"""

import re
from typing import NamedTuple

import numpy as np

NAMES = {name: getattr(np, name) for name in ("sin", "cos", "exp", "log", "sqrt", "pi")}
SWITCH = re.compile(r"if\(([^,]+) > ([^,]+), ([^,]+), ([^,)]+)\)")


class Impulse(NamedTuple):
    """A threshold fires as its `level` rises to zero, and a clock on its `dates` up to a time."""

    level: object
    dates: object
    only_if: object
    jump: object
    after_jump: bool


class Model:
    """Functions of `(t, y)`, where `y` may hold many paths. The field also takes a weight for each
    switch: 1 where its level is above zero, 0 below, and in between while the state slides."""

    def __init__(self, tables, **changes):
        self.tables, self.states = tables, list(tables["state"])
        self.values = tables.get("parameters", {}) | changes
        self.start = np.array(list(tables["state"].values()), float)
        self.switches = []
        rates = (SWITCH.sub(self._weighted, tables["equations"][name]) for name in self.states)
        self.field = self.function(f"[{', '.join(rates)}]")
        noises = (tables.get("noise", {}).get(name, f"0*{name}") for name in self.states)
        self.noise = self.function(f"[{', '.join(noises)}]")
        self.impulses = [self._impulse(table) for table in tables["impulse"]]
        repeats = [tables.get("period"), *(table.get("every") for table in tables["impulse"])]
        # The time after which all repeats; None if nothing reads the time.
        self.period = max((self.number(each) for each in repeats if each), default=None)

    def at(self, **changes):
        return Model(self.tables, **self.values | changes)

    def _weighted(self, match):
        self.switches.append(self.function(f"{match[1]} - ({match[2]})"))
        weight = f"weights[{len(self.switches) - 1}]"
        return f"({weight}*({match[3]}) + (1 - {weight})*({match[4]}))"

    def function(self, text):
        text = str(text).replace("^", "**")
        code = f"lambda t, y, weights=(): (lambda {', '.join(self.states)}: {text})(*y)"
        return eval(code, NAMES | self.values)

    def number(self, text):
        return float(self.function(text)(0, self.start))

    def level(self, condition):
        """What is above zero where the condition holds."""
        parts = (re.fullmatch(r"(.+) ([<>])=? (.+)", part) for part in condition.split(" and "))
        margins = [
            self.function(f"({a} - ({b}))*{1 if way == '>' else -1}")
            for a, way, b in (part.groups() for part in parts)
        ]
        if len(margins) == 1:
            return margins[0]
        # Each in its own size at the start, so that none hides another.
        sizes = [abs(margin(0, self.start)) or 1 for margin in margins]
        return lambda t, y: np.min([f(t, y) / size for f, size in zip(margins, sizes)], axis=0)

    def _dates(self, table):
        if "at" in table:
            return lambda end: [date for date in map(self.number, table["at"]) if date <= end]
        every, first = self.number(table["every"]), self.number(table.get("first", table["every"]))
        return lambda end: first + every * np.arange((end - first) // every + 1)

    def _impulse(self, table):
        entries = (table["jump"].get(name, name) for name in self.states)
        jump = self.function(f"[{', '.join(f'{x} + 0*{self.states[0]}' for x in entries)}]")
        return Impulse(
            self.level(table["when"]) if "when" in table else None,
            None if "when" in table else self._dates(table),
            self.function(table.get("only_if", "True")),
            lambda t, y: np.array(jump(t, y)),
            table.get("after_jump", False),
        )
