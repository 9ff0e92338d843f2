"""A policy as a table, and what it earns when it is simulated from the start.

The simulation reads only its decisions from the grid. The states and the rewards are the model's.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...core import status
from ...core.chance.noise import diffusion_of, noise_increment
from ...core.chance.streams import STEP, Stream, normal
from ...core.system import allowed, jumped
from ...parallel.rows import RowProgram
from .bellman import WAIT, Solution
from .domain import Domain
from .grid import Grid
from .moves import MOST_CELLS, flown
from .problem import Control
from .stages import LOOK, Stage

# The noisy paths in a block, if they are few and if they are many.
_BLOCKS = 64, 512
# Lists of stages are filled up to a multiple of this length, so that most share one program.
_ROWS = 4096


class Table(NamedTuple):
    """The `impulses` and the `actions` at each node of the `grid`, stage after stage."""

    grid: Grid
    impulses: Any
    actions: Any

    def decision(self, stage: Any, y: Any) -> tuple[Any, Any]:
        """The impulse of the nearest node or `WAIT`, and the interpolated action."""
        first = stage * (self.grid.cells + 1) ** len(self.grid.low)
        indices, weights = self.grid.corners(y)
        action = (self.actions[first + indices] * weights[:, None]).sum(axis=0)
        return self.impulses[first + self.grid.nearest(y)], action


class Policy(NamedTuple):
    """The `table` of these `stages`, whose `loop` begins at that index."""

    table: Table
    stages: list[Stage]
    loop: int

    def places_of(self, times: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """For each time, the index of the nearest stage with that kind of `impulse`."""
        own, impulses, waits = np.array(self.stages).T
        period, found = waits[self.loop :].sum(), np.zeros(len(times), np.int32)
        times = times - period * np.maximum(np.ceil((times - own[-1]) / period - 1e-9), 0)
        for kind in np.intersect1d(kinds, impulses):
            places = np.flatnonzero(impulses == kind)
            middles = (own[places][1:] + own[places][:-1]) / 2
            found[kinds == kind] = places[np.searchsorted(middles, times[kinds == kind])]
        return found


def policy_of(found: Solution) -> Policy:
    impulses = np.concatenate([each.impulse for each in found.decisions]).astype(np.int32)
    actions, n = np.concatenate([each.action for each in found.decisions]), len(found.grid.low)
    room = -len(impulses) % (2 * (MOST_CELLS[n] + 1) ** n)
    grid = found.grid._replace(cells=np.int32(found.grid.cells))
    table = Table(grid, np.pad(impulses, (0, room)), np.pad(actions, ((0, room), (0, 0))))
    return Policy(table, found.stages, found.loop)


class _Replay(NamedTuple):
    """A simulation of `total` stages. Each has a `kind` of impulse, a `wait` and its `place` in the
    table, and after `length` of them it goes back to `loop`. No state goes below its `floor`."""

    control: Control
    table: Table
    y: Array
    floor: Array
    seed: Array
    kinds: Array
    waits: Array
    places: Array
    length: Array
    loop: Array
    total: Array


def _jump(plan: _Replay, stage: Array, t: Array, y: Array) -> tuple[Array, Array, Array]:
    """The state after a stage's decision, its reward, and whether an impulse fired."""
    control, kind = plan.control, plan.kinds[stage]
    chosen, action = plan.table.decision(plan.places[stage], y)
    chosen = jnp.where(kind >= 0, kind, jnp.where(kind == LOOK, chosen, WAIT))
    args, after, fires = control.with_action(action), y, jnp.asarray(False)
    for i, impulse in enumerate(control.system.impulses):
        is_own = (chosen == i) & allowed(impulse, t, y, args)
        after, fires = jnp.where(is_own, jumped(impulse, t, y, args), after), fires | is_own
    after = jnp.maximum(after, plan.floor)
    return after, jnp.where(fires, control.reward(y - after, args), 0), fires


def _noisy_step(
    plan: _Replay, stream: Stream, cell: Array, t: Array, wait: Array, y: Array
) -> tuple[Array, Array]:
    """As `flown`, by Heun's method for the drift and Euler-Maruyama for the noise."""
    system, args, income = plan.control.system, plan.control.args, plan.control.income
    diffusion = diffusion_of(system, t, y, args)
    sources = diffusion.shape[-1]
    # These are the random numbers that the paths of a rule have in the same cell of time.
    scores = normal(stream.uniform(STEP, cell, sources + 1)[:sources])
    rate, shock = system.velocity(t, y, args), noise_increment(diffusion, jnp.sqrt(wait) * scores)
    rough = jnp.maximum(y + wait * rate + shock, plan.floor)
    end = jnp.maximum(
        y + wait * (rate + system.velocity(t + wait, rough, args)) / 2 + shock, plan.floor
    )
    later = jnp.exp(-plan.control.discount * wait) * income(t + wait, end, args)
    return end, wait * (income(t, y, args) + later) / 2


def _earnings(plan: _Replay, number: Array) -> tuple[Array, Array]:
    control = plan.control

    def onward(_: Array, so_far: tuple) -> tuple:
        stage, cell, t, y, earned, firings = so_far
        (y, reward, fires), wait = _jump(plan, stage, t, y), plan.waits[stage]
        if control.system.noise:
            end, income = _noisy_step(plan, Stream(plan.seed, number), cell, t, wait, y)
        else:
            flight = flown(control, t, wait, y)
            end = jnp.where(wait > 0, jnp.where(flight.code == status.OK, flight.y, np.nan), y)
            income = jnp.where(wait > 0, flight.integral, 0)
        earned += jnp.exp(-control.discount * t) * (reward + income)
        firings += (fires & (plan.kinds[stage] == LOOK)).astype(firings.dtype)
        stage = jnp.where(stage + 1 < plan.length, stage + 1, plan.loop)
        return stage, cell + (wait > 0).astype(cell.dtype), t + wait, end, earned, firings

    zero = jnp.zeros((), plan.y.dtype)
    start = jnp.int32(0), jnp.uint32(0), zero, plan.y, zero, zero
    *_, y, earned, firings = jax.lax.fori_loop(np.int32(0), plan.total, onward, start)
    return jnp.where(jnp.isfinite(y).all(), earned, np.nan), firings


def earnings(
    control: Control,
    policy: Policy,
    domain: Domain,
    stages: tuple[list[Stage], int],
    until: float,
    paths: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """What each path earns by the time `until`, or NaN if it fails; and how many threshold impulses
    it fires. It decides at these `stages`, which come with the index of their loop."""
    (times, kinds, waits), loop = np.array(stages[0]).T, stages[1]
    turns = max(np.ceil((until - times[loop]) / waits[loop:].sum()), 1)
    fill = functools.partial(np.pad, pad_width=(0, -len(times) % _ROWS))
    lists = map(fill, (kinds.astype(np.int32), waits, policy.places_of(times, kinds)))
    counts = np.array([len(times), loop, loop + turns * (len(times) - loop)], np.int32)
    floor = np.where(domain.natural[:, 0], 0, -np.inf)
    plan = _Replay(control, policy.table, domain.y, floor, np.uint32(seed), *lists, *counts)  # pyright: ignore[reportArgumentType]
    block = 1 if paths == 1 else _BLOCKS[paths > 2 * _BLOCKS[1]]
    program = RowProgram(_earnings, 64, False, block, is_grouped=True)
    return program(plan, np.arange(paths, dtype=np.uint32))
