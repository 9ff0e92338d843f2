"""`prove_cycle`. Only a call imports python-flint, which is optional."""

import importlib.util
from collections.abc import Mapping
from decimal import Decimal
from typing import Unpack

import numpy as np

from .. import defaults
from ..analysis.cycles.cycle import Cycle
from ..analysis.cycles.search import search_cycle
from ..core.compile.host import to_host
from ..core.options import Options
from ..core.status import SolveError, is_ok
from ..errors import BadInput, doubt
from ..model.errors import unknown
from ..model.model import Model, after_records
from ..ranges import check_range
from .result import NotProved, Proof

# The computed cycle is printed to eight digits.
_AGREEMENT = 1e-7


def require_flint() -> None:
    if importlib.util.find_spec("flint") is None:
        raise BadInput("A proof needs python-flint. Install it with: pip install python-flint")


def prove_cycle(
    model: Model,
    cycle: Cycle | None = None,
    *,
    order: int = defaults.ORDER,
    box: Mapping[str, tuple[float, float]] | None = None,
    **options: Unpack[Options],
) -> Proof:
    """Prove that a cycle exists, that it is the only one in a box, and whether it is stable.

    The proof is in ball arithmetic, and takes the model's numbers as the exact decimals typed. See
    docs/proofs.md. It needs python-flint, which the extra `proof` installs.

    Args:
        model: a model from `load`. Give it other values with its `with_values`.
        cycle: the computed cycle to prove, which serves only as a guess. By default it is that of
            `search_cycle`.
        order: the order to search for, if no `cycle` is given.
        box: for any states, the range just after the cycle's first jump in which it is to be the
            only one. By default each is about 1e-8 of the state on either side.
        options: the solver's keywords for that search; see `Options`.

    Returns:
        The theorem and its enclosures, or the reason why it is not proved. A `Doubt` warns if the
        computed cycle disagrees with them.

    Raises:
        TypeError, ValueError: if `model` is no `Model`, `cycle` is not one of its size, `box` is
            malformed, or python-flint is missing.

    >>> proof = ji.prove_cycle(ji.load("xiao-dai-holling1"))
    >>> proof.proved, proof.stable, f"{proof.period[0]:.10f}"
    (True, True, '26.6234850810')
    """
    if not isinstance(model, Model):
        raise TypeError("A proof needs the formulas of a model file. Pass what `load` returns.")
    require_flint()
    model = after_records(model)
    sides = _sides(model, box or {})
    if cycle is None:
        try:
            cycle = search_cycle(model.system, model.start, model.parameters, order, **options)
        except SolveError as error:
            return Proof(False, reason=str(error))
    if not isinstance(cycle, Cycle) or cycle.y.shape[1:] != (len(model.states),):
        raise BadInput("cycle must be one Cycle of this model, such as search_cycle returns.")
    if not is_ok(cycle.status):
        return Proof(False, reason="The search gave no cycle to prove.")
    proof = _attempt(model, cycle := to_host(cycle), sides)
    if proof.proved:
        _doubt_computed(cycle, proof)
    return proof


def _sides(
    model: Model, box: Mapping[str, tuple[float, float]]
) -> dict[int, tuple[Decimal, Decimal]]:
    sides = {}
    for name, ends in box.items():
        if name not in model.states:
            raise unknown("state", name, model.states)
        low, high = (Decimal(repr(float(end))) for end in check_range(name, ends))
        sides[model.states.index(name)] = low, high
    return sides


def _attempt(model: Model, cycle: Cycle, sides: dict[int, tuple[Decimal, Decimal]]) -> Proof:
    from .newton import enclose
    from .pose import pose
    from .theorem import proof_of

    try:
        posed = pose(model, cycle)
        for index in sides.keys() - set(posed.unknowns):
            raise BadInput(f"{model.states[index]} is a counter or a mode. Give it no range.")
        return proof_of(model, posed, enclose(posed, sides))
    except NotProved as error:
        return Proof(False, reason=f"{str(error)[0].upper()}{str(error)[1:]}.")


def _doubt_computed(cycle: Cycle, proof: Proof) -> None:
    exact = np.mean([*proof.after.values(), proof.period or ()], axis=1)
    computed = np.append(cycle.y[0], cycle.period)
    size = np.append(abs(np.vstack([cycle.y, cycle.y_before])).max(axis=0), cycle.period)
    if (abs(exact - computed) > _AGREEMENT * size + 1e-10 * size[:-1].max()).any():
        doubt("the computed cycle has wrong digits. Trust the enclosures, or lower rtol.")
    if proof.stable != bool(cycle.stable):
        doubt("the computed cycle has the wrong stability. Trust the proof.")
