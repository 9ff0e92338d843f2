"""Scalarisation: rewriting a small array function as arithmetic on scalars.

Under `vmap` each scalar becomes one contiguous vector over the rows of a block, which is what SIMD
units need, however the user wrote the field: with slices, sums or matrix products.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .interpret import bind, interpret, jaxpr_of

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh ceil chain clamp
    convert_element_type copy cos cosh div eq erf exp exp2 expm1 floor ge gt integer_pow is_finite
    le log log1p logistic lt max min mul ne neg not or pow rem rsqrt select_n sign sin sinh sqrt
    square stop_gradient sub tan tanh xor erfc erf_inv shift_left shift_right_logical""".split()  # noqa: SIM905
)
# Operations that only move entries, each with the positions of its operands that hold data and not
# indices.
_MOVES = {
    "gather": (0,),
    "dynamic_slice": (0,),
    "scatter": (0, 2),
    "dynamic_update_slice": (0, 1),
    "pad": (0, 1),
}
# The parameters that the rules below read, or that cannot change a value. An operation with any
# other that is set, such as a scatter that applies a function, is left to JAX.
_UNDERSTOOD = frozenset(
    """axes axis broadcast_dimensions dimension dimension_numbers dimensions fill_value
    indices_are_sorted limit_indices mode new_sizes out_sharding padding_config permutation
    precision preferred_element_type shape sharding sizes slice_sizes start_indices strides
    unique_indices""".split()  # noqa: SIM905
)
_REDUCTIONS = {
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_prod": lax.mul,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def _cells(value: Any) -> np.ndarray:
    """An object array of scalars: NumPy's where they are known, tracers where not."""
    known = not isinstance(value, jax.core.Tracer)
    value = np.asarray(value) if known else value
    cells = np.empty(value.shape, object)
    for index in np.ndindex(value.shape):
        cells[index] = value[index] if known or index else value
    return cells


def _known(cell: Any) -> bool:
    return not isinstance(cell, jax.core.Tracer)


def _array(cells: np.ndarray, dtype: Any) -> Any:
    if all(map(_known, cells.flat)):
        return np.array(cells.tolist(), dtype).reshape(cells.shape)
    if not cells.ndim:
        return jnp.asarray(cells[()], dtype)
    return jnp.stack([jnp.asarray(cell, dtype) for cell in cells.flat]).reshape(cells.shape)


def _map(function: Callable[..., Any], *operands: np.ndarray) -> np.ndarray:
    operands = np.broadcast_arrays(*operands)
    result = np.empty(operands[0].shape, object)
    for index in np.ndindex(result.shape):
        result[index] = function(*(operand[index] for operand in operands))
    return result


# Tangents and interaction matrices are mostly zeros and ones, which these two fold away.
def _add(a: Any, b: Any) -> Any:
    if _known(a) and (_known(b) or a == 0):
        return b if a == 0 else a + b
    return a if _known(b) and b == 0 else lax.add(a, b)


def _multiply(a: Any, b: Any) -> Any:
    for x, other in ((a, b), (b, a)):
        if _known(x) and (x == 0 or x == 1):
            return x if x == 0 else other
    return a * b


def _reduce(function: Callable[..., Any], x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    slabs = np.moveaxis(x, axes, range(len(axes)))
    indices = np.ndindex(slabs.shape[: len(axes)])
    return functools.reduce(functools.partial(_map, function), (slabs[(*i, ...)] for i in indices))


def _dot(a: np.ndarray, b: np.ndarray, dimension_numbers: Any, **_: Any) -> np.ndarray:
    def arranged(x: np.ndarray, summed: Any, shared: Any) -> np.ndarray:
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *shared)]
        return x.transpose(*summed, *shared, *free)

    summed, shared = dimension_numbers
    a, b = arranged(a, summed[0], shared[0]), arranged(b, summed[1], shared[1])
    common = len(summed[0]) + len(shared[0])
    left = a.reshape(a.shape + (1,) * (b.ndim - common))
    right = b.reshape(b.shape[:common] + (1,) * (a.ndim - common) + b.shape[common:])
    return _reduce(_add, _map(_multiply, left, right), range(len(summed[0])))


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    steps = strides or itertools.repeat(None)
    return x[(*map(slice, start_indices, limit_indices, steps), ...)]


_RULES: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: _map(_add, a, b),
    "add_any": lambda a, b, **_: _map(_add, a, b),
    "mul": lambda a, b, **_: _map(_multiply, a, b),
    "reduce_sum": lambda x, axes, **_: _reduce(_add, x, axes),
    "dot_general": _dot,
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, axis: [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])],
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
}


def _move(equation: Any, inputs: list[np.ndarray], data: Sequence[int]) -> np.ndarray:
    """Apply an operation that only moves the entries of its `data` operands. Running it on integer
    labels shows where each entry goes."""
    dtype = equation.outvars[0].aval.dtype
    cells, labels = [], []
    for i, (x, var) in enumerate(zip(inputs, equation.invars)):
        numbered = np.arange(len(cells), len(cells) + x.size, dtype=np.int32).reshape(x.shape)
        labels.append(numbered if i in data else _array(x, var.aval.dtype))
        cells += list(x.flat) if i in data else []
    params = dict(equation.params)
    if "fill_value" in params:
        # What a gather gives beyond the edge is one more cell.
        fill, params["fill_value"] = params["fill_value"], len(cells)
        cells.append(dtype.type(np.nan if fill is None else fill))
    with jax.ensure_compile_time_eval():
        places = _cells(equation.primitive.bind(*labels, **params))
    return _map(lambda place: cells[place], places)


def hidden_one(x: Array) -> Array:
    """A 1 with the shape and type of `x`, which XLA cannot simplify to a constant. LLVM can, so a
    division by it costs nothing."""
    return ((x > 0).astype(np.int32) | np.int32(1)).astype(x.dtype)


def stored(x: Any, one: Array) -> Any:
    """`x`, computed only once. `one` comes from `hidden_one`.

    XLA's CPU back end recomputes what it deems cheap in every consumer, which for chained stages
    costs a factor of four. It never repeats a division, and it ignores `optimization_barrier`.
    """
    return x if _known(x) or x.dtype != one.dtype else x / one


def _apply(equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    name, params = equation.primitive.name, equation.params
    avals = [var.aval for var in (*equation.invars, *equation.outvars)]
    # The rules assume one type, and something to reduce.
    plain = len({aval.dtype for aval in avals}) == 1 and all(aval.size for aval in avals)
    unset = lambda value: value is None or (isinstance(value, tuple) and not value)
    understood = all(key in _UNDERSTOOD or unset(value) for key, value in params.items())
    if name in _RULES and plain and understood:
        result = _RULES[name](*inputs, **params)
        return result if equation.primitive.multiple_results else [result]
    if name in _REDUCTIONS and plain and understood:
        return [_reduce(_REDUCTIONS[name], inputs[0], params["axes"])]
    fixed = lambda data: all(
        _known(c) for i, x in enumerate(inputs) if i not in data for c in x.flat
    )
    if name in _MOVES and understood and fixed(_MOVES[name]) and avals[0].dtype.kind == "f":
        return [_move(equation, inputs, _MOVES[name])]
    constant = not equation.effects and all(_known(cell) for x in inputs for cell in x.flat)
    if name in ELEMENTWISE and not constant:
        return [_map(lambda *xs: bind(equation, xs)[0], *inputs)]
    arrays = [_array(x, aval.dtype) for x, aval in zip(inputs, avals)]
    with jax.ensure_compile_time_eval() if constant else contextlib.nullcontext():
        return list(map(_cells, bind(equation, arrays)))


def _evaluate(closed: Any, inputs: Sequence[np.ndarray], one: Array) -> list[np.ndarray]:
    def rule(equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        name, results = equation.primitive.name, _apply(equation, operands)
        is_long_sum = name == "reduce_sum" and operands[0].size > 4 * results[0].size
        if name in ("sin", "cos") or is_long_sum:
            return [_map(lambda x: stored(x, one), results[0])]
        return results

    literal = lambda var: _cells(np.asarray(var.val, var.aval.dtype))
    return interpret(closed, inputs, rule, _cells, literal=literal)


def scalar_cells(
    function: Callable[..., Any], t: Array, z: Sequence[Array], values: Any, one: Array
) -> list[Any]:
    """The entries of `function(t, stack(z), values)`. Those that are constant are not tracers."""
    like = jax.ShapeDtypeStruct((len(z),), t.dtype)
    closed = jax.make_jaxpr(lambda *args: function(*args))(t, like, values)
    inputs = [_cells(t), np.stack([_cells(piece) for piece in z]), *map(_cells, values)]
    return [cell for output in _evaluate(closed, inputs, one) for cell in output.flat]


def on_scalars(
    function: Callable[..., Any], t: Array, z: Sequence[Array], values: Any, one: Array
) -> Any:
    """`function(t, stack(z), values)`, as a flat tuple of scalars."""
    return tuple(jnp.asarray(cell, t.dtype) for cell in scalar_cells(function, t, z, values, one))


def by_scalars(function: Callable[[Any], Any], tree: Any, one: Array) -> Any:
    """`function(tree)`, scalarised. Its argument and its result may be any trees of small
    arrays."""
    closed, shape = jax.make_jaxpr(lambda tree: function(tree), return_shape=True)(tree)
    outputs = _evaluate(closed, list(map(_cells, jax.tree.leaves(tree))), one)
    arrays = (_array(cells, aval.dtype) for cells, aval in zip(outputs, closed.out_avals))
    return jax.tree.unflatten(jax.tree.structure(shape), map(jnp.asarray, arrays))


def operations(closed: Any) -> int:
    """Roughly how many scalar operations a traced function takes."""
    jaxpr: Any = jaxpr_of(closed)
    total = sum(map(operations, jex.subjaxprs(jaxpr)))
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            left, summed = equation.invars[0].aval, equation.params["dimension_numbers"][0][0]
            total += 2 * equation.outvars[0].aval.size * math.prod(left.shape[i] for i in summed)
        elif equation.primitive.name in ELEMENTWISE or equation.primitive.name not in _RULES:
            total += sum(var.aval.size for var in equation.outvars)
    return total
