"""XPPAUT's files. Expected values are closed forms, or what XPPAUT 6.11 printed."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaximp as ji
from jaximp.errors import collected_doubts
from jaximp.model.expressions import evaluate
from jaximp.model.parser import parse
from jaximp.model.writing import formula_text
from tests.helpers import answer, close, command

HARVEST = """\
# A stock that is harvested at a threshold
PAR h=.6 p = 0.4,
number K=1
!keep=1-P
f(u)=u*(1-u/k)
growth=F(X)
dx/dt = \\
   growth
X(0)=.3
global 1 {x-h} {x=keep*x}
aux Rel.Stock=x/h
set other {h=.7}
@ total=50, meth=qualrk
done
Notes, which are not read.
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("ode") / "model.ODE"

    def load(text):
        path.write_text(text, "utf-8")
        return ji.load(path)

    return load


def rates(model, t=0.0):
    return np.asarray(model.system.velocity(t, model.start, model.parameters))


def test_any_command_takes_one_and_its_toml_is_the_same_model(tmp_path):
    (tmp_path / "stock.ode").write_text(HARVEST)
    (tmp_path / "stock.toml").write_text(command("models", tmp_path / "stock.ode")[1])
    for name in ("stock.ode", "stock.toml"):
        close(answer("cycle", tmp_path / name)["period"], math.log(0.64 / 0.24), rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "value"),
    {
        "2^3^2": 64,
        "-2**2": -4,
        "8/2*2-(-1)": 9,
        "1|0&0": 1,
        "(1<2)&(3<2)": 0,
        "3>2>1": 0,
        "1&1+1": 2,
        "not(2)+not(0)*5": 5,
        "not(-2)>0": 1,
        "not(0)^0": 0,
        "3*(not(0))": 3,
        "HEAV(0)+sign(0)+flr(-1.5)": -1,
        "mod(-1,3)": 2,
        "if(-1)then(2)else(3)+1": 3,
        "sum(1,3)of(i'^2)": 14,
        "erf(1)+atan2(1,2)+log(10)": 0.84270079 + 0.4636476 + 2.3025851,
    }.items(),
)
def test_formulas_mean_what_they_do_in_xppaut(load, formula, value):
    close(rates(load(f"x'={formula}")), [value], atol=1e-7)


@pytest.mark.parametrize(("formula", "value"), [("1<2+3", 4), ("2*3>5", 0), ("4/2<3", 4)])
def test_a_comparison_comes_before_arithmetic_with_a_warning(load, formula, value):
    with pytest.warns(ji.Doubt, match="line 1: .* made before the arithmetic"):
        close(rates(load(f"x'={formula}")), [value])


@pytest.mark.parametrize(("formula", "value"), [("3*not(0)", 3), ("-not(0)", -1), ("3^not(2)", 1)])
def test_a_not_that_xppaut_miscalculates_gets_a_warning(load, formula, value):
    with pytest.warns(ji.Doubt, match="line 1: .* lose the operator before not"):
        close(rates(load(f"x'={formula}")), [value])


def test_arrays_blocks_sums_and_a_later_start(load):
    model = load(
        "u0'=sum(0,2)of(shift(u0,i'))\nu[1..2]'=u[j-1]*[j*2]\n%[1..2]\nv[j]'=w[j]+t\nw[j]=[j+1]\n%\n"
        "i u[0..2]=1,u1=5\n@ t0=10"
    )
    assert model.states == ("u0", "u1", "u2", "v1", "v2")
    close(rates(model), [7, 2, 20, 12, 13])


@pytest.mark.parametrize(
    ("ends", "mode"), [("even", "reflect"), ("0", "constant"), ("per", "wrap")]
)
def test_a_convolution_has_its_ends_and_follows_the_parameters(load, ends, mode):
    model = load(
        f"par s=1\ng(x)=s*x+t^2\nTable w % 5 -1 3 g(t)\nspecial k=conv({ends},4,2,W,u0)\n"
        f"f(a,b)=a-2*b\nspecial q = fconv({ends}, 4, 2, w, u0, u0, f)\n"
        "u[0..3]'=k([j])\nv[0..3]'=q([j])\ninit u0=1,u1=3,u2=-2,u3=7\n@ t0=5"
    ).with_values({"s": 3})
    u, times = np.array([1, 3, -2, 7]), np.arange(-1, 4)
    convolved = lambda row: np.correlate(np.pad(row, 2, mode), 3 * times + times**2)
    close(rates(model), [*convolved(u), *(convolved(u) - 2 * u * convolved(np.ones(4)))])


def test_the_changes_of_a_global_are_made_in_turn_and_may_set_a_parameter(load):
    model = load("par a=1\nx'=a\ny'=0\nf(u)=u*x+1\nglobal 1 x-.5 {x=2;y=f(3);a=-1}")
    path = ji.simulate(model.system, model.start, model.parameters, 0.75)
    close(path.final, [1.75, 7, -1], rtol=1e-9)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("y'=delay(x,1)", "delay: jaximp has no delays"),
        ("wiener w", "wiener"),
        ("y(t+1)=y/2", "discrete time"),
        ("@ meth=disc", "discrete time"),
        ("y'=int{exp(-t)#x}", "integral equations"),
        ("0=x+y", "algebraic"),
        ("table w w.tab", "tables from files"),
        ("y'=w(x)\ntable w % 3 0 2 t", "w: jaximp has no lookup tables"),
        ("table w % 3 0 2 x\nspecial k=conv(0,2,1,w,x)\ny'=k(0)", "cannot use x"),
        ("y'=k(2)\ntable w % 3 0 2 t\nspecial k=conv(0,2,1,w,x)", "from 0 to 1"),
        ("y'=k(0)\ntable w % 4 0 2 t\nspecial k=conv(0,2,1,w,x)", "of 3 points"),
        ("special k=sparse(2,1,w,c,x)", "sparse: jaximp has no"),
        ("f(y)=shift(x,1)\ny'=f(1)", "hides the variable y"),
        ("#include more.inc", "#include"),
        ("global 0 x-1 {x=0}", "exactly 0"),
        ("global 1 x-1 {arret=1}", "arret"),
        ("par a=1/2", "plain number"),
        ("par a=0,5", "decimal comma"),
        ("par X=1", "declared twice"),
        ("y'=e", "unknown name 'e'"),
        ("y[0..1]'=y[j-1]", "negative"),
        ("dx dt=3", "not a command"),
    ],
)
def test_what_cannot_be_done_is_refused_by_line_and_name(load, line, message):
    with pytest.raises(ji.ModelError, match=f"line 2: .*{message}"):
        load(f"x'=1\n{line}\n")


SYMBOLS = "x y f( ) ( ' = , { } ; [ ] [j] [j-1] [0..2] % \\ # @ ! ^ - * & | < == 1 .5 1e999 t i' é"
WORDS = "\n|\n| |par |aux |global 1 |if(|)then(|)else(|sum(0,2)of(|shift(|k(|w("
NETWORK = "table w % 3 -1 1 f(t)\nspecial k=fconv(even,2,1,w,x,x,max)\n"
FORMULA_PIECES = [*SYMBOLS.split(), *WORDS.split("|")]
PIECES = [*HARVEST.split("\n"), *FORMULA_PIECES]


@settings(max_examples=600, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(0, 300), st.integers(0, 6), st.sampled_from(PIECES)), max_size=4)
)
def test_a_damaged_file_loads_or_gives_a_model_error(load, edits):
    text = NETWORK + HARVEST.replace("set other", "y'=k(1)\nset other")
    for place, length, piece in edits:
        text = text[:place] + piece + text[place + length :]
    # A file may also load with a warning, as it does if an aux must be left out.
    with contextlib.suppress(ji.ModelError), collected_doubts():
        assert load(text).states


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(FORMULA_PIECES), max_size=12))
def test_any_formula_loads_or_gives_a_model_error(load, pieces):
    with contextlib.suppress(ji.ModelError), collected_doubts():
        assert load(NETWORK + "f(u)=u\nx'=" + "".join(pieces) + "\ny'=1").states


formulas = st.recursive(
    st.sampled_from("234"),
    lambda inner: st.tuples(st.sampled_from(["", "-"]), inner, st.sampled_from("+-*/^"), inner).map(
        lambda parts: "{}(({}){}({}))".format(*parts)
    ),
    max_leaves=8,
)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(formulas)
def test_a_formula_keeps_its_value_when_it_is_written(text):
    with np.errstate(all="ignore"):
        values = [evaluate(parse(each), {}, np) for each in (text, formula_text(parse(text)))]
    np.testing.assert_allclose(*values, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaximp.errors.Doubt")
@pytest.mark.parametrize("rate", [3, -3])
def test_a_folded_variable_wraps_either_way(load, rate):
    model = load(f"par w={rate}\nx'=w\n@ fold=x,tor_per=2")
    close(ji.simulate(model.system, model.start, model.parameters, 2.5).final, rate * 2.5 % 2, 1e-9)


def test_running_backwards_and_a_period_are_explained(load, tmp_path):
    with pytest.warns(ji.Doubt, match="line 2: .*backwards"):
        load("x'=-x\n@ dt=-.01")
    (tmp_path / "saw.ode").write_text("x'=1\nglobal 1 mod(t,2)-1 {x=x/2}")
    assert 'extends = "saw.ode"' in answer("cycle", tmp_path / "saw.ode", code=2)["message"]
