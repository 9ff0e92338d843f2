"""Closure conversion: turning a closure into a pure function and the arrays that it reads."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, PyTree

from .host import transforming, xp
from .interpret import jaxpr_of


class Hoisted(NamedTuple):
    """`call(t, y, values)` equals the closure at `(t, y)`."""

    call: Callable[[Array, Array, Sequence[Array]], PyTree]
    values: tuple[Array, ...]
    uses_time: bool
    jaxpr: jex.Jaxpr


def hoist(closure: Callable[[Array, Array], PyTree], y: Array) -> Hoisted:
    """Lift out of `closure(t, y)` the arrays on which its result depends.

    The derivative rule integrates one tangent for each of them. `jax.closure_convert` would
    also keep arrays that are never read, such as the start time of an autonomous field.
    """
    like = jax.ShapeDtypeStruct((), y.dtype), jax.ShapeDtypeStruct(y.shape, y.dtype)
    # A fresh lambda, because JAX caches a function's trace with the values that it closed over
    # then.
    closed, shape = jax.make_jaxpr(lambda t, y: closure(t, y), return_shape=True)(*like)
    jaxpr, consts = _stacked_outside(jaxpr_of(closed), closed.consts)
    structure = jax.tree.structure(shape)
    live = live_variables(jaxpr)
    needed = lambda equation: equation.effects or any(var in live for var in equation.outvars)
    jaxpr = jaxpr.replace(eqns=list(filter(needed, jaxpr.eqns)))
    *variables, time, _ = jaxpr.invars
    values = tuple(value for var, value in zip(variables, consts) if var in live)

    def call(t: Array, y: Array, values: Sequence[Array]) -> PyTree:
        given = iter(values)
        consts = [next(given) if var in live else _blank(var.aval) for var in variables]
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, [], *consts, t, y))

    return Hoisted(call, values, time in live, jaxpr)


@jax.jit
def stack_numbers(numbers: Sequence[ArrayLike]) -> Array:
    """Many parameters as one vector, which `hoist` lifts out in their place."""
    return jnp.stack([jnp.asarray(number, float) for number in numbers])


def _stacked_outside(jaxpr: jex.Jaxpr, consts: Sequence[Any]) -> tuple[jex.Jaxpr, list[Any]]:
    """The jaxpr with each `stack_numbers` of constants evaluated beforehand, and the values of its
    constants, which become its first arguments.

    A loop that carries hundreds of scalars takes many times as long to compile as one that carries
    a vector.
    """
    known = dict(zip(jaxpr.constvars, consts))
    rest = []
    for equation in jaxpr.eqns:
        is_stack = equation.params.get("name") == "stack_numbers"
        if is_stack and all(isinstance(x, jex.Literal) or x in known for x in equation.invars):
            numbers = [x.val if isinstance(x, jex.Literal) else known[x] for x in equation.invars]
            known[equation.outvars[0]] = stack_numbers(numbers)
        else:
            rest.append(equation)
    opened = jaxpr.replace(constvars=[], invars=[*known, *jaxpr.invars], eqns=rest)
    return opened, list(known.values())


def _blank(aval: Any) -> Array:
    return jnp.zeros(aval.shape, aval.dtype)


def live_variables(jaxpr: jex.Jaxpr) -> set[jex.Var]:
    live = {var for var in jaxpr.outvars if not isinstance(var, jex.Literal)}
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(var in live for var in equation.outvars):
            live.update(var for var in equation.invars if not isinstance(var, jex.Literal))
    return live


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Selection:
    """Some real arrays of a tree, as one vector: their places among its leaves, and sizes."""

    leaves: tuple[int, ...]
    sizes: tuple[int, ...]

    @staticmethod
    def of(tree: PyTree, leaves: Iterable[int]) -> "Selection":
        flat = jax.tree.leaves(tree)
        chosen = tuple(leaves)
        return Selection(chosen, tuple(flat[i].size for i in chosen))

    @staticmethod
    def of_all(tree: PyTree) -> "Selection":
        flat = jax.tree.leaves(tree)
        is_real = lambda x: eqx.is_inexact_array(x) and not jnp.iscomplexobj(x)
        return Selection.of(tree, (i for i, x in enumerate(flat) if is_real(x)))

    @staticmethod
    def of_keys(args: dict[str, Any], keys: Iterable[str]) -> "Selection":
        owners = [path[0].key for path, _ in jax.tree.leaves_with_path(args)]  # pyright: ignore[reportAttributeAccessIssue]
        return Selection.of(args, map(owners.index, keys))

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def places_of(self, part: "Selection") -> np.ndarray:
        """Where the entries of a part of this selection lie in its vector."""
        starts = dict(zip(self.leaves, itertools.accumulate(self.sizes, initial=0)))
        spans = (range(starts[i], starts[i] + size) for i, size in zip(part.leaves, part.sizes))
        return np.array([place for span in spans for place in span], int)

    def take(self, tree: PyTree) -> Array:
        flat = jax.tree.leaves(tree)
        return xp.concatenate(
            [xp.zeros(0), *(xp.ravel(flat[i]).astype(float) for i in self.leaves)]
        )

    def put(self, tree: PyTree, vector: Array) -> PyTree:
        flat, structure = jax.tree.flatten(tree)
        starts = itertools.accumulate(self.sizes, initial=0)
        for i, start, size in zip(self.leaves, starts, self.sizes):
            flat[i] = vector[start : start + size].reshape(flat[i].shape).astype(flat[i].dtype)
        return jax.tree.unflatten(structure, flat)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def frozen(tree: PyTree) -> PyTree:
    """`stop_gradient` over a tree that may hold more than arrays."""
    if not transforming():
        return tree
    stop = lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf
    return jax.tree.map(stop, tree)


def moved(tangents: Sequence[Any]) -> list[int]:
    """The places of the tangents that are not known to be zero."""
    real = lambda t: not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    return [i for i, tangent in enumerate(tangents) if real(tangent)]


def replace(values: Sequence[Any], where: Sequence[int], new: Sequence[Array]) -> tuple:
    changes = dict(zip(where, new))
    return tuple(changes.get(i, value) for i, value in enumerate(values))


@jax.custom_jvp
def with_derivative_of(source: PyTree, value: PyTree) -> PyTree:
    """`value`, with the derivatives of `source`."""
    return value


with_derivative_of.defjvp(lambda primals, tangents: (with_derivative_of(*primals), tangents[0]))
