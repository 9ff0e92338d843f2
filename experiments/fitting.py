"""How often a fit's 95% intervals hold the truth, on data that SciPy makes.

    python experiments/fitting.py [DATA_SETS [FIGURE]]

Both states of Xiao-Dai's Holling I model are seen 100 times over ten harvests, with 5% noise. Each
fit starts from values 20% off. The benchmark's `fits` section uses the same problem.
"""

import sys
import warnings

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import jaximp as ji

jax.config.update("jax_enable_x64", True)

MODEL = ji.load("xiao-dai-holling1")
TRUTH = {"m": 0.2, "d": 0.8, "p": 0.6, "tau": 0.1}
VALUES = np.array(list(TRUTH.values()))


def scipy_path(values, times, rtol):
    """The states at `times`, and the dates of the harvests until the last of them."""
    m, d, p, tau = values
    field = lambda t, u: [u[0] * ((1 - u[0]) * (u[0] - m) - u[1]), u[1] * (u[0] - d)]
    event = lambda t, u: u[1] - tau
    event.terminal, event.direction = True, 1
    t, u, states, dates = 0.0, np.asarray(MODEL.start), [], []
    while len(states) < len(times):
        how = {"rtol": rtol, "atol": rtol / 100, "events": event, "t_eval": times[len(states) :]}
        leg = solve_ivp(field, (t, times[-1]), u, "DOP853", **how)
        states += list(np.transpose(leg.y))
        if leg.status != 1:
            break
        t, u = leg.t_events[0][0], leg.y_events[0][0] * [1 - p, 0.4]
        dates.append(t)
    return np.array(states + [u] * (len(times) - len(states))), dates


def observations(count=100):
    """Times over ten harvests, and the true states."""
    span = scipy_path(VALUES, np.array([400.0]), 1e-13)[1][9]
    times = (np.arange(count) + 0.5) * span / count
    return times, scipy_path(VALUES, times, 1e-13)[0]


def by_jaximp(times, states, guess, **how):
    data = ji.Series(times, dict(zip(MODEL.states, states.T)))
    args = MODEL.parameters | dict(zip(TRUTH, guess))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ji.Doubt)
        how |= {"states": MODEL.states, "errors": "log", "throw": False}
        return ji.fit(MODEL.system, MODEL.start, args, data, list(TRUTH), **how)


def by_scipy(times, states, guess, horizons=(None,)):
    """Fitted to the first so many rows, for each of `horizons` in turn."""

    def residuals(values, rows):
        path = scipy_path(values, times[:rows], 1e-9)[0]
        return np.log(np.maximum(path, 1e-12) / states[:rows]).ravel()

    for rows in horizons:
        guess = least_squares(residuals, guess, x_scale=VALUES, bounds=(0, 1), args=(rows,)).x
    return guess


def coverage(count):
    """For each data set and parameter: the estimate, and the ends of its interval."""
    times, states = observations()
    rows = []
    for seed in range(count):
        random = np.random.default_rng(seed)
        noisy = states * np.exp(0.05 * random.normal(size=states.shape))
        found = by_jaximp(times, noisy, VALUES * random.choice([0.8, 1.2], 4))
        usable = ji.status_name(found.status) == "ok"
        row = [(found.parameters[name], *found.intervals[name]) for name in TRUTH]
        rows.append(row if usable else np.full((4, 3), np.nan))
    return np.array(rows)


def draw(rows, covered, path):
    figure = Figure((10, 3), layout="constrained")
    for i, (ax, name) in enumerate(zip(figure.subplots(1, 4), TRUTH)):
        order = np.argsort(rows[:, i, 0])
        shades = np.where(covered[order, i], "#0072b2", "#d55e00")
        ax.hlines(range(len(rows)), *rows[order, i, 1:].T, colors=shades, linewidth=0.7)
        ax.axvline(TRUTH[name], color="black", linewidth=0.8)
        ax.set(xlabel=name, title=f"{covered[:, i].mean():.1%} hold the truth", yticks=[])
        ax.locator_params("x", nbins=4)
    figure.axes[0].set_ylabel("data sets, by their estimate")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    found = coverage(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
    holds = (found[..., 1] <= VALUES) & (found[..., 2] >= VALUES)
    print(f"{np.isnan(found[:, 0, 0]).sum()} of {len(found)} fits failed, and count as misses.")
    for key, share in zip(TRUTH, holds.mean(axis=0)):
        print(f"{key}: {share:.1%}")
    if len(sys.argv) > 2:
        draw(found, holds, sys.argv[2])
