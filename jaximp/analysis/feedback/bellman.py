"""Bellman's equation on one grid, solved by Howard's policy iteration.

Each stage has at most one jump and then a flight, so the equation is a contraction even where jumps
cost nothing. Several jumps in a row lose only the short flights between them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core.system import Impulse
from .grid import Grid
from .moves import Flights, best_jumps, flights
from .problem import Control
from .stages import LOOK, PASS, Stage, Timetable, stages_of

WAIT = -1
_MOST_ITERATIONS = 40
# Policy iteration ends once no value changes by this fraction of the largest.
_SETTLED = 1e-6
# A jump that need not be made must gain this fraction of the value, and so more than rounding.
_WORTHWHILE = 1e-12


class Decisions(NamedTuple):
    """At each node of one stage: the `impulse` to fire or `WAIT`, the best `action` if one did
    fire, the state `landing` after the decision, its `reward`, and the `value` before it."""

    impulse: np.ndarray
    action: np.ndarray
    landing: np.ndarray
    reward: np.ndarray
    value: np.ndarray


class Solution(NamedTuple):
    """The best `decisions` at each of the `stages`, whose `loop` begins at that index.

    `value` is that at the start, and `change` how much the last iteration moved it. `visits` are
    the discounted numbers of times that the path from the start is at each node, for each stage.
    """

    grid: Grid
    stages: list[Stage]
    loop: int
    decisions: list[Decisions]
    flights: list[Flights | None]
    value: float
    change: float
    visits: list[np.ndarray]


class _Affine(NamedTuple):
    """A stage's values, as `offset + matrix @` those of the next."""

    offset: np.ndarray
    matrix: Any


def _decided(
    control: Control, grid: Grid, stage: Stage, after: np.ndarray, incumbents: np.ndarray
) -> Decisions:
    """The best decisions, if the states `after` them have these values."""
    best = Decisions(np.full(grid.size, WAIT), incumbents, grid.nodes, np.zeros(grid.size), after)
    free = [i for i, each in enumerate(control.system.impulses) if isinstance(each, Impulse)]
    most = np.full(grid.size, -np.inf)
    for index in {LOOK: free, PASS: []}.get(stage.impulse, [stage.impulse]):
        jump = best_jumps(control, grid, after, stage.t, index, incumbents)
        gains = (jump.excess == 0) & (jump.value > best.value + _WORTHWHILE * abs(best.value))
        fires = gains if stage.impulse == LOOK else jump.excess < np.inf
        action = np.where((jump.value > most)[:, None] | fires[:, None], jump.action, best.action)
        most = np.fmax(most, jump.value)
        new = Decisions(np.full(grid.size, index), action, jump.landing, jump.reward, jump.value)
        where = lambda a, b, fires=fires: np.where(fires if a.ndim == 1 else fires[:, None], a, b)
        best = Decisions(*map(where, new, best))._replace(action=action)
    return best


def _affine(grid: Grid, decisions: Decisions, flight: Flights | None) -> _Affine:
    from scipy.sparse import diags_array

    fires = decisions.impulse != WAIT
    jumps = diags_array(fires + 0.0) @ grid.matrix(decisions.landing[:, None]) + diags_array(
        ~fires + 0.0
    )
    if flight is None:
        return _Affine(decisions.reward, jumps)
    return _Affine(decisions.reward + jumps @ flight.income, jumps @ flight.transition)


def _loop_solver(loop: list[_Affine]) -> Callable[..., np.ndarray]:
    """Solves `x = b + A x` for the product `A` of the loop's matrices, or with `trans="T"` for its
    transpose. One stage is short and barely contracts, so it is factorised."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import LinearOperator, gmres, splu

    size = len(loop[0].offset)
    if len(loop) == 1:
        return splu((eye_array(size) - loop[0].matrix).tocsc(), diag_pivot_thresh=0).solve

    def solve(b: np.ndarray, trans: str = "N") -> np.ndarray:
        factors = (
            [each.matrix.T for each in loop] if trans == "T" else [x.matrix for x in loop[::-1]]
        )
        defect = lambda x: x - functools.reduce(lambda x, matrix: matrix @ x, factors, x)
        operator = LinearOperator((size, size), defect, dtype=float)  # pyright: ignore[reportCallIssue]
        return gmres(operator, b, rtol=1e-10, restart=80, maxiter=20)[0]

    return solve


def _visits(
    first: np.ndarray, maps: list[_Affine], loop: int, solve: Callable[..., np.ndarray]
) -> list[np.ndarray]:
    found = [first]
    for i, each in enumerate(maps[:-1], 1):
        onward = each.matrix.T @ found[-1]
        found.append(np.maximum(solve(onward, trans="T"), 0) if i == loop else onward)
    return found


def free_visits(found: Solution, y: np.ndarray) -> np.ndarray:
    """The discounted visits of the path from `y` with no jump, on the flights of the loop."""
    moves = [_Affine(each.income, each.transition) for each in found.flights[found.loop :] if each]
    return np.maximum(
        _loop_solver(moves)(found.grid.matrix(y[None, None]).toarray()[0], trans="T"), 0
    )


def solution_on(
    control: Control,
    timetable: Timetable,
    y: np.ndarray,
    grid: Grid,
    step: float,
    near: Solution | None,
) -> Solution:
    """The best policy on this grid, with flights of at most this `step`. The iteration starts from
    the values of a solution that is `near`, if there is one."""
    stages, loop = stages_of(control, timetable, step)
    flown = functools.cache(functools.partial(flights, control, grid))
    moves = [
        flown(0.0 if timetable.is_autonomous else t, wait) if wait else None
        for t, _, wait in stages
    ]
    actions = [np.tile(control.low, (grid.size, 1))] * len(stages)
    decisions: list[Any] = [None] * len(stages)

    def improve(values: np.ndarray, places: range) -> list[_Affine]:
        for i in reversed(places):
            after = values if (move := moves[i]) is None else move.income + move.transition @ values
            decisions[i] = _decided(control, grid, stages[i], after, actions[i])
            values, actions[i] = decisions[i].value, decisions[i].action
        return [_affine(grid, decisions[i], moves[i]) for i in places]

    values = np.zeros(grid.size)
    if near:
        values = near.grid.interpolated(near.decisions[near.loop].value, grid.nodes)
    count = 0
    while True:
        maps = improve(values, range(loop, len(stages)))
        offset = functools.reduce(
            lambda x, each: each.offset + each.matrix @ x, maps[::-1], 0 * values
        )
        solve, old = _loop_solver(maps), values
        values, count = solve(offset), count + 1
        has_moved = abs(values - old).max() > _SETTLED * abs(values).max()
        if not has_moved or count == _MOST_ITERATIONS:
            break
    decisions[loop] = decisions[loop]._replace(value=values)
    maps = improve(values, range(loop)) + maps
    visits = _visits(grid.matrix(y[None, None]).toarray()[0], maps, loop, solve)
    change = visits[loop] @ abs(values - old) / max(visits[loop].sum(), 1)
    value = float(grid.interpolated(decisions[0].value, y))
    return Solution(grid, stages, loop, decisions, moves, value, float(change), visits)
