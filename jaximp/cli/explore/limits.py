"""The limits that are marked on a slider.

They take seconds, so a process of their own finds them, and the server is free to follow the
slider.
"""

from collections.abc import Callable
from typing import Any

import jaximp as ji

from ...errors import collected_doubts
from ...ranges import Range
from ..job import Job
from ..report import failure

FindLimits = Callable[[Job, str, Range], dict[str, Any]]


def limits_of(job: Job, name: str, bounds: Range) -> dict[str, Any]:
    try:
        with collected_doubts() as doubts:
            found = ji.find_limits(
                *job.problem, name, bounds=bounds, beyond=False, throw=False, **job.options
            )
    except Exception as error:
        return {"marks": [], "text": failure(error).message}
    if found.status != ji.Status.ok:
        return {"marks": [], "text": "No stable regime was found here, so no limit is marked."}
    sides = {"below": found.below, "above": found.above}
    sentences = [_in_words(*side) for side in sides.items()] + [f"Warning: {x}" for x in doubts]
    # The present value is in the span whatever happens, or the page would ask again for ever.
    values = [job.model.parameters[name], *(float(each.value) for each in sides.values())]
    return {
        "span": [min(values), max(values)],
        "marks": [float(each.value) for each in sides.values() if each.found],
        "text": " ".join(sentences),
    }


def _in_words(side: str, limit: ji.Limit) -> str:
    value = float(limit.value)
    if not limit.found:
        return f"No limit was found {'down' if side == 'below' else 'up'} to {value:.6g}."
    place = f"{value:.8g}" if limit.status == ji.Status.ok else f"about {value:.3g}"
    return f"Limit {side}: {place} ({limit.kind})."
