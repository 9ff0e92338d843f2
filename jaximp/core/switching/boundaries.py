"""The guards that end a mode of a switched field: the state reaches a switching surface, or stops
sliding along one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..compile.closures import frozen
from .filippov import Flow, Mode, flow_in, level_rates, marked
from .modes import ModeDecision
from .surfaces import Surfaces


class ModeBoundaries:
    """The guards of the mode that holds from `(t, y)`. Each is negative inside the mode.

    There is one for each switch, a second for the lower edge of each floor, and last two for the
    exits from sliding.
    """

    def __init__(self, surfaces: Surfaces, decision: ModeDecision, t: Array, y: Array):
        self.surfaces = surfaces
        self.mode = decision.mode
        self.owners = np.append(np.arange(len(surfaces)), np.flatnonzero(~surfaces.single))
        self.count = len(self.owners) + 2 * surfaces.on_state
        single, sides = surfaces.single[self.owners], self.mode.above[self.owners]
        upper = np.arange(len(self.owners)) < len(surfaces)
        self.outward = jnp.where(single, 1 - 2 * sides, np.where(upper, 1.0, -1.0).astype(y.dtype))
        edges = jnp.where(single, 0, sides + upper.astype(y.dtype))
        levels = frozen(surfaces.held(t, y, self.mode.above)[1])[self.owners]
        # An edge within rounding of the start is moved to pass exactly through it.
        on = decision.on[self.owners] & (abs(levels - edges) < 0.5)
        self.edges = jnp.where(on, levels, edges)
        self.idle = decision.along[self.owners]

    def values(self, flow: Flow) -> tuple[Array, ...]:
        heights = self.outward * (flow.levels[self.owners] - self.edges)
        heights = jnp.where(self.idle | ~jnp.isfinite(heights), -1, heights)
        exits = (flow.normal_rate[0], -flow.normal_rate[1]) if self.surfaces.on_state else ()
        return *heights, *(jnp.where(self.mode.sliding, normal_rate, -1) for normal_rate in exits)

    def would_carry_off(self, t: Array, y: Array) -> tuple[Array, ...]:
        """For each guard, whether the field beyond it would carry off a state that only touches
        it."""
        no = jnp.asarray(False)
        if not self.surfaces.on_state:
            return (no,) * self.count
        surfaces, mode = self.surfaces, self.mode

        def normal_rate(which: Array, step: Array) -> Array:
            move = jnp.where(which, step, 0)
            beyond = Mode(mode.above + move, mode.below + move, mode.surface)
            rates = flow_in(surfaces, beyond, t, y, released=True).result[0]
            return marked(which, level_rates(surfaces, mode.above, t, y, rates))

        masks = self.owners[:, None] == np.arange(len(surfaces))
        steps = jnp.stack([self.outward, 0 * self.outward])
        far, near = jax.vmap(jax.vmap(normal_rate), (None, 0))(masks, steps)
        return *(self.outward * far > 2 * abs(near)), no, no

    def crossed(self, fired: Array) -> Array:
        """A mask of the switch whose boundary fired. Of several it marks the first, since the
        flight's derivative followed that one."""
        first = (np.arange(self.count) == jnp.argmax(fired)) & fired
        owned = self.owners[:, None] == np.arange(len(self.surfaces))
        return (first[: len(self.owners), None] & owned).any(axis=0)
