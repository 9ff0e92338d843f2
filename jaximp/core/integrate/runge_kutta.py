"""One trial step of a Diffrax solver, with samples of the path inside it.

A state is a tuple of pieces: one vector, or for speed in blocks one scalar for each component.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array

from ..compile.scalarize import stored
from ..options import Settings

Pieces = tuple[Array, ...]
Field = Callable[[Array, Pieces], Pieces]
# The rate of change of each guard, from a time, a state and a velocity.
Rates = Callable[[Array, Pieces, Pieces], Pieces]


class Step(NamedTuple):
    z: Pieces
    velocity: Pieces
    error: Pieces
    lowest_rate: Pieces
    highest_rate: Pieces


Stepper = Callable[[Array, Pieces, Pieces, Array], Step]


def is_explicit(solver: Any) -> bool:
    """Whether the solver is fully described by one explicit tableau with an error estimate."""
    return isinstance(solver, diffrax.AbstractERK) and isinstance(
        solver.tableau, diffrax.ButcherTableau
    )


def join(pieces: Pieces) -> Array:
    return jnp.stack(pieces) if pieces[0].ndim == 0 else pieces[0]


def split(z: Array, unrolled: bool) -> Pieces:
    return tuple(z[i] for i in range(z.size)) if unrolled else (z,)


def shifted(z: Pieces, h: Array, velocity: Pieces) -> Pieces:
    return tuple(a + h * b for a, b in zip(z, velocity))


def largest(pieces: Sequence[Array]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(p) if p.ndim else p for p in pieces))


def make_stepper(field: Field, rates: Rates, settings: Settings, unrolled: bool) -> Stepper:
    """`step(t, z, velocity, h)` for the solver in `settings`.

    Explicit methods are run from their Diffrax tableau, which exposes the stages to the guards
    and is several times faster than `solver.step` (see docs/performance.md).
    """
    if not is_explicit(settings.solver):
        return functools.partial(_solver_step, _adaptive(settings), field, rates)
    method = _unrolled_step if unrolled else _looped_step
    return functools.partial(method, settings.solver.tableau, field, rates)


def error_order(settings: Settings) -> float:
    solver = _adaptive(settings)
    return float(solver.error_order(_terms(solver, lambda t, z, args: z)))


def _combine(weights: Any, stages: list[Pieces]) -> Pieces:
    used = [(float(w), stage) for w, stage in zip(weights, stages) if w != 0]
    return tuple(
        functools.reduce(jax.lax.add, (w * stage[i] for w, stage in used))
        for i in range(len(stages[0]))
    )


def _unrolled_step(
    tableau: Any, field: Field, rates: Rates, t: Array, z: Pieces, velocity: Pieces, h: Array
) -> Step:
    stages, seen, point = [velocity], [rates(t, z, velocity)], z
    keep = lambda pieces, one=h / h: tuple(stored(piece, one) for piece in pieces)
    for c, row in zip(tableau.c, tableau.a_lower):
        point, time = shifted(z, h, _combine(row, stages)), t + float(c) * h
        # Every entry of a large field may read every entry of the point.
        point = keep(point) if len(z) > 4 else point
        stages.append(keep(field(time, point)))
        seen.append(rates(time, point, stages[-1]))
    end = stages[-1]
    if not tableau.fsal:
        point = shifted(z, h, _combine(tableau.b_sol, stages))
        end = field(t + h, point)
        seen.append(rates(t + h, point, end))
    error = tuple(h * e for e in _combine(tableau.b_error, stages))
    extreme = lambda pick: tuple(functools.reduce(pick, guard) for guard in zip(*seen))
    return Step(point, end, error, extreme(jnp.minimum), extreme(jnp.maximum))


def _square_tableau(tableau: Any, dtype: Any) -> tuple[Array, Array, Array]:
    """Rows, nodes and error weights, with a last stage at the end of the step."""
    rows, nodes = [[], *tableau.a_lower], [0.0, *tableau.c]
    if not tableau.fsal:
        rows, nodes = [*rows, tableau.b_sol], [*nodes, 1.0]
    pad = lambda row: np.pad(row, (0, len(rows) - len(row)))
    arrays = np.stack([pad(row) for row in rows]), np.array(nodes), pad(tableau.b_error)
    a, c, b = (jnp.asarray(array.astype(dtype)) for array in arrays)
    return a, c, b


def _row_sum(x: Array) -> Array:
    # Not `sum(axis=0)`, which in a wide block would keep the flight from being one kernel.
    return functools.reduce(jax.lax.add, jnp.unstack(x))


def _looped_step(
    tableau: Any, field: Field, rates: Rates, t: Array, z: Pieces, velocity: Pieces, h: Array
) -> Step:
    a, c, b_error = _square_tableau(tableau, h.dtype)
    weigh = lambda weights, stages: h * _row_sum(weights[:, None] * stages)

    def stage(i: Any, carry: Any) -> Any:
        stages, _, low, high = carry
        pick = lambda table: jax.lax.dynamic_index_in_dim(table, i, 0, False)
        point, time = (z[0] + weigh(pick(a), stages),), t + pick(c) * h
        slope = field(time, point)
        seen = rates(time, point, slope)
        stages = jax.lax.dynamic_update_index_in_dim(stages, slope[0], i, 0)
        return (
            stages,
            point,
            tuple(map(jnp.minimum, low, seen)),
            tuple(map(jnp.maximum, high, seen)),
        )

    first = rates(t, z, velocity)
    stages = jnp.pad(velocity[0][None], ((0, len(c) - 1), (0, 0)))
    stages, point, low, high = jax.lax.fori_loop(1, len(c), stage, (stages, z, first, first))
    return Step(point, (stages[-1],), (weigh(b_error, stages),), low, high)


class _Chord(diffrax.VeryChord):
    """Diffrax's root finder, which at tight tolerances mistakes rounding noise for divergence."""

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        stop, result = super().terminate(fn, y, args, options, state, tags)
        done = (state.step >= 1) & (state.diffsize < self.kappa)
        return stop | done, optimistix.RESULTS.where(done, optimistix.RESULTS.successful, result)


def _adaptive(settings: Settings) -> Any:
    """The solver, with tolerances for its implicit stages and with an error estimate."""
    solver = settings.solver
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        # `diffeqsolve` fills in the same placeholders from its step size controller.
        controller = diffrax.PIDController(rtol=settings.rtol, atol=settings.atol)
        for name in ("rtol", "atol", "norm"):
            given = getattr(solver.root_finder, name)
            if not (eqx.is_array_like(given) or callable(given)):
                where = lambda s, name=name: getattr(s.root_finder, name)
                solver = eqx.tree_at(where, solver, getattr(controller, name))
        if type(finder := solver.root_finder) is diffrax.VeryChord:
            patient = _Chord(
                finder.rtol, finder.atol, finder.norm, finder.kappa, finder.linear_solver
            )
            solver = eqx.tree_at(lambda s: s.root_finder, solver, patient)
    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        return solver
    return diffrax.HalfSolver(solver)


def _terms(solver: Any, field: Callable[..., Array]) -> Any:
    term = diffrax.ODETerm(field)
    if isinstance(solver.term_structure, tuple):
        raise TypeError(f"{type(solver).__name__} needs a pair of states. Choose another solver.")
    if isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau) or isinstance(
        solver, diffrax.Sil3
    ):
        # An IMEX method is given the whole field as its implicit part.
        return diffrax.MultiTerm(diffrax.ODETerm(lambda t, z, args: jnp.zeros_like(z)), term)
    return term


def _solver_step(
    solver: Any, field: Field, rates: Rates, t: Array, z: Pieces, velocity: Pieces, h: Array
) -> Step:
    # Time counts from the start of the step, so that a short step late in a flight stays exact.
    terms, zero = _terms(solver, lambda s, y, args: field(t + s, (y,))[0]), jnp.zeros_like(h)
    state = solver.init(terms, zero, h, z[0], None)
    end, error, dense, _, result = solver.step(terms, zero, h, z[0], None, state, False)
    error = jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
    path = solver.interpolation_cls(t0=zero, t1=h, **dense)

    def rates_at(s: Array) -> Pieces:
        point, slope = jax.jvp(path.evaluate, (s,), (jnp.ones_like(s),))
        return rates(t + s, (point,), (slope,))

    slope = field(t + h, (end,))
    inside = jax.vmap(rates_at)(h * jnp.asarray([0.07, 0.21, 0.38, 0.53, 0.71, 0.9], h.dtype))
    seen = list(map(jnp.hstack, zip(rates(t, z, velocity), inside, rates(t + h, (end,), slope))))
    return Step((end,), slope, (error,), tuple(map(jnp.min, seen)), tuple(map(jnp.max, seen)))
