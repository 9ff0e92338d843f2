"""Finding a box that holds the best policy's path, and refining its grid until the value
settles."""

import numpy as np

from ...core import status
from ...core.system import thresholds
from ...errors import BadInput
from ...parallel.progress import track
from .bellman import WAIT, Solution, free_visits, solution_on
from .domain import Domain
from .grid import Grid
from .moves import MOST_CELLS, flights
from .problem import Control
from .stages import Timetable, stage_count

# By the number of states: the cells along a side while the box is sought, and the relative error at
# which the refinement ends.
_ROUGH_CELLS, TOLERANCES = {1: 256, 2: 48}, {1: 2e-5, 2: 1e-3}
# The fewest cells along a side, and the most grids in a refinement.
_FEWEST_CELLS, _LEVELS = 8, 5
# The most nodes in all the stages of one grid.
_MOST_NODES = 500_000
# A typical flight crosses so many cells.
_COURANT = 2.0
# The first box reaches so many typical sizes from the start. A side on which the path presses moves
# out by so many widths of the box, at most so many times.
_REACH, _GROWTH, _MOST_GROWTHS = 8.0, 7.0, 6
# The path presses on a side if this share of it lies in this outer fraction of the grid.
PRESSES, _RIM = 1e-4, 1 / 16
# The last box leaves out this share of the path, and then has this fraction more on each side.
_NEGLIGIBLE, _MARGIN = 1e-6, 1 / 6
# A box is fitted again while a side shrinks to less than this fraction.
_SHRINKS = 0.7
# The path with no impulse widens the box at most so many times.
_MOST_FREE_GROWTHS = 3
# The least factor by which the changes from grid to grid are taken to shrink.
_SLOWEST = 1.3


def scale_of(found: Solution) -> float:
    """The size of the value, even where gains and losses cancel at the start."""
    visits, values = found.visits[found.loop], found.decisions[found.loop].value
    return max(abs(found.value), float(visits @ abs(values) / max(visits.sum(), 1)))


def presence(control: Control, found: Solution) -> np.ndarray:
    """At each node, the path's discounted share of the time, plus its jumps from there and to
    there. Nodes of great value count for more."""
    total, scale = np.zeros(found.grid.size), scale_of(found) or 1.0
    for stage, decisions, visits in zip(found.stages, found.decisions, found.visits):
        jumps = visits * (decisions.impulse != WAIT)
        landings = np.bincount(found.grid.nearest(decisions.landing), jumps, found.grid.size)
        share = visits * -np.expm1(-control.discount * stage.wait) + jumps + landings
        total += share * np.maximum(abs(decisions.value) / scale, 1)
    return total


def _marginals(grid: Grid, weights: np.ndarray) -> np.ndarray:
    table = grid.shaped(weights)
    return table[None] if table.ndim == 1 else np.array([table.sum(axis=1), table.sum(axis=0)])


def pressed_sides(control: Control, domain: Domain, found: Solution) -> np.ndarray:
    """For each state, whether the path presses on the lower and on the upper side. On one that was
    given, only the last nodes count."""
    return _at_sides(domain, found.grid, presence(control, found)) > PRESSES


def _at_sides(domain: Domain, grid: Grid, weights: np.ndarray) -> np.ndarray:
    each, depth = _marginals(grid, weights), max(int(_RIM * grid.cells), 1)
    shares = lambda depth: np.column_stack([each[:, :depth].sum(1), each[:, -depth:].sum(1)])
    return np.where(np.isnan(domain.box), shares(depth), shares(1)) * ~domain.natural


def _reached_freely(domain: Domain, found: Solution) -> np.ndarray:
    """The sides that may move, and that the path reaches with no impulse. A better policy may lie
    beyond one, although the best within the box stays far from it."""
    times = free_visits(found, domain.y)
    return (_at_sides(domain, found.grid, times / times.sum()) > _NEGLIGIBLE) & np.isnan(domain.box)


def _grid(domain: Domain, box: np.ndarray, cells: int) -> Grid:
    fine = np.where(domain.y != 0, np.minimum(abs(domain.y), domain.size), domain.size)
    low, high = np.where(np.isnan(domain.box), box, domain.box).T
    return Grid(low, high, fine, cells)


def _widened(domain: Domain, grid: Grid, sides: np.ndarray, growth: float) -> Grid:
    moves = growth * (grid.high - grid.low)[:, None] * sides * [-1, 1]
    return _grid(domain, np.column_stack([grid.low, grid.high]) + moves, grid.cells)


def _tightened(control: Control, domain: Domain, found: Solution) -> Grid:
    grid, marginals = found.grid, _marginals(found.grid, presence(control, found))
    below, above = np.cumsum(marginals, axis=1), np.cumsum(marginals[:, ::-1], axis=1)
    low, high = (below < _NEGLIGIBLE).sum(axis=1), grid.cells - (above < _NEGLIGIBLE).sum(axis=1)
    low, high = np.minimum(low, grid.place_of(domain.y)), np.maximum(high, grid.place_of(domain.y))
    margin = np.maximum(_MARGIN * (high - low), 2)
    return _grid(domain, grid.state_at(np.array([low - margin, high + margin])).T, grid.cells)


def longest_step(control: Control, grid: Grid) -> float:
    """The step of a grid with one cell. That of any other is this over its number of cells."""
    sample = grid._replace(cells=_FEWEST_CELLS)
    found = flights(control, sample, 0.0, 1e-9 / float(control.discount))
    stretch = np.hypot(sample.fine, sample.nodes)
    rates = np.nan_to_num(np.maximum(abs(found.rate) / stretch, found.variance / stretch**2))
    widths = sample.spacing * sample.cells
    return _COURANT / max(np.max(np.median(rates, axis=0) / widths), float(control.discount) / 4)


class Search:
    """Solutions on one grid after another."""

    def __init__(self, control: Control, timetable: Timetable, domain: Domain):
        self.control, self.timetable, self.domain = control, timetable, domain
        self.is_cut = bool(thresholds(control.system)) or control.system.noise is not None

    def _step(self, longest: float, cells: int) -> float:
        """With nothing to look for and no noise, a flight runs from one date to the next."""
        period, settled = self.timetable.period, self.timetable.settled
        if not self.is_cut:
            return period or max(settled, 1 / float(self.control.discount))
        # The step must shrink with every grid, however short the period.
        return min(longest, _FEWEST_CELLS * (period or np.inf)) / cells

    def _affordable(self, grid: Grid, longest: float, most: int) -> list[int]:
        """The numbers of cells, each twice the last, up to the `most`."""
        halved = [most >> i for i in range(most.bit_length())][::-1]
        nodes = lambda x: (
            grid._replace(cells=x).size * stage_count(self.timetable, self._step(longest, x))
        )
        return [x for x in halved if x >= _FEWEST_CELLS and nodes(x) <= _MOST_NODES]

    def _solved(self, grid: Grid, longest: float, near: Solution | None) -> Solution:
        step = self._step(longest, grid.cells)
        return solution_on(self.control, self.timetable, self.domain.y, grid, step, near)

    def _cells(self, grid: Grid, longest: float, most: int, least_count: int) -> list[int]:
        if len(counts := self._affordable(grid, longest, most)) < least_count:
            raise BadInput(
                "This model's period or list of dates is too long beside its rates for a "
                "feedback's grid. Find the best plan instead, with optimize --until --each."
            )
        return counts

    def rough(self) -> Solution:
        """A solution in a box that has been widened until the path does not press on it, or until
        that seems to have no end."""
        domain, control, found = self.domain, self.control, None
        around = lambda reach: domain.y[:, None] + reach * domain.size[:, None] * [-1, 1]
        grid = _grid(domain, around(1), _ROUGH_CELLS[len(domain.y)])
        longest = longest_step(control, grid)
        ends = np.column_stack([around(_REACH), domain.landings.T])
        grid = _grid(domain, np.column_stack([np.nanmin(ends, 1), np.nanmax(ends, 1)]), grid.cells)
        grid = grid._replace(cells=self._cells(grid, longest, grid.cells, 1)[-1])
        for count in range(_MOST_GROWTHS):
            found = self._solved(grid, longest, found)
            freely = _reached_freely(domain, found) & (count < _MOST_FREE_GROWTHS)
            if not (sides := self.open_sides(found) | freely).any():
                break
            grid = _widened(domain, grid, sides, _GROWTH)
        assert found
        return found

    def open_sides(self, found: Solution) -> np.ndarray:
        """Those on which the path presses, and which may move."""
        return pressed_sides(self.control, self.domain, found) & np.isnan(self.domain.box)

    def refined(self, rough: Solution) -> list[Solution]:
        """Solutions on ever finer grids in one box. That is widened if the path comes to press on
        it."""
        grid, found = self._fitted_grid(rough), [rough]
        for _ in range(_MOST_GROWTHS):
            found = self._levels(grid, found[-1])
            if not (sides := self.open_sides(found[-1])).any():
                break
            grid = _widened(self.domain, grid, sides, 1.0)
        return found

    def _fitted_grid(self, found: Solution) -> Grid:
        """A coarse grid spreads the path, so a box may shrink again once it is solved on."""
        grid = _tightened(self.control, self.domain, found)
        for _ in range(_MOST_GROWTHS):
            longest = longest_step(self.control, grid)
            if not (cells := self._affordable(grid, longest, grid.cells)):
                break
            found = self._solved(grid._replace(cells=cells[-1]), longest, found)
            smaller = _tightened(self.control, self.domain, found)
            if np.min((smaller.high - smaller.low) / (grid.high - grid.low)) > _SHRINKS:
                break
            grid = smaller
        return grid

    def _levels(self, grid: Grid, near: Solution) -> list[Solution]:
        n, longest, found = len(grid.low), longest_step(self.control, grid), []
        for cells in track(self._cells(grid, longest, MOST_CELLS[n], 3)[-_LEVELS:], "Refining"):
            found.append(near := self._solved(grid._replace(cells=cells), longest, near))
            is_settled = len(found) > 3 and value_error(found) <= TOLERANCES[n] * scale_of(near)
            if is_settled or (len(found) > 1 and self.open_sides(near).any()):
                break
        return found


def extrapolated_error(values: list[float], fastest: float) -> float:
    """The error of the last of some values, from Richardson's extrapolation with room to spare. The
    changes are taken to shrink by the `fastest` factor, or by less if they did."""
    earlier, last = abs(np.diff(values[-3:])) if len(values) > 2 else (np.inf, np.inf)
    ratio = np.clip(earlier / last, _SLOWEST, fastest) if 0 < last < np.inf else fastest
    return float(1.5 * max(last, earlier / fastest) / (ratio - 1))


def value_error(levels: list[Solution]) -> float:
    rounding = 1e-9 * scale_of(levels[-1])
    return extrapolated_error([each.value for each in levels], 2) + levels[-1].change + rounding


def failure_of(control: Control, found: Solution) -> int:
    """The status of a failed flight on which the path depends, or `OK`."""
    weights = presence(control, found)
    for flight in {id(each): each for each in found.flights if each}.values():
        if weights[failed := flight.code != status.OK].sum() > _NEGLIGIBLE:
            return int(flight.code[failed][weights[failed].argmax()])
    return int(status.OK)
