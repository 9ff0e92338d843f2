"""Equilibria of the flow: all of them in a box, with their eigenvalues and kind."""

from typing import Any, NamedTuple, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from ...core.arguments import prepare_model
from ...core.autonomy import require_autonomous
from ...core.compile.closures import frozen
from ...core.compile.host import on_host, to_jax, xp
from ...core.compile.pure import concretely, purify
from ...core.display import shown
from ...core.linalg import norm
from ...core.options import epsilon
from ...core.pointwise import linearised_field
from ...core.scales import typical_size
from ...core.system import System
from ...errors import collected_doubts, doubt
from ..phase_space import Box, make_box
from ..problem import Problem
from .degeneracy import ROOT_UNCERTAINTY, is_degenerate
from .roots import NEARBY, as_root, roots_in, spectrum
from .sliding import SlidingBalance, balances, sliding_spectrum, with_share

# The number of seeds for one or two states. Each further state adds as many, up to four times this.
_SEEDS = 512
# The most degenerate equilibria that are listed, and the most pseudo-equilibria for each switch.
_MOST_DEGENERATE = 8
# Two points within this many typical sizes are the same.
_SAME = 1e-7
# An eigenvalue below this part of the largest nearby may be zero.
_SMALL = 1e-3
# If this many equilibria are each reached from only one seed, the seeds are too few.
_SPARSE = 3


@shown("kind", "y", "eigenvalues")
class Equilibrium(eqx.Module):
    """A zero of the field.

    Attributes:
        y: the state.
        eigenvalues: those of the Jacobian, by rising real part.
        kind: `"stable node"`, `"stable focus"`, `"unstable node"`, `"unstable focus"`,
            `"saddle"`, `"saddle focus"`, `"center"` (of the linearisation) or `"degenerate"`.
            A degenerate one has a zero eigenvalue, and is then known to half the digits or fewer;
            or, with more than two states, a purely imaginary pair. Where sliding along a switch
            comes to rest, the kind is `"stable pseudo-equilibrium"` or
            `"unstable pseudo-equilibrium"`, and the eigenvalue across the switch is minus infinity.
    """

    y: Float[Array, " n"]
    eigenvalues: Complex[Array, " n"]
    kind: str = eqx.field(static=True)


class _Root(NamedTuple):
    """A concrete equilibrium, the size of its least eigenvalue, and its kind."""

    y: Any
    least: float
    kind: str


def _root(system: System, y: Any, args: PyTree, size: np.ndarray) -> _Root:
    nearby = y + NEARBY * np.maximum(size, abs(y))
    values, around = (
        np.asarray(spectrum(linearised_field(system, each, args)[1])) for each in (y, nearby)
    )
    least = np.abs(values).min()
    is_clear = least > _SMALL * np.abs(np.nan_to_num(around)).max()
    degenerate = not is_clear and is_degenerate(system, y, args, size)
    return _Root(y, least, "degenerate" if degenerate else _kind(values))


def _kind(values: np.ndarray) -> str:
    """The kind of an equilibrium with no eigenvalue at zero."""
    if np.any(np.abs(np.real(values)) <= 1e3 * epsilon() * np.abs(values)):
        return "center" if len(values) == 2 else "degenerate"
    turns = np.any(np.abs(np.imag(values)) > 10 * epsilon() ** 0.5 * np.abs(values))
    if np.real(values).min() < 0 < np.real(values).max():
        return "saddle focus" if turns else "saddle"
    return f"{'stable' if values[0].real < 0 else 'unstable'} {'focus' if turns else 'node'}"


def find_equilibria(
    system: System, y: Float[ArrayLike, " n"], args: PyTree = None, *, box: Box | None = None
) -> list[Equilibrium]:
    """The equilibria of the flow in a box, boundary ones included, sorted by position; then the
    pseudo-equilibria on the attracting parts of its switches, at most eight for each switch.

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
        with np.errstate(all="ignore"):
            roots = [_root(fixed, point, values, size) for point in points[new]]
        roots = _worth_listing(roots, np.asarray(start), size)
    _doubt_if_sparse(roots, points, size)
    found = []
    for root in sorted(roots, key=lambda root: tuple(np.round(root.y / size, 6))):
        found.append(Equilibrium(*to_jax(_describe(system, root.y, args)), kind=root.kind))
    for balance in balances(system, y, args, size):
        found += _pseudo_equilibria(balance, system, y, args, box, size, found)
    return found


def equilibria_in(problem: Problem, box: Box | None = None) -> list[np.ndarray]:
    """The places of the flow's equilibria, as seeds for another search."""
    with collected_doubts():
        return [np.asarray(each.y) for each in find_equilibria(*problem[:3], box=box)]


def _worth_listing(roots: list[_Root], start: np.ndarray, size: np.ndarray) -> list[_Root]:
    """Each multiple root once, and of a continuum the points nearest to the start."""
    degenerate: list[_Root] = []
    for root in sorted(roots, key=lambda root: root.least):
        uncertainty = ROOT_UNCERTAINTY * np.maximum(size, abs(root.y))
        is_new = lambda other, y=root.y, uncertainty=uncertainty: (
            abs(other.y - y) > uncertainty
        ).any()
        if root.kind == "degenerate" and all(map(is_new, degenerate)):
            degenerate.append(root)
    if (count := len(degenerate)) > _MOST_DEGENERATE:
        doubt(f"only {_MOST_DEGENERATE} of the {count} degenerate equilibria found are listed.")
    degenerate.sort(key=lambda root: np.linalg.norm((root.y - start) / size))
    return [root for root in roots if root.kind != "degenerate"] + degenerate[:_MOST_DEGENERATE]


def _doubt_if_sparse(roots: list[_Root], points: np.ndarray, size: np.ndarray) -> None:
    """Where many equilibria are each reached from one seed, others are reached from none."""
    seeds = lambda y: np.sum((abs(points - y) <= _SAME * np.maximum(size, abs(y))).all(axis=1))
    if (count := sum(seeds(x.y) == 1 for x in roots if x.kind != "degenerate")) >= _SPARSE:
        doubt(
            f"{count} equilibria were each found only once, so others were probably missed. "
            "Search smaller boxes."
        )


def _pseudo_equilibria(
    balance: System,
    system: System,
    y: Array,
    args: PyTree,
    box: Box | None,
    size: PyTree,
    known: list[Equilibrium],
) -> list[Equilibrium]:
    """The pseudo-equilibria on the attracting part of one switch that are not `known` already."""
    with concretely(system, y, args) as (fixed, start, values):
        limits, sizes = with_share(make_box(fixed, start, values, box, size), size)
        points, new = map(np.asarray, roots_in(frozen(balance), values, limits, sizes, _SEEDS))
    found = []
    for point in sorted(points[new], key=tuple):
        if any(norm((frozen(each.y) - point[:-1]) / size) < _SAME for each in known):
            continue
        rest = as_root(balance, point, args)[:-1]
        along, attracts = sliding_spectrum(cast(SlidingBalance, balance.field), rest, args)
        if attracts:
            stable = np.all(np.real(frozen(along)) < 0)
            values = xp.append(np.full(1, -np.inf, along.dtype), along[xp.argsort(along.real)])
            if len(found) == _MOST_DEGENERATE:
                doubt(f"only the first {len(found)} pseudo-equilibria on a switch are listed.")
                break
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
def _describe(system: System, y: Array, args: PyTree) -> tuple[Array, Array]:
    """The equilibrium and its eigenvalues, with their derivatives."""
    y = as_root(system, y, args)
    return y, spectrum(linearised_field(system, y, args)[1])
