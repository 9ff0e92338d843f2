"""The commands on the geometry of the flow: `equilibria`, `threshold` and `rotation`."""

import functools
from typing import Any

import jax
import numpy as np

from ..analysis.equilibria.find import find_equilibria
from ..analysis.phase_space import make_box, typical_size
from ..analysis.saddles.rotation import common_sign, rotation_signs
from ..analysis.saddles.threshold import find_threshold, nullcline_landing, threshold_gradient
from ..model.model import require_autonomous
from ..model.schema import located
from .job import Job
from .orbits import require_periodic
from .report import Report, drawn, facts, records


def equilibria_command(job: Job, box: tuple[str, ...]) -> Report:
    require_autonomous(job.model, "finding equilibria", "[equations]")
    limits = np.asarray(make_box(*job.prepared[:3], job.box(box)))
    found = find_equilibria(*job.problem, box=limits)
    listed = [
        {"state": job.named(e.y), "kind": e.kind, "eigenvalues": e.eigenvalues} for e in found
    ]
    where = ", ".join(
        f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in zip(job.model.states, limits)
    )
    rows = [{**job.named(e.y), "kind ": e.kind, "eigenvalues ": e.eigenvalues} for e in found]
    parts = lambda e: {
        f"eigenvalue_{i}_{part}": getattr(z, part)
        for i, z in enumerate(e.eigenvalues, 1)
        for part in ("real", "imag")
    }
    flat = sum(e.kind == "degenerate" for e in found) > 1
    return Report(
        "ok" if found else "no_convergence",
        {"equilibria": listed, "box": dict(zip(job.model.states, limits))},
        [records(rows)],
        f"Equilibria with {where}:"
        if found
        else f"No equilibrium with {where}. Try another --box.",
        warnings=["the degenerate equilibria may be a few points of a continuum."] * flat,
        figure=drawn("equilibria_figure", job, found, job.box(box)),
        csv=lambda: records([{**job.named(e.y), "kind": e.kind, **parts(e)} for e in found]),
    )


def threshold_command(job: Job, vary: str, nullcline: str | None) -> Report:
    require_periodic(job, "a threshold")
    name, bounds = job.parameter("--vary", vary, need_range=False)
    system, y, args = job.problem
    with located("--nullcline"):
        state = None if nullcline is None else job.state(nullcline)
    find: Any = (
        find_threshold if state is None else functools.partial(nullcline_landing, state=state)
    )
    found = jax.device_get(find(system, y, args, name, bounds=bounds, **job.options))
    slopes = threshold_gradient(system, y, args, name, found, state, job.options)
    gradient = {key: slopes[key] for key in args if key != name}
    side = {-1: "below", 0: None, 1: "above"}[int(found.side)]
    data = {
        "kind": found.kind,
        "parameter": name,
        "value": found.value,
        "gradient": gradient,
        "side": side,
    }
    data |= {
        "stable": found.stable if side else None,
        "saddles": [job.named(s) for s in found.saddles],
    }
    data |= {"before": job.named(found.y_before), "after": job.named(found.y)}
    message = (
        f"The unstable manifold lands on the {nullcline} nullcline at {name} = {found.value:.9g}."
    )
    if side:
        message = f"A {found.kind} cycle at {name} = {found.value:.9g}. "
        message += f"Just {side} it there is {'a stable' if found.stable else 'an unstable'} cycle."
    points = {
        "leaves the saddle": found.saddles[0],
        "fires at": found.y_before,
        "lands at": found.y,
    }
    points |= {"returns to the saddle": found.saddles[1]} if side else {}
    loop = records([{"": step, **job.named(point)} for step, point in points.items()], "The path")
    return Report(
        "ok",
        data,
        [loop, facts(f"Derivative of that {name} in", gradient)],
        message,
        figure=drawn("threshold_figure", job.with_values({name: float(found.value)}), found, name),
        csv=lambda: records(
            [
                {"kind": found.kind, "value": found.value, "side": side}
                | {f"d/d{k}": v for k, v in gradient.items()}
            ]
        ),
    )


def rotation_command(job: Job, vary: str, box: tuple[str, ...]) -> Report:
    require_autonomous(job.model, "rotation", "[equations]")
    name, _ = job.parameter("--vary", vary, need_range=False)
    system, y, args, _ = job.prepared
    reach = 2 * np.asarray(typical_size(system, y, args))[:, None]
    near, given = np.clip(np.asarray(make_box(system, y, args)), -reach, reach), job.box(box)
    limits = near if given is None else np.where(np.isnan(given), near, given)
    grid, signs = rotation_signs(system, limits, args, name)
    shares = {"anticlockwise": np.mean(signs > 0), "clockwise": np.mean(signs < 0)}
    ways = [way for way, share in shares.items() if share]
    turn = {
        0: "does not turn the field",
        1: f"turns the field {''.join(ways)}",
        2: "turns the field both ways",
    }[len(ways)]
    data = {
        "sign": common_sign(signs),
        **shares,
        "box": dict(zip(job.model.states, limits)),
    }
    tables = [facts("The box", data["box"]), facts("Share of the box", shares)]
    return Report(
        "ok",
        data,
        tables,
        f"In this box, raising {name} {turn}.",
        figure=drawn("rotation_figure", job, grid, signs),
        csv=lambda: records([shares]),
    )
