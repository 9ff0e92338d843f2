"""Recomputes tests/data/reference.json and the tests' literals, and fails if any differs."""

import argparse
import json
import sys
import time
from pathlib import Path

from .compare import TESTS, compare_case, compare_literal
from .literals import LITERALS


def parser_of_arguments():
    parser = argparse.ArgumentParser(prog="python -m experiments.reference", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="a case such as ma/fig3, or `literals` for those in the tests; by default, all",
    )
    parser.add_argument(
        "--file", type=Path, default=TESTS / "data" / "reference.json", help="the stored values"
    )
    return parser


def report(comparisons):
    print(f"{'kind':37} {'values':>6} {'largest':>8} {'allowed':>8}  where")
    for kind in sorted({each.kind for each in comparisons}):
        group = [each for each in comparisons if each.kind == kind]
        worst = max(group, key=lambda each: each.difference)
        where = worst.where if worst.difference else ""
        print(f"{kind:37} {len(group):6} {worst.difference:8.1e} {worst.tolerance:8.0e}  {where}")


def main(arguments=None):
    parser = parser_of_arguments()
    options = parser.parse_args(arguments)
    cases = json.loads(options.file.read_text("utf-8"))
    known = [*cases, "literals"]
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"{options.file.name} has no case {', '.join(unknown)}")

    began, comparisons = time.perf_counter(), []
    for name in options.names or known:
        if name == "literals":
            comparisons += map(compare_literal, LITERALS)
        else:
            comparisons += compare_case(name, cases[name])

    report(comparisons)
    failures = [each for each in comparisons if not each.agrees]
    for each in failures:
        print(f"FAILED {each.where}: {each.detail}")
    seconds = time.perf_counter() - began
    print(f"{len(comparisons) - len(failures)} of {len(comparisons)} agree, in {seconds:.0f} s.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
