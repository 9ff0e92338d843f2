"""Run a study on whatever back end JAX finds, check it against the CPU, and print its throughput.

    python experiments/accelerator.py [--rows N] [--float32]

Exits with 1 if the two disagree.
"""

import argparse
import sys
import time

import jax
import numpy as np

import jaximp as ji


def studies(options):
    """For each piece of work, a function of one harvest rate."""
    model = ji.load("xiao-dai-holling2")
    start = np.asarray(model.start)
    solve = lambda f, p: f(model.system, start, model.parameters | {"p": p}, throw=False, **options)
    period = lambda p: solve(ji.find_cycle, p).period
    return {
        "returns": lambda p: solve(ji.poincare_map, p).y[0],
        "cycles": period,
        "gradients": jax.grad(period),
    }


def risk(paths, options):
    """Whether the same noisy paths collapse here and on the CPU."""
    system = ji.System(
        lambda t, y, a: y * (1 - y) * (y - 0.2),
        ji.Impulse(lambda t, y, a: y[0] - 0.8, lambda t, y, a: y / 2),
        noise=lambda t, y, a: 0.15 * y,
    )
    problem = system, np.array([0.6]), None, 100, lambda t, y, a: y[0] <= 0.05
    run = lambda: ji.risk(*problem, paths=paths, step=0.25, **options)
    with jax.default_device(jax.devices("cpu")[0]):
        check = run()
    run()
    start = time.perf_counter()
    found = run()
    rate, difference = paths / (time.perf_counter() - start), found.probability - check.probability
    print(f"{'risk':>10}: {rate:12,.0f} paths a second; differs from the CPU by {difference:.0e}")
    error = found.probability_error
    return abs(difference) <= error and abs(found.probability - 0.096684) < 4 * error + found.bias


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2**18)
    parser.add_argument("--float32", action="store_true", help="single precision, at rtol 1e-5")
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", not flags.float32)
    options, allowed = ({"rtol": 1e-5, "atol": 1e-7}, 1e-2) if flags.float32 else ({}, 1e-8)
    p = np.linspace(0.3, 0.72, flags.rows)
    sample, agree = slice(None, None, max(1, flags.rows // 64)), True
    print(f"{flags.rows:,} rows on {jax.local_devices()}")
    for label, function in studies(options).items():
        run, seconds = ji.batch(function), []
        for _ in range(2):
            start = time.perf_counter()
            values = np.asarray(run(p))
            seconds.append(time.perf_counter() - start)
        check = ji.batch(function, devices=jax.devices("cpu")[:1], unroll=False)(p[sample])
        difference = np.max(np.abs(values[sample] / np.asarray(check) - 1))
        agree &= bool(difference <= allowed and np.isfinite(values).all())
        print(
            f"{label:>10}: {flags.rows / seconds[1]:12,.0f} a second; compiled in "
            f"{seconds[0] - seconds[1]:.0f} s; differs from the CPU check by {difference:.0e}"
        )
    agree &= risk(flags.rows, options)
    print("The results agree." if agree else "The results DISAGREE.")
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
