"""The examples in the manual and in docstrings."""

import contextlib
import doctest
import io
import re
import shlex
import shutil

import jax
import jax.numpy as jnp
import pytest

import jaximp as ji
from tests.helpers import ROOT, command

BLOCK = re.compile(r"^```(toml|text|python|console)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]


def run_python(code, names):
    """Each `print(...)  # text` must print that text."""
    # Optax does not run under strict promotion.
    rule = jax.numpy_dtype_promotion("standard") if "optax" in code else contextlib.nullcontext()
    with rule, contextlib.redirect_stdout(io.StringIO()) as out:
        exec(code, names)
    assert out.getvalue().splitlines() == re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)


def run_console(text):
    line, *shown = text.splitlines()
    warnings = [each.removeprefix("warning: ") for each in shown if each.startswith("warning: ")]
    code, out, err = command(*shlex.split(line)[2:], warns=list(map(re.escape, warnings)))
    assert code == 0 and set(shown) <= set((out + err).splitlines()), out + err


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
