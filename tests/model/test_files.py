"""Model files as people save, type and mistype them."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaximp as ji
from tests.helpers import close, command

CLEAN = """name = "A model"

[state]
x = 0.5
y = 0.25

[parameters]
tau = 0.5   # release
h = 2

[define]
f = "x^2 - log(h)"

[equations]
x = "f*y"
y = "1"

[[impulse]]
when = "x >= h"
jump = { y = "y - tau" }
"""


def write(folder, content, name="model.toml"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "code page in a comment": CLEAN.replace("release", "Größe µ “x”").encode("cp1252"),
    "greek": CLEAN.replace("tau", "τ").replace("y", "η"),
    "quoted greek": CLEAN.replace("tau =", '"τ" =').replace("tau", "τ"),
    "two mus": CLEAN.replace("tau =", "\u00b5 =").replace("tau", "\u03bc"),
    "pasted": CLEAN.replace("^2 -", "² −")
    .replace("*", "·")
    .replace(">=", "≥")
    .replace(" = 2", '\u00a0= "1×2"'),
    "curly": CLEAN.replace('= "', "= “").replace('"', "”"),
    "curly singles": CLEAN.replace('"f*y"', "‘f*y’"),
    "ln and >": CLEAN.replace("log", "ln").replace(">=", ">"),
    "numbers and text": CLEAN.replace('"1"', "1").replace("0.25", '"1/4"').replace("0.5", ".5"),
    "one impulse": CLEAN.replace("[[impulse]]", "[impulse]"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_these_read_as_the_clean_file(tmp_path, content):
    model = ji.load(write(tmp_path, content))
    (impulse,), at = model.system.impulses, (0.0, model.start, model.parameters)
    close(model.system.velocity(*at), [(0.25 - np.log(2)) / 4, 1], rtol=1e-15)
    assert (impulse.guard(*at), impulse.direction, impulse.jump(*at).tolist()) == (
        -1.5,
        1,
        [0.5, -0.25],
    )


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("f*y", "2x", ["[equations] x", "2*x"]),
        ("f*y", "x(1-x)", ["[equations] x", "x*(...)"]),
        ("f*y", "xy", ["x*y"]),
        ("f*y", "0,5*x", ["decimal comma", "0.5"]),
        ("tau = 0.5", "tau = 0,5", ["line 8", "decimal comma"]),
        ("y - tau", "y - taux1", ["jump y", "'tau'"]),
        ("f*y", "expp(x)", ["'exp'"]),
        ("f*y", "(x", ["')'"]),
        ("f*y", "x > 1", ["comparison"]),
        ("[equations]", "[equation]", ["'equations'"]),
        ("when", "wen", ["[[impulse]] 1", "'when'"]),
        ("{ y =", "{ z =", ["jump", "unknown state 'z'"]),
        ('y = "1"', "", ["y has no equation"]),
        ("h = 2", "h = 2\nx = 1", ["[parameters] x", "twice"]),
        ("h = 2", "h = 2\nh = 3", ["line 10", "twice"]),
        ("h = 2", "h = 2\nt = 3", ["is the time"]),
        ('log(h)"', 'g"\ng = "f"', ["circular", "f -> g"]),
        ("h = 2", "h = inf", ["[parameters] h", "not finite"]),
        ("h = 2", "h = true", ["expected a number"]),
        ("h = 2", 'h = "2*tau"', ["[define]"]),
        ('"f*y"', "f*y", ["quotes"]),
        ('x = "f*y"', 'dx/dy = "f*y"', ["first-order equation in t"]),
        ("x >= h", "x - h", ["when", "condition"]),
        ("x >= h", "x == h and y < 1", ["only_if"]),
        ('when = "x >= h"', 'every = "-h"', ["every", "positive"]),
        ('when = "x >= h"', 'every = "x"', ["every", "uses x"]),
        ("f*y", "sin(t)", ["[equations] x", "autonomous"]),
        ("h = 2", "h = " + "[" * 5000, ["nested"]),
        ("h = 2", "a." * 5000 + "h = 2", ["nested"]),
        ("release", "x" * 1_000_000, ["1,000,000 bytes"]),
        ('name = "A model"', "format = 2", ["Upgrade"]),
        ('name = "A model"', 'extends = "model.toml"', ["circular"]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_names_the_file_the_key_and_the_cause(tmp_path, old, new, words):
    path = write(tmp_path, CLEAN.replace(old, new))
    code, out, err = command("cycle", path)
    assert (code, out) == (2, "") and all(word in err for word in (str(path), *words)), err


def test_an_unknown_encoding_outside_a_comment_is_not_guessed(tmp_path):
    with pytest.raises(ji.ModelError, match="line 8.*UTF-8"):
        ji.load(write(tmp_path, CLEAN.replace("tau", "µ").encode("cp1252")))


def test_extends_overlays_values_and_catches_a_misspelt_override(tmp_path):
    write(tmp_path, CLEAN)
    child = ji.load(
        write(tmp_path, 'extends = "model.toml"\n[parameters]\nh = 3\n[state]\ny = 1', "child.toml")
    )
    assert child.parameters == {"tau": 0.5, "h": 3} and child.start.tolist() == [0.5, 1]
    assert child.system is ji.load(tmp_path / "model.toml").system
    with pytest.raises(ji.ModelError, match="Did you mean 'tau'"):
        ji.load(write(tmp_path, 'extends = "model.toml"\n[parameters]\ntua = 3', "child.toml"))


def test_every_kind_of_impulse(tmp_path):
    more = """
[[impulse]]
every = "2*tau"
jump = { x = "y", y = "x" }
[[impulse]]
when = "x <= y"
only_if = "0 < y < 1"
at_start = true
jump = {}
"""
    model = ji.load(write(tmp_path, CLEAN + more))
    (_, timed, falling), args = model.system.impulses, model.parameters
    assert timed.interval(args) == 1 and timed.jump(0.0, model.start, args).tolist() == [0.25, 0.5]
    assert (falling.direction, falling.at_start) == (-1, True)
    assert falling.only_if(0.0, model.start, args) and not falling.only_if(0.0, jnp.ones(2), args)
