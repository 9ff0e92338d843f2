"""The uncertain values that a fit did not vary, and so took to be known."""

import contextlib
from collections.abc import Collection

from ...errors import collected_doubts
from ..errors import ModelError
from ..model import Model, chances_of, draws_of, equations_of, names_in_use, tables_of
from ..parser import canonical


def _drawn(model: Model) -> Collection[str]:
    with contextlib.suppress(ModelError), collected_doubts():
        return draws_of(model)
    # With the draws gone, the normal approximation beside them still names what was fitted.
    return chances_of(model).get("uncertain", ())


def _shapes_the_past(model: Model, name: str) -> bool:
    recorded = set(map(canonical, equations_of(model).inputs))
    return name in model.states or canonical(name) in names_in_use(model) - recorded


def held_in_fit(
    model: Model, fitted: Collection[str], has_draws: bool
) -> tuple[dict[str, float], list[str]]:
    """The values that a saved fit must fix, and the doubts about what its fit left out.

    If the `model` is an earlier fit, the new draws hold only at its estimates of the rest. To draw
    those apart would give values that fit the records in neither.
    """
    varied = {name.partition("[")[0] for name in fitted}
    values = tables_of(model)["state"] | model.parameters
    held = {name: values[name] for name in _drawn(model) if name not in varied}
    stated = chances_of(model).get("uncertain", {}).keys() - varied - held.keys()
    apart = [name for name in sorted(stated) if has_draws and _shapes_the_past(model, name)]
    doubts = []
    if held:
        doubts.append(
            f"the earlier estimates of {', '.join(held)} were taken as exact, so risks lack their "
            "uncertainty. To keep it, vary them too."
        )
    if apart:
        doubts.append(
            f"the plain values of {', '.join(apart)} were taken as exact. Paths draw them from "
            "[uncertain] apart from the rest, though the records may tie them together. To allow "
            "for that, vary them too, with a [prior]."
        )
    return held, doubts
