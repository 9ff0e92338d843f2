"""Tolerances and solver.

Diffrax is imported only where a flight is traced, or a solver is chosen. That takes a fifth of the
time of a command whose programs are on disk.
"""

import sys
from typing import TYPE_CHECKING, Any, TypedDict, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .. import defaults
from ..errors import BadInput

if TYPE_CHECKING:
    import diffrax

# Flights traced under `with in_blocks(True)` unroll their stages: slower to compile, faster over
# many rows. The value is part of every `jit` key.
in_blocks = jax.make_user_context(False)

# The solvers that the command line offers by name.
SOLVERS = (
    *("Dopri8", "Dopri5", "Tsit5", "Bosh3", "Heun"),
    *("Kvaerno3", "Kvaerno4", "Kvaerno5", "KenCarp3", "KenCarp4", "KenCarp5", "ImplicitEuler"),
)


def solver_named(name: str) -> "diffrax.AbstractSolver":
    import diffrax

    return getattr(diffrax, name)()


def is_diffrax(value: object, kind: str) -> bool:
    """Whether the value is of that class of Diffrax, which it cannot be if nobody imported it."""
    return isinstance(value, getattr(sys.modules.get("diffrax"), kind, ()))


def is_explicit(solver: Any) -> bool:
    """Whether one explicit tableau fully describes the solver. It does the default, None."""
    # A wrapper passes `isinstance` for the solver that it wraps, but may have no tableau.
    tableau = getattr(solver, "tableau", None)
    return solver is None or (
        is_diffrax(solver, "AbstractERK") and is_diffrax(tableau, "ButcherTableau")
    )


class Options(TypedDict, total=False):
    """The keywords that every function which integrates accepts.

    Attributes:
        rtol, atol: each step keeps its error below `rtol * abs(y) + atol`.
        solver: a Diffrax solver; `diffrax.Kvaerno5()` suits a stiff model.
        max_steps: the most steps in one flight; with switches, in each smooth part of it.
        max_step_size: the longest step, for a field or guard with narrow features.
        adjoint: a Diffrax adjoint, for reverse-mode derivatives in very many parameters.
    """

    rtol: float
    atol: float
    solver: "diffrax.AbstractSolver | None"
    max_steps: int
    max_step_size: float | None
    adjoint: "diffrax.AbstractAdjoint | None"


class Settings(eqx.Module):
    """`Options`, checked and with the defaults filled in. A new `atol` needs no compilation."""

    # None stands for the default.
    solver: "diffrax.AbstractSolver | None"
    atol: PyTree
    rtol: float = eqx.field(static=True, default=defaults.RTOL)
    max_steps: int = eqx.field(static=True, default=defaults.MAX_STEPS)
    max_step_size: float | None = eqx.field(static=True, default=None)
    adjoint: "diffrax.AbstractAdjoint | None" = None
    in_blocks: bool = eqx.field(static=True, default=False)


def make_settings(options: Options) -> Settings:
    if unknown := set(options) - set(Options.__annotations__):
        known = ", ".join(Options.__annotations__)
        raise TypeError(f"Unknown keyword {min(unknown)!r}. The solver keywords are {known}.")
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() & {"rtol", "max_step_size"}:
        given[name] = float(given[name])
    given["atol"] = np.asarray(
        given.get("atol", defaults.ATOL), jax.dtypes.canonicalize_dtype(float)
    )
    settings = Settings(**{"solver": None, **given}, in_blocks=in_blocks.value)
    if not (settings.solver is None or is_diffrax(settings.solver, "AbstractSolver")):
        raise TypeError("solver must be a Diffrax solver, such as diffrax.Kvaerno5().")
    if settings.max_steps < 1 or not given.get("max_step_size", 1.0) > 0:
        raise BadInput("max_steps and max_step_size must be positive.")
    _check_tolerances(settings.rtol, float(settings.atol))
    return settings


def _check_tolerances(rtol: float, atol: float) -> None:
    if not (0 < rtol < 1 and 0 <= atol < np.inf):
        raise BadInput(f"Need 0 < rtol < 1 and atol >= 0; got rtol={rtol:g} and atol={atol:g}.")
    if rtol >= 4 * epsilon():
        return
    if jnp.result_type(float) == jnp.float32:
        raise BadInput(
            f"rtol={rtol:g} is beyond float32. Add this line after importing JAX:\n"
            '    jax.config.update("jax_enable_x64", True)\n'
            "or pass looser tolerances, such as rtol=1e-5, atol=1e-7."
        )
    raise BadInput(f"rtol={rtol:g} is beyond float64. Use rtol=1e-15 or more.")


def epsilon() -> float:
    """The rounding unit of the working precision."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def time_rounding(time: Any) -> Any:
    """A time that is this close to `time` is the same."""
    return 32 * epsilon() * abs(time)


def next_to_nothing() -> float:
    """The smallest normal float divided by `epsilon`: about 1e-292 in float64.

    A number of this size can be multiplied by the rounding unit without underflow.
    """
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).tiny) / epsilon()


def least_population() -> float:
    """The smallest that a flight follows to its full relative accuracy: about 5e-277 in float64."""
    return next_to_nothing() / epsilon()


def underflows(states: Any) -> Any:
    """Whether some state is so close to zero, though not zero, that it may soon underflow.

    A population that should recover would then be lost, and the run would stay on a set that repels
    it.
    """
    return ((states != 0) & (abs(states) < next_to_nothing() ** 0.75)).any()


def options_of(settings: Settings) -> Options:
    return cast(Options, {name: getattr(settings, name) for name in Options.__annotations__})


def take_options(keywords: dict[str, Any]) -> Options:
    """Remove the solver's keywords from a dict that also holds others."""
    return cast(Options, {k: keywords.pop(k) for k in Options.__annotations__ if k in keywords})
