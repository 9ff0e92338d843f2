"""What users stored with an earlier release opens whole."""

import shutil

import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaximp as ji
from tests.helpers import DATA, HARVESTED, answer, close

KEPT = DATA / "kept"
RISK = "--of=risk", "--until=20", "--collapse=x <= 0.05", "--report=removed(x)", "--paths=500"


@pytest.fixture
def second(tmp_path, monkeypatch):
    """A copy of the second release's files, as the working folder."""
    monkeypatch.chdir(shutil.copytree(KEPT / "second", tmp_path / "second"))


def test_a_kept_model_and_config_still_run(tmp_path):
    (cycle,) = answer("run", KEPT / "config.toml", "--out", tmp_path)["analyses"]
    close(cycle["result"]["period"], np.log(3.5), rtol=1e-9)


def test_a_kept_store_still_opens_and_an_unfinished_one_resumes(tmp_path):
    kept = ji.open_sweep(KEPT / "sweep.nc")
    assert kept.status.values.tolist() == ["ok", "ok", "ok", "no_impulse"]
    close(kept.period[:3], np.log((1 - 0.6 * kept.h[:3]) / (0.6 * (1 - kept.h[:3]))), rtol=1e-9)
    shutil.copytree(KEPT / "unfinished.nc.parts", tmp_path / "t.nc.parts")
    answer(
        "sweep",
        KEPT / "model.toml",
        "--of",
        "cycle",
        "--over",
        "h=0.4,0.6,0.8,1.2",
        "--out",
        tmp_path / "t.nc",
    )
    xarray.testing.assert_allclose(ji.open_sweep(tmp_path / "t.nc"), kept, rtol=1e-9)


def test_a_kept_fit_has_its_estimates_and_their_errors(second):
    model = ji.load("fitted.toml")
    # NIST's certified value of K, and of its standard deviation.
    close(model.parameters["K"], 72.462237576, rtol=1e-8)
    close(model.standard_error({"K": 1.0}), 1.7340283401, rtol=1e-7)
    assert model.chances["correlation"]["K"].keys() == {"r", "x"}


@pytest.mark.parametrize(
    "out", ["limits.nc", "limits.csv", pytest.param("unfinished-limits.nc", marks=pytest.mark.slow)]
)
def test_a_kept_sweep_of_limits_is_read_or_resumed(second, out):
    line = "sweep", "stock.toml", "--of=limits", "--vary=c=0.01:1", "--over=r=1,2", f"--out={out}"
    # Whether the start gets there was not recorded for the row that an unfinished one holds.
    found = answer(*line, warns=["at 1 of 2 points"] * out.startswith("unfinished"))
    # The largest quota of a logistic stock, taken every 2, is tanh(r/2).
    close(found["ranges"]["above"], np.tanh([0.5, 1]), rtol=1e-8)


@pytest.mark.parametrize(
    "out, saved", [("risk.nc", 4), pytest.param("unfinished-risk.nc", 2, marks=pytest.mark.slow)]
)
def test_a_kept_sweep_of_risks_is_read_or_resumed(second, out, saved):
    kept = ji.open_sweep(KEPT / "second" / "risk.nc")
    answer("sweep", "noisy.toml", *RISK, "--over=p=0.5,0.6,0.7,0.8", f"--out={out}")
    table = ji.open_sweep(out)
    xarray.testing.assert_equal(table.isel(p=slice(saved)), kept.isel(p=slice(saved)))
    assert (abs(table.probability - kept.probability) < 5 * kept.probability_error).all()


@pytest.mark.slow
@pytest.mark.parametrize("out", ["function.nc", "unfinished-function.nc"])
def test_a_kept_sweep_of_a_function_serves_that_function_and_no_other(second, out):
    h = np.linspace(0.2, 0.9, 8)
    time = lambda start: (
        lambda a: ji.poincare_map(HARVESTED, jnp.array([start]), a, throw=False).time
    )
    with pytest.raises(FileExistsError, match="different function"):
        ji.sweep(time(0.11), {"h": h}, {"p": 0.5}, out=out)
    table = ji.sweep(time(0.1), {"h": h}, {"p": 0.5}, out=out)
    close(table.value, np.log(9 * h / (1 - h)), rtol=1e-9)
