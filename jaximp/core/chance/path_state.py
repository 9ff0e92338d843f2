"""The model that one random path follows, and the state of that path so far."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import status
from ..options import Settings
from ..paths.conditions import Condition
from ..system import AnyImpulse, Function, Impulse, System, jumped
from .draws import Draws
from .noise import diffusion_of
from .streams import JUMP, Stream

# A path is Zeno if this many jumps in a row each come within `_CLOSE * t` of the one before. Noise
# brings a few jumps close together by chance, so the tests in `impulses/zeno` do not fit.
_MOST_CLOSE_JUMPS = 64
_CLOSE = 1e-9
_MOST_JUMPS = 10_000_000


class Positivity(NamedTuple):
    """Which states keep their sign. A state whose rate vanishes with it, and whose noise is at most
    proportional to it, is stepped `in_logarithms`. Others that the equations keep `nonnegative` are
    clipped at zero."""

    in_logarithms: Array
    nonnegative: Array | None


class PathModel(NamedTuple):
    """One path's model.

    The first `n` states are the user's, and any others are integrals. `side` is what `side_of`
    gives for `collapse`. The Brownian increment of one `step` is the sum of those of its
    `substeps`, so that paths with a longer step follow the same Brownian motion. The path starts at
    the time `t0`, to which its sums are discounted.
    """

    system: System
    n: int
    args: PyTree
    random: Draws
    stream: Stream
    collapse: Function | None
    side: Array
    discount: Array
    settings: Settings
    step: Array
    substeps: Array
    signs: Positivity | None
    t0: Array

    def collapse_condition(self, args: PyTree) -> Condition | None:
        if (collapse := self.collapse) is None:
            return None
        own = lambda t, y, args: collapse(t, y[: self.n], args)
        return Condition(own, self.side, self.system, args, noisy=self.signs is not None)


class PathState(NamedTuple):
    """A path so far. `removed` and `impulses` are discounted sums.

    `drawn` are the random values, which hold until the next jump has been made. `disarmed` marks
    the thresholds on which the last jump has left the state. Time is cut into cells, each one step
    long. The path is in cell number `cell`: at its start, or `midway` if its last step was cut
    short. `unresolved` says that it has had a touch which the step cannot resolve; see `Boundary`.
    """

    t: Array
    y: Array
    removed: Array
    impulses: Array
    jumps: Array
    drawn: dict[str, Array]
    last_jump: Array
    close_jumps: Array
    steps: Array
    cell: Array
    midway: Array
    disarmed: Array
    unresolved: Array
    collapsed: Array
    code: Array

    @property
    def alive(self) -> Array:
        return ~self.collapsed & (self.code == status.OK)


def args_on(model: PathModel, path: PathState) -> PyTree:
    return model.args | path.drawn if path.drawn else model.args


def arrived(
    model: PathModel, path: PathState, t: Array, before: Array, after: Array, fired: Array
) -> PathState:
    """The path moved to the time `t` and the state `after`. If `fired`, it jumped there from
    `before`."""
    weight = jnp.where(fired, jnp.exp(-model.discount * (t - model.t0)), 0)
    jumps = path.jumps + fired.astype(jnp.uint32)
    close_jumps = jnp.where(t - path.last_jump <= _CLOSE * t, path.close_jumps + 1, 0)
    code = jnp.where(path.close_jumps > _MOST_CLOSE_JUMPS, status.ZENO, path.code)
    code = jnp.where(jumps > _MOST_JUMPS, status.STEP_LIMIT, code)
    finite, collapse_condition = (
        jnp.isfinite(after).all(),
        model.collapse_condition(args_on(model, path)),
    )
    return path._replace(
        t=t,
        y=after,
        removed=path.removed + jnp.where(finite, weight * (before - after)[: model.n], 0),
        impulses=path.impulses + weight,
        jumps=jumps,
        drawn=model.random.draw(model.stream, JUMP, jumps),
        last_jump=jnp.where(fired, t, path.last_jump),
        close_jumps=jnp.where(fired, close_jumps, path.close_jumps),
        collapsed=path.collapsed
        | (collapse_condition is not None and collapse_condition.holds(t, after)),
        code=jnp.where(finite, code, status.BLOW_UP),
    )


def with_integrals(system: System, n: int, integrands: list[Function]) -> System:
    """The system with one more state for each integrand, which no jump or noise touches."""
    if not integrands:
        return system
    own = lambda function: function and (lambda t, y, args: function(t, y[:n], args))

    def field(t: Array, y: Array, args: PyTree) -> Array:
        more = jnp.stack([integrand(t, y[:n], args) for integrand in integrands])
        return jnp.concatenate([system.velocity(t, y[:n], args), more])

    def noise(t: Array, y: Array, args: PyTree) -> Array:
        diffusion = diffusion_of(system, t, y[:n], args)
        return jnp.pad(diffusion, [(0, len(integrands))] + [(0, 0)] * (diffusion.ndim - 1))

    def widened(impulse: AnyImpulse) -> AnyImpulse:
        parts: dict[str, Any] = (
            {"guard": own(impulse.guard)} if isinstance(impulse, Impulse) else {}
        )
        jump = lambda t, y, args: jnp.concatenate([jumped(impulse, t, y[:n], args), y[n:]])
        return dataclasses.replace(impulse, jump=jump, only_if=own(impulse.only_if), **parts)

    impulses = list(map(widened, system.impulses))
    return System(field, impulses, noise=system.noise and noise, inputs=system.inputs)
