"""Huang and Song's statements about their two sets of parameters."""

import numpy as np

from .fates import attracting_cycle
from .flights import integrate


def one_interior_equilibrium(model):
    """The hypotheses of their Theorem 16."""
    x1, x2 = model.predator_nullclines()
    ratio = model.mu**2 / (model.a * model.D**2)
    largest_K = x2 if ratio <= 16 / 3 else 2 * np.sqrt(model.mu * x1 / model.D) - x1
    return ratio > 4 and x1 < model.h < model.landing < model.K < largest_K


def two_interior_equilibria(model):
    """The hypotheses of their Theorems 19 and 22, in the case where E1 is stable."""
    x1, x2 = model.predator_nullclines()
    ratio = model.mu**2 / (model.a * model.D**2)
    largest_K = x1 + model.mu / (2 * model.D)
    in_order = x1 < model.h < model.landing < x2 < model.K < largest_K
    return 4 < ratio < 16 / 3 and in_order and np.sqrt(3 * model.a) >= model.K


def hypotheses(model):
    holds = two_interior_equilibria if "E2" in model.equilibria() else one_interior_equilibrium
    return {"hypotheses_hold": bool(holds(model))}


def uncontrolled_limit(model):
    return {"uncontrolled_limit": integrate(model.field, model.start, until=5000).y[:, -1]}


def growth_with_beta(model):
    def period_and_amplitude(beta):
        cycle = attracting_cycle(model.having(beta=beta))
        return cycle["period"], cycle["post"][0] * beta / (1 - beta)

    sizes = [period_and_amplitude(beta) for beta in np.linspace(0.3, 0.99, 24)]
    return {"period_and_amplitude_increase_with_beta": bool((np.diff(sizes, axis=0) > 0).all())}
