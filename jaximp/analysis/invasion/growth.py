"""The growth of rare populations over one turn of a resident regime.

The multiplier is the spectral radius of their block of the monodromy matrix.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from ...core import status
from ...core.arguments import as_real
from ...core.compile.closures import Selection
from ...core.jacobian import follow_with_sensitivities
from ...core.status import SolveError, explain
from ..cycles.cycle import Cycle, is_equilibrium, posed_for
from ..families import may_move_total, solve_refined
from ..problem import Problem
from ..sections.section import on_section
from .faces import linearised
from .structure import section_states

# The invaders are at this fraction of their size. Their growth must be the same at the second.
_TRACES = 1e-20, 1e-14
# Two matrices, or two logarithms of a multiplier, are the same if they agree to this.
_SAME = 1e-5
# If the growth is not linear, the mix of states is followed for this many turns, and then refined
# at most this many times.
_TURNS = 200
_REFINEMENTS = 30


class Growth(NamedTuple):
    """Over one turn: the logarithm of the multiplier and the `duration`, each with its gradient in
    all real parameters. `direction` is the mix of states that grows at that rate, and `end` is the
    residents' last state, in units of their sizes."""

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


class _Turn(NamedTuple):
    """The last state, and its Jacobian in the first and the parameters, with a last row for the
    `duration`. The invaders have grown by `exp(log_gain)` times `matrix`."""

    end: np.ndarray
    duration: float
    jacobian: np.ndarray
    matrix: np.ndarray
    log_gain: float


class Invader:
    """Some of the states that are absent from a resident regime.

    Their growth `is_linear` unless it depends on their mix, as when births need two sexes. A
    `SolveError` says that it has no limit as they become rare.
    """

    def __init__(self, problem: Problem, resident: Cycle, absent: np.ndarray, invading: np.ndarray):
        self.size, self.invading = sizes_with(problem, resident), np.flatnonzero(invading)
        self.n, self.legs = problem.y.size, len(resident.y)
        phase = [] if resident._phase is None else [resident._phase]
        seed = np.concatenate([np.where(absent, 0, resident.y[0]) / self.size, [0], phase])
        if free := resident._free:
            free = free._replace(weights=np.append(free.weights, 0))
            resident = dataclasses.replace(resident, _free=free)

        def posed_at(trace: float) -> Problem:
            rare = linearised(problem, absent, invading, self.size, trace)
            return posed_for(on_section(rare, True, resident.order), resident).starting_at(seed)

        self.posed, less_rare = map(posed_at, _TRACES)
        counters, modes = section_states(problem)
        is_solved = ~absent & ~np.isin(np.arange(self.n), counters + modes)
        # The entries of the posed state that the residents' equations determine.
        self.residents = np.flatnonzero(np.concatenate([is_solved, [False], np.ones(len(phase))]))
        mix = 10 ** np.linspace(-1, 1, len(self.invading))
        one = self._turn(self.posed, mix)
        if not _is_alike(one, self._turn(less_rare, mix)):
            raise SolveError(
                "Their growth per head still changes as they become rarer, so it has no value at "
                "zero. Look for a logarithm, a root, or a tiny number added to a denominator."
            )
        self.is_linear = len(mix) == 1 or _is_alike(one, self._turn(self.posed, mix[::-1]))

    def _turn(self, posed: Problem, mix: np.ndarray) -> _Turn:
        system, y, args, settings = posed
        y, own, varied = np.array(y), self.invading, Selection.of_all(args)
        y[own] = mix / mix.sum()
        orbit, jacobian = follow_with_sensitivities(
            system, as_real(y), args, self.legs, settings, varied
        )
        end, jacobian = np.asarray(orbit.y[-1]), np.asarray(jacobian)
        # A shift in the turn's length moves the logarithm too.
        matrix = jacobian[np.ix_(own, own)] + np.outer(end[own], jacobian[self.n, own])
        if orbit.code != status.OK or not np.isfinite(matrix).all():
            name = status.NAMES[orbit.code or status.BLOW_UP]
            raise SolveError(f"Their growth when rare could not be followed. {explain(name)}", name)
        return _Turn(end, float(orbit.times[-1]), jacobian, matrix, float(end[self.n]))

    def growth(self, args: PyTree = None) -> Growth:
        posed = self.posed if args is None else self.posed._replace(args=args)
        own, mix = self.invading, np.ones(len(self.invading))
        for _ in range(0 if self.is_linear else _TURNS):
            mix = self._turn(posed, mix).end[own] + _TRACES[0]
        for _ in range(_REFINEMENTS):
            turn = self._turn(posed, mix)
            radius, right, left = _perron(turn.matrix)
            if abs(right - mix / mix.sum()).max() < 1e-9:
                break
            mix = right
            if self.is_linear:
                turn = self._turn(posed, mix)._replace(log_gain=turn.log_gain)
                break
        else:
            raise SolveError("The mix of those states does not settle while they are rare.")
        end, duration, jacobian, _, log_gain = turn
        row = jacobian[self.n] + left @ jacobian[own] / (left @ end[own])
        slopes, duration_slopes = (self._total(each, turn, posed) for each in (row, jacobian[-1]))
        direction, residents = right * self.size[own], end[self.residents]
        return Growth(
            log_gain + np.log(radius), duration, slopes, duration_slopes, direction, residents
        )

    def _total(self, row: np.ndarray, turn: _Turn, posed: Problem) -> np.ndarray:
        """The gradient in the parameters of a quantity with these partial derivatives, as the
        residents' regime moves too."""
        free, first = self.residents, self.posed.y.size
        if not len(free):
            return row[first:]
        block: Any = turn.jacobian[np.ix_(free, free)]
        multipliers: Any = np.linalg.eigvals(np.nan_to_num(block)).astype(complex)
        weights = solve_refined(block.T, multipliers, as_real(row[free]))
        system, _, args, _ = posed
        regime = as_real(turn.end[None]), as_real(turn.duration), args, Selection.of_all(args)
        is_unknown = may_move_total(system, *regime, free, block, multipliers)
        return np.where(is_unknown, np.nan, row[first:] + weights @ turn.jacobian[free, first:])


def sizes_with(problem: Problem, resident: Cycle) -> np.ndarray:
    return np.maximum(problem.size, abs(np.vstack([resident.y, resident.y_before])).max(axis=0))


def _is_alike(one: _Turn, other: _Turn) -> bool:
    gap = other.matrix * np.exp(other.log_gain - one.log_gain) - one.matrix
    return bool(abs(gap).max() <= _SAME * abs(one.matrix).max() * (1 + abs(one.log_gain)))


def _perron(matrix: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The spectral radius of a matrix with no negative entry, and its right and left
    eigenvectors."""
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
