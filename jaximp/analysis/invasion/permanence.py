"""Permanence, by the invasion graph of Hofbauer and Schreiber (2022).

Its vertices are the communities. An edge leads from one to another if each newcomer can invade the
first, and none of those that are lost can invade the second. If the graph has no cycle, and every
community can be invaded, then the system is permanent.
"""

import dataclasses
import graphlib

import numpy as np

from ...core.compile.host import on_host
from ...core.display import shown, summary
from ...core.switching.motion import has_switches
from ...core.system import Impulse, thresholds
from ...errors import BadInput
from ...tables import Table
from ..cycles.cycle import turn_of
from ..phase_space import Box
from ..problem import Problem
from .communities import Boundary, Community, find_communities
from .rare import slowest_contraction
from .starts import box_of, stays_bounded, stretch_for
from .structure import listed, sources, species_of

# Each further species doubles the number of faces.
_MOST_SPECIES = 8
# The starts with every species, which are followed to see that they stay bounded.
_INNER_STARTS = 6

Edge = tuple[tuple[str, ...], tuple[str, ...]]


def _table(found: "Permanence") -> Table:
    rows = [[in_words(x.present), x.kind, summary(x.growth_rates)] for x in found.communities]
    return Table("Communities", ["present", "kind", "growth rates when rare"], rows)


@shown("permanent", "message", _table)
@dataclasses.dataclass(frozen=True)
class Permanence:
    """Whether all species persist, from every start at which all are present.

    Attributes:
        permanent: True, False, or None if the communities that were found do not settle it.
        message: why: what follows from a theorem, and what is only evidence.
        species: the states of each species. A state that is always supplied is not judged.
        communities: each has the states `present`, its `kind` and `regime`, the `growth_rates` of
            the absent states when rare, the `invaders` among them, and a `note` on what is
            unresolved.
        edges: those of the invasion graph, as pairs of the states that are present.
    """

    permanent: bool | None
    message: str
    species: list[tuple[str, ...]]
    communities: list[Community]
    edges: list[Edge]


def in_words(present: tuple[str, ...]) -> str:
    return ", ".join(present) or "none"


def _called(community: Community) -> str:
    present = community.present
    return (
        f"the community of {listed(present, np.ones(len(present)))}"
        if present
        else "the empty community"
    )


def _edges(communities: list[Community], everyone: tuple[str, ...]) -> list[Edge]:
    """Where one set of species has several regimes, an edge needs only one of them to allow it."""
    whole = Community(everyone, "", None, {})
    found = []
    for old in communities:
        for new in (*communities, whole):
            gained, lost = set(new.present) - set(old.present), set(old.present) - set(new.present)
            is_edge = gained <= set(old.invaders) and not lost & set(new.invaders)
            if (
                is_edge
                and (gained or lost)
                and old.regime is not None
                and (new is whole or new.regime is not None)
            ):
                found.append((old.present, new.present))
    return list(dict.fromkeys(found))


def _has_cycle(edges: list[Edge]) -> bool:
    sorter = graphlib.TopologicalSorter()
    for old, new in edges:
        sorter.add(new, old)
    try:
        sorter.prepare()
    except graphlib.CycleError:
        return True
    return False


def _sometimes_released(boundary: Boundary) -> np.ndarray:
    """The populations that only an impulse which may never fire raises from zero."""
    problem = boundary.problem
    impulses = problem.system.impulses
    is_certain = np.array([True, *(not (isinstance(x, Impulse) or x.only_if) for x in impulses)])
    alone = np.eye(problem.y.size, dtype=bool)
    raised = np.array([sources(problem, each).any(axis=1) for each in alone])
    return np.asarray(raised.any(axis=1) & ~raised[:, is_certain].any(axis=1))


def _obstacle(boundary: Boundary, communities: list[Community], edges: list[Edge]) -> str:
    """Why the theorem cannot be applied; empty if it can."""
    for each in communities:
        if each.note:
            return f"Something is open at {_called(each)}. {each.note}"
        if 0 in each.growth_rates.values():
            return f"At {_called(each)} a growth rate cannot be told from zero."
        if any(x.present == each.present and x.invaders != each.invaders for x in communities):
            return f"Different regimes of {_called(each)} have different invaders."
    if not any(not each.present for each in communities):
        return "No regime was found with every species absent."
    if (released := _sometimes_released(boundary)).any():
        who = listed(boundary.names, released)
        return f"An impulse that may never fire supplies {who}, which the theorem does not cover."
    if _has_cycle(edges):
        return (
            "The invasion graph has a cycle, as with rock, paper and scissors. Every community can "
            "be invaded, but the paths may still go round it, ever nearer to extinction."
        )
    regimes = [x.regime for x in communities if x.regime is not None]
    rates = [rate for each in communities for rate in each.growth_rates.values()]
    stretch = stretch_for([*rates, *map(slowest_contraction, regimes)], max(map(turn_of, regimes)))
    if not stays_bounded(boundary.problem, boundary.box, _INNER_STARTS, stretch):
        return "A path with every species present fails, or has no bound in sight."
    return ""


def _verdict(
    boundary: Boundary, communities: list[Community], edges: list[Edge]
) -> tuple[bool | None, str]:
    for each in communities:
        if all(rate < 0 for rate in each.growth_rates.values()):
            lost = listed(list(each.growth_rates), np.ones(len(each.growth_rates)))
            return False, (
                f"Not permanent: nothing can invade {_called(each)}. By the stable manifold "
                "theorem, "
                f"some starts with every species present lose {lost}."
            )
    if obstacle := _obstacle(boundary, communities, edges):
        return None, f"Permanence is not settled. {obstacle}"
    system, y, args, _ = boundary.problem
    is_smooth = not (
        thresholds(system)
        or has_switches(system, y, args)
        or any(x.only_if for x in system.impulses)
    )
    return True, (
        "Permanent: every community that was found can be invaded, and the invasion graph has no "
        "cycle. By the theorem of Hofbauer and Schreiber this implies permanence, if no community "
        "was missed and all paths are bounded. For those two there is only the evidence of a "
        "search "
        "from several starts."
        + " The theorem assumes no threshold or switch, so here it too is only evidence."
        * (not is_smooth)
    )


@on_host
def solve_permanence(problem: Problem, names: tuple[str, ...], box: Box | None) -> Permanence:
    problem = problem.with_fixed_scale()
    species = species_of(problem)
    if not (count := len(species.members)):
        raise BadInput(
            "No state is a population that can be absent: each has an inflow or a release, or can "
            "be negative. Permanence is a question about populations."
        )
    if count > _MOST_SPECIES:
        raise BadInput(
            f"There are {count} species, and more than {_MOST_SPECIES} make too many communities. "
            "Name the absent states, to ask about one."
        )
    boundary = Boundary(
        problem, species, names, box_of(problem, np.asarray(problem.size), box, names)
    )
    communities = find_communities(boundary)
    edges = _edges(communities, boundary.named(np.ones(count, bool)))
    each = [boundary.named(chosen) for chosen in np.eye(count, dtype=bool)]
    return Permanence(*_verdict(boundary, communities, edges), each, communities, edges)
