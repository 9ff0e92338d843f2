"""The command line: its JSON, files, figures and exit codes."""

import csv
import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaximp.cli.commands import commands
from jaximp.parallel.cores import core_count
from tests.helpers import DATA, REFERENCE, ROOT, answer, close, command

LOGISTIC = DATA / "logistic.toml"
PROFIT = "(removed(x) - 0.05)/period"


def expected(case):
    return REFERENCE[case]["values"]


def rows_of(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def is_picture(path):
    return path.read_bytes().startswith(b"\x89PNG") and path.stat().st_size > 10_000


def test_help_and_the_catalog_import_no_jax():
    script = (
        "import sys; from jaximp.cli.main import main; main(['--help']); "
        "main(['models']); assert 'jax' not in sys.modules"
    )
    assert "huang-song-2" in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_a_catalog_model_can_be_copied(tmp_path):
    assert len(answer("models")["models"]) == 9
    (tmp_path / "mine.toml").write_text(command("models", "pei-wang")[1])
    assert answer("cycle", tmp_path / "mine.toml") == answer("cycle", "pei-wang")


@pytest.mark.parametrize(
    "name", [name for name in commands.commands if name not in ("run", "explore")]
)
@pytest.mark.slow
def test_the_example_in_each_help_works(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "configs" / "counts.csv", tmp_path)
    shutil.copy(DATA / "cases" / "noisy.toml", tmp_path / "stock.toml")
    program, *arguments = shlex.split(
        command(name, "--help")[1].split("Example:")[1].strip().splitlines()[0]
    )
    code, out, err = command(*arguments)
    assert (program, arguments[0], code) == ("jaximp", name, 0) and out, err


def test_simulate(tmp_path):
    result = answer(
        "simulate",
        LOGISTIC,
        "--until",
        2,
        "--out",
        tmp_path / "p.csv",
        "--plot",
        tmp_path / "p.png",
    )
    (impulse,) = result["impulses"]
    close(
        [impulse["time"], impulse["before"]["x"], impulse["after"]["x"]],
        [np.log(3.5), 0.6, 0.36],
        1e-9,
    )
    close(result["final"]["x"], 1 / (1 + 16 / 9 * 3.5 * np.exp(-2)), rtol=1e-9)
    sides = [
        float(row["x"])
        for row in rows_of(tmp_path / "p.csv")
        if abs(float(row["t"]) - np.log(3.5)) < 1e-9
    ]
    close(sides, [0.6, 0.36], rtol=1e-9)
    assert is_picture(tmp_path / "p.png")


def test_a_start_beyond_the_threshold_is_warned_of():
    line = "simulate", LOGISTIC, "--until", 2, "--set", "x=0.7"
    code, out, _ = command(*line, warns="beyond the threshold")
    assert code == 0 and "0 impulses" in out


@pytest.mark.parametrize("start", ["0", "1e-16"])
def test_tiny_states_keep_their_digits(tmp_path, start):
    text = (
        LOGISTIC.read_text()
        .replace("x*(1 - x)", "1e-15 - x")
        .replace("0.3", start)
        .replace("0.6", "9e-16")
    )
    (tmp_path / "tiny.toml").write_text(text)
    first = answer("simulate", tmp_path / "tiny.toml", "--until", 2.5, "--samples", 1)["impulses"][
        0
    ]
    close(first["time"], np.log((1e-15 - float(start)) / 1e-16), rtol=1e-9)


def test_cycle():
    result = answer("cycle", LOGISTIC, "--set", "p=1/2")
    assert (result["status"], result["order"], result["multipliers"], result["stable"]) == (
        "ok",
        1,
        [],
        True,
    )
    close(
        [result["period"], *result["before"]["x"], *result["after"]["x"]],
        [np.log(3.5), 0.6, 0.3],
        1e-9,
    )
    close(list(result["period_gradient"].values()), [1 / 0.4 - 0.5 / 0.7, 2 + 0.6 / 0.7], rtol=1e-9)


def test_a_cycle_is_found_where_the_start_never_fires():
    result = answer("cycle", "xiao-dai-holling1", "--set", "x=0.1", warns="dies out")
    assert result["reached"] is False
    close(result["after"]["x"], expected("xiao-dai/holling1/p=0.6")["post"], atol=1e-8)
    assert (
        answer("cycle", "xiao-dai-holling1", "--set", "p=0.759", code=1)["status"] == "no_impulse"
    )


def test_a_period_that_hangs_on_rounding_is_warned_of():
    assert "warnings" not in answer("cycle", "xiao-dai-holling1", "--set", "p=0.758")
    found = answer("cycle", "xiao-dai-holling1", "--set=p=0.7587164", warns=["be off", "dies out"])
    assert "may be off" in found["warnings"][0]


def test_all_cycles(tmp_path):
    result = answer("cycle", "pei-wang", "--set", "q=17", "--all", "--plot", tmp_path / "c.png")
    assert [(c["stable"], c["after"]["y"][0] > 0) for c in result["cycles"]] == [
        (False, False),
        (False, True),
    ]
    assert is_picture(tmp_path / "c.png")


def test_equilibria_in_a_box():
    (saddle,) = answer("equilibria", "zhang", "--box", "u=0.41:0.6")["equilibria"]
    close(list(saddle["state"].values()), expected("zhang/flow")["E0"], atol=1e-9)
    close(saddle["eigenvalues"], expected("zhang/flow")["E0.eigenvalues"], atol=1e-9)
    assert saddle["kind"] == "saddle"


@pytest.mark.slow
def test_threshold_and_its_sweep(tmp_path):
    result, values = (
        answer("threshold", "xiao-dai-holling1", "--vary", "p=0.5:0.9"),
        expected("xiao-dai/holling1"),
    )
    assert (result["kind"], result["side"], "p" in result["gradient"]) == (
        "heteroclinic",
        "below",
        False,
    )
    close(
        [result["value"], result["gradient"]["tau"]],
        [values["p_star"], values["dp_star/dtau"]],
        atol=1e-8,
    )
    assert (
        "No saddle"
        in answer("threshold", "xiao-dai-holling1", "--vary", "p=0.1:0.5", code=1)["message"]
    )
    answer(
        "sweep",
        "xiao-dai-holling1",
        "--of",
        "threshold",
        "--vary",
        "p",
        "--over",
        "delta=0,0.022",
        "--out",
        tmp_path / "t.csv",
    )
    turned = expected("xiao-dai/holling1/delta=0.022")["p_star"]
    close(
        [float(row["value"]) for row in rows_of(tmp_path / "t.csv")],
        [values["p_star"], turned],
        atol=1e-8,
    )


def test_continue_in_two_parameters(tmp_path):
    result = answer(
        "continue",
        "pei-wang",
        "--vary",
        "q=5:20",
        "--and",
        "tau=0:0.05",
        "--out",
        tmp_path / "b.csv",
    )
    ((flip,), (curve,)) = result["bifurcations"], result["curves"]
    assert (flip["kind"], flip["order"], curve["ends"]) == ("flip", 1, ["range", "range"])
    close(
        [flip["value"], curve["values"]["q"][0]],
        expected("pei-wang/tau=0.0")["q_flip_1to2"],
        atol=1e-7,
    )
    assert len(rows_of(tmp_path / "b.csv")) == sum(
        len(branch["values"]) for branch in result["branches"]
    )


@pytest.mark.slow
def test_attractor_and_its_sweep(tmp_path):
    result = answer("attractor", "pei-wang", "--set", "q=36")
    assert (result["kind"], result["order"]) == ("cycle", 10)
    close(
        result["lyapunov_per_impulse"],
        expected("pei-wang/fig6-q=36,tau=0")["lyapunov_per_impulse"],
        atol=1e-7,
    )
    answer(
        "sweep",
        "pei-wang",
        "--of",
        "attractor",
        "--over",
        "q=4,17,35",
        # With the default 1,000 the exponent at 35 is only about four standard errors above zero.
        "--impulses",
        4000,
        "--out",
        tmp_path / "a.csv",
        "--plot",
        tmp_path / "a.png",
    )
    assert [(row["kind"], row["order"]) for row in rows_of(tmp_path / "a.csv")] == [
        ("cycle", "1"),
        ("cycle", "2"),
        ("chaos", "0"),
    ]
    assert is_picture(tmp_path / "a.png")


@pytest.mark.slow
def test_optimize_its_sweep_and_its_trade_off(tmp_path):
    goal = [
        "--maximize",
        "(removed(x) - c)/period + 0*mean(x^2)",
        "--vary",
        "h=0.05:0.99",
        "--vary",
        "p=0:0.99",
    ]
    model = tmp_path / "cost.toml"
    model.write_text(LOGISTIC.read_text().replace("p = 0.4", "p = 0.4\nc = 0.05"))
    best = answer("optimize", model, *goal, "--plot", tmp_path / "o.png")
    close(
        [best["value"], best["cycle"]["before"]["x"][0]],
        # The maximum of the closed form, by SciPy's Nelder-Mead.
        [0.206618591051, best["parameters"]["h"]],
        atol=1e-9,
    )
    assert best["active"] == [] and is_picture(tmp_path / "o.png")
    assert answer("optimize", model, *goal, "--set", "c=0", code=1)["status"] == "not_attained"
    answer(
        "sweep", model, "--of", "optimum", *goal, "--over", "c=0,0.05", "--out", tmp_path / "o.csv"
    )
    free, costly = rows_of(tmp_path / "o.csv")
    assert free["status"] == "not_attained" and float(costly["value"]) == pytest.approx(
        best["value"], abs=1e-12
    )
    curve = answer(
        "optimize", model, *goal, "--trade-off", "lowest(x)=0.1,0.5,1", "--plot", tmp_path / "t.png"
    )
    assert [point["kind"] for point in curve["trade_off"]] == ["interior", "boundary", "infeasible"]


def test_a_sweep_of_cycles_has_one_row_a_point(tmp_path):
    answer(
        "sweep",
        LOGISTIC,
        "--of",
        "cycle",
        "--over",
        "p=0.01:1:3:log",
        "--over",
        "h=0.5,2",
        "--out",
        tmp_path / "s.csv",
        "--plot",
        tmp_path / "s.png",
    )
    rows = rows_of(tmp_path / "s.csv")
    assert list(rows[0])[:7] == ["p", "h", "status", "period", "x", "x_before", "multiplier"]
    assert [row["status"] == "ok" for row in rows] == [True, False, True, False, False, False]
    close(float(rows[2]["period"]), np.log(0.55 / 0.45), rtol=1e-9)


@pytest.mark.parametrize(
    "line, words",
    [
        ("cycle pei-wong", "'pei-wang'"),
        ("cycle nowhere.toml", "no such file"),
        ("cycle ma --set bta=1", "'beta'"),
        ("cycle ma --set beta", "NAME=VALUE"),
        ("cycle ma --set beta=0,5", "decimal comma"),
        ("cycle ma --order -1", "--order"),
        ("cycle ma --rtol 0", "rtol"),
        ("cycle ma --solver Kvarno5", "Kvaerno5"),
        ("cycle ma --plot figure.doc", ".png"),
        ("cycel ma", "cycel"),
        ("simulate ma --until nan", "--until"),
        ("continue ma --vary beta", "range"),
        ("continue ma --vary beta=1:0", "lower first"),
        ("optimize ma --vary beta=0:1 --maximize x", "mean(x)"),
        ("optimize ma --vary beta=0:1 --maximize period --require period", ">="),
        ("sweep ma --of cycle --over beta=0:1", "LO:HI:N"),
        ("sweep ma --of cycle --over beta=0:1:5 --vary h", "does not apply"),
        (f"threshold {DATA / 'cases' / 'measles.toml'} --vary p", "Use limits"),
    ],
)
def test_bad_input_is_exit_2_with_a_remedy(line, words):
    result = answer(*line.split(), code=2)
    assert result["status"] == "bad_input" and words in result["message"]


def test_a_study_keeps_what_works_and_users_text_stays_text(tmp_path):
    config, out, text = (
        tmp_path / "study.toml",
        tmp_path / "out",
        r"<script>alert(1)</script> $\\frac{$",
    )
    analyses = [
        f'command = "cycle"\ntitle = "{text}"\nset = {{ p = 0.5 }}',
        'command = "cycle"\nset = ["h=2"]',
        'command = "simulate"\nuntill = 3',
        'command = "simulate"\nuntil = 3\nout = "../escape.csv"',
        'command = "simulate"\nuntil = 3',
    ]
    config.write_text(
        f"extends = '{LOGISTIC}'\nname = \"{text}\"\n"
        + "".join(f"[[analysis]]\n{a}\n" for a in analyses)
    )
    result = answer("run", config, "--out", out, code=2)
    assert [entry["status"] for entry in result["analyses"]] == [
        "ok",
        "no_impulse",
        "bad_input",
        "bad_input",
        "ok",
    ]
    assert "'until'" in result["message"] and not (tmp_path / "escape.csv").exists()
    close(json.loads(next(out.glob("01-*.json")).read_text())["period"], np.log(3.5), rtol=1e-9)
    page = (out / "index.html").read_text(encoding="utf-8")
    assert (
        "<script" not in page
        and "&lt;script" in page
        and page.count("data:image/png") == 2
        and "<mn>1</mn><mo>−</mo><mi>x</mi>" in page
    )
    assert "other files" in answer("run", config, "--out", tmp_path, code=2)["message"]


@pytest.mark.parametrize(
    "config", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem
)
def test_every_config_parses_into_commands(config, tmp_path, monkeypatch):
    from jaximp.cli import job, report
    from jaximp.cli.commands import run as study

    # `make studies` computes them all; here each analysis stops once its model is set up.
    def set_up(name, flags):
        saved = [flags["save"]] if flags.get("save") else []
        for file in saved:
            Path(file).write_text(f"extends = '{flags['model']}'")
        return job.make_job(flags) and report.Report("ok", saved=saved)

    monkeypatch.setattr(study, "execute", set_up)
    assert len(
        answer("run", config, "--out", tmp_path, "--serial")["analyses"]
    ) == config.read_text().count("[[analysis]]")


@pytest.mark.slow
@pytest.mark.skipif(core_count() < 2, reason="needs two cores")
def test_a_second_process_takes_the_end_of_a_study(tmp_path, monkeypatch):
    from jaximp.cli.commands import run as study

    config, here, execute = tmp_path / "study.toml", [], study.execute
    tables = (f'[[analysis]]\ncommand = "cycle"\nset = {{ p = {p} }}\n' for p in (0.25, 0.5))
    config.write_text(f"extends = '{LOGISTIC}'\n" + "".join(tables))
    monkeypatch.setattr(study, "execute", lambda *given: here.append(0) or execute(*given))
    for name, flags, count in ("two", [], 1), ("one", ["--serial"], 3):
        found = answer("run", config, "--out", tmp_path / name, *flags)["analyses"]
        close([each["result"]["period"] for each in found], np.log([11 / 6, 3.5]), rtol=1e-9)
        assert len(here) == count
    assert len({(tmp_path / name / "index.html").read_bytes() for name in ("one", "two")}) == 1


def test_a_result_is_not_written_over_its_data(tmp_path):
    data = shutil.copy(DATA / "pasture.csv", tmp_path)
    model = DATA / "cases" / "pasture.toml"
    code, _, err = command("fit", model, data, "--vary=r", "--out", data)
    assert code == 2 and "Choose another name" in err
    assert (tmp_path / "pasture.csv").read_bytes() == (DATA / "pasture.csv").read_bytes()


def test_a_study_takes_nothing_from_an_earlier_run(tmp_path):
    config, out = tmp_path / "study.toml", tmp_path / "out"
    config.write_text(
        f"extends = '{LOGISTIC}'\n"
        '[[analysis]]\ncommand = "fit"\ndata = "gone.csv"\nvary = ["p"]\nsave = "fitted.toml"\n'
        '[[analysis]]\ncommand = "cycle"\nmodel = "fitted.toml"\n'
    )
    out.mkdir()
    shutil.copy(LOGISTIC, out / "fitted.toml")
    result = answer("run", config, "--out", out, "--overwrite", code=2, warns="earlier run")
    assert [entry["status"] for entry in result["analyses"]] == ["bad_input"] * 2
    assert "earlier run" in result["warnings"][0] and (out / "fitted.toml").exists()
