"""The examples in the manual and in docstrings, and files kept from earlier releases."""

import contextlib
import doctest
import io
import re
import shlex
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaximp as ji
from tests.helpers import DATA, ROOT, answer, close, command

BLOCK = re.compile(r"^```(toml|text|python|console)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]
KEPT = DATA / "kept"


def run_python(code, names):
    """Each `print(...)  # text` must print that text."""
    # Optax does not run under strict promotion.
    rule = jax.numpy_dtype_promotion("standard") if "optax" in code else contextlib.nullcontext()
    with rule, contextlib.redirect_stdout(io.StringIO()) as out:
        exec(code, names)
    assert out.getvalue().splitlines() == re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)


def run_console(text):
    line, *shown = text.splitlines()
    code, out, err = command(*shlex.split(line)[2:])
    assert code == 0 and set(shown) <= set(out.splitlines()), out + err


def marked(page):
    is_slow = page.stem not in ("README", "fit", "risk", "xppaut")
    return pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("page", list(map(marked, PAGES)))
def test_the_examples_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    names = {}
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language in ("toml", "text"):
            (tmp_path / text.splitlines()[0].removeprefix("# ")).write_text(text, "utf-8")
        elif language == "python":
            run_python(text, names)
        else:
            run_console(text)
    for figure in re.findall(r"\(figures/(.*?)\)", page.read_text("utf-8")):
        assert (tmp_path / figure).exists() and (page.parent / "figures" / figure).exists()


@pytest.mark.parametrize(
    "name", [name for name in ji.__all__ if ">>>" in (getattr(ji, name).__doc__ or "")]
)
@pytest.mark.slow
def test_the_example_in_a_docstring(name):
    example = doctest.DocTestParser().get_doctest(
        getattr(ji, name).__doc__, {"ji": ji, "jnp": jnp}, name, None, 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0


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
