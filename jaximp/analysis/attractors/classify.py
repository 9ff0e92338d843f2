"""The long-run fate of a start: a cycle, an equilibrium or chaos, with Lyapunov exponents."""

from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ...core import status
from ...core.compile.closures import choose, frozen
from ...core.compile.jit import compiled
from ...core.compile.pure import Pure
from ...core.failure import nan_unless, raise_if_failed, without_derivative
from ...core.jacobian import Orbit, follow, transverse
from ...core.linalg import eigenvalues, norm
from ...core.options import Options, Settings, check_order, prepare
from ...core.poincare import opening
from ...core.status import Status, as_status, label
from ...core.system import System, clocks
from ..cycles.find import periodic
from ..cycles.minimal_period import at_rest, closes, on_tick
from ..cycles.shooting import Attempt, Plan, blank_attempt, iterate, neutral
from ..equilibria.find import field_of, nearest_root, spectrum
from ..phase_space import populations, typical_size
from .lyapunov import Exponents, Record, average, integration_error, record_returns

KINDS = ("unresolved", "cycle", "equilibrium", "chaos")
_UNRESOLVED, _CYCLE, _EQUILIBRIUM, _CHAOS = range(4)


class Attractor(eqx.Module):
    """Where a start ends up. It has no derivatives; `find_cycle` from `y[-1]` does.

    Attributes:
        kind: `"cycle"`, `"equilibrium"`, `"chaos"` or `"unresolved"`.
        order: the least order of a cycle, and otherwise 0.
        period: that of a cycle, and otherwise NaN.
        stable: false for a cycle or equilibrium that is kept only by an invariant set.
        y: the states after the last jumps, latest last; or the equilibrium, repeated.
        lyapunov_per_impulse: the largest exponent of the return map.
        uncertainty_per_impulse: its standard error.
        lyapunov_spectrum: all n exponents per unit time, largest first.
        lyapunov_uncertainty: their standard errors.
        status: `ok` unless a flight failed.
    """

    order: Int[Array, ""]
    period: Float[Array, ""]
    stable: Bool[Array, ""]
    y: Float[Array, "keep n"]
    lyapunov_per_impulse: Float[Array, ""]
    uncertainty_per_impulse: Float[Array, ""]
    lyapunov_spectrum: Float[Array, " n"]
    lyapunov_uncertainty: Float[Array, " n"]
    status: Status
    _kind: Int[Array, ""]

    @property
    def kind(self) -> Any:
        return label(KINDS, self._kind)


class Run(NamedTuple):
    impulses: int
    transient: int
    max_order: int
    keep: int


def find_attractor(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree = None,
    *,
    impulses: int = 20_000,
    transient: int | None = None,
    max_order: int = 32,
    keep: int = 64,
    throw: bool = True,
    **options: Unpack[Options],
) -> Attractor:
    """Iterate the return map from `y`, and say where it ends up. Works under `jit` and `batch`.

    A cycle is confirmed by Newton's method. Chaos needs an exponent that is clearly positive.
    What is neither, such as slow convergence or an invariant circle, is `"unresolved"`.

    Args:
        impulses: how many to follow, the transient included.
        transient: how many to leave out of the averages; by default a quarter.
        max_order: the highest order of cycle to look for.
        keep: how many of the last states to return.

    >>> model = ji.load("pei-wang")
    >>> fate = ji.find_attractor(model.system, model.start, model.parameters | {"q": 36.0})
    >>> fate.kind, int(fate.order)
    ('cycle', 10)
    """
    system, y, args, settings = prepare(system, y, args, options)
    run = make_run(impulses, transient, max_order, keep)
    return raise_if_failed(solve_attractor(system, y, args, run, settings), throw)


def make_run(impulses: int, transient: int | None, max_order: int, keep: int) -> Run:
    check_order(max_order)
    transient = impulses // 4 if transient is None else transient
    needed = max(2 * max_order + 2, keep, 40)
    if transient < 0 or keep < 1 or not needed <= impulses - transient <= 10**7:
        raise ValueError(
            f"After the transient there must be from {needed} to ten million impulses; "
            f"there are {impulses - transient}. Change the number of impulses."
        )
    return Run(impulses, transient, max_order, keep)


def _recurrence(
    system: System, record: Record, most: int, size: Array
) -> tuple[Array, Array, Array]:
    """A late state at a tick of every clock, the lag at which it best recurs, and how closely."""
    places = jnp.arange(len(record.y))
    last = jnp.maximum(jnp.max(jnp.where(on_tick(system, record.fired), places, 0)), most + 1)
    earlier, ticks = (
        record.y[last - places[: most + 2]],
        on_tick(system, record.fired[last - places[1 : most + 1]]),
    )
    apart = lambda i: jnp.max(jnp.abs(earlier[i + 1 : i + 1 + most] - earlier[i]) / size, axis=1)
    distances = jnp.where(ticks, jnp.maximum(apart(0), apart(1)), jnp.inf)
    lag = jnp.argmax(distances <= jnp.maximum(1e-7, 2 * jnp.min(distances)))
    return earlier[0], (lag + 1).astype(jnp.int32), distances[lag]


def _confirm(
    pure: Pure, y: Array, size: Array, lag: Array, most: int, settings: Settings, active: Array
) -> tuple[Attempt, Array, Array]:
    """Newton's method at this lag, and again at the least order of what it finds."""
    system, args = pure.system, pure.values
    evaluate = jax.jit(
        lambda y, active, used: follow(system, y, args, most, settings, active, used=used)
    )
    positive, plan = (
        populations(system, y, args),
        Plan(jnp.int32(0), jnp.asarray(True), jnp.asarray(False)),
    )

    def attempt(carry: Any) -> Any:
        again, order, last = carry
        start = last._replace(code=jnp.where(again, status.RUNNING, last.code))
        found = iterate(
            lambda y, active: evaluate(y, active, order),
            start,
            plan,
            positive,
            size,
            jnp.ones(()),
            settings,
        )
        closed = closes(pure, found) & (jnp.arange(most, dtype=jnp.int32) < order)
        found = found._replace(code=jnp.where(jnp.any(closed), found.code, status.NO_CONVERGENCE))
        least = (jnp.argmax(closed) + 1).astype(jnp.int32)
        return (found.code == status.OK) & (least < order), least, found

    start = blank_attempt(y, evaluate.eval_shape(y, active, lag))
    _, order, found = jax.lax.while_loop(lambda carry: carry[0], attempt, (active, lag, start))
    return found, order, found.code == status.OK


def _cycle_exponents(pure: Pure, orbit: Orbit, order: Array, settings: Settings) -> Exponents:
    y, count = orbit.y[-1], order.astype(float)
    values = eigenvalues(transverse(pure.system, y, pure.values, orbit.slope.matrix))
    logs = jnp.log(jnp.abs(values)) + orbit.slope.log_gain
    logs = jnp.where(neutral(jnp.exp(logs)), 0, logs)
    return Exponents(
        logs / count,
        integration_error(pure.system, y, logs, settings) / count,
        orbit.times[-1] / count,
    )


def _attracts(record: Record, orbit: Orbit, rate: Array, size: Array) -> Array:
    """Whether the recorded states close in on this cycle, and not on something around it."""
    span = min(len(record.y) // 3, 2000)
    offsets = jnp.abs(record.y[-2 * span :, None] - orbit.y[None]) / size
    earlier, later = jnp.max(jnp.min(jnp.max(offsets, axis=2), axis=1).reshape(2, span), axis=1)
    arrived = jnp.min(jnp.max(offsets[-1], axis=1)) < 1e-6
    return arrived | ((later < 0.1) & (later < earlier * jnp.exp(0.5 * span * rate)))


def _chaotic(record: Record, mean: Exponents) -> Array:
    """A clearly positive exponent, sustained on a bounded set."""
    if not mean.rates.size:
        return jnp.asarray(False)
    half = len(record.y) // 2
    # Leaving an unstable cycle also stretches, but by no more than the digits of a number.
    sustained = (jnp.sum(record.growth[:half, 0]) > 10) & (jnp.sum(record.growth[half:, 0]) > 10)
    bounded = norm(record.y[half:]) < 100 * norm(record.y[:half])
    return sustained & bounded & (mean.rates[0] > 3 * mean.errors[0])


def _per_time(system: System, exponents: Exponents) -> tuple[Array, Array]:
    """The spectrum and its errors. Without a clock, a shift along the flow adds an exact zero."""
    rates, errors = (jnp.pad(x / exponents.wait, (0, not clocks(system))) for x in exponents[:2])
    order = jnp.argsort(-rates)
    return rates[order], errors[order]


@compiled
def solve_attractor(
    system: System, y: Array, args: PyTree, run: Run, settings: Settings
) -> Attractor:
    pure = periodic(system, y, args)
    inputs, pure = (pure.values, y), pure._replace(values=frozen(pure.values))
    system, args = pure.system, pure.values
    y = opening(system, frozen(y), args, jnp.zeros((), y.dtype))[0]
    record, stop, code = record_returns(system, y, args, run.impulses, settings)
    record, flying = jax.tree.map(lambda x: x[run.transient :], record), code == status.OK
    mean = average(system, record, settings)
    typical = typical_size(system, y, args)
    size = jnp.maximum(jnp.max(jnp.abs(record.y), axis=0), 1e-2 * typical)

    late, lag, distance = _recurrence(system, record, run.max_order, size)
    chaotic = flying & _chaotic(record, mean) & (distance > 1e-7)
    promising = flying & (distance < jnp.where(chaotic, 1e-4, 0.1))
    attempt, order, found = _confirm(pure, late, size, lag, run.max_order, settings, promising)
    orbit = attempt.orbit
    exact = _cycle_exponents(pure, orbit, order, settings)
    rate = jnp.max(exact.rates, initial=-jnp.inf, where=exact.rates != 0)
    pinned = jnp.all(jnp.abs(late - orbit.y[-1]) <= 1e3 * settings.rtol * jnp.abs(late)) & (
        distance < 1e-9
    )
    found &= jnp.where(rate < 0, _attracts(record, orbit, rate, size), pinned)
    still = found & at_rest(pure, attempt)

    field = field_of(system, args)
    rest, is_root = nearest_root(field, stop, typical)
    resting = (
        (code == status.NO_IMPULSE)
        & is_root
        & (norm((rest - stop) / jnp.maximum(typical, jnp.abs(rest))) < 0.1)
    )
    decay = spectrum(field, rest).real[::-1]

    exponents = choose(found, exact, mean)
    nothing = jnp.full(1, jnp.nan, y.dtype)
    largest = (jnp.concatenate([x, nothing])[0] for x in exponents[:2])
    numbers = record.y[-run.keep :], *largest, *_per_time(system, exponents)
    at_equilibrium = (
        jnp.tile(rest, (run.keep, 1)),
        nothing[0],
        nothing[0],
        decay,
        100 * settings.rtol * jnp.abs(decay),
    )
    cyclic = found & ~still
    kind = jnp.select(
        [resting | still, cyclic, chaotic], [_EQUILIBRIUM, _CYCLE, _CHAOS], _UNRESOLVED
    )
    states, exponent, error, rates, errors = choose(resting, at_equilibrium, numbers)
    result = Attractor(
        order=jnp.where(cyclic, order, 0),
        period=jnp.where(cyclic, orbit.times[-1], jnp.nan),
        stable=jnp.where(resting, decay[0] <= 0, found & (rate < 0)),
        y=states,
        lyapunov_per_impulse=exponent,
        uncertainty_per_impulse=error,
        lyapunov_spectrum=rates,
        lyapunov_uncertainty=errors,
        status=as_status(jnp.where(resting, status.OK, code)),
        _kind=kind,
    )
    return without_derivative(nan_unless(flying | resting, result, ()), inputs)
