"""The small problems whose answers the tests quote as literals."""

import numpy as np
from scipy.optimize import minimize_scalar

from . import bifurcations
from .calculus import argmax, derivative, integral, root
from .flights import LONGEST, first_zero, fly
from .models import CATALOG


def logistic_time(low, high):
    """How long x' = x (1 - x) takes from one to the other."""
    return np.log(high * (1 - low) / (low * (1 - high)))


def logistic_profit(policy):
    h, p = policy
    return (p * h - 0.05) / logistic_time((1 - p) * h, h)


def logistic_present_value(policy):
    """From a stock of 0.1, at a discount rate of 0.2: a geometric series of harvests."""
    h, p = policy
    first, ratio = (np.exp(-0.2 * logistic_time(x, h)) for x in (0.1, (1 - p) * h))
    return (p * h - 0.05) * first / (1 - ratio)


def best_policy(objective):
    return argmax(objective, [0.6, 0.6])


def harvest_down_to_a_half():
    """The share and the profit of the Xiao-Dai cycle whose prey lands at 0.5."""
    model = CATALOG["xiao-dai-holling1"]
    flight = fly(model, model.on_phase_line(0.5))
    prey = flight.end[0]
    return 1 - 0.5 / prey, (prey - 0.5 - 0.05) / flight.time


def grazing_radius(k):
    """Where on the negative y axis the spiral with damping k starts, if it just touches x = 1."""
    return np.sqrt(1 + k**2) * np.exp(k * np.arctan(1 / k))


def opening_stock(season):
    """The fixed point of a year of tests/data/cases/closed-season.toml, which is linear in 1/x."""
    fished, rested = np.exp(0.2 * season), np.exp(season - 1)
    return (1 - fished * rested) / (1 - rested + rested * (fished - 1) / 0.2)


def measles_growth(T, p, seasonality=0.0):
    """The log of the growth of a rare infection from one vaccination to the next."""
    m, beta, g = 0.02, 1800, 100
    immune = p / (1 - (1 - p) * np.exp(-m * T))
    contact = lambda t: beta * (1 + seasonality * np.cos(2 * np.pi * t))
    return integral(lambda t: contact(t) * (1 - immune * np.exp(-m * t)), 0, T) - (m + g) * T


def longest_interval(p):
    return root(lambda T: measles_growth(T, p), 1, 3)


def least_seasonal_coverage():
    return root(lambda p: measles_growth(2, p, seasonality=0.1), 0.3, 0.7)


def leslie(x, y):
    """tests/data/cases/leslie.toml, which jumps at x = 0.55. The test keeps 0.4 of y."""
    return x * (1 - x) * (x - 0.1) - 0.3 * x * y, 0.08 * y * (1 - y / x)


def leslie_invasion():
    period = lambda p: integral(lambda x: 1 / leslie(x, 0)[0], (1 - p) * 0.55, 0.55)
    return root(lambda p: 0.4 * np.exp(0.08 * period(p)) - 1, 0.5, 0.8)


def leslie_fold():
    """Each height y at the threshold is on a cycle for one p. The fold is the greatest such p."""

    def landing(y):
        return first_zero(leslie, [0.55, y], lambda state: state[1] - 0.4 * y, until=-LONGEST)[0]

    # No such orbit is higher than the unstable branch of the saddle.
    saddle = np.full(2, np.roots([1, -0.8, 0.1]).min())
    top = first_zero(leslie, saddle + [1e-9, 0], lambda state: state[0] - 0.55)[1]
    lowest = minimize_scalar(landing, bounds=(0, top), options={"xatol": 1e-8})
    return 1 - lowest.fun / 0.55


def pei_wang_flip(h=0.6):
    return bifurcations.flip(CATALOG["pei-wang"].having(h=h), "q", 1, start=4, step=1)


def pei_wang_flip_gradient():
    return derivative(pei_wang_flip, 0.6, 5e-4)


def henon_exponent(orbits=10_000, transient=200, steps=20_000):
    x, y = np.linspace(0.1, 0.2, orbits), np.zeros(orbits)
    # The tangent vector is (1, slope).
    slope, total = np.zeros(orbits), 0.0
    for step in range(transient + steps):
        stretch = slope - 2.8 * x
        x, y, slope = 1 - 1.4 * x**2 + y, 0.3 * x, 0.3 / stretch
        if step >= transient:
            total += np.log(np.abs(stretch)).mean()
    return total / steps


def ricker_present_value(effort):
    """Of the catch from a stock that dies off all year, and breeds at the end of it."""
    stock, death, discount, total = 1e6, 0.5 + effort, 0.02, 0.0
    share = effort * -np.expm1(-(death + discount)) / (death + discount)
    for year in range(2000):
        total += share * stock * np.exp(-discount * year)
        survivors = stock * np.exp(-death)
        stock = 31 * survivors * np.exp(-survivors / 1e6)
    return total
