"""What happens from every node of a grid, as one batch: a flight, or the best jump."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...core import status
from ...core.chance.noise import diffusion_of
from ...core.integrate.flight import Flight, after
from ...core.poincare import flight_from
from ...core.system import System, allowed, jumped
from ...parallel.rows import RowProgram
from .grid import Grid
from .problem import Control

# By the number of states: the most cells along a side. A table of values is filled up to that size,
# so that all grids share one program.
MOST_CELLS = {1: 2**14, 2: 2**8}
# A flight between stages that takes more steps than this has failed.
_MOST_STEPS = 5000
# By the number of parameters in an action: the values of each that are scanned. A compass search
# then halves its step so many times.
_SCANNED, _HALVINGS = (1, 17, 9, 5), 14
_ROW_BYTES, _BLOCK = 128, 256


class Flights(NamedTuple):
    """From each node: the discounted `transition` matrix, the `income` on the way, and the status
    `code`. A node whose flight fails stays put. `rate` is how fast each state changes there, and
    `variance` what its noise adds in a unit of time."""

    transition: Any
    income: np.ndarray
    code: np.ndarray
    rate: np.ndarray
    variance: np.ndarray


def flown(control: Control, t0: Array, wait: Array, y: Array) -> Flight:
    """The flight with no noise and no impulse. Its integral is the income, discounted to `t0`."""
    steps = min(control.settings.max_steps, _MOST_STEPS)
    settings = dataclasses.replace(control.settings, max_steps=steps)
    income = lambda t, y, args: jnp.exp(-control.discount * (t - t0)) * control.income(t, y, args)
    how: Any = {"extra": [after(wait)], "integrand": income, "active": wait > 0}
    return flight_from(System(control.system.field), y, control.args, t0, settings, **how)[0]


def _flight(given: tuple[Control, Array, Array], y: Array) -> tuple[Array, ...]:
    control, t0, wait = given
    system, args, flight = control.system, control.args, flown(*given, y)
    noise = diffusion_of(system, t0 + wait / 2, flight.y, args) if system.noise else 0 * y
    noise = jnp.diag(noise) if noise.ndim == 1 else noise
    covariance = jnp.sum(noise[:, None] * noise, axis=-1)
    return flight.y, flight.integral, flight.code, system.velocity(t0, y, args), covariance


def _flights_program() -> RowProgram:
    return RowProgram(_flight, _ROW_BYTES, False, is_grouped=True)


def flights_ahead(control: Control, y: np.ndarray) -> None:
    """Start compiling `flights`."""
    _flights_program().ahead((control, np.float64(0), np.float64(0)), y[None])


def flights(control: Control, grid: Grid, t: float, wait: float) -> Flights:
    """With noise, each flight ends in a few points that have its mean and its covariance: the
    Markov chain approximation of Kushner and Dupuis."""
    nodes, program = grid.nodes, _flights_program()
    ends, income, code, rate, covariance = program(
        (control, np.float64(t), np.float64(wait)), nodes
    )
    is_sound = (code == status.OK) & np.isfinite(income + covariance.sum(axis=(1, 2)))
    points = np.where(is_sound[:, None], ends, nodes)[:, None]
    covariance = np.where(is_sound[:, None, None], covariance, 0)
    if covariance.any():
        # In the grid's own scale, so that the points do not depend on the states' units.
        variances, axes = np.linalg.eigh(covariance / np.outer(grid.fine, grid.fine))
        lengths = np.sqrt(np.maximum(variances, 0) * wait * len(grid.fine))
        spokes = (axes * lengths[:, None]).swapaxes(1, 2) * grid.fine
        points = points + np.hstack([spokes, -spokes])
    transition = np.exp(-control.discount * wait) * grid.matrix(points)
    code = np.where(is_sound | (code != status.OK), code, status.BLOW_UP)
    return Flights(
        transition, np.where(is_sound, income, 0), code, rate, np.diagonal(covariance, 0, 1, 2)
    )


class Jump(NamedTuple):
    """An `action`, where it lands, its `reward`, and that plus the value there. `excess` is how far
    outside the grid it lands, and infinite if the impulse cannot fire."""

    action: Any
    landing: Any
    reward: Any
    value: Any
    excess: Any


def _best_jump(given: tuple[Control, Grid, Array, Array, Array], row: tuple[Array, Array]) -> Jump:
    (control, grid, values, t, index), (y, incumbent) = given, row
    impulses, span, count = control.system.impulses, control.high - control.low, len(control.names)

    @jax.jit
    def tried(action: Array) -> Jump:
        args = control.with_action(action)
        landing = jax.lax.switch(
            index, [functools.partial(jumped, x, args=args) for x in impulses], t, y
        )
        reward = control.reward(y - landing, args)
        beyond = jnp.maximum(grid.low - landing, landing - grid.high) / (grid.high - grid.low)
        excess = jnp.where(
            jnp.isfinite(reward + landing.sum()), jnp.maximum(beyond.max() - 1e-12, 0), np.inf
        )
        return Jump(action, landing, reward, reward + grid.interpolated(values, landing), excess)

    def better(old: Jump, action: Array) -> Jump:
        new = tried(jnp.clip(action, control.low, control.high))
        wins = (new.excess < old.excess) | ((new.excess == old.excess) & (new.value > old.value))
        return jax.tree.map(lambda a, b: jnp.where(wins, a, b), new, old)

    best = tried(incumbent)
    if count:
        places = np.array([*itertools.product(np.linspace(0, 1, _SCANNED[count]), repeat=count)])
        best = jax.lax.scan(
            lambda old, x: (better(old, control.low + span * x), None), best, places
        )[0]
        lengths = 0.5 ** np.arange(1, _HALVINGS + 1) / (_SCANNED[count] - 1)
        steps = (lengths[:, None, None] * np.vstack([np.eye(count), -np.eye(count)])).reshape(
            -1, count
        )
        best = jax.lax.scan(lambda old, x: (better(old, old.action + span * x), None), best, steps)[
            0
        ]
    may_fire = jnp.stack([allowed(each, t, y, control.args) for each in impulses])[index]
    return best._replace(excess=jnp.where(may_fire, best.excess, np.inf))


def best_jumps(
    control: Control, grid: Grid, values: np.ndarray, t: float, index: int, incumbents: np.ndarray
) -> Jump:
    """At each node, the best action for the impulse with this `index`, if the states after it have
    these `values`. It lands within the grid if any does, and is no worse than the incumbent."""
    n = len(grid.low)
    table = np.pad(values, (0, (MOST_CELLS[n] + 1) ** n - len(values)))
    program = RowProgram(_best_jump, _ROW_BYTES, False, _BLOCK, is_grouped=True)
    given = (
        control,
        grid._replace(cells=np.int32(grid.cells)),
        table,
        np.float64(t),
        np.int32(index),
    )
    return program(given, (grid.nodes, incumbents))
