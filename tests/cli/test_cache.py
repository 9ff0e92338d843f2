"""The command line's cache of compiled pieces."""

import importlib.metadata
import json
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaximp.core.compile import cache, jit
from jaximp.core.pointwise import _each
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
    assert len([name for name in compiled if name != "jit(probe)"]) == 2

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


def test_a_program_is_named_for_the_libraries_and_settings_that_made_it(monkeypatch):
    def place():
        cache._edition.cache_clear()
        signature = jit._take_apart((np.zeros(2),))[0]
        return cache.entry(_each.__wrapped__, signature, False, jax.devices()[0]).path

    usual = place()
    with monkeypatch.context() as patch:
        patch.setattr(importlib.metadata, "version", lambda name: "99")
        assert place() != usual
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        assert place() != usual
    finally:
        jax.config.update("jax_disable_most_optimizations", False)
    with jax.log_compiles():
        assert place() == usual


EDITING = """
import pathlib, sys
import numpy as np
import jaximp.core.pointwise as pointwise
from jaximp import load
from jaximp.core.compile.cache import set_up_process

if sys.argv[1:]:
    source = pathlib.Path(pointwise.__file__)
    source.write_text(source.read_text().replace("n system.velocity(", "n -system.velocity("))
set_up_process()
model = load("logistic.toml")
print(pointwise.velocities(model.system, np.array([0.5]), {"h": np.ones(()), "p": np.ones(())})[0])
"""


@pytest.mark.slow
def test_a_source_file_that_is_edited_after_its_import_leaves_nothing_stale(tmp_path):
    shutil.copytree(ROOT / "jaximp", tmp_path / "jaximp")
    (tmp_path / "logistic.toml").write_text(LOGISTIC)
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    how = {"env": environment, "cwd": tmp_path}
    rate = lambda *edit: float(
        subprocess.check_output([sys.executable, "-c", EDITING, *edit], **how)
    )
    assert [rate("edit"), rate()] == [0.25, -0.25]
    assert list((tmp_path / "cache").glob("*.piece"))
