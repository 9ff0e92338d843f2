"""The long run, in a sentence or two."""

import numpy as np

import jaximp as ji

from ...analysis.cycles.cycle import in_family
from ...analysis.overview import LongRun
from ..job import Job


def verdict(job: Job, run: LongRun) -> str:
    if run.cycle and run.is_reached:
        return f"The start leads to {_cycle(run.cycle)}"
    elsewhere = f" There is {_cycle(run.cycle)}" if run.cycle else ""
    return _fate(job, run.fate) + elsewhere


def _cycle(cycle: ji.Cycle) -> str:
    sizes = abs(np.asarray(cycle.multipliers))
    stability = "a" if np.isnan(sizes).any() else "a stable" if cycle.stable else "an unstable"
    if in_family(cycle) and cycle.stable:
        stability = "a neutrally stable"
    kind = f"cycle of order {cycle.order}" if cycle.order else "oscillation with no impulse"
    largest = f", and a largest multiplier of size {sizes.max():.4g}" if (sizes > 0).any() else ""
    return f"{stability} {kind}, with period {float(cycle.period):.6g}{largest}."


def _fate(job: Job, fate: ji.Attractor) -> str:
    if (status := str(ji.status_name(fate.status))) != "ok":
        return f"The start could not be followed for long: its status is {status}."
    if fate.kind == "equilibrium":
        return _at_rest(job, fate)
    if fate.kind == "chaos":
        return "The path is chaotic, as far as a short run shows."
    if fate.kind == "cycle":
        return f"The start leads to a cycle with period {float(fate.period):.6g}."
    return "The path has not settled in a short run. The command below looks further."


def _at_rest(job: Job, fate: ji.Attractor) -> str:
    named = list(job.named(_end(job, fate)).items())
    place = ", ".join(f"{name} = {x:.6g}" for name, x in named[:8])
    return f"{'Collapse: the' if is_collapse(job, fate) else 'The'} path comes to rest, at {place}."


def _end(job: Job, fate: ji.Attractor) -> np.ndarray:
    end = np.asarray(fate.y)[-1]
    return np.where(abs(end) < 1e-9 * abs(np.asarray(job.model.start)), 0, end)


def is_collapse(job: Job, fate: ji.Attractor) -> bool:
    has_impulses = bool(job.model.system.impulses)
    return has_impulses and fate.kind == "equilibrium" and not _end(job, fate).any()
