"""Published records, as they come. The values were found by SciPy, or from a closed form."""

import csv
import shutil

import numpy as np
import pytest
from scipy.optimize import least_squares

from tests.helpers import DATA, ROOT, answer, close, command, schaefer, within_errors

RECORDS = DATA / "records"
ALBACORE = RECORDS / "albacore.toml", ROOT / "configs" / "albacore.csv"
SCHAEFER = "--origin 1967 --errors log --vary r --vary K --vary q --report MSY".split()  # noqa: SIM905
UNUSED, STREAKS = "are left out", "streaks"
_, CATCH, CPUE = np.loadtxt(ALBACORE[1], delimiter=",", skiprows=1).T


def rounds_to(found, digits):
    """Each value agrees with all the digits of its text."""
    for value, text in zip(found, digits.split(), strict=True):
        assert f"{value:.{len(text.partition('.')[2])}f}" == text


def test_the_albacore_from_its_catches_to_a_saved_fit(tmp_path, monkeypatch):
    (tmp_path / "old").mkdir()
    monkeypatch.chdir(tmp_path / "old")
    files = [shutil.copy(each, ".") for each in ALBACORE]
    saving = "--save", "fits/best.toml", "--draws=0", "--out", "points.csv", "--plot", "fit.png"
    found = answer("fit", *files, *SCHAEFER, *saving, warns="lopsided")
    misfit = lambda p: np.log(p[2] * schaefer(p[0], p[1], CATCH[:-1]) / CPUE)
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    best = least_squares(misfit, [0.33, 240, 0.26], "3-point", x_scale="jac", **tight).x
    close(list(found["parameters"].values()), best, 1e-7)
    close(list(found["parameters"].values()), [0.3265637, 238.5603, 0.2633028], 1e-6)
    yields = found["reports"]["MSY"]
    numbers = found["residual_sum"], yields["value"], *yields["interval"]
    rounds_to(numbers, "0.29096023 19.47628 14.316 21.441")
    with open("points.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["recorded time"]) for row in rows] == list(range(1967, 1990))
    assert [float(row["catch"]) for row in rows] == CATCH.tolist()

    monkeypatch.chdir(tmp_path)
    (tmp_path / "old").rename("new")
    ahead = "simulate", "new/fits/best.toml", "--set", "catch=12", "--until", 30
    final = answer(*ahead, warns="plain values")["final"]["B"]
    close(final, schaefer(*best[:2], [*CATCH, *[12] * 7])[-1], 1e-7)
    with open("new/albacore.csv", "a") as file:
        file.write("1990,30,20\n")
    answer(*ahead, warns=["plain values", "have changed since"])
    (tmp_path / "new" / "albacore.csv").unlink()
    assert command(*ahead, warns=None)[0] == 2
    rest = answer(
        "equilibria", "new/fits/best.toml", warns=["plain", "no longer there", "catch = 15"]
    )
    assert len(rest["equilibria"]) == 2


@pytest.mark.slow
def test_the_risk_of_a_stock_that_starts_at_its_uncertain_capacity(tmp_path):
    text = f'extends = "{ALBACORE[0]}"\ndata = "{ALBACORE[1]}"\norigin = 1967\n'
    (tmp_path / "m.toml").write_text(text + 'uncertain = { K = "loguniform(205, 260)" }')
    question = tmp_path / "m.toml", "--until", 22, "--collapse", "B <= 80"
    capacities = np.geomspace(205, 260, 2000)
    chance = np.mean([schaefer(0.4, K, CATCH[:22]).min() <= 80 for K in capacities])
    found = answer("risk", *question)
    assert 0.1 < chance < 0.9 and "(1989)" in found["message"]
    within_errors(found["probability"], chance, found["probability_error"])
    over = "--of", "risk", "--over", "K=206,259"
    swept = answer("sweep", *question, *over, warns=None)
    assert swept["ranges"]["probability"] == [0, 1]


@pytest.mark.slow
def test_theophylline_in_twelve_people():
    files = RECORDS / "theophylline.toml", RECORDS / "theophylline.csv"
    found = answer("fit", *files, "--vary=ke", "--vary=ka", "--vary=CL", warns=[UNUSED, STREAKS])
    rounds_to(found["parameters"].values(), "0.0801193 1.490671 0.0388416")


@pytest.mark.slow
def test_phenobarbital_in_59_infants(tmp_path):
    files = RECORDS / "phenobarbital.toml", RECORDS / "phenobarbital.csv"
    flags = "--vary=CL", "--vary=V", "--errors=log"
    found = answer("fit", *files, *flags, warns=[UNUSED, STREAKS])
    numbers = *found["parameters"].values(), found["residual_sum"], found["observations"]
    rounds_to(numbers, "0.00502027 0.996533 6.7819766 155")
    (tmp_path / "d.csv").write_text(files[1].read_text().replace("Subject", "infant"))
    refusal = answer("fit", files[0], tmp_path / "d.csv", *flags, code=2)
    assert "--series 'infant'" in refusal["message"]


@pytest.mark.slow
def test_influenza_as_counts(tmp_path):
    line = "fit", RECORDS / "influenza.toml", "--vary=beta", "--vary=gamma", "--errors"
    found = answer(*line, "poisson", warns=[UNUSED, STREAKS, "Use negative-binomial"])
    rounds_to(
        [*found["parameters"].values(), found["log_likelihood"]], "1.689435 0.476116 -76.289077"
    )
    saving = "--out", tmp_path / "o.csv", "--plot", tmp_path / "o.png"
    found = answer(*line, "negative-binomial", *saving, warns=[UNUSED, STREAKS])
    rounds_to(
        [*found["parameters"].values(), found["log_likelihood"]], "1.726641 0.541046 -60.835014"
    )
    close(found["dispersion"]["in_bed"], 11.9739, 0, 1e-4)
    assert (tmp_path / "o.csv").read_text().splitlines()[-1].endswith(",1978-02-04")


@pytest.mark.slow
def test_troughs_are_taken_before_each_dose(tmp_path):
    model, rest = RECORDS / "troughs.toml", (RECORDS / "troughs.csv", "--vary=k", "--vary=d")
    answer("fit", model, *rest, warns=["every observation of c lies on a jump", STREAKS])
    (tmp_path / "m.toml").write_text(f'extends = "{model}"\nobserve.c.before = true')
    rounds_to(answer("fit", tmp_path / "m.toml", *rest)["parameters"].values(), "0.03967 9.963")
