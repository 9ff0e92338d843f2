"""The growth of rare populations over one turn of a resident regime, and their reproduction number.

The multiplier is the spectral radius of their block of the monodromy matrix. The reproduction
number is that of Bacaër and Guernaoui (2006) and of Wang and Zhao (2008): the divisor of the birth
terms at which the multiplier is 1. At an equilibrium it is that of the next-generation matrix.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from ...core import status
from ...core.arguments import as_real
from ...core.compile.closures import Selection
from ...core.jacobian import follow_with_sensitivities
from ...core.status import SolveError
from ...errors import BadInput
from ..cycles.cycle import Cycle, is_equilibrium, posed_for
from ..cycles.derivatives import solve_refined
from ..problem import Problem
from ..sections.section import on_section
from .faces import linearised
from .structure import section_states

# The search for a reproduction number steps by this factor, at most this many times either way.
_FACTOR = 4.0
_MOST_STEPS = 20
# A change that is below this many tolerances is none.
_TOLERANCES = 1e3


class Growth(NamedTuple):
    """Over one turn: the logarithm of the multiplier and the `duration`, each with its gradient in
    all real parameters. `direction` is the mix of states that grows at that rate, and `end` is the
    residents' last state."""

    log_multiplier: float
    duration: float
    slopes: np.ndarray
    duration_slopes: np.ndarray
    direction: np.ndarray
    end: np.ndarray

    @property
    def rate(self) -> float:
        return self.log_multiplier / self.duration

    @property
    def rate_slopes(self) -> np.ndarray:
        return (self.slopes - self.rate * self.duration_slopes) / self.duration


class Invader:
    """Some of the states that are absent from a resident regime."""

    def __init__(self, problem: Problem, resident: Cycle, absent: np.ndarray, invading: np.ndarray):
        self.size, self.invading = np.asarray(problem.size), np.flatnonzero(invading)
        self.n, self.legs = problem.y.size, len(resident.y)
        if free := resident._free:
            resident = dataclasses.replace(
                resident, _free=free._replace(weights=np.append(free.weights, 0))
            )
        posed = on_section(linearised(problem, absent, invading), True, resident.order)
        phase = [] if resident._phase is None else [resident._phase]
        seed = np.concatenate([np.where(absent, 0, resident.y[0]), [0], phase])
        self.posed = posed_for(posed, resident).starting_at(seed)
        counters, modes = section_states(problem)
        is_solved = ~absent & ~np.isin(np.arange(self.n), counters + modes)
        # The entries of the posed state that the residents' equations determine.
        self.residents = np.flatnonzero(np.concatenate([is_solved, [False], np.ones(len(phase))]))

    def _turn(self, direction: np.ndarray, args: PyTree) -> tuple[np.ndarray, float, np.ndarray]:
        system, y, _, settings = self.posed
        y = np.array(y)
        y[self.invading] = direction
        varied = Selection.of_all(args)
        orbit, jacobian = follow_with_sensitivities(
            system, as_real(y), args, self.legs, settings, varied
        )
        if orbit.code != status.OK:
            raise SolveError(
                "The equations could not be linearised where those states are absent. Their growth "
                "per head may have no limit at zero, as with a logarithm, a root or a ratio 0/0.",
                status.NAMES[orbit.code],
            )
        return np.asarray(orbit.y[-1]), float(orbit.times[-1]), np.asarray(jacobian)

    def growth(self, args: PyTree = None) -> Growth:
        args = self.posed.args if args is None else args
        own, log, size = self.invading, self.n, self.size[self.invading]
        end, duration, jacobian = self._turn(size, args)
        # The population is `exp(end[log]) * end[own]`, and is linear in the first direction.
        matrix = jacobian[np.ix_(own, own)] + np.outer(end[own], jacobian[log, own])
        radius, right, left = _perron(matrix * size / size[:, None])
        log_multiplier = end[log] + np.log(radius)
        if len(own) > 1:
            end, _, jacobian = self._turn(right * size, args)
        weights = left / size
        row = jacobian[log] + weights @ jacobian[own] / (weights @ end[own])
        slopes, duration_slopes = (self._total(each, jacobian) for each in (row, jacobian[-1]))
        return Growth(
            log_multiplier, duration, slopes, duration_slopes, right * size, end[self.residents]
        )

    def _total(self, row: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """The gradient in the parameters of a quantity with these partial derivatives, as the
        residents' regime moves too."""
        free, first = self.residents, self.posed.y.size
        if not len(free):
            return row[first:]
        block: Any = jacobian[np.ix_(free, free)]
        weights = solve_refined(block.T, np.linalg.eigvals(np.nan_to_num(block)), row[free])  # pyright: ignore[reportArgumentType]
        return row[first:] + weights @ jacobian[free, first:]


def _perron(matrix: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The spectral radius of a matrix with no negative entry, and its right and left
    eigenvectors."""
    if not np.isfinite(matrix).all():
        raise SolveError("The growth of those states has no derivative where they are absent.")
    values, vectors = np.linalg.eig(matrix)
    right = abs(vectors[:, np.argmax(np.real(values))])
    others, rows = np.linalg.eig(matrix.T)
    return float(abs(values).max()), right / right.sum(), abs(rows[:, np.argmax(np.real(others))])


def per_turn(growth: Growth, resident: Cycle) -> tuple[float, np.ndarray]:
    """The multiplier and its gradient: over the resident's period, or at rest over one unit of
    time."""
    if is_equilibrium(resident):
        return np.exp(growth.rate), np.exp(growth.rate) * growth.rate_slopes
    return np.exp(growth.log_multiplier), np.exp(growth.log_multiplier) * growth.slopes


def _times(args: PyTree, keys: Sequence[str], factor: float) -> PyTree:
    return args | {key: args[key] * factor for key in keys}


def _check_births(invader: Invader, keys: Sequence[str], plain: Growth, named: str) -> None:
    doubled = invader.growth(_times(invader.posed.args, keys, 2))
    noise = _TOLERANCES * invader.posed.settings.rtol
    sizes = np.append(invader.size, [1, 1])[invader.residents]
    moves = np.append((doubled.end - plain.end) / sizes, doubled.duration / plain.duration - 1)
    if abs(moves).max() > noise:
        raise BadInput(
            f"The births, {named}, act on the residents too. Name only the terms that make new "
            "individuals of the absent states: in a model file, give them a name in [define]."
        )
    if doubled.log_multiplier < plain.log_multiplier - noise:
        raise BadInput(
            f"More of {named} makes the absent states grow less, so those are no births."
        )


def reproduction_number(
    invader: Invader, keys: Sequence[str], plain: Growth, named: str
) -> tuple[float, np.ndarray]:
    """R0 and its gradient. The births are in proportion to the entries of `args` under `keys`."""
    from scipy.optimize import brentq  # Slow to import.

    args = invader.posed.args
    if plain.log_multiplier < 0 and not any(np.any(args[key]) for key in keys):
        return 0.0, np.nan * plain.slopes
    _check_births(invader, keys, plain, named)
    excess = lambda log_r: invader.growth(_times(args, keys, np.exp(-log_r))).log_multiplier
    step, near = np.log(_FACTOR) * (1 if plain.log_multiplier > 0 else -1), 0.0
    for _ in range(_MOST_STEPS):
        if excess(near + step) * step <= 0:
            break
        near += step
    else:
        raise BadInput(_no_root(named, step > 0))
    r0 = float(np.exp(brentq(excess, near, near + step, xtol=1e-13)))  # pyright: ignore
    varied, divided = Selection.of_all(args), _times(args, keys, 1 / r0)
    slopes = invader.growth(divided).slopes
    is_birth = np.isin(np.arange(varied.size), varied.places_of(Selection.of_keys(args, keys)))
    return r0, r0 * np.where(is_birth, slopes / r0, slopes) / (slopes * varied.take(divided))[
        is_birth
    ].sum()


def _no_root(named: str, grows: bool) -> str:
    if grows:
        return f"The absent states grow even without {named}. Name all the terms that are births."
    return (
        f"No multiple of {named} makes the absent states grow. Name a parameter, or a name in "
        "[define], that multiplies their births and is not zero when they are rare."
    )
