"""The risk and the harvest of tests/data/cases/noisy.toml, from the backward Kolmogorov equation.

The stock follows dx = x (1 - x)(x - M) dt + SIGMA x dW, in Ito's sense. It is cut to (1 - p) x at
HIGH, and lost at LOW. The equation is solved in log x by Chebyshev collocation, exactly in time.
"""

import functools

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm

from .calculus import root

M, SIGMA = 0.2, 0.15
LOW, START, HIGH = 0.05, 0.6, 0.8
HORIZON = 100
NODES = 120


@functools.cache
def discretisation():
    """The weights that interpolate between the nodes, and the generator of the diffusion."""
    z = np.log(LOW) + np.log(HIGH / LOW) * (1 - np.cos(np.linspace(0, np.pi, NODES))) / 2
    basis = BarycentricInterpolator(z, np.eye(NODES), rng=0)
    slope = basis.derivative(z)
    drift = (1 - np.exp(z)) * (np.exp(z) - M) - SIGMA**2 / 2
    return basis, drift[:, None] * slope + SIGMA**2 / 2 * slope @ slope


def expectation(p, at_loss, per_harvest):
    """Of what a path from START collects up to the horizon or its loss."""
    basis, generator = discretisation()
    # u(LOW) = at_loss, and u(HIGH) = per_harvest + u((1 - p) HIGH).
    conditions = np.eye(NODES)[[0, -1]]
    conditions[1] -= basis(np.log((1 - p) * HIGH))
    # The unknowns are the inner values and a constant 1. The conditions give the two ends.
    sides = np.column_stack([-conditions[:, 1:-1], [at_loss, per_harvest]])
    low, high = np.linalg.solve(conditions[:, [0, -1]], sides)
    to_nodes = np.vstack([low, np.eye(NODES - 2, NODES - 1), high])
    rates = np.vstack([generator[1:-1] @ to_nodes, np.zeros(NODES - 1)])
    return basis(np.log(START)) @ to_nodes @ expm(HORIZON * rates)[:, -1]


def chance_of_loss(p):
    return expectation(p, at_loss=1, per_harvest=0)


def mean_harvest(p, cost=0.0):
    return expectation(p, at_loss=0, per_harvest=p * HIGH - cost)


def share_at_risk(risk):
    return root(lambda p: chance_of_loss(p) - risk, 0.3, 0.6)
