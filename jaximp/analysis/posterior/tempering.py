"""Sequential Monte Carlo with adaptive tempering (Del Moral, Doucet and Jasra 2006).

Particles from the prior are reweighted and resampled while the likelihood's power rises from 0 to
1. After each rise emcee moves them: by independent proposals from a mixture that is fitted to them,
and by differential evolution. No gradient is used, so a likelihood may jump, and every move is one
batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...parallel.progress import progress
from .laplace import Peak
from .mixture import Mixture, fitted_mixture
from .priors import Prior

# The particles: at least this many, and so many for each unknown.
_PARTICLES, _PER_UNKNOWN = 1000, 20
# Each rise in the power leaves this share of the particles effective.
_EFFECTIVE = 0.5
_MOST_STAGES = 200
# The prior is sampled at most this often for particles whose paths can give the records.
_MOST_TRIES = 20
# Particles are moved until their correlation with where they were is below these: on the way, and
# between two draws that are kept. They get at most so many rounds of moves for that.
_LOOSELY, _WELL = 0.3, 0.15
_ROUNDS_ON_THE_WAY, _ROUNDS_AT_THE_END = 8, 40
# The shares of the proposals that come from around the best fit, and from around the first guess.
_NEAR_THE_FIT, _NEAR_THE_GUESS = 0.1, 0.1
# The particles still drift if their mean log-likelihood has changed by so many standard errors. The
# proposals are then fitted anew, at most so often.
_DRIFT, _MOST_REFITS = 3.5, 6
_TAILS = (0.05, 0.95)


class Particles(NamedTuple):
    points: np.ndarray
    log_likelihood: np.ndarray

    def take(self, index: Any) -> "Particles":
        return Particles(self.points[index], self.log_likelihood[index])


class Chains(NamedTuple):
    """The `draws`, with those of one particle next to each other. `correlation` is what was left
    between two of them, `is_drifting` whether their distribution still changed, and `best` is the
    most likely point that was tried."""

    draws: Particles
    correlation: float
    is_drifting: bool
    best: Particles

    @property
    def has_mixed(self) -> bool:
        return self.correlation <= 2 * _WELL and not self.is_drifting


class Sampler:
    """`log_likelihood` takes rows of the unknowns' values. `guess` is a distribution around the
    user's first guess, near which a peak that the fit has missed is the likeliest to lie."""

    def __init__(
        self,
        prior: Prior,
        log_likelihood: Callable[[np.ndarray], np.ndarray],
        peak: Peak,
        guess: Mixture,
        seed: int,
    ):
        self.prior, self.peak, self.guess = prior, peak, guess
        self._log_likelihood = log_likelihood
        self._random = np.random.default_rng(seed)
        self._best = Particles(peak.point, np.array(-np.inf))

    def run(self, draws: int) -> Chains | None:
        """None if no values were found that the prior allows and that can give the records."""
        self.peak = self.peak.narrowed(self.prior, lambda x: self._evaluated(x).log_likelihood)
        if (particles := self._from_the_prior()) is None:
            return None
        power = 0.0
        with progress("Tempering", 100) as advance:
            first = done = 0
            for stage in range(1, _MOST_STAGES + 1):
                rise = _rise(particles.log_likelihood, 1 - power, stage == _MOST_STAGES)
                power = 1.0 if rise == 1 - power else power + rise
                particles = particles.take(
                    _resampled(rise * particles.log_likelihood, self._random)
                )
                particles = self._mixed(particles, power, _LOOSELY, _ROUNDS_ON_THE_WAY)[0]
                if power == 1:
                    break
                # The power grows about geometrically.
                first = first or np.log(power)
                advance((now := int(100 * (1 - np.log(power) / first))) - done)
                done = now
        return self._kept(particles, draws)

    def _kept(self, particles: Particles, draws: int) -> Chains:
        """The draws, from Markov chains that start at the particles and are thinned."""
        kept, lengths = [], -(-draws // len(particles.points))
        with progress("Draws", 2 + lengths) as advance:
            particles = self._mixed(particles, 1.0, _WELL, _ROUNDS_AT_THE_END)[0]
            advance(1)
            particles, moves, rounds, left, is_drifting = self._stationary(particles)
            advance(1)
            for _ in range(lengths):
                for _ in range(rounds if kept else 0):
                    particles = self._moved(particles, 1.0, moves)
                kept.append(particles)
                advance(1)
        # Resampling has left relatives side by side.
        order = self._random.permutation(len(particles.points))
        chains = (np.stack(x, axis=1)[order] for x in zip(*kept))
        joined = Particles(*(x.reshape(-1, *x.shape[2:]) for x in chains))
        return Chains(joined.take(slice(draws)), left, is_drifting, self._best)

    def _stationary(self, particles: Particles) -> tuple[Particles, list[Any], int, float, bool]:
        """The particles once their distribution no longer changes. The rest is about their last
        run: its moves, its rounds, the correlation that it left, and whether they drifted."""
        refits = 0
        while True:
            old, moves, refits = particles, self._moves(particles, 1.0), refits + 1
            particles, rounds, left = self._mixed(old, 1.0, _WELL, _ROUNDS_AT_THE_END, moves)
            change = particles.log_likelihood - old.log_likelihood
            is_drifting = bool(abs(change.mean()) > _DRIFT * change.std() / np.sqrt(len(change)))
            if not is_drifting or refits == _MOST_REFITS:
                return particles, moves, rounds, left, is_drifting

    def _evaluated(self, points: np.ndarray) -> Particles:
        is_allowed = self.prior.log_density(points) > -np.inf
        found = Particles(points, np.full(len(points), -np.inf))
        if is_allowed.any():
            values = self.prior.values(points[is_allowed])
            found.log_likelihood[is_allowed] = self._log_likelihood(values)
        if found.log_likelihood.max() > self._best.log_likelihood:
            best = found.take(np.argmax(found.log_likelihood))
            self._best = best._replace(points=best.points.copy())
        return found

    def _from_the_prior(self) -> Particles | None:
        """Particles with a likelihood. If the prior gives too few, more come from around the fit,
        and the moves must then set them right."""
        count = max(_PARTICLES, _PER_UNKNOWN * len(self.peak.point))
        sources = [self.prior] * _MOST_TRIES + [self.peak.tempered(self.prior, 1.0)]
        parts = []
        for source in sources:
            tried = self._evaluated(source.sample(self._random, count))
            parts.append(tried.take(tried.log_likelihood > -np.inf))
            if sum(len(each.points) for each in parts) >= count // 2:
                break
        found = Particles(*map(np.concatenate, zip(*parts)))
        if len(found.points) <= 2 * len(self.peak.point):
            return None
        return found.take(np.arange(count) % len(found.points))

    def _mixture(self, points: np.ndarray, power: float) -> Mixture:
        mixture = fitted_mixture(points, self._random)
        mixture = mixture.joined(self.peak.tempered(self.prior, power), _NEAR_THE_FIT)
        return mixture.joined(self.guess, _NEAR_THE_GUESS) if power < 1 else mixture

    def _moves(self, particles: Particles, power: float) -> list[Any]:
        from emcee import moves

        # Each half takes its proposals from the other. A mixture that was fitted to a particle is
        # too dense there, which would let it out of a thin tail more easily than back in.
        mixtures = [self._mixture(x, power) for x in np.array_split(particles.points, 2)[::-1]]

        def propose(points: np.ndarray, random: Any) -> tuple[np.ndarray, ...]:
            halves = zip(mixtures, np.array_split(points, 2))
            return tuple(map(np.concatenate, zip(*(q.propose(x, random) for q, x in halves))))

        usual = 2.38 / np.sqrt(2 * len(self.peak.point))
        independent = moves.MHMove(propose)
        # The spread of the lengths lets some steps follow a ridge that is thin and curved.
        return [independent, moves.DEMove(sigma=0.7, gamma0=usual / 2), independent]

    def _moved(self, particles: Particles, power: float, moves: list[Any]) -> Particles:
        """The particles after one round, which has each of the moves."""
        import emcee

        def target(points: np.ndarray) -> np.ndarray:
            found = self._evaluated(points).log_likelihood
            return np.column_stack([self.prior.log_density(points) + power * found, found])

        (points, found), (count, size) = particles, particles.points.shape
        seeded = np.random.RandomState(self._random.integers(2**32)).get_state()
        state = emcee.State(points, self.prior.log_density(points) + power * found, found, seeded)
        for move in moves:
            sampler = emcee.EnsembleSampler(count, size, target, moves=move, vectorize=True)
            state: Any = sampler.run_mcmc(state, 1, store=False, skip_initial_state_check=True)
        return Particles(state.coords, state.blobs)

    def _mixed(
        self, particles: Particles, power: float, enough: float, most: int, moves: Any = None
    ) -> tuple[Particles, int, float]:
        """The particles once they have forgotten where they were, the rounds that it took, and the
        correlation that is left."""
        moves, first = moves or self._moves(particles, power), _features(particles)
        rounds, left = 0, 1.0
        while left > enough and rounds < most:
            particles, rounds = self._moved(particles, power, moves), rounds + 1
            left = _largest_correlation(first, _features(particles))
        return particles, rounds, left


def _rise(log_likelihood: np.ndarray, most: float, is_last: bool) -> float:
    """The rise in the power that leaves `_EFFECTIVE` of the particles, by bisection."""
    excess = log_likelihood - log_likelihood.max()

    def is_enough(rise: float) -> bool:
        weights = np.exp(rise * excess)
        return weights.sum() ** 2 >= _EFFECTIVE * len(weights) * np.sum(weights**2)

    if is_last or is_enough(most):
        return most
    low, high = np.log(0.1 / -excess.min()), np.log(most)
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if is_enough(np.exp(middle)) else (low, middle)
    return float(np.exp(low))


def _resampled(log_weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Indices by systematic resampling."""
    sums = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(sums, sums[-1] * (np.arange(len(sums)) + random.random()) / len(sums))


def _features(particles: Particles) -> np.ndarray:
    """The rank of each coordinate and of the likelihood, and whether it lies in either tail. A risk
    is a chance of a tail, where particles are the slowest to mix."""
    columns = np.column_stack(particles)
    ranks = np.argsort(np.argsort(columns, axis=0, kind="stable"), axis=0) / len(columns)
    return np.hstack([ranks, ranks < _TAILS[0], ranks > _TAILS[1]])


def _largest_correlation(old: np.ndarray, new: np.ndarray) -> float:
    old, new = old - old.mean(axis=0), new - new.mean(axis=0)
    return float(np.max(np.mean(old * new, axis=0) / (old.std(axis=0) * new.std(axis=0))))
