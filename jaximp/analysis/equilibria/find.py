"""Equilibria of the flow: all of them in a box, with their eigenvalues and kind."""

from typing import cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from ...core.arguments import prepare_model
from ...core.autonomy import require_autonomous
from ...core.compile.closures import frozen
from ...core.compile.host import on_host, to_jax, xp
from ...core.compile.pure import concretely, purify
from ...core.display import shown
from ...core.linalg import eigenvalues, norm
from ...core.options import epsilon
from ...core.pointwise import linearised_field
from ...core.scales import typical_size
from ...core.system import System
from ...errors import doubt
from ..phase_space import Box, make_box
from .roots import NEARBY, as_root, roots_in, spectrum
from .sliding import Balance, balances, sliding_spectrum, with_share

# In the plane. Each further state adds as many, up to four times this.
_SEEDS = 512
# Of a continuum of equilibria, this many are listed.
_MOST_DEGENERATE = 8
# Two points within this many typical sizes are the same.
_SAME = 1e-7


@shown("kind", "y", "eigenvalues")
class Equilibrium(eqx.Module):
    """A zero of the field.

    Attributes:
        y: the state.
        eigenvalues: those of the Jacobian, by rising real part.
        kind: `"stable node"`, `"stable focus"`, `"unstable node"`, `"unstable focus"`,
            `"saddle"`, `"saddle focus"`, `"center"` (of the linearisation) or `"degenerate"`.
            Where sliding along a switch comes to rest, a `"stable pseudo-equilibrium"` or an
            `"unstable pseudo-equilibrium"`, whose eigenvalue across the switch is minus infinity.
    """

    y: Float[Array, " n"]
    eigenvalues: Complex[Array, " n"]
    kind: str = eqx.field(static=True)


def _kind(values: np.ndarray, pace: float) -> str:
    """`pace` is a typical rate of the flow nearby, against which an eigenvalue counts as zero."""
    zero = 3 * epsilon() ** 0.5 * min(pace, max(np.max(np.abs(values)), 1e-1 * pace))
    if not np.all(np.abs(values) > zero):
        return "degenerate"
    if np.any(np.abs(np.real(values)) <= 1e3 * epsilon() * np.abs(values)):
        return "center" if len(values) == 2 else "degenerate"
    turns = np.any(np.abs(np.imag(values)) > zero)
    if np.real(values).min() < 0 < np.real(values).max():
        return "saddle focus" if turns else "saddle"
    return f"{'stable' if values[0].real < 0 else 'unstable'} {'focus' if turns else 'node'}"


def find_equilibria(
    system: System, y: Float[ArrayLike, " n"], args: PyTree = None, *, box: Box | None = None
) -> list[Equilibrium]:
    """The equilibria of the flow in a box, boundary ones included, sorted by position; then any
    pseudo-equilibria on its switches.

    The search is Newton's method from many seeds. The list has no fixed length, so this works
    under `grad` but not under `jit`.

    Args:
        system: the flow. Its impulses only set the scale.
        y: a typical state.
        args: the parameters.
        box: a `(low, high)` for each state. By default, and for an end that is NaN, it reaches 100
            times each state's typical size, and a population keeps its sign.

    Returns:
        The equilibria found; of a continuum, a few, with a `Doubt`.

    Raises:
        TypeError, ValueError: if an argument is malformed, or the field reads the time.

    >>> model = ji.load("pei-wang")
    >>> [e.kind for e in ji.find_equilibria(model.system, model.start, model.parameters)]
    ['saddle', 'stable focus', 'saddle']
    """
    system, y, args = prepare_model(system, y, args)
    require_autonomous(System(system.field), y, args, "Finding equilibria")
    box = None if box is None else np.asarray(box, y.dtype)
    with concretely(system, y, args) as (fixed, start, values):
        points, new, size = map(np.asarray, frozen(_search(fixed, start, values, box)))
    found = []
    degenerate = 0
    for point in sorted(points[new], key=lambda point: tuple(np.round(point / size, 6))):
        point, values, pace = _describe(system, point, args, size)
        kind = _kind(np.asarray(frozen(values)), float(frozen(pace)))
        degenerate += kind == "degenerate"
        if kind != "degenerate" or degenerate <= _MOST_DEGENERATE:
            found.append(Equilibrium(*to_jax((point, values)), kind=kind))
    if degenerate > _MOST_DEGENERATE:
        doubt(
            f"only {_MOST_DEGENERATE} of the {degenerate} degenerate equilibria found are listed."
        )
    for balance in balances(system, y, args, size):
        found += _pseudo_equilibria(balance, system, y, args, box, size, found)
    return found


def _pseudo_equilibria(
    balance: System,
    system: System,
    y: Array,
    args: PyTree,
    box: Box | None,
    size: PyTree,
    known: list[Equilibrium],
) -> list[Equilibrium]:
    """Those on one switch that are not `known` already."""
    with concretely(system, y, args) as (fixed, start, values):
        limits, sizes = with_share(make_box(fixed, start, values, box, size), size)
        points, new = map(np.asarray, roots_in(frozen(balance), values, limits, sizes, _SEEDS))
    found = []
    for point in sorted(points[new], key=tuple)[:_MOST_DEGENERATE]:
        if any(norm((frozen(each.y) - point[:-1]) / size) < _SAME for each in known):
            continue
        rest = as_root(balance, point, args)[:-1]
        along, attracts = sliding_spectrum(cast(Balance, balance.field), rest, args)
        if attracts:
            stable = np.all(np.real(frozen(along)) < 0)
            values = xp.append(np.full(1, -np.inf, along.dtype), along[xp.argsort(along.real)])
            kind = f"{'stable' if stable else 'unstable'} pseudo-equilibrium"
            found.append(Equilibrium(*to_jax((rest, values)), kind=kind))
    return found


@on_host
def _search(system: System, y: Array, args: PyTree, box: Box | None) -> tuple[Array, Array, Array]:
    pure = purify(system, y, args)
    system, y, args = pure.system, frozen(y), frozen(pure.values)
    size = typical_size(system, y, args)
    seeds = _SEEDS * min(4, max(1, y.size - 1))
    return *roots_in(system, args, make_box(system, y, args, box, size), size, seeds), size


@on_host
def _describe(
    system: System, y: Array, args: PyTree, size: ArrayLike
) -> tuple[Array, Array, Array]:
    """The equilibrium, its eigenvalues, and a typical rate of the flow nearby."""
    nearby = linearised_field(system, y + NEARBY * xp.maximum(size, abs(y)), args)[1]
    y = as_root(system, y, args)
    return y, spectrum(linearised_field(system, y, args)[1]), norm(eigenvalues(nearby))
