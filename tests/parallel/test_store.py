"""A sweep's work is never lost, and never mixed with another's."""

import errno
import importlib
import logging
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaximp as ji
from jaximp.parallel.store import Store
from tests.helpers import DATA, answer

GRID = {"x": np.arange(12.0)}
SWEEP = "--of=cycle", "--over=p=0.2,0.4"


@pytest.fixture
def saves(monkeypatch):
    """The first rows of the chunks saved. A function put in `then` runs after each."""

    class Saves(list):
        then = None

    seen, save = Saves(), Store.save

    def noted(store, start, chunk):
        save(store, start, chunk)
        seen.append(start)
        if seen.then:
            seen.then()

    monkeypatch.setattr(Store, "save", noted)
    return seen


def interrupted(saves, function, out, **keywords):
    """Begin a sweep of four chunks, and stop it after two."""

    def stop():
        if len(saves) == 2:
            raise KeyboardInterrupt

    saves.clear()
    saves.then = stop
    with pytest.raises(KeyboardInterrupt):
        ji.sweep(function, GRID, out=out, chunk=3, **keywords)
    saves.clear()
    saves.then = None


def double(row):
    return {"y": 2 * row["x"]}


def triple(row):
    return {"y": 3 * row["x"]}


def test_an_interrupted_overwrite_resumes(tmp_path, saves):
    out = tmp_path / "t.nc"
    ji.sweep(triple, GRID, out=out)
    interrupted(saves, double, out, overwrite=True)
    table = ji.sweep(double, GRID, out=out, chunk=3, overwrite=True)
    assert saves == [6, 9] and np.array_equal(table.y, 2 * GRID["x"])


def test_a_renamed_result_is_another_sweep(tmp_path, saves):
    interrupted(saves, double, tmp_path / "t.nc")
    with pytest.raises(FileExistsError, match="different results"):
        ji.sweep(lambda row: {"z": 2 * row["x"]}, GRID, out=tmp_path / "t.nc")


@pytest.mark.slow
def test_a_model_that_is_searched_on_the_host_is_part_of_the_stores_identity(tmp_path, saves):
    def largest_quota(r):
        quota = ji.TimedImpulse(2.0, lambda t, y, a: y - a["c"])
        system = ji.System(lambda t, y, a: r * y * (1 - y), quota)
        limits = lambda a: ji.find_limits(
            system, jnp.array([0.8]), a, "c", bounds=(0.1, 1), throw=False
        )
        return lambda a: limits(a).above.value

    sweep = lambda r, **how: ji.sweep(largest_quota(r), {"c": [0.3]}, out=tmp_path / "t.nc", **how)
    np.testing.assert_allclose([sweep(1.0).value, sweep(1.0).value], np.tanh(0.5), rtol=1e-8)
    assert saves == [0]
    with pytest.raises(FileExistsError, match="different function"):
        sweep(2.0)
    np.testing.assert_allclose(sweep(2.0, overwrite=True).value, np.tanh(1), rtol=1e-8)


def test_a_function_that_calls_back_to_python_is_never_taken_for_another(tmp_path, saves):
    def times(factor):
        call = lambda x: jax.pure_callback(lambda x: factor * x, x, x, vmap_method="expand_dims")
        return lambda row: {"y": call(row["x"])}

    out = tmp_path / "t.nc"
    interrupted(saves, times(2), out)
    with pytest.raises(FileExistsError, match="calls back to Python"):
        ji.sweep(times(3), GRID, out=out, chunk=3)
    assert np.array_equal(ji.sweep(times(3), GRID, out=out, overwrite=True).y, 3 * GRID["x"])
    with pytest.raises(FileExistsError, match="calls back to Python"):
        ji.sweep(times(2), GRID, out=out)


def test_one_writer_at_a_time(tmp_path, saves):
    out = tmp_path / "t.nc"

    def intrude():
        with pytest.raises(FileExistsError, match="Another sweep is writing"):
            ji.sweep(triple, GRID, out=out, overwrite=True)

    saves.then = intrude
    assert np.array_equal(ji.sweep(double, GRID, out=out, chunk=3).y, 2 * GRID["x"])
    assert len(saves) == 4


@pytest.mark.parametrize("function, factor, computed", [(double, 2, 2), (triple, 3, 4)])
def test_chunks_know_their_sweep_without_the_manifest(tmp_path, saves, function, factor, computed):
    interrupted(saves, double, tmp_path / "t.nc")
    (tmp_path / "t.nc.parts" / "request.json").unlink()
    table = ji.sweep(function, GRID, out=tmp_path / "t.nc", chunk=3)
    assert np.array_equal(table.y, factor * GRID["x"]) and len(saves) == computed


def test_a_reloaded_function_is_not_answered_by_the_old_one(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for factor in (2, 30):
        (tmp_path / "edited.py").write_text(f"def f(row):\n    return {factor} * row['x']\n")
        module = importlib.reload(importlib.import_module("edited"))
        with ThreadPoolExecutor(1) as pool:
            assert ji.sweep(module.f, GRID, executor=pool).value[1] == factor


def test_two_studies_of_one_base_do_not_share_a_folder(tmp_path):
    for name in ("first", "second"):
        text = 'extends = "pei-wang"\n[[analysis]]\ncommand = "unknown"'
        (tmp_path / f"{name}.toml").write_text(text)
    run = lambda name: answer("run", tmp_path / f"{name}.toml", "--out", tmp_path / "out", code=2)
    assert "analyses" in run("first") and "analyses" in run("first")
    assert "another study" in run("second")["message"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.slow
def test_a_disk_that_fills_at_the_last_write_loses_nothing(tmp_path):
    script = """
import resource, signal, sys, numpy, jaximp
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
run = lambda: jaximp.sweep(lambda r: r["x"], {"x": numpy.arange(9e3)}, out="t.nc", chunk=1000)
resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))
try:
    run()
except OSError as error:
    print(error.errno)
"""
    printed = subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path)
    assert int(printed) == errno.EFBIG
    assert len(list(tmp_path.glob("t.nc.parts/rows-*"))) == 9 and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("file", ["t.nc", "t.csv"])
def test_a_finished_sweep_is_read_not_computed(tmp_path, saves, file):
    rich = lambda row: {
        "odd": row["x"] % 2 > 0,
        "pair": jnp.array([row["x"] / 7, 1 / row["x"]]),
        "n": 3,
    }
    first = ji.sweep(rich, GRID | {"z": [0.1, 0.2]}, out=tmp_path / file)
    again = ji.sweep(rich, GRID | {"z": [0.1, 0.2]}, out=tmp_path / file)
    xarray.testing.assert_identical(first, again)
    assert saves == [0] and not (tmp_path / f"{file}.parts").exists()


def test_a_model_is_the_same_however_its_path_is_spelt(tmp_path, saves, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = (DATA / "logistic.toml").read_text().splitlines()
    Path("m.toml").write_text("\n".join(line for line in lines if not line.startswith("name")))
    first, again = (answer("sweep", path, *SWEEP, "--out=t.csv") for path in ("m.toml", "./m.toml"))
    assert first == again and saves == [0]


def test_a_flipped_bit_in_a_chunk_is_never_believed(tmp_path, saves):
    interrupted(saves, double, tmp_path / "t.nc")
    sound = (tmp_path / "t.nc.parts" / "rows-3.npz").read_bytes()
    store = Store(tmp_path / "t.nc", {}, None, 3, None)
    expected = store._read(3)
    for place in range(len(sound)):
        damaged = bytearray(sound)
        damaged[place] ^= 1 << place % 8
        (store.parts / "rows-3.npz").write_bytes(damaged)
        if (found := store._read(3)) is not None:
            np.testing.assert_equal(found[0], expected[0])


@pytest.mark.slow
def test_a_function_swept_by_the_first_release_resumes_and_no_other(tmp_path, saves):
    """The sample holds two of four chunks of x -> the time for logistic growth from 0.1 to x."""
    from tests.helpers import HARVESTED

    shutil.copytree(DATA / "kept" / "function.nc.parts", tmp_path / "t.nc.parts")
    h = np.linspace(0.2, 0.9, 8)
    time = lambda start: (
        lambda a: ji.poincare_map(HARVESTED, jnp.array([start]), a, throw=False).time
    )
    with pytest.raises(FileExistsError, match="different function"):
        ji.sweep(time(0.11), {"h": h}, {"p": 0.5}, out=tmp_path / "t.nc")
    table = ji.sweep(time(0.1), {"h": h}, {"p": 0.5}, out=tmp_path / "t.nc")
    np.testing.assert_allclose(table.value, np.log(9 * h / (1 - h)), rtol=1e-9)
    assert saves == [4, 6]


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_cluster_with_no_worker_says_so_and_so_does_one_that_closes():
    from distributed import LocalCluster

    how = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=0, **how) as cluster:
        line = ["sweep", DATA / "logistic.toml", *SWEEP, "--scheduler", cluster.scheduler_address]
        process = subprocess.Popen(
            [sys.executable, "-m", "jaximp", *line], stderr=subprocess.PIPE, text=True
        )
        assert "no worker" in process.stderr.readline()
    (last,) = process.communicate(timeout=60)[1].splitlines()
    assert process.returncode == 1 and "cluster closed" in last
