"""From records to advice: saved draws, and the commands that use them."""

import csv

import numpy as np
import pytest

import jaximp as ji
from tests.helpers import DATA, ROOT, answer, close, command, schaefer

pytestmark = pytest.mark.slow

RECORDS = ROOT / "configs" / "albacore.csv"
_, CATCH, CPUE = np.loadtxt(RECORDS, delimiter=",", skiprows=1).T
SCHAEFER = "--origin=1967", "--errors=log", "--vary=r", "--vary=K", "--vary=q"
AHEAD = "--ahead=20", "--collapse=B <= 0.1*K"
ON_THE_PRIOR = "r reach the lower end of its prior"
PLAIN = "plain values"


def saved_draws(model):
    with open(model.with_suffix(".draws.csv")) as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, float).T))


@pytest.fixture(scope="module")
def albacore(tmp_path_factory):
    """The saved fit, and what `fit` answered."""
    saved = tmp_path_factory.mktemp("albacore") / "fit.toml"
    model, figure = DATA / "records" / "albacore.toml", saved.with_suffix(".png")
    flags = "--report=MSY", f"--save={saved}", f"--plot={figure}"
    return saved, answer("fit", model, RECORDS, *SCHAEFER, *flags, warns=ON_THE_PRIOR)


def test_the_draws_of_the_albacore(albacore):
    saved, found = albacore
    posterior, draws = found["posterior"], saved_draws(saved)
    close(posterior["quantiles"]["MSY"]["0.5"], 18.33, atol=0.15)
    assert posterior["draws"] == 4000 and posterior["effective"] > 1000
    assert posterior["priors"]["r"] == "loguniform(0.01, 1.2)"
    assert "assumed" in posterior["priors"]["noise_CPUE"]
    close(draws["MSY"], draws["r"] * draws["K"] / 4, rtol=1e-12)
    close(draws["B[end]"], schaefer(draws["r"], draws["K"], CATCH)[-1], rtol=1e-5)
    assert len(set(zip(draws["chain"], draws["draw"]))) == 4000


@pytest.mark.parametrize(("catch", "risk"), [(0, 0), (12, 0.038), (15, 0.320)])
def test_the_risk_of_a_catch(albacore, catch, risk):
    found = answer("risk", albacore[0], *AHEAD, f"--set=catch={catch}", warns=ON_THE_PRIOR)
    close(found["probability"], risk, atol=0.02 if risk else 0.001)


def test_more_paths_than_draws_do_not_shrink_the_error(albacore):
    found = answer("risk", albacore[0], *AHEAD, "--paths=100000", warns=ON_THE_PRIOR)
    assert found["probability_error"] > 0.8 * np.sqrt(0.32 * 0.68 / 4000)


def test_the_catch_at_a_risk(albacore, tmp_path):
    flags = "--maximize=catch", "--vary=catch=0:25", "--risk=0.05", f"--plot={tmp_path}/a.png"
    found = answer("optimize", albacore[0], *AHEAD, *flags, warns=ON_THE_PRIOR)
    close(found["parameters"]["catch"], 12.35, atol=0.3)


def test_a_sweep_of_the_risk(albacore):
    flags = "--of=risk", "--over=catch=12,15"
    found = answer("sweep", albacore[0], *AHEAD, *flags, warns=None)
    close(found["ranges"]["probability"], [0.038, 0.320], atol=0.02)


def test_a_forecast_goes_on_from_the_end_and_keeps_a_collapsed_path(albacore, tmp_path):
    saved, found = albacore
    r, K, _ = found["parameters"].values()
    plain = answer("simulate", saved, "--ahead=7", "--set=catch=12", "--set=r=0.5", warns=PLAIN)
    # The new rate of growth leaves the past alone.
    end = schaefer(r, K, CATCH)[-1]
    close(plain["final"]["B"], schaefer(0.5, K, [12] * 7, end)[-1], rtol=1e-7)

    model = ji.at_end_of_records(ji.load(saved))
    assert model.t0 == pytest.approx(23)
    flags = "--paths=4000", f"--plot={tmp_path}/a.png"
    fan = answer("simulate", saved, *AHEAD, *flags, warns=ON_THE_PRIOR)
    draws = saved_draws(saved)
    stock = np.maximum(schaefer(draws["r"], draws["K"], [15] * 20, draws["B[end]"]), 0)
    is_lost = (stock <= 0.1 * draws["K"]).any(axis=0)
    assert [fan["t"][0], fan["t"][-1]] == [23, 43]
    close(fan["stopped"][-1], is_lost.mean(), atol=1e-3)
    close(fan["mean"]["B"][-1], np.where(is_lost, 0.1 * draws["K"], stock[-1]).mean(), rtol=1e-3)


def test_the_limit_of_the_catch_over_the_draws_is_their_sustainable_yield(albacore):
    flags = "--vary=catch", "--set=catch=10", "--draws=20"
    found = answer("limits", albacore[0], *flags, warns=None)["limits"]["catch"]["above"]
    yields = saved_draws(albacore[0])["MSY"]
    for share in ("0.25", "0.5", "0.75"):
        close(found["quantiles"][share], np.quantile(yields, float(share)), atol=0.3)


def test_a_limit_is_passed_by_the_draws_own_value_of_the_varied_parameter():
    """A stock that keeps the part 1 - p each year lasts only if r > -log(1 - p)."""
    cull = ji.TimedImpulse(1.0, lambda t, y, a: (1 - a["p"]) * y)
    system = ji.System(lambda t, y, a: a["r"] * y * (1 - y), cull)
    draws = {"r": np.linspace(0.3, 0.7, 8), "p": np.array([0.3, 0.1, 0.4, 0.2] * 2)}
    found = ji.limit_quantiles(system, np.array([0.5]), {"r": 0.5, "p": 0.25}, "r", draws)["below"]
    close(np.sort(found.values), np.sort(-np.log(1 - draws["p"])), rtol=1e-6)
    assert found.beyond == np.mean(draws["r"] < -np.log(1 - draws["p"])) == 0.25


def test_the_files_of_a_fit_belong_together(albacore, tmp_path):
    saved = albacore[0].with_name("copy.toml")
    saved.write_text(albacore[0].read_text().replace("fit.draws", "copy.draws"))
    assert "Put it back" in answer("risk", saved, *AHEAD, code=2)["message"]
    lines = albacore[0].with_suffix(".draws.csv").read_text().splitlines()
    saved.with_suffix(".draws.csv").write_text("\n".join(lines[:-1]))
    assert "not those of this fit" in answer("risk", saved, *AHEAD, code=2)["message"]


def test_a_fit_whose_model_has_been_edited_says_so(albacore):
    saved = albacore[0].with_name("edited.toml")
    saved.write_text(albacore[0].read_text() + '[equations]\nB = "r*B*(1 - (B/K)^2) - catch"')
    answer("simulate", saved, "--ahead=1", warns=[PLAIN, "edited since edited.toml was fitted"])


def test_a_forecast_does_not_pass_over_other_records(albacore, tmp_path):
    (other := tmp_path / "d.csv").write_text(RECORDS.read_text())
    line = "risk", albacore[0], other, "--origin=1967", *AHEAD
    close(answer(*line, warns=ON_THE_PRIOR)["probability"], 0.32, atol=0.02)
    other.write_text(RECORDS.read_text().replace("25.3", "45.3"))
    assert "these are others" in answer(*line, code=2)["message"]
    (newer := tmp_path / "newer.toml").write_text(f"extends = '{albacore[0]}'\ndata = 'd.csv'")
    assert "these are others" in answer("risk", newer, *AHEAD, code=2)["message"]


def test_a_second_fit_holds_what_it_does_not_vary(albacore, tmp_path):
    """Every q gives the same stock, so all paths are that of the first fit's r and K."""
    saved, (r, K, _) = tmp_path / "again.toml", albacore[1]["parameters"].values()
    held = "the earlier estimates of r, K were taken as exact"
    answer("fit", albacore[0], "--errors=log", "--vary=q", f"--save={saved}", warns=held)
    stock = answer("risk", saved, *AHEAD, "--report=B", warns=held)["reports"]["B"]["quantiles"]
    close(list(stock.values()), schaefer(r, K, [*CATCH, *[15] * 20])[-1], rtol=1e-6)


def test_a_fit_says_if_it_took_an_uncertain_value_as_exact(albacore, tmp_path):
    stated = "uncertain = { r = 'uniform(0.2, 0.4)', catch = 'uniform(10, 15)' }"
    (tmp_path / "m.toml").write_text(f"extends = '{albacore[0]}'\nparameters.K = 300\n{stated}")
    line = "fit", tmp_path / "m.toml", "--errors=log", "--vary=q", f"--save={tmp_path}/again.toml"
    assert "the plain values of r were taken as exact" in str(answer(*line, warns=None)["warnings"])


def test_draws_from_another_program(tmp_path):
    (tmp_path / "mine.csv").write_text("chain,r,k\n0,0.1,1\n0,0.9,2\n,,")
    text = f"extends = '{DATA}/records/albacore.toml'\nposterior.draws = 'mine.csv'"
    (tmp_path / "m.toml").write_text(text)
    line = "risk", tmp_path / "m.toml", RECORDS, "--origin=1967", "--until=23", AHEAD[1]
    found = answer(*line, warns="the draws of 'k' name nothing")
    assert found["probability"] == 0.5 and found["effective_paths"] <= 2


def test_a_page_says_that_paths_take_the_draws(albacore, tmp_path):
    analysis = "[[analysis]]\ncommand = 'risk'\nahead = 20\ncollapse = 'B <= 0.1*K'"
    (tmp_path / "s.toml").write_text(f"extends = '{albacore[0]}'\n{analysis}")
    assert command("run", tmp_path / "s.toml", f"--out={tmp_path}/out", warns=None)[0] == 0
    page = next(tmp_path.glob("out/*.html")).read_text()
    assert "one of the draws in fit.draws.csv" in page and "∼" not in page


def test_the_risk_of_a_yearly_map_with_assumed_priors(tmp_path):
    model, saved = DATA / "records" / "yearly-stock.toml", tmp_path / "fit.toml"
    answer("fit", model, DATA / "albacore-cpue.csv", *SCHAEFER, f"--save={saved}", warns=None)
    risk = lambda catch: answer(
        "risk", saved, "--until=43", "--collapse=P <= 0.1", f"--set=later={catch}", warns=None
    )["probability"]
    close(risk(0), 0, atol=0.001)
    close(risk(12), 0.03, atol=0.02)


@pytest.mark.parametrize(("bounds", "section"), [("=0.1:0.3", ""), ("", "range.r = [0.1, 0.3]")])
def test_no_draw_lies_beyond_a_bound_on_which_the_fit_ends(tmp_path, bounds, section):
    model, saved = tmp_path / "m.toml", tmp_path / "fit.toml"
    model.write_text(f"extends = '{DATA}/records/albacore.toml'\nparameters.r = 0.2\n{section}")
    flags = "--origin=1967", "--errors=log", f"--vary=r{bounds}", "--vary=K", "--vary=q"
    found = answer("fit", model, RECORDS, *flags, "--draws=1000", f"--save={saved}", warns=None)
    rates = saved_draws(saved)["r"]
    assert found["on_bound"] == ["r"] and 0.1 <= rates.min() < 0.29 < rates.max() <= 0.3
