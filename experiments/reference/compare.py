"""Sets each stored number beside its source."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .sources import recompute
from .tolerances import difference, kind_of

TESTS = Path(__file__).parents[2] / "tests"


class Comparison(NamedTuple):
    where: str
    kind: str
    difference: float
    tolerance: float
    detail: str  # what to say if it fails

    @property
    def agrees(self):
        return self.difference <= self.tolerance


def compare_case(name, case):
    try:
        values, trouble = recompute(name, case), "no source gives it"
    except (ArithmeticError, ValueError) as error:
        values, trouble = {}, f"not recomputed: {error}"
    for key, stored in case["values"].items():
        kind = kind_of(name, key)
        if key in values:
            gap = difference(stored, values[key], kind.relative)
            detail = f"stored {stored}, computed {np.asarray(values[key]).tolist()}"
        else:
            gap, detail = np.inf, trouble
        label = kind.name + (", relative" if kind.relative else "")
        yield Comparison(f"{name}: {key}", label, gap, kind.tolerance, detail)


def compare_literal(literal):
    if literal.stands_in((TESTS / literal.file).read_text("utf-8")):
        computed = literal.compute()
        gap = difference(float(literal.text), computed) / literal.last_digit
        detail = f"computed {computed}"
    else:
        gap, detail = np.inf, "no longer in that file: update literals.py"
    kind = "literal, in last digits" + (f" ({literal.units:g} allowed)" * (literal.units != 1))
    return Comparison(f"{literal.file}: {literal.text}", kind, gap, literal.units, detail)
