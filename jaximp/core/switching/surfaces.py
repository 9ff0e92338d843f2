"""The switches in a function of `(t, y)`, and that function with each held on one side."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...errors import BadInput
from ..compile.interpret import all_equations, bind, interpret, operation_name
from .staircase import STAIRCASE, side_of

# Each switch is a guard of its own, which takes time to compile.
MOST_SWITCHES = 64
# One of the `_PLAIN` operations on more numbers than this is taken for a look-up in a table, and is
# not located.
_LARGEST_PLAIN = 8

# What a value varies with, as bits.
_TIME, _STATE, _SIDE = 1, 2, 4

# JAX's own operations that jump, written with a unit `step` and a `floor`. They are located where
# they read the time alone. Where they read the state the result is often continuous, as in
# `where(x > 0, x, 0)`.
_PLAIN: dict[str, Callable[..., Array]] = {
    "gt": lambda step, floor, a, b: step(a - b) > 0.5,
    "lt": lambda step, floor, a, b: step(b - a) > 0.5,
    "ge": lambda step, floor, a, b: step(b - a) < 0.5,
    "le": lambda step, floor, a, b: step(a - b) < 0.5,
    "sign": lambda step, floor, a: step(a) - step(-a),
    "floor": lambda step, floor, a: floor(a),
    "ceil": lambda step, floor, a: -floor(-a),
    "remainder": lambda step, floor, a, b: a - b * floor(a / b),
    "floor_divide": lambda step, floor, a, b: floor(a / b),
}
_NEVER_LOCATED = ("rem", "round")
# Any other operation jumps if it makes a whole number or a truth value of a real one, as
# `astype(int)` and `argmax` do. These do so only at single points.
_POINT_TESTS = ("eq", "ne", "eq_to", "is_finite")
# A flight cannot locate a jump inside one of these.
_OPAQUE = ("scan", "while", "cond", "checkpoint", "remat", "remat2", "closed_call")
# The call behind `jnp.interp`, which jumps only at a repeated knot, or at an end of its table.
INTERPOLATION = "_interp"
# These compare inside, but are known not to jump.
_CONTINUOUS = (INTERPOLATION, "elu", "celu", "selu", "leaky_relu", "hard_tanh")
_WHOLE = ("remainder", "floor_divide", *_CONTINUOUS)
_JUMPING = frozenset({STAIRCASE.name, *_PLAIN, *_NEVER_LOCATED})
# Beyond its switch, a formula with one of these may have no value.
_PARTIAL = frozenset({"sqrt", "rsqrt", "log", "log1p", "pow", "asin", "acos", "acosh", "atanh"})

# The sides of some switches, from their levels, their places, and whether each is a single step.
Chooser = Callable[[Array, slice, bool], Array]


def may_switch(jaxpr: jex.Jaxpr) -> bool:
    """Whether any operation may jump. This quick test spares a smooth function the full search."""
    return any(map(_may_jump, all_equations(jaxpr)))


def _may_jump(equation: Any) -> bool:
    name = equation.primitive.name
    if name in _POINT_TESTS or not _is_real(equation):
        return False
    if name == "sort":
        # Sorted keys move continuously, but any values that they carry along change places.
        return len(equation.invars) > 1
    is_call = next(iter(jex.jaxprs_in_params(equation.params)), None) is not None
    is_discrete = lambda var: not jnp.issubdtype(var.aval.dtype, jnp.inexact)
    return name in _JUMPING or (not is_call and any(map(is_discrete, equation.outvars)))


class _Dependence(NamedTuple):
    array: Any
    varies: int = 0


class _SwitchRule:
    """One pass through the function, which notes each switch that it meets."""

    def __init__(self, choose: Chooser):
        self.choose = choose
        self.levels: list[Array] = []
        self.sides: list[Array] = []
        self.single: list[bool] = []
        self.on_state = False
        self.unlocated: set[str] = set()
        self.interpolates = False

    def _side(self, level: Array, single: bool) -> Array:
        flat = jnp.ravel(level).astype(float)
        side = self.choose(flat, slice(len(self.single), len(self.single) + flat.size), single)
        self.levels.append(flat)
        self.sides.append(side)
        self.single += [single] * flat.size
        return side.reshape(jnp.shape(level)).astype(jnp.result_type(level))

    def __call__(self, equation: Any, operands: list[_Dependence]) -> Sequence[_Dependence]:
        name = operation_name(equation)
        arrays = [operand.array for operand in operands]
        varies = int(np.bitwise_or.reduce([0, *(operand.varies for operand in operands)]))
        moving = varies & (_TIME | _STATE)
        if moving and equation.primitive is STAIRCASE:
            self.on_state |= bool(varies & _STATE)
            return [_Dependence(self._side(arrays[0], equation.params["single"]), _SIDE)]
        if moving and name in _JUMPING and _is_real(equation):
            small = equation.outvars[0].aval.size <= _LARGEST_PLAIN
            if moving == _TIME and name in _PLAIN and small:
                step, floor = (lambda x: self._side(x, True)), (lambda x: self._side(x, False))
                real = jnp.result_type(*(x for x in arrays if eqx.is_inexact_array(x)))
                result = _PLAIN[name](step, floor, *(jnp.asarray(x, real) for x in arrays))
                return [_Dependence(result, _SIDE | (_TIME if name == "remainder" else 0))]
            self.unlocated.add(name)
        elif moving and (_may_jump(equation) or _hides_a_jump(equation)):
            self.unlocated.add(name)
        self.interpolates |= bool(moving) and name == INTERPOLATION
        if moving and _holds_a_switch(equation):
            raise BadInput(
                f"ji.switch stands inside {name}, where it cannot be located. Move it outside."
            )
        return [_Dependence(result, varies) for result in bind(equation, arrays)]


def _is_real(equation: Any) -> bool:
    return any(jnp.issubdtype(var.aval.dtype, jnp.floating) for var in equation.invars)


def _inside(equation: Any) -> Iterator[Any]:
    return (
        each for jaxpr in jex.jaxprs_in_params(equation.params) for each in all_equations(jaxpr)
    )


def _holds_a_switch(equation: Any) -> bool:
    return any(each.primitive is STAIRCASE for each in _inside(equation))


def _hides_a_jump(equation: Any) -> bool:
    return equation.primitive.name in _OPAQUE and any(map(_may_jump, _inside(equation)))


class Surfaces:
    """A function of `(t, y)`, taken apart at its switches.

    Attributes:
        single: for each switch, whether it is a single step and not a floor.
        on_state: whether any level may read the state, which sliding needs.
        switched: a tree like the result, which says whether each part follows a switch.
        unlocated: the names of plain operations that may jump, and are not located.
        interpolates: whether it calls `jnp.interp`.
        partial: whether a side's formula may have no value beyond its switch.
    """

    def __init__(self, function: Callable[[Array, Array], PyTree], y: Array):
        like = jax.ShapeDtypeStruct((), y.dtype), jax.ShapeDtypeStruct(y.shape, y.dtype)
        self._closed, shape = jax.make_jaxpr(lambda t, y: function(t, y), return_shape=True)(*like)
        self._structure = jax.tree.structure(shape)
        run = _SwitchRule(lambda level, _, single: side_of(level, single))
        switched = []

        def survey(t: Array, y: Array) -> None:
            switched.extend(bool(each.varies & _SIDE) for each in self._outputs(t, y, run))

        jax.eval_shape(survey, *like)
        if len(run.single) > MOST_SWITCHES:
            raise BadInput(
                f"The model has {len(run.single)} switches, and the limit is {MOST_SWITCHES}. "
                "Write one that is used in several places only once."
            )
        self.single = np.array(run.single, bool)
        self.on_state = run.on_state
        self.unlocated = run.unlocated
        self.interpolates = run.interpolates
        self.switched = jax.tree.unflatten(self._structure, switched)
        names = (equation.primitive.name for equation in all_equations(self._closed))
        self.partial = not _PARTIAL.isdisjoint(names)

    def __len__(self) -> int:
        return len(self.single)

    def _outputs(self, t: Array, y: Array, run: _SwitchRule) -> list[_Dependence]:
        return interpret(
            self._closed, [_Dependence(t, _TIME), _Dependence(y, _STATE)], run, _Dependence, _WHOLE
        )

    def _evaluate(self, t: Array, y: Array, choose: Chooser) -> tuple[PyTree, Array, Array]:
        run = _SwitchRule(choose)
        leaves = [jnp.asarray(each.array) for each in self._outputs(t, y, run)]
        levels, sides = (jnp.concatenate([jnp.zeros(0), *each]) for each in (run.levels, run.sides))
        return jax.tree.unflatten(self._structure, leaves), levels, sides

    def held(self, t: Array, y: Array, sides: Array) -> tuple[PyTree, Array]:
        """The function and the levels, with the switches held on these sides."""
        result, levels, _ = self._evaluate(t, y, lambda _, places, single: sides[places])
        if not self.partial:
            return result, levels
        # A step must be able to end beyond the surface, for the crossing to be seen.
        free = self._evaluate(t, y, lambda level, _, single: side_of(level, single))[0]
        return jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), b, a), result, free), levels

    def nudged(self, t: Array, y: Array, nudge: Array) -> tuple[Array, Array]:
        """The levels, and the sides on which they lie once `nudge` is added to each."""
        choose = lambda level, places, single: side_of(level + nudge[places], single)
        return self._evaluate(t, y, choose)[1:]

    def offsets(self, levels: Array) -> Array:
        """How far each level is above its nearest surface."""
        return levels - jnp.where(self.single, 0, jax.lax.stop_gradient(jnp.round(levels)))
