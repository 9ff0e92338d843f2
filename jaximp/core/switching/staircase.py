"""The one primitive through which a function jumps: the unit step or the floor of a level."""

import jax.extend.core as jex
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike

# It is a primitive so that it can still be found in a traced function after any transformation.
STAIRCASE = jex.Primitive("staircase")


def side_of(level: Array, single: bool) -> Array:
    """With a `single` step, 1 above zero and otherwise 0. Else the level's floor."""
    return (level > 0).astype(level.dtype) if single else jnp.floor(level)


STAIRCASE.def_impl(lambda level, single: side_of(jnp.asarray(level), single))
STAIRCASE.def_abstract_eval(lambda level, single: level)
mlir.register_lowering(STAIRCASE, mlir.lower_fun(side_of, multiple_results=False))
batching.defvectorized(STAIRCASE)
ad.defjvp(STAIRCASE, lambda tangent, level, single: jnp.zeros_like(level))


def is_above(level: ArrayLike) -> Array:
    """`level > 0`, with the change located."""
    return STAIRCASE.bind(jnp.asarray(level, float), single=True) > 0.5


def floor(level: ArrayLike) -> Array:
    """`jnp.floor`, with each change located."""
    return STAIRCASE.bind(jnp.asarray(level, float), single=False)


def switch(level: ArrayLike, above: ArrayLike, below: ArrayLike) -> Array:
    """Inside a field: `above` where `level > 0`, and otherwise `below`.

    Unlike with `jnp.where`, each change is located, and enters every derivative. Where both sides
    push towards `level = 0`, the state slides along it by Filippov's rule.

    Args:
        level: a number that changes sign at the switch, such as `y[0] - h`; or an array of them.
            It may hold `jnp.mod` or `jnp.floor` of the time.
        above, below: the values on either side. Both should extend a little beyond it.

    Returns:
        The value on the present side, broadcast as by `jnp.where`.

    Raises:
        TypeError: if `level` is a truth value.

    >>> fishery = ji.System(lambda t, y, h: y * (1 - y) - ji.switch(y[0] - h, 0.8 * y, 0.0))
    >>> round(float(ji.simulate(fishery, jnp.array([0.1]), 0.5, 10.0).final[0]), 9)
    0.5
    """
    if jnp.result_type(level).kind == "b":
        raise TypeError("level must be a number that changes sign, such as y[0] - h for y[0] > h.")
    return jnp.where(is_above(level), above, below)
