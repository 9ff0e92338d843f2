"""From a best fit to draws around it, with the checks that they need."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.chance.batches import batches_of, effective_count
from ...core.compile.closures import Selection
from ...core.compile.jit import compiled
from ...errors import BadInput
from ...ranges import range_of
from ..fit.intervals.reports import Expression
from ..fit.problem import Unknowns
from .laplace import Peak
from .likelihood import Likelihood
from .mixture import Mixture, single
from .priors import Known, Prior, prior_of
from .result import SHARES, Posterior
from .tempering import Chains, Sampler

# A first guess is taken to be off by about this part of itself.
_GUESSED = 0.2
# The draws reach an end of a prior if over `_AT_THE_END` of them lie within `_NEAR` of it, as a
# part of the width of their middle 90%. A prior that went so much further would gain about that
# share.
_NEAR, _AT_THE_END = 0.1, 0.003
# The draws conflict with a normal prior if their median lies this many deviations from its own.
_CONFLICT = 3
# Fewer effective draws than this say little of a tail of 5%.
_TOO_FEW = 400
# The draws have separate modes if a gap holds next to none, and is this part of their whole width.
_GAP = 0.25
# A negative binomial of this size is hard to tell from Poisson counts.
_POISSON_SIZE = 100


class Estimate(NamedTuple):
    """A best fit, as the sampler needs it: the `likelihood`, what is `known` of each of its
    unknowns, and the `information` about them."""

    likelihood: Likelihood
    known: list[Known]
    information: np.ndarray


class Asked(NamedTuple):
    draws: int
    seed: int
    prior: Mapping[str, Any]
    reports: Mapping[str, Expression]


class Drawn(NamedTuple):
    """The `posterior`, and the values of greatest likelihood that were tried, with its
    logarithm."""

    posterior: Posterior
    best: np.ndarray
    log_likelihood: float


def check_asked(asked: Asked, likelihood: Likelihood) -> None:
    if not (isinstance(asked.draws, int | np.integer) and asked.draws >= 2):
        raise BadInput(f"draws must be 0, or a whole number from 2 up, not {asked.draws!r}.")
    if not (isinstance(asked.seed, int | np.integer) and asked.seed >= 0):
        raise BadInput(f"The seed must be a whole number from 0 up, not {asked.seed!r}.")
    model = likelihood.problem.model
    for name in asked.prior.keys() - {*model.args, *model.states, *likelihood.names}:
        if not name.startswith(("noise_", "size_")):
            raise BadInput(f"The prior names {name!r}, which is no parameter or state.")
    # A prior that cannot be met should not wait for the end of the search.
    unknowns = likelihood.problem.unknowns
    bounds = zip(unknowns.guess, unknowns.low, unknowns.high, unknowns.unit)
    known = [Known(x, (x, x), (low, high), unit) for x, low, high, unit in bounds]
    prior_of(unknowns.names, known, asked.prior)


def _around_guess(prior: Prior, unknowns: Unknowns, values: np.ndarray) -> Mixture:
    """The scales of the errors have no guess, and so take their fitted `values`."""
    guess = np.append(unknowns.guess, values[len(unknowns.guess) :])
    unit = np.append(unknowns.unit, values[len(unknowns.guess) :])
    size = np.where(prior.in_logarithms, 1, np.maximum(abs(guess), unit))
    return single(prior.nearest(guess), np.diag(np.minimum(_GUESSED * size, prior.spread) ** 2))


def draw(estimate: Estimate, asked: Asked) -> Drawn:
    likelihood, known, information = estimate
    prior = prior_of(likelihood.names, known, asked.prior)
    values = np.array([each.estimate for each in known])
    point = prior.nearest(values)
    slopes = np.where(prior.in_logarithms, prior.values(point), 1)
    peak = Peak(point, np.nan_to_num(information * np.outer(slopes, slopes), posinf=0, neginf=0))
    guess = _around_guess(prior, likelihood.problem.unknowns, values)
    if (chains := Sampler(prior, likelihood, peak, guess, asked.seed).run(asked.draws)) is None:
        raise BadInput(
            "No values that the priors allow were found to give the records: their paths fail, or "
            "cannot give an observation. Check [prior], or widen it."
        )
    best = prior.values(chains.best.points), float(chains.best.log_likelihood)
    return Drawn(_posterior(likelihood, prior, chains, asked), *best)


@compiled
def _reported(expression: Expression, args: PyTree, varied: Selection, rows: Array) -> Array:
    value = lambda z: jnp.asarray(expression(varied.put(args, z)), z.dtype).reshape(())
    return jax.vmap(value)(rows)


def _posterior(likelihood: Likelihood, prior: Prior, chains: Chains, asked: Asked) -> Posterior:
    values, model = prior.values(chains.draws.points), likelihood.problem.model
    draws = dict(zip(likelihood.names, values.T))
    for name, expression in asked.reports.items():
        found = _reported(expression, model.args, model.varied, values[:, : model.varied.size])  # pyright: ignore[reportArgumentType]
        draws.setdefault(name, np.asarray(found))
    effective = _effective(values)
    return Posterior(
        draws=draws,
        quantiles={k: dict(zip(SHARES, np.quantile(x, SHARES).tolist())) for k, x in draws.items()},
        effective=effective,
        priors=dict(zip(likelihood.names, prior.texts)),
        doubts=[
            *_doubts_of_mixing(chains, effective),
            *_doubts_of_prior(likelihood, prior, chains),
            *_doubts_of_modes(likelihood.names, chains.draws.points),
            *_doubts_of_jumps(likelihood, values),
        ],
        _likelihood=likelihood,
        _seed=asked.seed,
    )


def _effective(values: np.ndarray) -> float:
    """The least over the unknowns, for the chances of lying below three of their quantiles."""
    below = values[:, None] <= np.quantile(values, (0.05, 0.5, 0.95), axis=0)
    batches = batches_of(len(values))
    return round(min(effective_count(x + 0.0, batches) for x in below.reshape(len(values), -1).T))


def _doubts_of_mixing(chains: Chains, effective: float) -> Iterator[str]:
    if not chains.has_mixed:
        left = f"a correlation of {chains.correlation:.2f} was left between them"
        sign = "they were still drifting" if chains.is_drifting else left
        yield (
            f"the draws have not mixed: {sign}. They may miss a tail, or give a mode the wrong "
            "weight, by more than any error says. Narrow the priors, vary fewer, or compare "
            "another seed."
        )
    elif effective < _TOO_FEW:
        yield f"the draws are worth only {effective:.0f}, which is few for a tail. Take more."


def _doubts_of_modes(names: tuple[str, ...], points: np.ndarray) -> Iterator[str]:
    inner = np.quantile(points, np.linspace(0.02, 0.98, 193), axis=0)
    is_split = np.diff(inner, axis=0).max(axis=0) > _GAP * (inner[-1] - inner[0])
    if len(points) >= _TOO_FEW and is_split.any():
        yield (
            f"the draws of {', '.join(np.array(names)[is_split])} fall into separate groups. The "
            "best fit and its intervals show only one. A prior or bounds can rule out the others."
        )


def _doubts_of_jumps(likelihood: Likelihood, values: np.ndarray) -> Iterator[str]:
    if not likelihood.problem.model.system.impulses:
        return
    if np.mean(likelihood.jumps(values) > likelihood.most_jumps / 2) > _AT_THE_END:
        yield (
            "some draws make far more jumps than the best fit, and values with over "
            f"{likelihood.most_jumps} were left out. If those are plausible, the draws lack a tail."
        )


def _is_natural(likelihood: Likelihood, name: str, end: float) -> bool:
    """Whether nothing could lie beyond an end of a prior: it is 0, or that of a range. So is a size
    that is large enough to give Poisson counts."""
    ranges = likelihood.problem.model.system.ranges
    is_size = name.startswith("size_") and name not in likelihood.problem.unknowns.names
    own = 0, *range_of(ranges, name.partition("[")[0])
    return bool(np.isclose(end, own, 1e-9, 0).any()) or (is_size and end > _POISSON_SIZE)


def _doubts_of_prior(likelihood: Likelihood, prior: Prior, chains: Chains) -> Iterator[str]:
    points = chains.draws.points
    low, middle, high = np.quantile(points, (0.05, 0.5, 0.95), axis=0)
    for side, ends in (("lower", prior.low), ("upper", prior.high)):
        shares = np.mean(abs(points - ends) < _NEAR * (high - low), axis=0)
        for name, share, end in zip(likelihood.names, shares, prior.values(ends)):
            if share > _AT_THE_END and not _is_natural(likelihood, name, end):
                yield (
                    f"the draws of {name} reach the {side} end of its prior, {end:.3g}. So that "
                    "tail, and any risk that lies in it, rests on the prior as well as the data."
                )
    for name, score in zip(likelihood.names, abs(middle - prior.mean) / prior.deviation):
        if score > _CONFLICT:
            yield f"the draws of {name} lie {score:.1f} deviations from its prior. Check that."
