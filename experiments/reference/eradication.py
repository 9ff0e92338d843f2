"""The oscillation, the reproduction number and the least releases that the tests quote."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from .calculus import root


def flown(field, y, time, **more):
    return solve_ivp(field, (0, time), y, "DOP853", rtol=1e-13, atol=1e-15, **more)


def brusselator_period():
    field = lambda t, y: [1 - 4 * y[0] + y[0] ** 2 * y[1], 3 * y[0] - y[0] ** 2 * y[1]]
    rising = lambda t, y: y[0] - 2
    rising.direction = 1
    return np.diff(flown(field, [1.5, 3], 60, events=rising).t_events[0])[-1]


def seir_multiplier(divisor=1):
    """That of the exposed and the infectious, on the cycle of the susceptibles alone."""
    immune = 0.2 / (1 - 0.8 * np.exp(-0.1))

    def field(t, y):
        force = 30 * (1 + 0.5 * np.cos(2 * np.pi * t)) * (1 - immune * np.exp(-0.1 * t)) / divisor
        return (np.array([[-12.1, force], [12, -10.1]]) @ y.reshape(2, 2)).ravel()

    return abs(np.linalg.eigvals(flown(field, np.eye(2).ravel(), 1).y[:, -1].reshape(2, 2))).max()


def seir_reproduction_number():
    return root(lambda divisor: seir_multiplier(divisor) - 1, 0.5, 2)


def greatest(function, low, high):
    search = minimize_scalar(lambda x: -function(x), bounds=(low, high), options={"xatol": 1e-9})
    return -search.fun


def least_sterile_release():
    """The fold is the greatest release that holds any number of wild insects steady."""

    def growth(wild, release):
        sterile = lambda t: release * np.exp(-0.1 * t) / -np.expm1(-0.1)
        field = lambda t, w: 0.1 * w * (w / (w + sterile(t)) - 0.2 - w)
        return flown(field, [wild], 1).y[0, -1] - wild

    return greatest(lambda wild: root(lambda b: growth(wild, b), 0, 0.1), 0.1, 0.6)


def least_wolbachia_release():
    def release(after):
        before = flown(lambda t, p: 0.02 * p * (1 - p) * (p - 0.4), [after], 7).y[0, -1]
        return (after - before) / (1 - before)

    return greatest(release, 0.05, 0.35)
