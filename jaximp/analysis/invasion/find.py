"""Whether rare populations invade, and whether all species persist."""

import dataclasses
from collections.abc import Sequence
from typing import Unpack, overload

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from ... import defaults
from ...core import status
from ...core.arguments import check_state_names, require_float64, state_names
from ...core.compile.host import to_jax, transforming
from ...core.failure import raise_if_failed, without_derivative
from ...core.options import Options
from ...core.status import SolveError
from ...core.system import System
from ...errors import BadInput
from ..host_call import call_host, with_first_derivatives
from ..phase_space import Box
from ..problem import Problem, examine
from ..sections.section import require_periodic
from .permanence import Permanence, solve_permanence
from .rare import Invasion, Question, no_invasion, solve_invasion, with_starts

# States, by their indices or their names.
States = int | str | Sequence[int | str]


@overload
def invasion(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree = None,
    absent: None = None,
    *,
    states: Sequence[str] | None = None,
    box: Box | None = None,
    **options: Unpack[Options],
) -> Permanence: ...
@overload
def invasion(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree,
    absent: States,
    births: str | Sequence[str] = (),
    *,
    states: Sequence[str] | None = None,
    starts: int = defaults.INVASION_STARTS,
    box: Box | None = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Invasion: ...
def invasion(
    system: System,
    y: Float[ArrayLike, " n"],
    args: PyTree = None,
    absent: States | None = None,
    births: str | Sequence[str] = (),
    *,
    states: Sequence[str] | None = None,
    starts: int = defaults.INVASION_STARTS,
    box: Box | None = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Invasion | Permanence:
    """Whether the `absent` states grow when they are rare; or with none, whether all persist.

    The resident regime is that on which `y` ends without those states: a cycle of any order, or an
    equilibrium. With `absent`, this works under `jit`, `vmap`, `grad` and `jacfwd`, by calling back
    to the host, and no starts are then tried. Second derivatives are NaN. It needs float64.

    Args:
        system: the flow and its impulses.
        y: the start.
        args: the parameters.
        absent: the states, by index or by their names in `states`.
        births: for R0, the name of each parameter that multiplies their births or new infections.
            For a model from a file, it may also be a name in `[define]`.
        states: the names of the states; by default `y0`, `y1` and so on.
        starts: how many starts across the box to follow, to see whether those states die out.
        box: a `(low, high)` for each state. By default, and for an end that is NaN, it runs from
            zero to three times the state's size.
        throw: whether finding no resident regime raises. If not, it gives NaN and a `status`.
        options: the solver's keywords; see `Options`.

    Returns:
        With `absent`, the `Invasion`. Otherwise the `Permanence`, with every community found.

    Raises:
        SolveError: if the residents are chaotic or were not seen to settle, and `throw` is set.
        TypeError, ValueError: as `find_cycle` does; if the states are not populations, or do not
            stay absent together; and if the births are not theirs.

    >>> model = ji.load("pei-wang")
    >>> found = ji.invasion(model.system, model.start, model.parameters, absent=1, starts=0)
    >>> bool(found.multiplier > 1)
    True
    """
    problem = examine(system, y, args, options)
    require_float64(problem.y, "Invasion needs")
    require_periodic(problem)
    names = state_names(states, problem.y.size)
    check_state_names(names, problem.y)
    if absent is None:
        if births or transforming():
            raise BadInput("For R0, or under jit, vmap or grad, name the absent states.")
        return solve_permanence(problem, names, box)
    question = ask(absent, names, births)
    if transforming():
        return raise_if_failed(_transformed(problem, question, throw), throw)
    found = search(problem, question, throw)
    if found.resident is None:
        return to_jax(found)
    counted = with_starts(problem, question, found, starts, box)
    return dataclasses.replace(to_jax(found), starts=counted.starts)


def ask(absent: States, names: tuple[str, ...], births: str | Sequence[str]) -> Question:
    chosen = np.zeros(len(names), bool)
    for each in [absent] if isinstance(absent, int | np.integer | str) else absent:
        is_index = not isinstance(each, str | bool | np.bool_) and -len(names) <= each < len(names)
        if not (is_index or each in names):
            raise BadInput(
                f"There is no state {each!r}. Give an index, or one of the names in states: "
                f"{', '.join(names)}."
            )
        chosen[names.index(each) if isinstance(each, str) else int(each)] = True
    if not chosen.any():
        raise BadInput("Name at least one absent state.")
    listed = [births] if isinstance(births, str) else births or ()
    return Question(chosen, names, tuple(dict.fromkeys(listed)))


def search(problem: Problem, question: Question, throw: bool) -> Invasion:
    """The search on the host. Unless `throw` is set, finding nothing is data."""
    try:
        return solve_invasion(problem, question)
    except SolveError as error:
        if throw:
            raise
        return no_invasion(problem.y, problem.args, status.NAMES.index(error.status))


def search_row(problem: Problem, question: Question) -> Invasion:
    """`search` in a sweep or a batch, where values that do not suit one row must not stop the
    rest."""
    try:
        return search(problem, question, throw=False)
    except BadInput:
        return no_invasion(problem.y, problem.args)


def _transformed(problem: Problem, question: Question, throw: bool) -> Invasion:
    _, y, args, _ = problem
    numbers = jax.tree.leaves(eqx.filter(args, eqx.is_inexact_array))
    with jax.core.eval_context():
        zeros = lambda x: np.zeros(x.shape, x.dtype) if eqx.is_array(x) else x
        blank = no_invasion(zeros(y), jax.tree.map(zeros, args))

    def row(problem: Problem) -> Invasion:
        found = search(problem, question, True) if throw else search_row(problem, question)
        return dataclasses.replace(found, resident=None)

    identity = ["invasion", question.absent.tolist(), question.births]
    plain = call_host(row, blank, problem, identity)
    found = without_derivative(plain, (y, args))

    def moving(value: ArrayLike, gradient: PyTree) -> ArrayLike:
        value = with_first_derivatives(value, jax.tree.leaves(gradient), numbers)  # pyright: ignore[reportArgumentType]
        return without_derivative(value, y, plain._is_isolated)

    return dataclasses.replace(
        found,
        multiplier=moving(plain.multiplier, plain.multiplier_gradient),
        growth_rate=moving(plain.growth_rate, plain.gradient),
        R0=moving(plain.R0, plain.R0_gradient),
    )
