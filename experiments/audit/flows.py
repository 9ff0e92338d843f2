"""Equilibria and limit cycles of a smooth flow, by SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

from .simulator import Unresolved

# A path is followed for this many units of time, as often as it takes to settle.
STRETCH = 600
STRETCHES = 4


class Regime(NamedTuple):
    """A state, and the period of the oscillation through it; None at rest."""

    y: np.ndarray
    period: float | None


def solved(model, y, time, **more):
    with np.errstate(all="ignore"):
        path = solve_ivp(model.field, (0, time), y, "DOP853", rtol=1e-11, atol=1e-300, **more)
    if path.status < 0:
        raise Unresolved
    return path


def flow(model, y, time):
    return solved(model, y, time).y[:, -1]


def differences(function, y, size):
    """The Jacobian in units of `size`, by central differences."""
    columns = [function(y + step) - function(y - step) for step in np.diag(1e-6 * size)]
    return np.transpose(columns) / (2e-6 * size[:, None])


def exponents(simulator, regime, size):
    """The eigenvalues at rest; otherwise the Floquet exponents, without that along the flow."""
    model, (y, period) = simulator.model, regime
    if period is None:
        return np.linalg.eigvals(differences(lambda y: np.array(model.field(0, y)), y, size)) + 0j
    values = np.linalg.eigvals(differences(lambda y: flow(model, y, period), y, size)) + 0j
    return np.log(np.delete(values, np.argmin(abs(values - 1))) + 1e-300) / period


def leading(simulator, regime, size):
    return exponents(simulator, regime, size).real.max()


def regime_near(simulator, near, size):
    """By a root of the field, or of the flow over an unknown period. None if there is none
    nearby."""
    model, scale = simulator.model, simulator.scale
    rates = lambda y: np.array(model.field(0, y)) * scale / size
    if near.period is None:
        start, residual = near.y / size, lambda x: rates(x * size)
    else:
        start, normal = np.append(near.y / size, 1), rates(near.y)

        def residual(x):
            if abs(x - start).max() > 0.5:
                raise Unresolved
            miss = flow(model, x[:-1] * size, x[-1] * near.period) / size - x[:-1]
            return np.append(miss, (x - start)[:-1] @ normal / abs(normal).max())

    try:
        found = root(residual, start, tol=1e-12, options={"maxfev": 120, "eps": 1e-12})
    except Unresolved:
        return None
    y = found.x[: len(size)] * size
    is_still = near.period and abs(rates(y)).max() < 1e-6
    if abs(found.fun).max() > 1e-9 or abs(found.x - start).max() > 0.2 or is_still:
        return None
    return Regime(np.where(near.y == 0, 0, y), near.period and near.period * found.x[-1])


def _guesses(path, size):
    """What the end of a path may be on: rest, or a turn of one to eight peaks."""
    yield Regime(path.y[:, -1], None)
    times, peaks = path.t_events[0], path.y_events[0]
    for lag in range(1, min(9, len(times))):
        if abs((peaks[-1] - peaks[-1 - lag]) / size).max() < 1e-6:
            yield Regime(peaks[-1], times[-1] - times[-1 - lag])


def settle(simulator, y, size):
    """The regime on which the path from `y` ends, or None if it is not seen to."""
    model = simulator.model
    peak = lambda t, y: model.field(t, y)[0]
    peak.direction = -1
    for _ in range(STRETCHES):
        try:
            path = solved(model, y, STRETCH * simulator.scale, events=peak)
        except ValueError:
            # At rest the rate is noise, whose zero SciPy may fail to bracket.
            path = solved(model, y, STRETCH * simulator.scale, events=lambda t, y: 1)
        # A population that has all but gone would otherwise underflow.
        y = np.where(abs(path.y[:, -1]) < 1e-250, 0, path.y[:, -1])
        for guess in _guesses(path, size):
            found = regime_near(simulator, guess, size)
            is_there = found and abs((found.y - guess.y) / size).max() < 1e-5
            if is_there and not grows_back(simulator, found, guess.y, size):
                return found
    return None


def grows_back(simulator, regime, y, size):
    """Whether a population that is rare at `y`, and absent from the regime, is on its way up."""
    is_rare = (y != 0) & (abs(y) < 1e-4 * size) & (abs(regime.y) < 0.5 * abs(y))
    if not (is_rare | ((y != 0) & (abs(y) < 1e-9 * size))).any():
        return False
    later = flow(simulator.model, y, 20 * (regime.period or simulator.scale))
    return bool(((abs(later) > 2 * abs(y)) & (abs(y) < 1e-4 * size)).any())


def is_same(simulator, one, other, size):
    if (one.period is None) != (other.period is None):
        return False
    if one.period is None:
        return abs((one.y - other.y) / size).max() < 1e-5
    means = (mean(simulator, each) for each in (one, other))
    return (
        abs(one.period / other.period - 1) < 1e-5 and abs(np.subtract(*means) / size).max() < 1e-5
    )


def mean(simulator, regime):
    if regime.period is None:
        return regime.y
    return simulator.run(regime.y, 0, regime.period).integral / regime.period


def branch(simulator, name, first, values, size):
    """The regimes at these values of a parameter, each from the last. It ends where it loses
    them."""
    last, regime = simulator.model.values[name], first
    ahead, shortest = list(values), 1e-3 * abs(values[-1] - last)
    while ahead:
        there = simulator.at(**{name: ahead[0]})
        found = regime_near(there, regime, size)
        if found and abs((found.y - regime.y) / size).max() < 0.05:
            last, regime = ahead.pop(0), found
            yield last, there, found
        elif abs(ahead[0] - last) > shortest:
            ahead.insert(0, (ahead[0] + last) / 2)
        else:
            return
