"""Where a start ends up, and cycles with their multipliers, by iterating the simulator.

A model that reads the time is looked at once in each period, and any other after each impulse.
"""

from typing import NamedTuple

import numpy as np

from .simulator import Unresolved

# The part of a period at which the state is looked at. No date falls there.
PHASE = 0.6180339887
# A flight that lasts this many units of time has no end, and no run is longer.
FOR_EVER = 400
MOST_TURNS = 2000
MOST_ORDER = 8


class Orbit(NamedTuple):
    """The `path` of so many `turns` of the map, from the state `y`."""

    y: np.ndarray
    turns: int
    path: object
    period: float


def look_time(simulator):
    return PHASE * (simulator.model.period or 0)


def orbit(simulator, y, turns):
    """None if the impulses stop first."""
    t, period = look_time(simulator), simulator.model.period
    if period:
        # From the second period on, when every clock has started.
        return Orbit(
            y, turns, simulator.run(y, t + period, t + (turns + 1) * period), turns * period
        )
    path = simulator.run(y, 0, FOR_EVER * simulator.scale, turns)
    return Orbit(y, turns, path, path.t) if path.impulses == turns else None


def on_section(simulator, y, t, is_start=False):
    """The state when it is next looked at."""
    if not (period := simulator.model.period):
        return np.array(y, float)
    until = (np.ceil(t / period - PHASE) + PHASE) * period
    return simulator.run(y, t, until, is_start=is_start).y


class Fate(NamedTuple):
    """The `states` of a cycle at each turn, with its `orbit`; or with none, one state of rest.
    `size` is that of each state on the way."""

    states: np.ndarray
    orbit: Orbit | None
    size: np.ndarray

    def holds(self, y):
        return bool((abs(self.states - y) <= 1e-3 * self.size).all(axis=1).any())


def repeats(new, old, size, within):
    """A rare population may be far from its last size, so long as it falls."""
    is_leaving = (abs(new) < within * size) & (abs(new) <= abs(old))
    return ((abs(new - old) <= within * abs(new)) | is_leaving).all()


def fate(simulator):
    """That of the model's start, or None if it is not seen to settle."""
    states = [on_section(simulator, simulator.model.start, 0, is_start=True)]
    size = np.maximum(abs(simulator.model.start), abs(states[0]))
    time = 0
    while len(states) < MOST_TURNS and time < FOR_EVER * simulator.scale:
        if not (turn := orbit(simulator, states[-1], 1)):
            return _at_rest(simulator, states[-1], size)
        states.append(turn.path.y)
        size, time = np.maximum(size, abs(states[-1])), time + turn.period
        if len(states) % 100 == 0 and (found := _nearly_there(simulator, states, size)):
            return found
        lags = range(1, min(MOST_ORDER, len(states) - 1) + 1)
        recurs = lambda k, within: repeats(states[-1], states[-1 - k], size, within)  # noqa: B023
        if any(recurs(k, 1e-7) for k in lags):
            # Round a flip, every other state agrees long before the neighbours do.
            turns = next(k for k in lags if recurs(k, 1e-4))
            return Fate(np.array(states[-turns:]), orbit(simulator, states[-1], turns), size)
    return None


def _nearly_there(simulator, states, size):
    """The stable cycle that a slow run has all but reached."""
    # A state that is absent throughout has no size of its own.
    size = np.where(size > 0, size, size.max())
    if abs((states[-1] - states[-2]) / size).max() > 1e-4:
        return None
    cycle = cycle_near(simulator, states[-1], 1, size)
    found = cycle and Fate(cycle.orbit.y[None], cycle.orbit, size)
    return found if found and cycle.multiplier < 1 and found.holds(states[-1]) else None


def _at_rest(simulator, y, size):
    end = simulator.run(y, 0, FOR_EVER * simulator.scale).y
    later = simulator.run(end, 0, 3.7 * simulator.scale)
    is_still = not later.jumps and repeats(later.y, end, size, 1e-6)
    return Fate(end[None], None, size) if is_still else None


def jacobian(simulator, at, size):
    """That of the map round an orbit, by forward differences."""
    steps = 1e-6 * np.maximum(abs(at.y), 1e-3 * size)
    ends = [orbit(simulator, at.y + step, at.turns) for step in np.diag(steps)]
    if not all(end and len(end.path.jumps) == len(at.path.jumps) for end in ends):
        raise Unresolved
    return np.transpose([end.path.y - at.path.y for end in ends]) / steps * size / size[:, None]


class Cycle(NamedTuple):
    """`multiplier` is the largest modulus."""

    orbit: Orbit
    multiplier: float


def cycle_near(simulator, y, turns, size):
    """By Newton's method; None if that finds none."""
    matrix, last = None, np.inf
    try:
        for _ in range(12):
            if not (at := orbit(simulator, y, turns)):
                return None
            miss = (at.path.y - y) / size
            is_closed = abs(miss).max() < 1e-10
            if matrix is None or is_closed or abs(miss).max() > last / 20:
                matrix = jacobian(simulator, at, size)
            if is_closed:
                return Cycle(at, abs(np.linalg.eigvals(matrix)).max())
            move, last = np.linalg.solve(np.eye(len(y)) - matrix, miss), abs(miss).max()
            if abs(move).max() > 0.3:
                return None
            y = np.maximum(y + size * move, 0)
    except (Unresolved, np.linalg.LinAlgError):
        return None
    return None


def branch(simulator, name, first, values, size):
    """The cycles at these values of a parameter, each found from the last, in shorter steps if need
    be. It gives each value with its cycle, and ends with None where it loses them."""
    known = [(simulator.model.values[name], first.orbit.y)]
    ahead, shortest = list(values), 2e-4 * abs(values[-1] - known[0][0])
    while ahead:
        value, (last, y), (before, older) = ahead[0], known[-1], known[-2:][0]
        guess = y + (y - older) * min((value - last) / (last - before), 2) if last != before else y
        there = simulator.at(**{name: value})
        found = cycle_near(there, np.maximum(guess, y / 10), first.orbit.turns, size)
        if found and abs((found.orbit.y - guess) / size).max() < 0.03:
            known.append((ahead.pop(0), found.orbit.y))
            yield value, found
        elif abs(value - last) > shortest:
            ahead.insert(0, (value + last) / 2)
        else:
            yield value, None
            return
