"""Digests of what a function computes, by which a store or a compiled program is recognised."""

import hashlib
import re
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from ..core.compile.cache import Identified
from ..core.compile.interpret import all_equations, jaxpr_of

# Stands for the digest of a function that calls back to Python, where no trace can follow it.
HIDDEN = "hidden in a callback"
_CALLBACKS = ("pure_callback", "io_callback")


def fingerprint(fn: Callable[[dict[str, Any]], Any], names: Iterable[str]) -> dict[str, Any]:
    """What `fn` computes from a row with these names: a digest of its traced program, tolerances
    and constants included, and the names of its results."""
    row = {name: jax.ShapeDtypeStruct((), jnp.result_type(float)) for name in names}
    closed, shape = jax.make_jaxpr(lambda row: fn(row), return_shape=True)(row)
    return {
        "function": digest(closed),
        "results": [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(shape)],
    }


def digest(closed: Any) -> str:
    """The SHA-256 of a jaxpr and its constants, or `HIDDEN`."""
    called = [_identity_of_callback(each) for each in all_equations(closed)]
    if HIDDEN in called:
        return HIDDEN
    text = re.sub(r" at 0x[0-9a-f]+", "", str(jaxpr_of(closed))) + "".join(called)
    found = hashlib.sha256(text.encode())
    for constant in _constants(closed):
        found.update(np.asarray(constant).tobytes())
    return found.hexdigest()


def _identity_of_callback(equation: Any) -> str:
    if equation.primitive.name not in _CALLBACKS:
        return ""
    function = getattr(equation.params["callback"], "callback_func", None)
    if isinstance(function, Identified):
        return function.identity if HIDDEN not in function.parts else HIDDEN
    # Equinox calls back only to raise an error.
    return "" if getattr(function, "__module__", "").startswith("equinox.") else HIDDEN


def _constants(closed: Any) -> list[Any]:
    """The arrays that a program holds, which its text shows in part or not at all."""
    found = list(getattr(closed, "consts", ()))
    for equation in jaxpr_of(closed).eqns:
        found += [var.val for var in equation.invars if isinstance(var, jex.Literal)]
        for inner in jax.tree.leaves(equation.params):
            found += _constants(inner) if hasattr(inner, "eqns") else []
    is_key = lambda x: jnp.issubdtype(jnp.result_type(x), jax.dtypes.prng_key)
    return [x for x in found if not is_key(x)] + [
        jax.random.key_data(x) for x in found if is_key(x)
    ]
