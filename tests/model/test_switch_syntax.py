"""Switches, functions, schedules and the period, as a model file has them."""

import jax.numpy as jnp
import pytest

import jaximp as ji
from tests.helpers import answer, close

HEAD = "state = { x = 2.5 }\nparameters = { a = 2, T = 1 }\n"
RATE = HEAD + 'equations = { x = "-x" }\n'


def load(folder, text):
    (folder / "model.toml").write_text(text, "utf-8")
    return ji.load(folder / "model.toml")


def rate_of(model, t=0.0):
    return model.system.velocity(t, model.start, model.parameters)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("if(x > a, 1, 7)", 1),
        ("if(x > 2.5, 1, 7) + if(x >= 2.5, 10, 70) + if(x <= 2.5, 100, 700)", 117),
        ("if(1 < x < 2 or a == 2, 1, 7)", 1),
        ("sign(-x) + sign(x - 2.5)", -1),
        ("heaviside(x - 2.5) + heaviside(-x)", 1),
        ("floor(-x)", -3),
        ("mod(-x, a)", 1.5),
        # An argument hides a name only in its own function.
        ("g(3, 4) + f(10)", 3 - 4 + 10 + 2.5),
        ("if(high(x), 1, 7)", 1),
    ],
)
def test_the_value_of_a_formula(formula, value, tmp_path):
    functions = '[define]\n"g(a, v)" = "a - v"\nk(u) = "u + x"\nf(x) = "k(x)"\nhigh(u) = "u > a"\n'
    model = load(tmp_path, f'{HEAD}equations = {{ x = "{formula}" }}\n{functions}')
    close(rate_of(model), [value], rtol=1e-15)


@pytest.mark.parametrize("key", ["dx/dt", "dx / dt", '"dx/dt"', "x'", "x’", '"x\'"'])
def test_an_equation_may_be_keyed_by_its_derivative(key, tmp_path):
    close(rate_of(load(tmp_path, f"{HEAD}[equations]\n{key} = 'a*x'")), [5])


def test_a_large_model_switches_in_each_patch(tmp_path):
    states = "\n".join(f"x{i} = {i}" for i in range(30))
    rates = "\n".join(f'x{i} = "if(x{i} > 9.5, mod(t, 2), sign(x{i}))"' for i in range(30))
    model = load(tmp_path, f"[state]\n{states}\n[equations]\n{rates}")
    close(rate_of(model, 4.5), jnp.array([0] + [1] * 9 + [0.5] * 20))


def test_an_extension_replaces_a_function_with_its_arguments(tmp_path):
    base = HEAD + 'equations = { x = "g(x)" }\ndefine = { g(u) = "u" }'
    (tmp_path / "base.toml").write_text(base)
    close(rate_of(load(tmp_path, 'extends = "base.toml"\ndefine = { g(v) = "2*v" }')), [5])


def timed(keys):
    return RATE + f'impulse = [{{ {keys}, jump = {{ x = "x/2" }} }}]'


DOUBLING = "\n".join(f'f{i + 1}(u) = "f{i}(u) + f{i}(u)"' for i in range(40))
MISTAKES = [
    ("period = 0\n" + RATE, "period", "positive"),
    ('period = "x"\n' + RATE, "period", "uses x"),
    ("period = [1]\n" + RATE, "period", "expected a number"),
    ("period = 3\n" + HEAD + 'equations = { x = "sin(t) - x" }', "period", "do not repeat"),
    (timed('every = 1, first = "-T"'), "first", "not negative"),
    (timed('every = 1, first = "t"'), "first", "uses t"),
    (timed("at = [1], first = 1"), "first", "goes with every"),
    (timed("at = []"), "at", "from 1 to"),
    (timed('at = [1, "b"]'), "at", "unknown name"),
    (timed("at = [1, -2]"), "at", "not negative"),
    (timed("at = [1], every = 1"), "[[impulse]] 1", "either"),
    (timed('every = 1, only_if = "x"'), "only_if", "expected a condition"),
    (timed("every = 1, after_jump = true"), "after_jump", "goes with when"),
    (timed('when = "x > 1", after_jump = "yes"'), "after_jump", "true or false"),
    (HEAD + 'equations = { x = "if(x, 1, 2)" }', "[equations] x", "expected a condition"),
    (HEAD + 'equations = { x = "if(x > 1, 2)" }', "[equations] x", "takes 3"),
    (HEAD + 'equations = { x = "mod(t)" }', "[equations] x", "takes 2"),
    (HEAD + "equations = { x = 1, x' = 2 }", "[equations] x'", "used twice"),
    (HEAD + "equations = { dz/dt = 1 }", "[equations]", "unknown state"),
    (RATE + 'define = { g(u) = "g(u)" }', "[define] g(u)", "calls itself"),
    (RATE + 'define = { g(u) = "w" }', "[define] g(u)", "unknown name"),
    (RATE + 'define = { g(u) = "u", f = "g(1, 2)" }', "[define] f", "takes 1"),
    (RATE + 'define = { g(u) = "u", f = "g" }', "[define] f", "is a function"),
    (RATE + 'define = { g(u, u) = "u" }', "[define] g(u, u)", "same name"),
    (RATE + 'define = { exp(u) = "u" }', "[define] exp(u)", "built-in"),
    (RATE + 'define = { a(u) = "u" }', "[define] a(u)", "used twice"),
    (RATE + 'define = { "g(2)" = "1" }', "[define] g(2)", "not a legal function"),
    (RATE + '[define]\nf0(u) = "u"\n' + DOUBLING, "[define] f", "too long"),
]


@pytest.mark.parametrize(("text", "key", "cause"), MISTAKES, ids=[m[2] for m in MISTAKES])
def test_a_mistake_names_the_file_the_key_and_the_cause(text, key, cause, tmp_path):
    (tmp_path / "model.toml").write_text(text, "utf-8")
    message = answer("cycle", tmp_path / "model.toml", code=2)["message"]
    assert "model.toml" in message and key in message and cause in message
