"""Searching the saddles and their branches for a loop that closes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core import status
from ...core.compile.closures import choose
from ...core.compile.jit import compiled
from ...core.failure import nan_unless
from ...core.linalg import determinant
from ...core.options import Settings
from ...core.status import Label, Status, as_status, label
from ...core.system import System, field_of
from ..equilibria.roots import roots_in
from ..phase_space import make_box
from .manifolds import saddle_near
from .splitting import (
    CONNECTION,
    PASSES,
    Closure,
    Gap,
    Loop,
    examine,
    keeps_populations,
    splitting,
)

_MOST_SADDLES = 6
# Where the search starts if the parameter's own value leads nowhere: in multiples of that value
# away from it, or within a given range in fractions of the range.
_OFFSETS = (0, 0.2, -0.2, 0.5, -0.5, 1, -0.9, 2, -2, 5, 20, 100)
_FRACTIONS = (0, 0.5, 0.25, 0.75, 0.02, 0.98, 0.12, 0.88, 0.38, 0.62, 0.06, 0.94)


class Threshold(eqx.Module):
    """The value at which a saddle's unstable manifold, after the jump, lands on its goal.

    Attributes:
        value: that of the varied parameter. It alone has derivatives.
        kind: `"homoclinic"` or `"heteroclinic"`; `"nullcline"` from `nullcline_landing`.
        side: +1 if the cycle exists above `value`, and -1 if below; 0 for a nullcline.
        stable: whether that cycle is stable close to the loop.
        saddles: the saddle that the loop leaves, and the one that the jump leads to.
        y_before, y: the ends of the jump.
        status: `no_convergence` if there is none.
    """

    value: Float[Array, ""]
    side: Int[Array, ""]
    stable: Bool[Array, ""]
    saddles: Float[Array, "2 2"]
    y_before: Float[Array, "2"]
    y: Float[Array, "2"]
    status: Status
    _kind: Int[Array, ""]
    _loop: Loop
    _size: Array
    _goal: str | int = eqx.field(static=True)

    @property
    def kind(self) -> Label:
        return label(("", "homoclinic", "heteroclinic", "nullcline"), self._kind)


class Task(NamedTuple):
    """`chosen` marks the varied parameter, so that one compilation serves for any."""

    system: System
    args: dict[str, Any]
    chosen: dict[str, Any]
    bounds: Array
    size: Array
    goal: Any
    settings: Settings

    def at(self, value: Array) -> dict[str, Any]:
        return self.args | {
            k: jnp.where(flag, value, self.args[k]) for k, flag in self.chosen.items()
        }

    def gap(self, value: Array, loop: Loop, active: Any) -> Gap:
        return splitting(
            self.system, self.at(value), loop, self.size, self.goal, self.settings, active
        )


class _Root(NamedTuple):
    value: Array
    found: Array
    slope: Array
    gap: Gap


def _solve(task: Task, value: Array, loop: Loop, active: Array) -> _Root:
    """Newton's method on the gap, with the slope from the last two points, and backing off.

    An exact slope would need the variational system in every parameter that might be varied.
    """
    rtol, (low, high), measure = (
        task.settings.rtol,
        task.bounds,
        jax.jit(lambda *point: task.gap(*point)),
    )
    blank = jax.tree.map(jnp.zeros_like, measure.eval_shape(value, loop, active))
    scale = jnp.where(value != 0, jnp.abs(value), jnp.minimum(high - low, 1))

    def advance(carry: Any) -> Any:
        count, _, step, best = carry
        value = jnp.clip(best.value + step, low, high)
        gap, moved = measure(value, best.gap.loop, carry[1]), value - best.value
        # A difference over a tiny step is noise.
        telling = jnp.abs(moved) > rtol**0.75 * scale
        slope = jnp.where(telling, (gap.width - best.gap.width) / moved, best.slope)
        accept = gap.valid & (
            (count < 2) | (jnp.abs(gap.width) <= jnp.maximum(jnp.abs(best.gap.width), rtol))
        )
        newton = -gap.width / slope
        probe = 10 * rtol**0.5 * scale * jnp.where(value > (low + high) / 2, -1, 1)
        reach = 4 * jnp.maximum(scale, jnp.abs(value))
        step = jnp.where(
            count == 0, probe, jnp.where(accept, jnp.clip(newton, -reach, reach), moved / 2.5)
        )
        found = accept & (jnp.abs(gap.width) <= 10 * rtol) & (jnp.abs(newton) <= 1e3 * rtol * scale)
        found &= (
            (value + newton >= low)
            & (value + newton <= high)
            & (jnp.abs(slope) * scale > 1e4 * rtol)
        )
        best = choose(
            accept, _Root(jnp.where(found, value + newton, value), found, slope, gap), best
        )
        stuck = jnp.where(count < 2, ~accept, moved == 0) | ~jnp.isfinite(step) | (count >= 40)
        return count + 1, ~found & ~stuck, step, best

    start = _Root(
        value, jnp.asarray(False), jnp.full_like(value, jnp.nan), blank._replace(loop=loop)
    )
    return jax.lax.while_loop(lambda c: c[1], advance, (0, active, jnp.zeros_like(value), start))[3]


def _candidates(task: Task, y: Array, value: Array) -> tuple[Loop, Array]:
    """Every way to pair an unstable with a stable branch, the possible ones first, and their
    count."""
    system, args, size = task.system, task.at(value), task.size
    field = field_of(system, args)
    points, new = roots_in(field, make_box(system, y, args), size, 192)
    is_saddle = new & (jax.vmap(lambda y: determinant(jax.jacfwd(field)(y)))(points) < 0)
    distance = jnp.where(is_saddle, jnp.linalg.norm((points - y) / size, axis=1), jnp.inf)
    nearest = jnp.argsort(distance)[:_MOST_SADDLES]
    saddles = jax.vmap(lambda y: saddle_near(system, y, args, size))(points[nearest])
    shape = (PASSES, _MOST_SADDLES, 2, _MOST_SADDLES, 2)
    approach, source, out, target, back = np.indices(shape, np.int32).reshape(5, -1)
    possible = is_saddle[nearest][source] & is_saddle[nearest][target]
    if task.goal != CONNECTION:
        possible &= (approach == 0) & (target == source) & (back == 0)
    signed = lambda flip, vectors: jnp.where(flip[:, None] == 1, -vectors, vectors)
    leaving, arriving = (
        signed(out, saddles.directions[source, 1]),
        signed(back, saddles.directions[target, 0]),
    )
    loops = Loop(saddles.y[source], leaving, saddles.y[target], arriving, jnp.asarray(approach))
    order = jnp.argsort(~possible, stable=True)
    return jax.tree.map(lambda x: x[order], loops), jnp.sum(possible)


def _attempt(task: Task, value: Array, loop: Loop, active: Array) -> Threshold:
    value, found, slope, gap = _solve(task, value, loop, active)
    found &= keeps_populations(task.system, task.at(value), gap, task.size)
    closure, kind = Closure(found, found, jnp.zeros_like(value), jnp.asarray(False)), 3
    if task.goal == CONNECTION:
        closure = examine(task.system, task.at(value), gap, task.size, task.settings, found)
        kind = jnp.where(closure.homoclinic, 1, 2)
    ok = found & closure.valid
    numbers = value, jnp.stack([gap.source.y, gap.target.y]), gap.y_before, gap.y
    value, saddles, y_before, y = (jnp.where(ok, x, jnp.nan) for x in numbers)
    side = jnp.where(ok, closure.side * jnp.sign(slope), 0).astype(jnp.int32)
    code = as_status(jnp.where(ok, status.OK, status.NO_CONVERGENCE))
    kind = jnp.where(ok, kind, 0).astype(jnp.int32)
    stable = ok & closure.stable
    return Threshold(
        value, side, stable, saddles, y_before, y, code, kind, gap.loop, task.size, task.goal
    )


@compiled
def locate(task: Task, y: Array, present: Array, seed: Any) -> Threshold:
    attempt = jax.jit(lambda value, loop, active: _attempt(task, value, loop, active))
    low, high = task.bounds
    if seed is not None:
        return attempt(jnp.clip(seed[0], low, high), seed[1], jnp.asarray(True))
    spread = present + jnp.asarray(_OFFSETS, float) * jnp.where(present == 0, 0.1, jnp.abs(present))
    within = (
        (low + jnp.asarray(_FRACTIONS, float) * (high - low))
        .at[0]
        .set(jnp.clip(present, low, high))
    )
    starts = jnp.where(jnp.isfinite(high - low), within, spread)
    unfinished = lambda carry: (carry[0] < len(starts)) & (carry[1].status != Status.ok)

    def from_start(carry: Any) -> Any:
        value, wanted = starts[carry[0]], unfinished(carry)
        loops, count = _candidates(task, y, value)

        def keep_nearer(i: Array, best: Threshold) -> Threshold:
            new = attempt(value, jax.tree.map(lambda x: x[i], loops), wanted & (i < count))
            further = jnp.abs(new.value - present) >= jnp.abs(best.value - present)
            return choose((new.status == Status.ok) & ~further, new, best)

        return carry[0] + 1, jax.lax.fori_loop(
            0, jnp.where(wanted, count, 0), keep_nearer, carry[1]
        )

    loop = Loop(y, y, y, y, jnp.int32(0))
    shape = attempt.eval_shape(present, loop, jnp.asarray(True))
    nothing = nan_unless(jnp.asarray(False), jax.tree.map(jnp.zeros_like, shape), ())
    nothing = eqx.tree_at(lambda r: r.status, nothing, as_status(status.NO_CONVERGENCE))
    return jax.lax.while_loop(unfinished, from_start, (0, nothing))[1]
