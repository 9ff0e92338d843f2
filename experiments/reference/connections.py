"""Where the manifolds of saddles meet the threshold and the phase line, and what follows."""

import numpy as np

from .calculus import derivative, jacobian
from .cycles import find_cycle, return_map
from .flights import LONGEST, first_zero, fly

UP, LEFT = (0, 1), (-1, 0)
# The eigenvector departs from the manifold by the square of this.
OFFSET = 1e-7


def beside_saddle(model, label, stable, heading):
    saddle = model.equilibria()[label]
    values, vectors = np.linalg.eig(jacobian(model.field, *saddle))
    vector = vectors[:, values.argmin() if stable else values.argmax()]
    return saddle + OFFSET * np.sign(vector @ heading) * vector


def unstable_crossing(model, label):
    """The free coordinate at which the rising unstable branch meets the threshold."""
    start = beside_saddle(model, label, stable=False, heading=UP)
    zero = lambda state: state[model.axis] - model.threshold
    return first_zero(model.field, start, zero, model.direction)[model.free]


def stable_crossing(model, label, heading=UP):
    """The free coordinate at which a stable branch, flown backwards, meets the phase line."""
    start = beside_saddle(model, label, stable=True, heading=heading)
    zero = lambda state: state[model.axis] - model.landing
    return first_zero(model.field, start, zero, until=-LONGEST)[model.free]


def xiao_dai(model):
    """At p0 the jump takes the unstable branch to the predator's nullcline; at p*, to S1."""
    x_A1, x_B = unstable_crossing(model, "S2"), stable_crossing(model, "S1")
    nullcline, _ = model.equilibria()["S+"]
    return {"x_A1": x_A1, "x_B": x_B, "p0": 1 - nullcline / x_A1, "p_star": 1 - x_B / x_A1}


def xiao_dai_gradient(model):
    p_star = lambda **change: xiao_dai(model.having(**change))["p_star"]
    return {
        "dp_star/ddelta": derivative(lambda delta: p_star(delta=delta), model.delta, 1e-3),
        "dp_star/dtau": derivative(lambda tau: p_star(tau=tau), model.tau, 1e-4),
    }


def ma(model):
    """The return map peaks where the phase line meets the prey's nullcline."""
    peak = model.prey_nullcline(model.landing)
    highest = fly(model, model.on_phase_line(peak)).end[1]
    separatrix = stable_crossing(model, "E1")
    beta_to_land_at = lambda y: (y - model.tau) / highest - 1
    return {
        "y_separatrix": separatrix,
        "beta_superstable": beta_to_land_at(peak),
        "beta_crisis": beta_to_land_at(separatrix),
    }


def zhang(model):
    u_A, u_B = unstable_crossing(model, "E0"), stable_crossing(model, "E0")
    u_C, u_D = model.predator_nullcline(model.threshold), model.predator_nullcline(model.landing)
    # The paper's Theorem 4.2 asks that the jump take the segment CA into BD.
    theorem = [1 - u_D / u_A, 1 - u_B / u_C]
    return {"u_A": u_A, "u_B": u_B, "q1_star": 1 - u_B / u_A, "q1_range_theorem_4.2": theorem}


def zhang_cycle_beside_saddle(model):
    """No orbit settles on it, but it lies between the stable branch and the jump of the other."""
    u_B = stable_crossing(model, "E0")
    highest = (1 - model.q1) * unstable_crossing(model, "E0")
    candidates = np.linspace(u_B, highest, 22)[1:-1]
    guess = min(candidates, key=lambda u: abs(return_map(model, u).image - u))
    return find_cycle(model, guess)._asdict()


def huang_song(model):
    """With two interior equilibria the saddle is the second. With one it is (K, 0)."""
    has_loop = "E2" in model.equilibria()
    y_A = unstable_crossing(model, "E2" if has_loop else "(K,0)")
    found = {"y_A": y_A, "beta0": 1 - model.prey_nullcline(model.landing) / y_A}
    if has_loop:
        y_B = stable_crossing(model, "E2", LEFT)
        found |= {"y_B": y_B, "beta_star": 1 - y_B / y_A}
    return found


def huang_song_gradient(model):
    beta_star = lambda delta: huang_song(model.having(delta=delta))["beta_star"]
    # The dependence is weak and almost linear, so a long step is the accurate one.
    return {"dbeta_star/ddelta": derivative(beta_star, model.delta, 0.25)}
