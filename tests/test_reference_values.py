"""The stored numbers have a source. `make reference` reruns all of them, and these tests a few."""

import copy
import json
import subprocess
import sys

import pytest

from experiments.reference.__main__ import main
from experiments.reference.compare import TESTS, compare_literal
from experiments.reference.literals import LITERALS
from experiments.reference.sources import source_of

STORED = json.loads((TESTS / "data" / "reference.json").read_text("utf-8"))
CYCLE = "pei-wang/fig4-caption"
QUICK = [
    CYCLE,
    "ma/flow",
    "ma/semi-trivial",
    "ma/h=0.84",
    "xiao-dai/holling1/delta=0.022",
    "zhang/q1=0.314,u0=0.465",
    "huang-song/set1/beta=0.5",
]


@pytest.fixture
def run_with(tmp_path, capsys):
    """Runs a case with one value changed, and gives the exit code and the lines of failures."""

    def run(name, key, change):
        case = copy.deepcopy(STORED[name])
        case["values"][key] = change(case["values"].get(key))
        file = tmp_path / "changed.json"
        file.write_text(json.dumps({name: case}), "utf-8")
        code = main([name, "--file", str(file)])
        return code, [line for line in capsys.readouterr().out.splitlines() if "FAILED" in line]

    return run


def test_quick_cases_agree_with_no_jax_and_no_jaximp():
    # A module that is None in sys.modules cannot be imported.
    script = (
        "import runpy, sys; sys.modules.update(jax=None, jaximp=None);"
        "runpy.run_module('experiments.reference', run_name='__main__')"
    )
    line = [sys.executable, "-c", script, *QUICK]
    done = subprocess.run(line, cwd=TESTS.parent, capture_output=True, text=True)
    count = sum(len(STORED[name]["values"]) for name in QUICK)
    assert done.returncode == 0 and f"{count} of {count} agree" in done.stdout, done


def test_every_key_has_a_source():
    keys = [(name, key) for name, case in STORED.items() for key in case["values"]]
    assert [each for each in keys if source_of(*each) is None] == []


@pytest.mark.parametrize(
    "name, key, change",
    [
        (CYCLE, "period", lambda period: period * (1 + 1e-8)),
        (CYCLE, "post", lambda post: post * 2),
        (CYCLE, "fate", lambda _: "order-2"),
        ("xiao-dai/ivlev/p=0.6", "multiplier", lambda tiny: -tiny),
        ("ma/semi-trivial", "beta_star", lambda beta: beta + 1e-9),
        ("ma/flow", "E*.trace", lambda _: float("nan")),
        ("ma/flow", "unheard_of", lambda _: 1.0),
        ("ma/flow", "S+.type", lambda _: "saddle"),
    ],
)
def test_a_corrupted_value_or_one_with_no_source_fails_by_name(run_with, name, key, change):
    code, (failure,) = run_with(name, key, change)
    assert code == 1 and failure.startswith(f"FAILED {name}: {key}:")


def test_an_unknown_case_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["ma/fig99"])
    assert "no case ma/fig99" in capsys.readouterr().err


def test_every_listed_literal_stands_in_its_test():
    code = lambda literal: (TESTS / literal.file).read_text("utf-8")
    assert [(each.file, each.text) for each in LITERALS if not each.stands_in(code(each))] == []


def test_a_literal_that_is_wrong_or_gone_is_caught():
    literal = next(each for each in LITERALS if each.file == "core/test_schedules.py")
    wrong = literal._replace(compute=lambda: literal.compute() + 3 * literal.last_digit)
    gone = literal._replace(text=literal.text[:-1])
    assert [compare_literal(each).agrees for each in (literal, wrong, gone)] == [True, False, False]
