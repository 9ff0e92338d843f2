"""Showing the proofs of `cycle --prove`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jaximp as ji

from .report import Report, fields

if TYPE_CHECKING:
    from .job import Job


def require() -> None:
    """Refuse at once, and not after the search, if the optional library is missing."""
    from ..proof.prove import require_flint

    require_flint()


def sides(job: Job, texts: Sequence[str]) -> dict[str, tuple[float, float]]:
    return dict(job.parameter("--box", text, states=True) for text in texts)


def data(proof: ji.Proof) -> dict[str, Any]:
    """The sides of the box are text, since they may have more digits than a float."""
    box = {name: [f"{end:g}" for end in ends] for name, ends in proof.box.items()}
    keys = "proved", "stable", "reason", "after", "period", "multiplier", "theorem"
    return fields(proof, *keys) | {"box": box}


def shown(report: Report, proofs: Sequence[ji.Proof]) -> Report:
    from ..proof.result import enclosures

    report.tables += [enclosures(each) for each in proofs if each.proved]
    texts = (f"Theorem. {x.theorem}" if x.proved else f"Not proved. {x.reason}" for x in proofs)
    report.message = "\n\n".join(filter(None, [report.message, *texts]))
    return report
