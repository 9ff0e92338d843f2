"""Equilibria of the flow: all of them in a box, with their eigenvalues and kind."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from ...core.compile.closures import frozen
from ...core.compile.jit import compiled
from ...core.compile.pure import purify, uses_time
from ...core.linalg import eigenvalues, norm, product, solve
from ...core.options import epsilon, prepare
from ...core.system import System
from ..phase_space import make_box, scattered, typical_size

Field = Callable[[Array], Array]

# Of a continuum of equilibria, this many are listed.
_MOST_DEGENERATE = 8


class Equilibrium(eqx.Module):
    """A zero of the field.

    Attributes:
        y: the state.
        eigenvalues: those of the Jacobian, by rising real part.
        kind: `"stable node"`, `"stable focus"`, `"unstable node"`, `"unstable focus"`,
            `"saddle"`, `"saddle focus"`, `"center"` (of the linearisation) or `"degenerate"`.
    """

    y: Float[Array, " n"]
    eigenvalues: Complex[Array, " n"]
    kind: str = eqx.field(static=True)


def field_of(system: System, args: PyTree) -> Field:
    return lambda y: system.velocity(jnp.zeros((), y.dtype), y, args)


def require_steady_field(system: System, y: Array, args: PyTree) -> None:
    if uses_time(System(system.field), y, args):
        raise ValueError("This needs an autonomous field, but the field uses t.")


def snapped(y: Array, size: Any) -> Array:
    """Entries in the rounding noise made exactly zero, so that invariant axes stay invariant."""
    return y - jnp.where(jnp.abs(y) < 1e3 * epsilon() * size, jax.lax.stop_gradient(y), 0)


def _step(field: Field, y: Array, scale: Array) -> Array:
    """Newton's step, or where the Jacobian is singular the shortest that does best."""
    jacobian, value = jax.jacfwd(field)(y) * scale, field(y)
    rows = jnp.max(jnp.abs(jacobian), axis=1)
    jacobian, value = (x / jnp.where(rows > 0, rows, 1) for x in (jacobian.T, value))
    ridge = product(jacobian, jacobian.T) + epsilon() ** 0.75 * jnp.eye(y.size, dtype=y.dtype)
    plain, damped = solve(jacobian.T, -value), solve(ridge, -product(jacobian, value))
    step = jnp.where(norm(plain) < epsilon() ** -0.5, plain, damped)
    return scale * step / jnp.maximum(1, norm(step))


def nearest_root(field: Field, y: Array, size: Array, box: Any = None) -> tuple[Array, Array]:
    """Newton's method from `y`, and whether it ended on an equilibrium."""

    def advance(carry: Any) -> Any:
        y, _, count = carry
        scale = jnp.maximum(size, jnp.abs(y))
        new = y + _step(field, y, scale)
        new = new if box is None else jnp.clip(new, box[:, 0], box[:, 1])
        return new, norm((new - y) / scale), count + 1

    unfinished = lambda carry: (carry[1] > 4 * epsilon()) & (carry[2] < 100)
    y = snapped(jax.lax.while_loop(unfinished, advance, (y, jnp.ones((), y.dtype), 0))[0], size)
    # The Jacobian cannot set the scale of the residual, since at a double root it vanishes.
    nearby = jax.vmap(field)(y + jnp.diag(0.05 * jnp.maximum(size, jnp.abs(y))))
    spread = jnp.nanmax(jnp.abs(nearby), axis=0)
    return y, jnp.all(jnp.abs(field(y)) <= min(1e5 * epsilon(), 1e-3) * spread)


def as_root(field: Field, y: Array) -> Array:
    """An equilibrium already found, with its derivatives by the implicit function theorem."""
    tangent = lambda linear, b: solve(jax.jacfwd(linear)(b), b)
    return jax.lax.custom_root(field, jax.lax.stop_gradient(y), lambda _, y: y, tangent)


def roots_in(field: Field, box: Array, size: Array, seeds: int) -> tuple[Array, Array]:
    """Where Newton's method leads from each seed, and which of those are new equilibria."""
    points, found = jax.vmap(lambda y: nearest_root(field, y, size, box))(
        scattered(seeds, box, size)
    )
    scale = max(1e-7, 100 * epsilon()) * jnp.maximum(size, jnp.abs(points))
    same = jnp.all(jnp.abs(points[:, None] - points[None]) <= scale, axis=2) & found
    return points, found & ~jnp.any(jnp.tril(same, -1), axis=1)


def spectrum(field: Field, y: Array) -> Array:
    values = eigenvalues(jax.jacfwd(field)(y))
    fixed = jax.lax.stop_gradient(values)
    return values[jnp.lexsort((fixed.imag, fixed.real))]


def _kind(values: Any, pace: float) -> str:
    """`pace` is a typical rate of the flow nearby, against which an eigenvalue counts as zero."""
    zero = 3 * epsilon() ** 0.5 * min(pace, max(np.max(np.abs(values)), 1e-1 * pace))
    if not np.all(np.abs(values) > zero):
        return "degenerate"
    if np.any(np.abs(values.real) <= 1e3 * epsilon() * np.abs(values)):
        return "center" if len(values) == 2 else "degenerate"
    turns = np.any(np.abs(values.imag) > zero)
    if values.real.min() < 0 < values.real.max():
        return "saddle focus" if turns else "saddle"
    return f"{'stable' if values[0].real < 0 else 'unstable'} {'focus' if turns else 'node'}"


def find_equilibria(
    system: System, y: Float[ArrayLike, " n"], args: PyTree = None, *, box: Any = None
) -> list[Equilibrium]:
    """The equilibria of the flow in a box, boundary ones included, sorted by position.

    `box` has a `(low, high)` for each state. By default it reaches 100 times the size of `y`, the
    thresholds and the jumps, and a population keeps its sign. The search is Newton's method from
    many seeds. The list has no fixed length, so this works under `grad` but not under `jit`.

    >>> model = ji.load("pei-wang")
    >>> [e.kind for e in ji.find_equilibria(model.system, model.start, model.parameters)]
    ['saddle', 'stable focus', 'saddle']
    """
    system, y, args, _ = prepare(system, y, args, {"rtol": 1e-3})
    require_steady_field(system, y, args)
    box = None if box is None else np.asarray(box, y.dtype)
    points, new, size = map(np.asarray, frozen(_search(system, y, args, box)))
    found = []
    for point in sorted(points[new], key=lambda point: tuple(np.round(point / size, 6))):
        point, values, pace = _describe(system, point, args, size)
        kind = _kind(np.asarray(frozen(values)), float(frozen(pace)))
        if kind != "degenerate" or sum(e.kind == kind for e in found) < _MOST_DEGENERATE:
            found.append(Equilibrium(point, values, kind))
    return found


@compiled
def _search(system: System, y: Array, args: PyTree, box: Any) -> tuple[Array, Array, Array]:
    pure = purify(system, y, args)
    system, y, args = pure.system, frozen(y), frozen(pure.values)
    size, seeds = typical_size(system, y, args), 512 * min(4, max(1, y.size - 1))
    return *roots_in(field_of(system, args), make_box(system, y, args, box), size, seeds), size


@compiled
def _describe(system: System, y: Array, args: PyTree, size: Any) -> tuple[Array, Array, Array]:
    field = field_of(system, args)
    nearby = jax.jacfwd(field)(y + 0.05 * jnp.maximum(size, jnp.abs(y)))
    y = as_root(field, y)
    return y, spectrum(field, y), norm(eigenvalues(nearby))
