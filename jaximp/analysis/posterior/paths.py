"""One path through the records, for one row of a batch of values of the unknowns.

The rows go from one time of observation to the next together. With process noise a row's state is
the filter's mean and covariance. One call covers a stretch of `LENGTH` times, so the records'
length decides neither the program nor its memory.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, PyTree

from ...core import status
from ...core.compile.host import choose
from ...core.impulses.initial_events import initial_events
from ...core.integrate.flight import after
from ...core.paths.walk import instant
from ...core.poincare import advance
from ...core.records.driven import during, with_inputs
from ...core.records.inputs import values_at
from ...core.records.starts import started
from ...core.system import System
from ..cycles.measures import quantity_function
from ..fit.predict import ObservedModel
from ..kalman.cases import LastJump
from ..kalman.moments import Coordinates, in_coordinates, moment_system
from ..kalman.update import Observation, drawn, nonlinearity, updated

LENGTH = 32
# The mean of a count may be negative by this much, through the errors of integration.
_ROUNDING = 1e-6
# In the filter, the variance of a count is at least that of rounding to a whole number.
_LEAST_VARIANCE = 1 / 12


class Shared(eqx.Module):
    """What all rows share: the model with the inputs of one series, the `kinds` of its columns'
    errors, the `dates` of its impulses, and the filter's `coordinates` if there is process noise. A
    path that makes more than `most_jumps` is given up."""

    model: ObservedModel
    kinds: tuple[str, ...] = eqx.field(static=True)
    dates: Array
    coordinates: Coordinates | None
    most_jumps: Array


class Stretch(NamedTuple):
    """The first `count` of these `times`, with the observed `values` and their known `deviations`.
    A negative time stands for the start, before any jump there."""

    times: Any
    values: Any
    deviations: Any
    count: Any
    is_first: Any


class Trial(NamedTuple):
    """One row's varied `parameters` and `start`, and for each column the `scale` of its errors: a
    standard deviation, or the size of a negative binomial."""

    parameters: Any
    start: Any
    scale: Any


class Progress(NamedTuple):
    """One row's path so far. `date_squares` is the sum of squared errors in the impulses' dates."""

    t: Any
    y: Any
    has_begun: Any
    code: Any
    jumps: Any
    date_squares: Any
    log_likelihood: Any
    last: LastJump | None


class Seen(NamedTuple):
    """At one time: the `means` of the columns and then of the states, and their `deviations`, on
    the scale of the errors or of the filter. With process noise they are given the observations up
    to then, and the rest is as in `Update` and `nonlinearity`. It `is_sparse` if two thresholds
    have fired since the last look."""

    means: Any
    deviations: Any = None
    predicted: Any = None
    innovations: Any = None
    timing: Any = None
    nonlinearity: Any = None
    is_sparse: Any = None


def blank_progress(shared: Shared, rows: int) -> Progress:
    coordinates = shared.coordinates
    size = coordinates.size * (coordinates.size + 3) // 2 if coordinates else 0
    zero, count = np.zeros(rows), np.zeros(rows, np.int32)
    y = np.zeros((rows, size or len(shared.model.states)))
    last = LastJump(y, zero, count - 1, zero) if coordinates else None
    return Progress(zero, y, zero > 0, count + status.OK, count, zero, zero, last)


def _leg(shared: Shared, system: System, args: PyTree, path: Progress, until: Array) -> Progress:
    interval = during(system, path.t)
    end, count = jnp.minimum(until, interval.knot), len(system.impulses)
    how: dict[str, Any] = {"extra": [after(end - path.t)], "active": _is_short(path, until)}
    leg = advance(interval.system, path.y, args, path.t, shared.model.settings, **how)
    t = jnp.where(leg.fired[count], jnp.maximum(end, leg.time), leg.time)
    has_jumped = leg.fired[:count].any()
    code = jnp.where(path.jumps <= shared.most_jumps, leg.code, status.STEP_LIMIT)
    moved = path._replace(t=t, y=leg.y, code=code.astype(jnp.int32))
    impulse = jnp.argmax(leg.fired).astype(jnp.int32)
    last = path.last and LastJump(leg.y_before, t, impulse, path.last.time)
    return choose(has_jumped, _with_jump(shared, moved)._replace(last=last), moved)


def _with_jump(shared: Shared, path: Progress) -> Progress:
    date = shared.dates[jnp.minimum(path.jumps, len(shared.dates) - 1)]
    squares = path.date_squares + jnp.where(jnp.isnan(date), 0, (path.t - date) ** 2)
    return path._replace(jumps=path.jumps + 1, date_squares=squares)


def _is_short(path: Progress, until: Array) -> Array:
    return (path.code == status.OK) & (until - path.t > instant(until))


def _begun(shared: Shared, args: PyTree, path: Progress, y: Array) -> Progress:
    """The path from the start `y`, after any impulses that fire there."""
    system = during(shared.model.system, path.t, is_start=True).system
    first = initial_events(system, y, args, path.t)
    y = _certain(shared, first.y)
    path = path._replace(y=y, has_begun=jnp.asarray(True), code=first.code.astype(jnp.int32))
    return choose(first.fired.any(), _with_jump(shared, path), path)


def _columns(shared: Shared, t: Array, y: Array, args: PyTree) -> Array:
    """What each column would show with no error, on the scale of its errors."""
    found = [quantity_function(each, y.size)(t, y, args) for each in shared.model.quantities]
    scaled = [jnp.log(x) if kind == "log" else x for x, kind in zip(found, shared.kinds)]
    return jnp.array(scaled, y.dtype)


def _log_density(kind: str, value: Array, mean: Array, scale: Array) -> Array:
    if kind in ("additive", "log"):
        return -(((value - mean) / scale) ** 2 + np.log(2 * np.pi)) / 2 - jnp.log(scale)
    mean = jnp.where(mean > -_ROUNDING, jnp.maximum(mean, 0), np.nan)
    if kind == "poisson":
        return xlogy(value, mean) - mean - gammaln(value + 1)
    choices = gammaln(value + scale) - gammaln(scale) - gammaln(value + 1)
    return choices + xlogy(value, mean / (mean + scale)) - scale * jnp.log1p(mean / scale)


def _variance(kind: str, mean: Array, scale: Array) -> Array:
    if kind in ("additive", "log"):
        return scale**2
    return jnp.maximum(mean if kind == "poisson" else mean * (1 + mean / scale), _LEAST_VARIANCE)


def _beyond_normal(kind: str, value: Array, mean: Array, scale: Array) -> Array:
    if kind in ("additive", "log"):
        return jnp.zeros_like(mean)
    normal = _log_density("additive", value, mean, jnp.sqrt(_variance(kind, mean, scale)))
    return _log_density(kind, value, jnp.maximum(mean, _ROUNDING), scale) - normal


def _observed(
    shared: Shared, path: Progress, args: PyTree, values: Array, scales: Array
) -> tuple[Progress, Seen]:
    """The path with the likelihood of these `values`, if the model has no process noise."""
    means = _columns(shared, path.t, path.y, args)
    each = zip(shared.kinds, values, means, scales)
    total = sum(jnp.where(jnp.isnan(row[1]), 0, _log_density(*row)) for row in each)
    seen = Seen(jnp.concatenate([means, path.y]))
    return path._replace(log_likelihood=path.log_likelihood + total), seen


def _filtered(
    shared: Shared, path: Progress, args: PyTree, values: Array, scales: Array, wait: Array
) -> tuple[Progress, Seen]:
    """`_observed` with process noise. `wait` is the time since the last look."""
    coordinates, t, last = shared.coordinates, path.t, path.last
    assert coordinates and last
    system, state = in_coordinates(shared.model.system, coordinates), coordinates.unpacked(path.y)
    columns = lambda z: _columns(shared, t, coordinates.state(z), args)

    def predicted(z: Array) -> tuple[Array, Array]:
        means = columns(z)
        return means, jnp.stack(list(map(_variance, shared.kinds, means, scales)))

    def beyond_normal(z: Array) -> Array:
        each = jnp.stack(list(map(_beyond_normal, shared.kinds, values, columns(z), scales)))
        return jnp.where(jnp.isnan(values), 0, each).sum()

    observation = Observation(values, predicted, beyond_normal)
    update = updated(system, coordinates, t, state, last, args, observation)
    forgotten = last._replace(time=t, impulse=jnp.int32(-1))
    total = path.log_likelihood + update.log_density
    moved = path._replace(y=update.state.packed(), last=forgotten, log_likelihood=total)
    path = choose(jnp.isnan(values).all(), path, moved)

    now, n = coordinates.unpacked(path.y), len(coordinates.logarithms)
    deviations, noise = jnp.sqrt(abs(jnp.diag(state.covariance))), predicted(now.mean)[1]
    bends = (
        nonlinearity(lambda z: wait * system.velocity(t, z, args), state, deviations),
        nonlinearity(columns, now, jnp.where(jnp.isnan(values), 0, jnp.sqrt(noise))),
    )
    shown = lambda z: jnp.concatenate([columns(z), z[:n]])
    spreads = jax.vmap(now.deviation_along)(jax.jacfwd(shown)(now.mean))
    checks = update.predicted, update.innovations, update.timing, jnp.maximum(*bends)
    return path, Seen(
        shown(now.mean), spreads, *checks, (update.flight < 0.99 * wait).astype(t.dtype)
    )


def through_stretch(
    given: tuple[Shared, Stretch], row: tuple[Trial, Progress]
) -> tuple[Progress, Seen]:
    """The path at the end of the stretch, and what was seen at each of its times."""
    (shared, stretch), (trial, path) = given, row
    model, coordinates = shared.model, shared.coordinates
    system, args = model.system, model.varied.put(model.args, trial.parameters)
    start = started(trial.start, args, model.states, model.start, system.inputs)
    path = path._replace(y=jnp.where(stretch.is_first, _certain(shared, start), path.y))
    begun = _begun(shared, args, path._replace(t=0 * path.t), start)
    if coordinates:
        system = moment_system(in_coordinates(system, coordinates), coordinates)

    @jax.jit
    def look(i: Array, path: Progress, since: Array) -> tuple[Progress, Seen]:
        here = shared, path, values_at(system.inputs, path.t, args), stretch.values[i]
        scales = trial.scale * stretch.deviations[i]
        if coordinates:
            return _filtered(*here, scales, path.t - since)
        return _observed(*here, scales)

    def visit(i: Array, so_far: tuple[Progress, Seen]) -> tuple[Progress, Seen]:
        (path, seen), until = so_far, stretch.times[i]
        path = choose(~path.has_begun & (until >= 0) & (path.code == status.OK), begun, path)
        onward = lambda path: _leg(shared, system, args, path, until)
        there = jax.lax.while_loop(lambda path: _is_short(path, until), onward, path)
        path, now = look(i, there, path.t)
        # A path that cannot give an observation is followed no further.
        is_lost = (path.code == status.OK) & ~(path.log_likelihood > -np.inf)
        path = path._replace(code=jnp.where(is_lost, status.BLOW_UP, path.code).astype(jnp.int32))
        now = jax.tree.map(lambda x: jnp.where(path.code == status.OK, x, np.nan), now)
        return path, jax.tree.map(lambda column, x: column.at[i].set(x), seen, now)

    like = look.eval_shape(jnp.int32(0), path, path.t)[1]
    blank = jax.tree.map(lambda x: jnp.zeros((LENGTH, *x.shape), x.dtype), like)
    return jax.lax.fori_loop(jnp.int32(0), stretch.count, visit, (path, blank))


def _certain(shared: Shared, y: Array) -> Array:
    return shared.coordinates.certain(y) if shared.coordinates else y


def drawn_state(shared: Shared, row: tuple[Trial, Progress, Array]) -> Array:
    """The model's state for a draw of the filter's coordinates at the end of a path."""
    (trial, path, z), model, coordinates = row, shared.model, shared.coordinates
    assert coordinates
    args = values_at(model.system.inputs, path.t, model.varied.put(model.args, trial.parameters))
    system = in_coordinates(with_inputs(model.system, {}), coordinates)
    return drawn(system, coordinates, path.t, coordinates.unpacked(path.y), z, args)
