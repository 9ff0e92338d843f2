"""The posterior of the albacore, by jaximp and by NumPyro's NUTS over plain Diffrax.

Both have the same priors and tolerance, and give each unknown as an array of chains by draws.
"""

import functools
import warnings
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaximp as ji

CONFIGS = Path(__file__).resolve().parents[1] / "configs"
_, CATCH, CPUE = np.loadtxt(CONFIGS / "albacore.csv", delimiter=",", skiprows=1).T
PRIORS = {"r": (0.01, 1.2), "K": (100, 3000), "q": (0.001, 10), "noise_CPUE": (0.01, 1)}
TOLERANCES = {"rtol": 1e-10, "atol": 1e-12}
CHAINS, DRAWS, WARMUP = 4, 1000, 500


def by_jaximp():
    """The time includes the best fit."""
    model = ji.load(CONFIGS / "albacore.toml")
    problem = (
        model.system,
        model.start,
        model.parameters,
        ji.read_data(None, model),
        ["r", "K", "q"],
    )
    prior = {name: ("loguniform", *ends) for name, ends in PRIORS.items()}
    with warnings.catch_warnings(action="ignore", category=ji.Doubt):
        found = ji.posterior(*problem, states=model.states, errors="log", prior=prior, **TOLERANCES)
    return {name: column.reshape(CHAINS, -1) for name, column in found.draws.items()}


def _stock(r, K):
    """The stock at the start of each year. One that has run out no longer changes."""
    field = lambda t, B, catch: jnp.where(B > 0, r * B * (1 - B / K) - catch, 0)
    controller = diffrax.PIDController(**TOLERANCES)

    def year(B, catch):
        term, solver = diffrax.ODETerm(field), diffrax.Dopri8()
        how = {"stepsize_controller": controller, "max_steps": 64, "throw": False}
        end = diffrax.diffeqsolve(term, solver, 0.0, 1.0, 1.0, B, catch, **how).ys[0]
        return end, end

    return jnp.append(K, jax.lax.scan(year, K, CATCH[:-1])[1])


def _model():
    import numpyro
    from numpyro import distributions

    r, K, q, noise = (numpyro.sample(k, distributions.LogUniform(*x)) for k, x in PRIORS.items())
    numpyro.sample("seen", distributions.Normal(jnp.log(q * _stock(r, K)), noise), obs=np.log(CPUE))


@functools.cache
def _nuts():
    from numpyro import infer

    best = {"r": 0.3266, "K": 238.6, "q": 0.2633, "noise_CPUE": 0.11}
    start = infer.init_to_value(values=best)
    # Shorter steps than those of the default acceptance, 0.8, guard against divergences.
    kernel = infer.NUTS(_model, dense_mass=True, target_accept_prob=0.95, init_strategy=start)
    how = {"num_chains": CHAINS, "chain_method": "sequential", "progress_bar": False}
    return infer.MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, **how)


def by_numpyro():
    """The chains are given the best fit as their start, and adapt a dense mass matrix."""
    _nuts().run(jax.random.key(0))
    return jax.device_get(_nuts().get_samples(group_by_chain=True))


def effective(draws):
    """ArviZ's effective numbers, for the bulk and the tails of the unknown that has the fewest."""
    import arviz

    return [min(arviz.ess(x, method=how) for x in draws.values()) for how in ("bulk", "tail")]


def yields(draws):
    return np.quantile(draws["r"] * draws["K"] / 4, (0.05, 0.5))


METHODS = {"jaximp, with its best fit": by_jaximp, "NumPyro's NUTS over Diffrax": by_numpyro}
