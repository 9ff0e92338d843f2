"""How often the 90% intervals of the draws hold the truth, when that is drawn from the prior.

    python experiments/calibration.py [stock|threshold] [DATA SETS]

The records and their true futures are made here with NumPy, and share no code with jaximp.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaximp as ji
from jaximp.core.compile.cache import set_up_process

CATCHES = np.loadtxt(Path(__file__).parents[1] / "configs/albacore.csv", delimiter=",", skiprows=1)[
    :, 1
]
STOCK = """
state = { B = "K" }
parameters = { r = 0.4, K = 400, q = 0.2, catch = 15 }
input = { catch = "hold" }
define = { CPUE = "q*B" }
equations = { B = "r*B*(1 - B/K) - catch" }

[prior]
r = "loguniform(0.05, 1)"
K = "loguniform(150, 1000)"
q = "loguniform(0.05, 1)"
noise_CPUE = "loguniform(0.05, 0.3)"
"""
THRESHOLD = """
state = { x = 0.4 }
parameters = { r = 0.6, h = 0.7, p = 0.5, sigma = 0.05 }
equations = { x = "r*x*(1 - x)" }
noise = { x = "sigma*x" }
impulse = [{ when = "x >= h", jump = { x = "(1 - p)*x" } }]

[prior]
r = "uniform(0.4, 0.9)"
h = "uniform(0.6, 0.8)"
p = "uniform(0.3, 0.7)"
sigma = "loguniform(0.03, 0.12)"
noise_x = "loguniform(0.02, 0.1)"
"""
# The step of the true noisy path. It passes a threshold by about 0.6 sigma sqrt(step), or 0.1%.
STEP = 2e-4


def from_prior(model, random):
    uniform = lambda kind, a, b: (
        random.uniform(a, b) if kind == "uniform" else a * (b / a) ** random.random()
    )
    return {name: uniform(*each) for name, each in model.prior.items()}


@np.errstate(invalid="ignore")
def schaefer(r, K, catches):
    """The stock at the start of each year, from Riccati's equation; NaN once it has run out."""
    stock = [K]
    for catch in np.repeat(catches, 20):
        rate = np.emath.sqrt(r**2 - 4 * r * catch / K)
        width, turn, excess = rate * K / (2 * r), np.tanh(rate / 40), stock[-1] - K / 2
        later = K / 2 + np.real((excess + width * turn) / (1 + excess * turn / width))
        stock.append(later if later > 0 else np.nan)
    return np.array(stock[::20])


def stock_case(model, random):
    """The albacore's catches, an index of 23 years, and the stock 5 and 20 years later."""
    while True:
        truth = from_prior(model, random)
        stock = schaefer(truth["r"], truth["K"], [*CATCHES, *[15] * 20])
        if stock[22] > 0:
            break
    index = truth["q"] * stock[:23] * np.exp(truth["noise_CPUE"] * random.normal(size=23))
    table = {"t": np.arange(23), "catch": CATCHES, "CPUE": index}
    future = np.nan_to_num(stock[23:])
    return truth, table, {5: future[5], 20: future[20]}, {"stop": lambda t, y, a: y[0] <= 0}


def threshold_case(model, random):
    """A noisy logistic stock that is harvested at a threshold, seen 60 times in 30 units of
    time."""
    truth = from_prior(model, random)
    r, h, p, sigma, noise = truth.values()
    shocks = np.exp(
        sigma * np.sqrt(STEP) * random.normal(size=round(35 / STEP)) - sigma**2 * STEP / 2
    )
    path, x = [], 0.4
    for shock in shocks.tolist():
        x *= (1 + r * (1 - x) * STEP) * shock
        x = (1 - p) * h if x >= h else x
        path.append(x)
    seen = np.array(path)[round(0.5 / STEP) - 1 :: round(0.5 / STEP)]
    table = {"t": np.arange(1, 61) / 2, "x": seen[:60] * np.exp(noise * random.normal(size=60))}
    return truth, table, {1: seen[61], 5: seen[69]}, {}


def trial(model, case, seed, folder):
    """For each unknown and forecast, whether its interval holds the truth."""
    truth, table, futures, how = case(model, np.random.default_rng(seed))
    np.savetxt(
        folder / "d.csv",
        np.transpose([*table.values()]),
        delimiter=",",
        header=",".join(table),
        comments="",
    )
    data = ji.read_data(folder / "d.csv", model)
    driven = model.with_records(data[0])
    problem = driven.system, driven.start, driven.parameters
    vary = [name for name in truth if name in model.parameters]
    flags = {"errors": "log", "process_noise": model.system.noise is not None, "intervals": False}
    flags |= {"starts": 2, "rtol": 1e-7, "atol": 1e-9}
    found = ji.posterior(
        *problem,
        data,
        vary,
        states=model.states,
        prior=model.prior,
        draws=1000,
        throw=False,
        **flags,
    )
    holds = {k: found.quantiles[k][0.05] <= x <= found.quantiles[k][0.95] for k, x in truth.items()}
    last = max(futures)
    until = found.end().time + last
    fan = ji.simulate_paths(
        *problem, until, paths=1000, samples=last, throw=False, **found.ahead(), **how
    )
    for time, value in futures.items():
        low, high = (fan.quantiles[share][time, 0] for share in (0.05, 0.95))
        # A stock that has run out is at 0, within rounding.
        holds[f"{model.states[0]}, {time} ahead"] = low - 1e-6 <= value <= high + 1e-6
    return holds, any("not mixed" in each for each in found.doubts)


def main(names, count):
    set_up_process()
    warnings.simplefilter("ignore", ji.Doubt)
    studies = {"stock": (STOCK, stock_case), "threshold": (THRESHOLD, threshold_case)}
    with tempfile.TemporaryDirectory() as scratch:
        for name in names or studies:
            (folder := Path(scratch)).joinpath("m.toml").write_text(studies[name][0])
            model, trials = ji.load(folder / "m.toml"), []
            for seed in range(count):
                trials.append(trial(model, studies[name][1], seed, folder))
                print(f"{name}: {seed + 1} of {count}", end="\r", file=sys.stderr)
            holds, unmixed = zip(*trials)
            print(f"\n{name}, {count} data sets, of which {sum(unmixed)} did not mix")
            for key in holds[0]:
                print(f"  {key:16}{np.mean([each[key] for each in holds]):.0%}")


if __name__ == "__main__":
    main(sys.argv[1:2], int(sys.argv[2]) if len(sys.argv) > 2 else 100)
