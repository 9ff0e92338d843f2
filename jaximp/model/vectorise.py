"""Many formulas at once, with one array operation for all the parts that are alike.

A model of 200 patches is 200 formulas of one shape. Written out one by one they would take minutes
to compile.
"""

import collections
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .expressions import CONSTANTS, evaluate, whole_number
from .parser import Node, canonical

# A function from names to the vector of their values.
Lookup = Callable[[Sequence[str]], Array]

# A sum of more terms than this is computed as one reduction over an array.
_LONG_SUM = 8


def evaluate_all(
    trees: Sequence[Node], sources: Mapping[str, Hashable], lookup: Mapping[Hashable, Lookup]
) -> Array:
    """The value of each tree. `sources` says which of the `lookup` functions knows each name."""
    groups = collections.defaultdict(list)
    for place, tree in enumerate(trees):
        groups[_form(tree, sources)].append(place)
    recurse = functools.partial(evaluate_all, sources=sources, lookup=lookup)
    parts = []
    for (kind, detail), places in groups.items():
        alike = [trees[place] for place in places]
        if kind == "name":
            parts.append(lookup[detail]([canonical(tree.text) for tree in alike]))
        elif kind == "constant":
            parts.append(jnp.asarray(np.array([evaluate(tree, {}, np) for tree in alike]), float))
        elif kind == "sum":
            parts.append(_sums(alike, recurse))
        else:
            parts.append(_operation(alike, recurse))
    return take(jnp.concatenate(parts), np.argsort(np.concatenate(list(groups.values()))))


def take(vector: Array, places: Sequence[int] | np.ndarray) -> Array:
    """`vector[places]`, as a slice or a broadcast where that will do."""
    places = np.asarray(places)
    first = int(places[0])
    if np.all(places == first):
        return jnp.broadcast_to(vector[first], places.shape)
    return vector[first : first + len(places)] if np.all(np.diff(places) == 1) else vector[places]


def _form(tree: Node, sources: Mapping[str, Hashable]) -> tuple[str, Hashable]:
    """What must be the same for two trees to share their outermost operation."""
    name = canonical(tree.text)
    if tree.kind == "name" and name in sources:
        return "name", sources[name]
    if tree.kind == "number" or (tree.kind == "name" and name in CONSTANTS):
        return "constant", None
    if len(tree.operands) > _LONG_SUM and set(tree.symbols) <= {"+", "-"}:
        return "sum", len(tree.operands)
    exponent = whole_number(tree.operands[1]) if tree.kind == "power" else None
    return tree.kind, (tree.text, tree.symbols, exponent)


def _sums(trees: list[Node], recurse: Callable[[list[Node]], Array]) -> Array:
    terms = recurse([term for tree in trees for term in tree.operands]).reshape(len(trees), -1)
    added = np.array([("+", *tree.symbols) for tree in trees]) == "+"
    return jnp.sum(terms if added.all() else jnp.where(added, terms, -terms), axis=1)


def _operation(trees: list[Node], recurse: Callable[[list[Node]], Array]) -> Array:
    """Apply the trees' common outermost operation once, to vectors of their operands."""
    pattern = trees[0]
    operands = list(pattern.operands)
    scope = {}
    has_whole_exponent = pattern.kind == "power" and whole_number(operands[1]) is not None
    for i in range(1 if has_whole_exponent else len(operands)):
        operands[i] = Node("name", f"operand{i}")
        scope[f"operand{i}"] = recurse([tree.operands[i] for tree in trees])
    return evaluate(pattern._replace(operands=tuple(operands)), scope, jnp)
