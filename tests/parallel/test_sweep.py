import csv
import json
import logging
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaximp as ji
from tests.helpers import DATA, HARVESTED, answer, clock, close, command

MODEL = DATA / "logistic.toml"
GRID = {"a": [1.0, 2.0, 3.0], "b": np.linspace(0, 1, 5)}
SWEEP = [
    "sweep",
    MODEL,
    "--of",
    "cycle",
    "--over",
    "h=0.2:0.9:60",
    "--over",
    "p=0.1:0.9:50",
    "--chunk",
    "10",
]


def exact_period(table):
    return np.log((1 - (1 - table.p) * table.h) / ((1 - table.p) * (1 - table.h))).transpose(
        "h", "p"
    )


def product(row):
    return {"product": row["a"] * row["b"], "pair": jnp.stack([row["a"], 1 / row["b"]])}


@pytest.mark.slow
def test_a_result_becomes_labelled_variables_with_a_status():
    cycle = lambda args: ji.find_cycle(HARVESTED, jnp.array([0.1]), args, throw=False)
    table = ji.sweep(cycle, {"h": [0.3, 0.6, 1.5], "p": [0.2, 0.5]})
    assert table.status.sel(p=0.2).values.tolist() == ["ok", "ok", "no_impulse"]
    close(table.period[:2], exact_period(table.isel(h=slice(2))), rtol=1e-9)


@jax.tree_util.register_pytree_node_class
class Pair:
    def __init__(self, *parts):
        self.parts = parts

    def tree_flatten(self):
        return self.parts, None

    @classmethod
    def tree_unflatten(cls, _, parts):
        return cls(*parts)


def test_a_result_of_any_pytree_class_is_kept():
    table = ji.sweep(lambda row: Pair(row["a"] + 1, 2 * row["a"]), {"a": [1.0, 3.0]})
    close([table.value0, table.value1], [[2, 4], [2, 6]])


def test_both_formats_hold_every_point(tmp_path):
    table = ji.sweep(product, GRID, out=tmp_path / "t.nc")
    xarray.testing.assert_identical(ji.open_sweep(tmp_path / "t.nc"), table)
    assert table.attrs["format"] == 1 and "jax" in json.loads(table.attrs["versions"])
    ji.sweep(product, GRID, out=tmp_path / "t.csv")
    with open(tmp_path / "t.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 15 and rows[0]["status"] == "not_finite"
    assert rows[6] == {
        "a": "2.0",
        "b": "0.25",
        "status": "ok",
        "pair_1": "2.0",
        "pair_2": "4.0",
        "product": "0.5",
    }
    assert sorted(os.listdir(tmp_path)) == ["t.csv", "t.csv.json", "t.nc"]


def test_names_stay_text_in_csv(tmp_path):
    ji.sweep(lambda row: {"@x": row["=1+1"]}, {"=1+1": [1.0]}, out=tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().startswith("'=1+1,status,'@x\n")


@pytest.mark.parametrize("file", ["t.nc", "t.csv"])
def test_other_results_are_not_overwritten_unasked(tmp_path, file):
    out, scaled = tmp_path / file, lambda k: lambda row: jnp.array([k, 1.0]) * row["a"]
    ji.sweep(scaled(1.0), GRID, out=out)
    ji.sweep(scaled(1.0), GRID, out=out)
    before = out.read_bytes()
    for function, grid, cause in (
        (scaled(2.0), GRID, "function"),
        (scaled(1.0), {"a": [1.0]}, "grid"),
    ):
        with pytest.raises(FileExistsError, match=cause):
            ji.sweep(function, grid, out=out)
    assert out.read_bytes() == before
    out.write_text("precious")
    with pytest.raises(FileExistsError, match="something else"):
        ji.sweep(scaled(1.0), GRID, out=out)
    assert ji.sweep(scaled(2.0), GRID, out=out, overwrite=True).value.max() == 6


def test_a_grid_too_large_is_refused_with_its_size():
    with pytest.raises(ValueError, match="1,000,000,000,000 points"):
        ji.sweep(product, {"a": np.arange(1e6), "b": np.arange(1e6)})
    code, _, err = command("sweep", MODEL, "--of", "cycle", "--over", "p=0:1:1e13")
    assert code == 2 and "10,000,000,000,000 points" in err


@pytest.mark.slow
def test_cycles_are_found_where_the_start_has_no_return():
    # From y = 50 the map runs away at once; its stable fixed point is sqrt(1 - c) below 1.
    system = clock(lambda y, a: [jnp.where(y[0] > 5, jnp.nan, (y[0] ** 2 + a["c"]) / 2)])
    c = np.linspace(0, 1.5, 3001)
    table = ji.sweep_cycles(system, jnp.array([0.0, 50.0]), {"c": 0.0}, {"c": c}, states=("x", "y"))
    assert np.all(table.status[c < 1] == "ok") and np.all(table.status[c > 1] != "ok")
    close(np.abs(table.y[c < 1] - 1), np.sqrt(1 - c[c < 1]), atol=1e-8)


def start_sweep(out, *more):
    """The sweep in a process of its own, once it has saved some chunks."""
    process = subprocess.Popen(
        [sys.executable, "-m", "jaximp", *map(str, SWEEP), "--out", out, *more],
        stdout=subprocess.DEVNULL,
    )
    while len(list(out.parent.glob("*.parts/rows-*.npz"))) < 5:
        assert process.poll() is None
        time.sleep(0.002)
    return process


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep") / "whole.nc"
    assert answer(*SWEEP, "--out", out)["counts"] == {"ok": 3000}
    table = ji.open_sweep(out)
    close(table.period, exact_period(table), rtol=1e-9)
    assert json.loads(table.attrs["model"])["equations"] == {"x": "x*(1 - x)"}
    assert json.loads(table.attrs["settings"])["rtol"] == 1e-10
    return table


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_result(tmp_path, whole):
    out = tmp_path / "table.nc"
    with start_sweep(out) as process:
        process.kill()
    first, second, *rest = sorted(tmp_path.glob("*.parts/rows-*.npz"))
    assert not out.exists() and len(rest) < 298
    for change, cause in (
        ("--rtol=1e-8", "settings"),
        ("--set=x=0.1", "model"),
        ("--over=x=0.1,0.2", "grid"),
    ):
        code, _, err = command(*SWEEP, "--out", out, change)
        assert code == 2 and f"different {cause}" in err
    # A damaged chunk is computed again, and a sound one is not.
    second.write_bytes(second.read_bytes()[:100])
    with np.load(first) as saved:
        marked = dict(saved) | {"arr_1": -saved["arr_1"]}
    np.savez(first, **marked)
    answer(*SWEEP, "--out", out)
    resumed = ji.open_sweep(out)
    resumed.period[0, :10] *= -1
    xarray.testing.assert_identical(resumed, whole)
    assert os.listdir(tmp_path) == ["table.nc"]


def test_worker_processes_get_the_function_and_the_precision():
    third = lambda row: row["a"] / 3
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert ji.sweep(third, GRID, executor=pool, chunk=4).value[0, 0] == 1 / 3


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_result_when_a_worker_is_killed(tmp_path, whole):
    from distributed import Client, LocalCluster

    how = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **how) as cluster,
        Client(cluster) as client,
    ):
        victim = min(client.run(os.getpid).values())
        with start_sweep(
            tmp_path / "table.nc", "--scheduler", cluster.scheduler_address
        ) as process:
            os.kill(victim, signal.SIGKILL)
            assert not (tmp_path / "table.nc").exists()
        assert process.returncode == 0
    xarray.testing.assert_identical(ji.open_sweep(tmp_path / "table.nc"), whole)


def test_a_misspelt_axis_is_doubted():
    double = lambda args: 2 * args["h"]
    with pytest.warns(ji.Doubt, match="H is not in args"):
        ji.sweep(double, {"H": [1.0, 2.0]}, {"h": 1.0})
    assert ji.sweep(double, {"h": [1.0, 2.0]}, {"other": 1.0}).sizes["h"] == 2
