"""The benchmark's problems, solved by SciPy, plain Diffrax and heyoka.

A field is written once, over any arithmetic, as `field(y, parameter) -> list`. Each peer turns
it into `fly(starts, parameter) -> (times, ends, sensitivities)` for rows of starts.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.integrate import solve_ivp


class Flow(NamedTuple):
    """A field, and the threshold at which `guard(y)` rises through zero."""

    field: Callable
    guard: Callable
    n: int
    parameter: float = 0.0


def pei_wang(y, _):
    f = 2 * y[0] / (1 + 0.6 * y[0])
    return [y[0] * (1 - y[0]) - f * y[1], 2 * y[1] * (f - 1 - 0.1 * y[1])]


def xiao_dai(response):
    return lambda y, d: [
        y[0] * (1 - y[0]) * (y[0] - 0.2) - response(y[0]) * y[1],
        y[1] * (response(y[0]) - d),
    ]


def ring(y, _):
    """Ten competitors, each held back by its two neighbours."""
    return [
        (1 + 0.05 * i) * y[i] * (1 - y[i] - 0.3 * y[i - 1] - 0.2 * y[(i + 1) % 10])
        for i in range(10)
    ]


PEI_WANG = Flow(pei_wang, lambda y: y[0] - 0.6, 2)
HOLLING1 = Flow(xiao_dai(lambda x: x), lambda y: y[1] - 0.1, 2, 0.8)
HOLLING2 = Flow(xiao_dai(lambda x: 2 * x / (1 + x)), lambda y: y[1] - 0.1, 2, 0.8)
RING = Flow(ring, lambda y: sum(y[i] for i in range(1, 10)) + y[0] - 5, 10)


def terminal(guard, direction):
    """SciPy's event for the first crossing of `guard(y)`."""
    event = lambda t, y: guard(y)
    event.terminal, event.direction = True, direction
    return event


def scipy_event(field, guard, y, rtol=1e-10, direction=1):
    """The time and state of the first crossing, or NaN."""
    event = terminal(guard, direction)
    path = solve_ivp(field, (0, 2e3), y, "DOP853", rtol=rtol, atol=rtol / 100, events=event)
    return (
        (path.t_events[0][0], path.y_events[0][0])
        if path.status == 1
        else (np.nan, np.nan * np.asarray(y))
    )


def scipy_flights(flow, tangents=0, rtol=1e-10):
    """`tangents` is 0, 1 (in the first state) or 2 (and in the parameter), here by complex
    steps."""
    n = flow.n

    def field(t, z):
        rates = [flow.field(z[:n].tolist(), flow.parameter)]
        for k in range(1, tangents + 1):
            moved = flow.field(
                (z[:n] + 1e-30j * z[k * n : (k + 1) * n]).tolist(),
                flow.parameter + 1e-30j * (k - 1),
            )
            rates.append([x.imag * 1e30 for x in moved])
        return sum(rates, [])

    def fly(starts):
        rows = [
            scipy_event(field, flow.guard, [*y, *np.eye(1, n * tangents)[0]], rtol) for y in starts
        ]
        times, z = map(np.array, zip(*rows))
        return times, z[:, :n], z[:, n:].reshape(len(z), tangents, n)

    return fly


def heyoka_flights(flow, tangents=0, lanes=None):
    """heyoka's scalar integrator, or with `lanes` its batch mode."""
    import heyoka as hy

    n, y = flow.n, [hy.expression(f"y{i}") for i in range(flow.n)]
    system = list(zip(y, flow.field(y, hy.par[0] if tangents == 2 else flow.parameter)))
    if tangents:
        system = hy.var_ode_sys(system, [y[0], hy.par[0]][:tangents])
    shape, pars = (n,) if lanes is None else (n, lanes), [flow.parameter] * (tangents == 2)
    make, event = (
        (hy.taylor_adaptive, hy.t_event)
        if lanes is None
        else (hy.taylor_adaptive_batch, hy.t_event_batch)
    )
    crossing = event(flow.guard(y), direction=hy.event_direction.positive)
    extra = {"pars": np.full((1, *shape[1:]), flow.parameter)} if pars else {}
    solver = make(system, np.ones(shape), tol=1e-10, t_events=[crossing], **extra)
    state, seeds = solver.state, solver.state[n:].copy()

    def scalar(starts):
        times, z = np.empty(len(starts)), np.empty((len(starts), len(state)))
        for i, start in enumerate(starts):
            state[:n], state[n:], solver.time = start, seeds, 0.0
            solver.reset_cooldowns()
            solver.propagate_for(2e3)
            times[i], z[i] = solver.time, state
        return times, z

    def batched(starts):
        times, z = np.empty(len(starts)), np.empty((len(starts), len(state)))
        for i in range(0, len(starts), lanes):
            state[:n], state[n:], left = starts[i : i + lanes].T, seeds, [2e3] * lanes
            solver.set_time(0.0)
            solver.reset_cooldowns()
            # An event in one lane stops them all, so the others are started again.
            while any(left):
                solver.propagate_for(left)
                left = [
                    t if result[0] == hy.taylor_outcome.success else 0.0
                    for t, result in zip(left, solver.propagate_res)
                ]
            times[i : i + lanes], z[i : i + lanes] = solver.time, state.T
        return times, z

    def fly(starts):
        times, z = (scalar if lanes is None else batched)(starts)
        return times, z[:, :n], z[:, n:].reshape(len(z), n, tangents).swapaxes(1, 2)

    fly.solver = solver
    return fly


def heyoka_returns(flow, start, factors):
    """Twenty returns a row in heyoka's own integrator, with nothing but the jump between them."""
    solver = heyoka_flights(flow).solver
    state, propagate = solver.state, solver.propagate_for

    def run(values):
        ends = np.empty((len(values), flow.n))
        for i, factor in enumerate(factors(values)):
            state[:] = start
            for _ in range(20):
                propagate(2e3)
                np.multiply(state, factor, out=state)
            ends[i] = state
        return ends

    return run


def diffrax_flight(flow, y, parameter):
    """The time and state of the crossing, by `diffeqsolve` with an `Event`."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, a: jnp.array(flow.field(y, a))),
        diffrax.Dopri8(),
        0.0,
        2e3,
        None,
        y,
        parameter,
        stepsize_controller=diffrax.PIDController(rtol=1e-10, atol=1e-12),
        event=diffrax.Event(
            lambda t, y, args, **_: flow.guard(y), optimistix.Newton(1e-10, 1e-12), True
        ),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    return solution.ts[-1], solution.ys[-1]


def diffrax_flights(flow, tangents):
    """The same interface as the others; its tangents are already corrected for the event time."""

    def one(y):
        fly = lambda v: jnp.hstack(
            diffrax_flight(flow, y.at[0].set(v[0]), v[1] if tangents == 2 else flow.parameter)
        )
        slopes, end = jax.jacfwd(lambda v: (fly(v),) * 2, has_aux=True)(
            jnp.array([y[0], flow.parameter][:tangents])
        )
        # Undo the correction, so that one Newton loop serves every peer.
        fixed = slopes[1:].T - slopes[0][:, None] * jnp.array(flow.field(end[1:], flow.parameter))
        return end[0], end[1:], fixed

    many = jax.jit(jax.vmap(one))
    return lambda starts: jax.device_get(many(starts))


def returns(fly, start, factors):
    def run(values):
        y, factor = np.tile(start, (len(values), 1)), factors(values)
        for _ in range(20):
            y = fly(y)[1] * factor
        return y

    return run


def newton(flow, fly):
    """Xiao-Dai cycles for rows of p: the prey after the jump, the period, the multiplier and,
    given two tangents, the period's derivative in d."""

    def run(p):
        x = (1 - p) * 0.87
        while True:
            time, end, tangents = fly(np.stack([x, np.full_like(x, 0.04)], axis=1))
            dx, dy = flow.field(end.T, flow.parameter)
            delays = -tangents[..., 1].T / dy
            slopes = (1 - p) * (tangents[..., 0].T + delays * dx)
            step = ((1 - p) * end[:, 0] - x) / (1 - slopes[0])
            if np.abs(step).max() < 1e-9:
                gradient = delays[-1] + delays[0] * slopes[-1] / (1 - slopes[0])
                return np.stack([x + step, time, slopes[0], gradient][: len(slopes) + 2], axis=1)
            x = x + step

    return run
