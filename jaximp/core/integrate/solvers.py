"""A Diffrax solver for y' = f(t, y), as a function that makes one trial step."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array

from ... import defaults
from ..compile.host import xp
from ..options import Settings, is_explicit, solver_named
from .components import Components
from .runge_kutta import Field, Rates, StepEstimate, looped_step, unrolled_step

Stepper = Callable[[Array, Components, Components, Array], StepEstimate]

# The fractions of a step at which the guards' rates are sampled on its interpolant. They are
# uneven, to avoid aliasing with a periodic guard.
_SAMPLES = (0.07, 0.21, 0.38, 0.53, 0.71, 0.9)


def chosen_solver(settings: Settings) -> Any:
    return solver_named(defaults.SOLVER) if settings.solver is None else settings.solver


def make_stepper(field: Field, rates: Rates, settings: Settings, unrolled: bool) -> Stepper:
    """`step(t, z, velocity, h)` for the solver in `settings`.

    Explicit methods are run from their Diffrax tableau, which exposes the stages to the guards
    and is several times faster than `solver.step` (see docs/performance.md).
    """
    if not is_explicit(settings.solver):
        return functools.partial(_solver_step, adaptive(settings), field, rates)
    tableau = chosen_solver(settings).tableau
    return functools.partial(unrolled_step if unrolled else looped_step, tableau, field, rates)


def error_order(settings: Settings) -> float:
    solver = adaptive(settings)
    order: Any = solver.error_order(terms_for(solver, lambda t, z, args: z))
    return float(order)


class _Chord(diffrax.VeryChord):
    """Diffrax's chord method, made to accept any iterate whose update is small enough. At tight
    tolerances the original mistakes rounding noise for divergence."""

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        stop, result = super().terminate(fn, y, args, options, state, tags)
        # Diffrax does not publish this state. Without it, its own verdict stands.
        if not (hasattr(state, "step") and hasattr(state, "diffsize")):
            return stop, result
        done = (state.step >= 1) & (state.diffsize < self.kappa)
        return stop | done, optimistix.RESULTS.where(done, optimistix.RESULTS.successful, result)


def _with_tolerances(
    solver: diffrax.AbstractImplicitSolver, settings: Settings
) -> diffrax.AbstractImplicitSolver:
    """The solver, with any unset tolerances of its root finder taken from `settings`. `diffeqsolve`
    fills in the same placeholders from its step size controller."""
    controller = diffrax.PIDController(rtol=settings.rtol, atol=settings.atol)
    for name in ("rtol", "atol", "norm"):
        given = getattr(solver.root_finder, name)
        if not (eqx.is_array_like(given) or callable(given)):
            where = lambda s, name=name: getattr(s.root_finder, name)
            solver = eqx.tree_at(where, solver, getattr(controller, name))
    finder = solver.root_finder
    if type(finder) is not diffrax.VeryChord:
        return solver
    chord = _Chord(finder.rtol, finder.atol, finder.norm, finder.kappa, finder.linear_solver)
    return eqx.tree_at(lambda s: s.root_finder, solver, chord)


def _filled(solver: diffrax.AbstractSolver, settings: Settings) -> diffrax.AbstractSolver:
    """The solver, with tolerances for its implicit stages, or those of one that it wraps."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, _filled(solver.solver, settings))
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        return _with_tolerances(solver, settings)
    return solver


def adaptive(settings: Settings) -> diffrax.AbstractSolver:
    """The solver, ready to run. If it has no error estimate, it gets one by step doubling."""
    solver = _filled(chosen_solver(settings), settings)
    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        return solver
    return diffrax.HalfSolver(solver)


def _is_imex(solver: diffrax.AbstractSolver) -> bool:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return _is_imex(solver.solver)
    tableau = getattr(solver, "tableau", None)
    return isinstance(tableau, diffrax.MultiButcherTableau) or isinstance(solver, diffrax.Sil3)


def terms_for(solver: diffrax.AbstractSolver, field: Callable[..., Any]) -> diffrax.AbstractTerm:
    term = diffrax.ODETerm(field)
    if isinstance(solver.term_structure, tuple):
        raise TypeError(f"{type(solver).__name__} needs a pair of states. Choose another solver.")
    if _is_imex(solver):
        # The whole field is its implicit part.
        return diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, z, args: jax.tree.map(jnp.zeros_like, z)), term
        )
    return term


def _solver_step(
    solver: diffrax.AbstractSolver,
    field: Field,
    rates: Rates,
    t: Array,
    z: Components,
    velocity: Components,
    h: Array,
) -> StepEstimate:
    # Time counts from the start of the step, so that a short step late in a flight stays exact.
    terms = terms_for(solver, lambda s, y, args: field(t + s, (y,))[0])
    zero = jnp.zeros_like(h)
    state = solver.init(terms, zero, h, z[0], None)
    end, error, dense, _, result = solver.step(terms, zero, h, z[0], None, state, False)
    assert error is not None
    error = jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
    path = solver.interpolation_cls(t0=zero, t1=h, **dense)

    def rates_at(s: Array) -> Components:
        point, slope = jax.jvp(path.evaluate, (s,), (jnp.ones_like(s),))
        return rates(t + s, (point,), (slope,))

    slope = field(t + h, (end,))
    inside = jax.vmap(rates_at)(h * jnp.asarray(_SAMPLES, h.dtype))
    seen = list(map(jnp.hstack, zip(rates(t, z, velocity), inside, rates(t + h, (end,), slope))))
    return StepEstimate((end,), slope, (error,), tuple(map(xp.min, seen)), tuple(map(xp.max, seen)))
