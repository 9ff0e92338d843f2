"""Count the steps that finished rows waste on an accelerator, by running its form on the CPU.

python experiments/waste.py [ROWS]
"""

import contextlib
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaximp as ji
from jaximp.core import status
from jaximp.core.compile import cpu_kernel
from jaximp.core.integrate import event_loop


@contextlib.contextmanager
def counted(regroup_from):
    """Flights that are traced inside take an accelerator's form. The array gets the steps that all
    rows were made to take, and the steps that they needed."""
    totals = np.zeros(2)
    advance = event_loop._advance

    @jax.custom_batching.custom_vmap
    def note(taken, is_running):
        return taken

    @note.def_vmap
    def over_rows(rows, batched, taken, is_running):
        needed = jnp.where(is_running, taken, 0).sum(dtype=taken.dtype)
        both = jnp.stack([rows * taken.max(), needed])
        jax.debug.callback(lambda both: np.add(totals, both, out=totals), both)
        return taken, batched[0]

    def noted(bound, progress):
        new = advance(bound, progress)
        taken = note(new.steps - progress.steps, progress.code == status.RUNNING)
        return new._replace(steps=progress.steps + taken)

    patches = {
        "_on_cpu": lambda cpu, elsewhere: elsewhere,
        "_most_rows": lambda closed: 1,
        "REGROUP_FROM": regroup_from,
    }
    jax.clear_caches()
    counting = mock.patch.object(event_loop, "_advance", noted)
    with mock.patch.multiple(cpu_kernel, **patches), counting:
        yield totals
    jax.clear_caches()


def half_dying(rows, regroup_from):
    """The periods of a sweep in one block, and its steps over those that it needs."""
    model = ji.load("xiao-dai-holling2")
    start, args = np.asarray(model.start), model.parameters
    period = lambda p: ji.find_cycle(model.system, start, args | {"p": p}, throw=False).period
    with counted(regroup_from) as totals:
        periods = np.asarray(jax.jit(jax.vmap(period))(np.linspace(0.5, 0.99, rows)))
        jax.effects_barrier()
    return periods, totals[0] / totals[1]


def waste(rows=cpu_kernel.REGROUP_FROM):
    print(f"\n### Steps taken over steps needed, in one block of {rows:,} cycles\n")
    print("| form | dying out | ratio |\n|---|---|---|")
    for title, regroup_from in ("regrouped", rows), ("all rows in step", rows + 1):
        periods, ratio = half_dying(rows, regroup_from)
        print(f"| {title} | {np.isnan(periods).mean():.0%} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    waste(*map(int, sys.argv[1:]))
