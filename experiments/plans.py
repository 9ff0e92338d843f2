"""A harvest for each of 200 years, by jaximp and by SciPy's SLSQP over `solve_ivp`."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import jaximp as ji

YEARS, RATE, GUESS = 200, 0.02, 0.2
ACCURACY = 1e-7
STOCK = ji.System(
    lambda t, y, a: 0.5 * y * (1 - y), ji.TimedImpulse(1.0, lambda t, y, a: (1 - a["u"]) * y)
)


def _catch(path, args):
    return path.removed(0)


def by_jaximp():
    problem = STOCK, [0.1], {"u": GUESS}, _catch, {"u": (0, 1)}, YEARS
    return ji.optimize_path(*problem, each=["u"], discount=RATE).value


def exact_year(x):
    return x / (x + (1 - x) * np.exp(-0.5))


def integrated_year(x):
    field = lambda t, x: 0.5 * x * (1 - x)
    return solve_ivp(field, (0, 1), [x], "DOP853", rtol=1e-10, atol=1e-12).y[0, -1]


def value_of(shares, year):
    x, total = 0.1, 0.0
    for t, share in enumerate(shares, 1):
        x = year(x)
        x, total = (1 - share) * x, total + np.exp(-RATE * t) * share * x
    return total


def best_value():
    """Each year leaves the stock whose discounted growth has the slope 1, and the last leaves
    none."""
    left = (np.exp(-(0.5 + RATE) / 2) - np.exp(-0.5)) / -np.expm1(-0.5)
    x, shares = 0.1, []
    for _ in range(YEARS - 1):
        shares.append(max(1 - left / exact_year(x), 0))
        x = (1 - shares[-1]) * exact_year(x)
    return value_of([*shares, 1], exact_year)


def paths_for_scipy():
    """The paths that SLSQP follows, with differences, until it has the accuracy; and its value
    then. Over `solve_ivp` that would take too long, so they are counted with the exact flow."""
    best, values = best_value(), []

    def cost(shares):
        values.append(value_of(shares.tolist(), exact_year))
        return -values[-1]

    def stop_once_accurate(shares):
        if max(values) > (1 - ACCURACY) * best:
            raise StopIteration

    how = {"bounds": [(0, 1)] * YEARS, "options": {"ftol": 1e-14, "maxiter": 2000}}
    minimize(cost, np.full(YEARS, GUESS), method="SLSQP", callback=stop_once_accurate, **how)
    return len(values), max(values)
