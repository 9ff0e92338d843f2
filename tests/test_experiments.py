"""The scripts in experiments/ take minutes, so only their cheap parts run here."""

import dataclasses
import runpy
import subprocess
import sys

import pytest

from tests.helpers import ROOT


@pytest.mark.parametrize(
    "printed, value, verdict",
    [
        ("0.746", 0.7463, "agrees"),
        ("0.758", 0.7587, "agrees, truncated"),
        ("0.311", 0.3129, "differs"),
    ],
)
def test_verdicts_on_printed_numbers(printed, value, verdict):
    number = runpy.run_path(str(ROOT / "experiments" / "papers.py"))["number"]
    assert number("claim", printed, value)[-1] == verdict


@pytest.mark.slow
def test_the_accelerator_study_runs_in_float32():
    script = ROOT / "experiments" / "accelerator.py"
    out = subprocess.check_output([sys.executable, script, "--rows", "256", "--float32"], text=True)
    assert "The results agree." in out


@pytest.mark.slow
def test_the_planar_audit_finds_a_few_verdicts_right_and_would_notice_a_wrong_one():
    audit = runpy.run_path(str(ROOT / "experiments" / "planar_audit.py"))
    assert set(audit["audit"](2).values()) <= {"right", "none"}
    honest = audit["check_cycle"]
    lie = lambda found: dataclasses.replace(found, stable=~found.stable)
    audit["audit"].__globals__["check_cycle"] = lambda b, found, *rest: honest(b, lie(found), *rest)
    assert audit["audit"](2)["cycle"] == "wrong"
