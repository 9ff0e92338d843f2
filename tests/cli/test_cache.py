"""The command line's cache of compiled pieces."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from jaximp.core.compile import cache
from tests.helpers import ROOT, close

SCRIPT = """
import json, sys
from tests.helpers import answer, compilations
with compilations() as seen:
    period = answer("cycle", *sys.argv[1:])["period"]
print(json.dumps([period, seen]))
"""


def cycle_in_a_new_process(folder, model, *flags):
    """The period, and the names of what was compiled for it."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder)}
    line = [sys.executable, "-c", SCRIPT, model, *flags]
    return json.loads(subprocess.check_output(line, env=environment, cwd=ROOT))


LOGISTIC = """
state = {x = 0.3}
parameters = {h = 0.6, p = 0.4}
equations = {x = "x*(1 - x)"}
impulse = [{when = "x >= h", jump = {x = "(1 - p)*x"}}]
"""


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_damage_or_an_edit_is_noticed(tmp_path):
    folder, model = tmp_path / "cache", tmp_path / "logistic.toml"
    model.write_text(LOGISTIC)
    closed_form = lambda h, p: np.log((1 - (1 - p) * h) / ((1 - p) * (1 - h)))
    period, compiled = cycle_in_a_new_process(folder, model)
    close(period, closed_form(0.6, 0.4), rtol=1e-9)
    assert compiled

    files = sorted(folder.glob("*.piece"))
    files[0].write_bytes(b"")
    files[1].write_bytes(files[1].read_bytes()[:-9] + b"scribbled")
    period, compiled = cycle_in_a_new_process(folder, model, "--set", "p=0.2")
    close(period, closed_form(0.6, 0.2), rtol=1e-9)
    assert len(compiled) == 2

    model.write_text(LOGISTIC.replace("h = 0.6", "h = 0.7"))
    period, compiled = cycle_in_a_new_process(folder, model, "--set", "x=0.1")
    close(period, closed_form(0.7, 0.4), rtol=1e-9)
    assert not compiled

    model.write_text(LOGISTIC.replace("x*(1 - x)", "2*x*(1 - x)"))
    close(cycle_in_a_new_process(folder, model)[0], closed_form(0.6, 0.4) / 2, rtol=1e-9)


def test_the_files_used_longest_ago_go_first_and_no_others(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    for age, name in enumerate(["new.piece", "middle.piece", "old.piece", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    cache.trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new.piece", "middle.piece", "notes.txt"}
