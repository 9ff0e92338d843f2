"""Noisy paths in many small steps, with no bridge.

A path that is looked at only at the ends of its steps misses some touches. Each barrier is moved
towards it to make up for those, by the continuity correction of Broadie, Glasserman and Kou.
"""

from typing import NamedTuple

import numpy as np

# -zeta(1/2)/sqrt(2 pi), in standard deviations of a step.
SHIFT = 0.5826


class Ends(NamedTuple):
    """For each path: its time of collapse or NaN, what the jumps took of each state, and how many
    jumps at thresholds it made. The `blurred` ones landed within the shift of their barrier, so the
    next step was bound to fire them again."""

    time: np.ndarray
    removed: np.ndarray
    jumps: np.ndarray
    blurred: np.ndarray


def drift(model, t, y):
    return np.array(model.field(t, y, [1.0 * (level(t, y) > 0) for level in model.switches]))


def slopes(level, t, y, size):
    steps = 1e-7 * np.diag(size)[:, :, None]
    return np.array([(level(t, y + step) - level(t, y)) / step.sum() for step in steps])


def spread_of(level, t, y, shake):
    """The standard deviation of a level's change in one step."""
    return np.sqrt(sum((level(t, y + each) - level(t, y)) ** 2 for each in shake))


def crossing(level, t, old, new, shake, is_rising):
    """The part of the step after which each path meets a level's zero, or infinity."""
    before, after = level(t, old), level(t, new)
    spread = spread_of(level, t, old, shake)
    # Noise crosses a threshold both ways at once.
    side = np.where((spread > 0) & (not is_rising), np.sign(before), -1)
    before, after = side * before, side * after - SHIFT * spread
    with np.errstate(all="ignore"):
        return np.where((before > 0) & (after <= 0), before / (before - after), np.inf)


def jump(model, impulse, t, y, fires):
    """The states after an impulse on the paths where it `fires`, and after any cascade."""
    after = np.where(fires & impulse.only_if(t, y), impulse.jump(t, y), y)
    for other in (each for each in model.impulses if each.after_jump and each is not impulse):
        crossed = (other.level(t, y) < 0) & (other.level(t, after) >= 0)
        after = jump(model, other, t, after, crossed) if crossed.any() else after
    return after


def follow(model, until, collapse, paths, steps):
    random, lost = np.random.default_rng(paths), model.level(collapse)
    thresholds = [each for each in model.impulses if each.level]
    dates = [(date, each) for each in model.impulses if each.dates for date in each.dates(until)]
    times = np.unique([*np.linspace(0, until, steps + 1), *(date for date, _ in dates)])
    y = np.tile(model.start[:, None], paths)
    ends = Ends(np.full(paths, np.nan), np.zeros_like(y), *np.zeros((2, paths)))
    alive, own = np.arange(paths), np.eye(len(y))[:, :, None]
    for old_t, t in zip([0, *times], times):
        dt = t - old_t
        shake = np.sqrt(dt) * np.array(model.noise(old_t, y))
        kick = shake * random.standard_normal(y.shape)
        rate = drift(model, old_t, y)
        guess = np.maximum(y + dt * rate + kick, 0)
        new = np.maximum(y + dt * (rate + drift(model, t, guess)) / 2 + kick, 0)
        each_noise = [mask * shake for mask, row in zip(own, shake) if row.any()]
        shares = [crossing(x.level, t, y, new, each_noise, False) for x in thresholds]
        shares = np.array([*shares, crossing(lost, t, y, new, each_noise, True)])
        first, y = np.where(np.isfinite(shares.min(axis=0)), shares.argmin(axis=0), -1), new
        for i, impulse in enumerate(thresholds):
            met = np.flatnonzero((first == i) & impulse.only_if(t, y))
            if len(met):
                way = slopes(impulse.level, t, y[:, met], model.start)
                on_it = y[:, met] - impulse.level(t, y[:, met]) * way / (way**2).sum(axis=0)
                y[:, met] = jump(model, impulse, t, on_it, True)
                ends.removed[:, alive[met]] += on_it - y[:, met]
                spread = spread_of(impulse.level, t, y[:, met], [x[:, met] for x in each_noise])
                ends.jumps[alive[met]] += 1
                ends.blurred[alive[met]] += abs(impulse.level(t, y[:, met])) < SHIFT * spread
        going = first != len(thresholds)
        for impulse in (each for date, each in dates if date == t):
            before, y = y, jump(model, impulse, t, y, going)
            ends.removed[:, alive] += before - y
        going &= lost(t, y) < 0
        ends.time[alive[~going]] = t
        y, alive = y[:, going], alive[going]
    return ends
