"""Figures for a paper, the typeset page, and how results show themselves."""

import re
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import matplotlib.image
import pytest

import jaximp as ji
from jaximp.cli import figures
from jaximp.cli.report import gradient_table
from jaximp.cli.typeset import typeset
from jaximp.model.model import tables_of
from tests.helpers import DATA, HARVESTED, answer

START, ARGS = jnp.array([0.3]), {"h": 0.6, "p": 0.4}


@pytest.fixture
def draw(tmp_path, monkeypatch):
    """Runs a command, and gives its figure as it was saved."""
    saved, save = [], figures.save
    monkeypatch.setattr(figures, "save", lambda *args: (save(*args), saved.append(args[0])))

    def draw(*line):
        answer(*line, f"--plot={tmp_path / 'figure.png'}")
        return saved[-1]

    return draw


def test_limits_labels_size_and_no_title(draw, tmp_path):
    flags = "--xlim=0.1:1.2", "--ylim=0:0.2", "--xlabel=prey ($)", "--ylabel=foxes", "--size=6x3"
    figure = draw("cycle", "xiao-dai-holling1", *flags, "--no-title")
    plane = figure.axes[-1]
    assert (plane.get_xlim(), plane.get_ylim()) == ((0.1, 1.2), (0, 0.2))
    assert (plane.get_xlabel(), plane.get_ylabel()) == (r"prey (\$)", "foxes")
    assert not figure.get_suptitle()
    assert matplotlib.image.imread(tmp_path / "figure.png").shape[:2] == (900, 1800)
    assert "6.5x4" in answer("cycle", "pei-wang", "--size=6", code=2)["message"]


def test_a_choice_of_states(draw):
    line = "simulate", "xiao-dai-holling1", "--until=30"
    assert [ax.get_ylabel() for ax in draw(*line, "--states=y").axes] == ["y"]
    assert draw(*line, "--states=y,x").axes[-1].get_xlabel() == "y"


def test_the_cycle_sets_the_frame_and_a_figure_has_one_legend(draw):
    # The cycle has x from 0.36 to 0.6, and there is a saddle at x = 1.
    low, high = draw("cycle", "pei-wang").axes[-1].get_xlim()
    assert 0.2 < low < 0.36 and 0.6 < high < 0.8
    figure = draw("cycle", "pei-wang", "--all")
    assert len(figure.findobj(matplotlib.legend.Legend)) == 1


def test_no_flow_is_drawn_at_negative_populations(draw):
    plane = draw("cycle", "xiao-dai-holling1", "--ylim=-0.2:0.2").axes[-1]
    corner = plane.transData.inverted().transform(plane.collections[0].get_clip_box().min)
    assert corner[1] == pytest.approx(0, abs=1e-3)


def test_equations_are_typeset():
    formulas = re.findall("<math>.*?</math>", typeset(tables_of(ji.load("huang-song-2"))))
    assert [ElementTree.fromstring(each).tag for each in formulas] == ["math"] * 6
    assert "<mfrac><mi>x</mi><mi>K</mi></mfrac>" in formulas[2] and "<mi>τ</mi>" in formulas[4]


def test_results_print_as_tables_also_for_a_batch_and_under_jit():
    cycle = ji.find_cycle(HARVESTED, START, ARGS)
    assert re.search(r"status +ok\n +period +0.98082925\n +stable +yes", str(cycle))
    assert "<td>period</td><td>0.98082925</td>" in cycle._repr_html_()
    assert "grazing" in str(ji.find_limits(HARVESTED, START, ARGS, "h", bounds=(0.5, 1.5)))
    fly = lambda h: ji.poincare_map(HARVESTED, START, ARGS | {"h": h}, throw=False)
    assert "ok, no_impulse" in str(jax.vmap(fly)(jnp.array([0.5, 1.5])))
    texts = []
    jax.eval_shape(lambda h: texts.append(str(fly(h))), 0.5)
    assert texts[0].startswith("Return(")


def test_a_model_shows_its_formulas_and_its_name_stays_text(tmp_path):
    (tmp_path / "m.toml").write_text("extends = 'pei-wang'\nname = '<b>'")
    model = ji.load(tmp_path / "m.toml")
    assert "when x >= h" in str(model)
    assert "&lt;b&gt;" in model._repr_html_() and "<b>" not in model._repr_html_()


def test_a_flag_that_does_nothing_says_so(tmp_path):
    answer("cycle", "pei-wang", "--xlim=0:1", warns="--plot")
    flags = "--states=y,x", f"--plot={tmp_path / 'figure.png'}"
    answer("equilibria", "pei-wang", *flags, warns="--states")
    assert "warnings" not in answer("cycle", "pei-wang", *flags)


def test_a_list_of_results_shows_numbers_and_a_failure_no_verdict():
    assert "period: 0.98082925" in str([ji.find_cycle(HARVESTED, START, ARGS)])
    assert "stable" not in str(ji.find_cycle(HARVESTED, START, ARGS | {"h": 1.5}, throw=False))
    assert re.search(r"noise +x = sigma\*x", str(ji.load(DATA / "cases" / "noisy.toml")))


def test_only_rounding_error_is_shown_as_a_slope_of_zero():
    slopes = {"plain": 2.0, "tiny": 3.0, "huge": 4e-14, "unused": 1e-17}
    values = {"plain": 1.0, "tiny": 1e-13, "huge": 1e14, "unused": 1.0}
    rows = gradient_table({"limit": slopes}, values).rows
    assert dict(rows) == {"plain": "2", "tiny": "3", "huge": "4e-14", "unused": "0"}
