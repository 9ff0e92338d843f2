"""The unit of time for whole commands: one plain Diffrax solve with an event, as a process."""

import diffrax
import jax
import jax.numpy as jnp
import optimistix

jax.config.update("jax_enable_x64", True)


def predator_prey(t, state, args):
    x, y = state[0], state[1]
    return jnp.stack([x * (1 - x - y), y * (x - 0.8)])


def prey_above_threshold(t, y, args, **_):
    return y[0] - 0.6


solution = diffrax.diffeqsolve(
    diffrax.ODETerm(predator_prey),
    diffrax.Dopri8(),
    t0=0.0,
    t1=100.0,
    dt0=None,
    y0=jnp.array([0.3, 0.1]),
    stepsize_controller=diffrax.PIDController(rtol=1e-10, atol=1e-12),
    event=diffrax.Event(prey_above_threshold, optimistix.Newton(rtol=1e-12, atol=1e-12)),
)
print(solution.ts[0])
