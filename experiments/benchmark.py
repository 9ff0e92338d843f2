"""Speed beside SciPy, plain Diffrax, heyoka and C, in one run, with each one's error.

    python experiments/benchmark.py [SECTION ...]

Prints Markdown tables. Times are the best of three runs, and leave out compilation, which is the
excess of the first run. Errors are the largest relative ones on a sample of rows, against SciPy at
rtol 1e-13. Slow peers run an even subsample of the rows.
"""

import contextlib
import functools
import itertools
import os
import platform
import subprocess
import sys
import tempfile
import time

import diffrax
import equinox as eqx
import fitting
import jax
import jax.numpy as jnp
import libraries
import numpy as np
import peers
import plans
import risks
import root_finders
import samplers
from browser import sliders
from c_peer import c_returns
from latency import latency, policies, records
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from waste import waste

import jaximp as ji

jax.config.update("jax_enable_x64", True)


def timed(function, repeats=3):
    """The result, the best time, and the excess of the first run."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return result, min(times[1:]), max(0, times[0] - min(times[1:]))


def table(title, header, rows):
    print(f"\n### {title}\n\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


def figure(x):
    return f"{x:,.0f}" if x >= 100 else f"{x:.3g}"


def race(title, values, unit, exact, runners, floor=0.0):
    """Each runner is (label, rows, make), where `make()` gives a function of rows of values."""
    truth = exact(values[:: len(values) // 8])

    def rows():
        first = None
        for label, count, make in runners:
            start = time.perf_counter()
            run, subset = make(), values[:: len(values) // count]
            setup = time.perf_counter() - start
            result, seconds, extra = timed(lambda run=run, subset=subset: run(subset))
            error = np.max(
                np.abs(np.asarray(result)[:: count // 8] - truth) / np.maximum(np.abs(truth), floor)
            )
            each = 1e6 * seconds / count / unit
            first = first or each
            yield label, figure(each), figure(each / first), f"{error:.0e}", f"{setup + extra:.1f}"

    table(title, ["method", "µs", "ratio", "error", "compile, s"], rows())


def ours(one, count):
    return [
        ("jaximp `batch`, all cores", count, lambda: ji.batch(one)),
        ("jaximp `batch`, one core", count, lambda: ji.batch(one, threads=1)),
    ]


def system_of(flow, jump):
    field = lambda t, y, a: jnp.array(flow.field(y, a.get("d", flow.parameter)))
    return ji.System(field, ji.Impulse(lambda t, y, a: flow.guard(y), jump))


def without_one_kernel(one):
    os.environ["JAXIMP_ONE_KERNEL"] = "0"
    jax.clear_caches()
    run = ji.batch(one, threads=1)
    run(np.full(1, 15.0))
    del os.environ["JAXIMP_ONE_KERNEL"]
    return run


def race_returns(title, flow, start, factor, values, more=lambda one: []):
    system = system_of(flow, lambda t, y, a: y * factor(a["v"], jnp))
    repeat = lambda step: jax.lax.fori_loop(0, 20, lambda _, y: step(y), jnp.array(start))
    one = lambda v: repeat(lambda y: ji.poincare_map(system, y, {"v": v}, throw=False).y)
    plain = lambda v: repeat(lambda y: peers.diffrax_flight(flow, y, 0.0)[1] * factor(v, jnp))
    factors = lambda values: factor(values, np).T
    by = lambda fly: peers.returns(fly, start, factors)
    runners = [
        *ours(one, len(values)),
        ("jaximp under plain `vmap`", len(values), lambda: jax.jit(jax.vmap(one))),
        ("vectorised C, one core", len(values), lambda: c_returns(flow, start, factors)),
        ("Diffrax under `vmap`", 1024, lambda: jax.jit(jax.vmap(plain))),
        ("heyoka, scalar", 1024, lambda: peers.heyoka_returns(flow, start, factors)),
        ("heyoka, batch of 4", 1024, lambda: by(peers.heyoka_flights(flow, lanes=4))),
        ("SciPy DOP853", 8, lambda: by(peers.scipy_flights(flow))),
        *more(one),
    ]
    race(title, values, 20, by(peers.scipy_flights(flow, rtol=1e-13)), runners)


def returns():
    factor = lambda q, xp: xp.stack([0.6 + 0 * q, 1 + q])
    more = lambda one: [
        ("jaximp, one core, `JAXIMP_ONE_KERNEL=0`", 4096, lambda: without_one_kernel(one))
    ]
    title = "One return of Pei-Wang (16,384 values of q, 20 returns each)"
    race_returns(title, peers.PEI_WANG, [0.36, 0.1], factor, np.linspace(10, 20, 16384), more)
    jax.clear_caches()


def ten_states():
    factor = lambda p, xp: xp.stack([1 - p * (1 + i / 50) for i in range(10)])
    title = "One return of ten competitors (4,096 harvest rates, 20 returns each)"
    race_returns(title, peers.RING, np.linspace(0.1, 0.3, 10), factor, np.linspace(0.3, 0.7, 4096))


def race_cycles(title, tangents):
    flow = peers.HOLLING2
    system = system_of(flow, lambda t, y, a: y * jnp.array([1 - a["p"], 0.4]))

    def find(d, p):
        cycle = ji.find_cycle(
            system, jnp.array([(1 - p) * 0.87, 0.04]), {"p": p, "d": d}, throw=False
        )
        return cycle.period, jnp.stack([cycle.y[0, 0], cycle.period, cycle.multipliers[0].real])

    def one(p):
        if tangents == 1:
            return find(0.8, p)[1]
        slope, numbers = jax.grad(find, has_aux=True)(0.8, p)
        return jnp.append(numbers, slope)

    by = lambda flights, **how: lambda: peers.newton(flow, flights(flow, tangents, **how))
    runners = [
        *ours(one, 16384),
        ("Diffrax under `vmap`", 1024, by(peers.diffrax_flights)),
        ("heyoka, variational, scalar", 1024, by(peers.heyoka_flights)),
        ("heyoka, variational, batch of 4", 1024, by(peers.heyoka_flights, lanes=4)),
        ("SciPy DOP853", 16, by(peers.scipy_flights)),
    ]
    race(
        title,
        np.linspace(0.3, 0.74, 16384),
        1,
        by(peers.scipy_flights, rtol=1e-13)(),
        runners,
        floor=0.1,
    )


def cycles():
    race_cycles("One Newton cycle with its multiplier (Holling II, 16,384 values of p)", 1)


def gradients():
    race_cycles("The same, with the gradient of the period in d", 2)


def scipy_policy(h, rtol):
    """The predator after 30 years of a threshold policy, with the modes coded by hand."""
    rates = lambda y, effort: np.array(policy(y, effort))
    free = lambda t, y: rates(y, 0), peers.terminal(lambda y: y[0] - h, 1)
    sliding = lambda t, y: rates(y, 0) * [0, 1], peers.terminal(lambda y: rates(y, 0)[0], -1)
    t, y = 0.0, np.array([0.3, 0.2])
    modes = itertools.cycle([free, sliding])
    while t < 30:
        field, until = next(modes)
        path = solve_ivp(field, (t, 30), y, "DOP853", rtol=rtol, atol=rtol / 100, events=until)
        t, y = path.t[-1], path.y[:, -1] - [1e-15, 0]
    return y[1]


def policy(y, effort):
    eaten = 1.2 * y[0] / (1 + y[0]) * y[1]
    return y[0] * (1 - y[0] / 3 - effort) - eaten, 0.8 * eaten - 0.3 * y[1]


def switches():
    field = lambda t, y, h: jnp.array(policy(y, ji.switch(y[0] - h, 0.9, 0.0)))
    system = ji.System(field, ji.TimedImpulse(30.0, lambda t, y, h: y))
    one = lambda h: ji.poincare_map(system, jnp.array([0.3, 0.2]), h, throw=False).y[1]
    loop = lambda rtol: lambda values: np.array([scipy_policy(h, rtol) for h in values])
    runners = [*ours(one, 4096), ("SciPy DOP853, modes coded by hand", 16, lambda: loop(1e-10))]
    title = "A threshold policy that slides twice in 30 years (4,096 thresholds)"
    race(title, np.linspace(0.9, 1.5, 4096), 1, loop(1e-13), runners)


def single():
    flow, start = peers.PEI_WANG, np.array([0.36, 0.5])
    system, y = system_of(flow, lambda t, y, a: y), jnp.array(start)
    eager = lambda y: ji.poincare_map(system, y, {}).time
    fused = jax.jit(lambda y: ji.poincare_map(system, y, {}, throw=False).time)
    plain = jax.jit(lambda y: peers.diffrax_flight(flow, y, 0.0)[0])
    each = lambda call: lambda values: [np.asarray(call(y)) for _ in values]
    peer = lambda fly: lambda values: [fly(start[None])[0][0] for _ in values]
    runners = [
        ("jaximp under `jit`", 256, lambda: each(fused)),
        ("jaximp, called directly", 256, lambda: each(eager)),
        ("Diffrax under `jit`", 256, lambda: each(plain)),
        ("heyoka, scalar", 256, lambda: peer(peers.heyoka_flights(flow))),
        ("SciPy DOP853", 32, lambda: peer(peers.scipy_flights(flow))),
    ]
    race(
        "One unbatched call", np.zeros(256), 1, peer(peers.scipy_flights(flow, rtol=1e-13)), runners
    )


def scipy_threshold(q, tau, rtol):
    """p* of Holling I, from the two manifolds. In this model it needs no iteration."""
    field = lambda sign: lambda t, y: sign * np.array(peers.HOLLING1.field(y, 0.8))
    out = peers.scipy_event(field(1), lambda y: y[1] - tau, [1 - 1e-7, 1e-7], rtol)[1]
    back = peers.scipy_event(field(-1), lambda y: y[1] - (1 - q) * tau, [0.2 + 1e-7, 3.8e-7], rtol)[
        1
    ]
    return 1 - back[0] / out[0]


def thresholds():
    model = ji.load("xiao-dai-holling1")
    find = lambda more, **how: ji.find_threshold(
        model.system, model.start, model.parameters | more, "p", **how
    )
    grid = np.stack(
        np.meshgrid(np.linspace(0.3, 0.9, 100), np.linspace(0.05, 0.11, 100)), axis=-1
    ).reshape(-1, 2)

    def surface():
        guess = find({})
        follow = ji.batch(
            lambda v: find({"q": v[0], "tau": v[1]}, guess=guess, throw=False).value, unroll=False
        )
        assert np.isfinite(follow(grid)).all()
        return follow

    loop = lambda rtol: lambda rows: np.array([scipy_threshold(*row, rtol) for row in rows])
    runners = [
        ("jaximp `batch`, all cores", 10000, surface),
        ("SciPy loop", 40, lambda: loop(1e-10)),
    ]
    race("One point of the surface p*(q, tau) (100 x 100)", grid, 1, loop(1e-13), runners)


def scipy_yield(v, rtol):
    (p, q), x = v, (1 - v[0]) * 0.87
    for _ in range(100):
        field = lambda t, y: peers.HOLLING1.field(y, 0.8)
        period, end = peers.scipy_event(field, peers.HOLLING1.guard, [x, (1 - q) * 0.1], rtol)
        x, change = (1 - p) * end[0], abs((1 - p) * end[0] - x)
        if not change > rtol:
            break
    return np.nan_to_num((p * end[0] + q * 0.1 - 0.05) / period)


def optimum():
    model, bounds = ji.load("xiao-dai-holling1"), {"p": (0.05, 0.95), "q": (0.05, 0.95)}
    total = lambda cycle, a: (cycle.removed(0) + cycle.removed(1) - 0.05) / cycle.period

    def by_jaximp(starts):
        best = ji.optimize(
            model.system,
            model.start,
            model.parameters,
            total,
            bounds,
            starts=starts,
            sensitivity=False,
            collapse=False,
        )
        return np.array(list(best.parameters.values()))

    def by_scipy(method, rtol=1e-10, **options):
        cost = lambda v: -100 * scipy_yield(v, rtol)
        how = {"jac": "3-point"} if method == "L-BFGS-B" else {}
        return minimize(
            cost, [0.6, 0.6], method=method, bounds=list(bounds.values()), options=options, **how
        ).x

    truth = by_scipy("L-BFGS-B", 1e-13, ftol=1e-16, gtol=1e-9, finite_diff_rel_step=3e-5)
    runs = {
        "jaximp, one start": lambda: by_jaximp(1),
        "jaximp, eight starts (the default)": lambda: by_jaximp(8),
        "SciPy L-BFGS-B, one start": lambda: by_scipy("L-BFGS-B", ftol=1e-16, gtol=1e-7),
        "SciPy Nelder-Mead, one start": lambda: by_scipy("Nelder-Mead", xatol=1e-7, fatol=1e-13),
    }
    results = [(label, *timed(run)) for label, run in runs.items()]
    rows = [
        (
            k,
            figure(1e3 * t),
            figure(t / results[0][2]),
            f"{np.abs(x - truth).max():.0e}",
            f"{extra:.1f}",
        )
        for k, x, t, extra in results
    ]
    table("The best p and q of Holling I", ["method", "ms", "ratio", "error", "compile, s"], rows)


def plan():
    found, seconds, extra = timed(plans.by_jaximp)
    paths, reached = plans.paths_for_scipy()
    one = timed(lambda: plans.value_of(np.full(plans.YEARS, plans.GUESS), plans.integrated_year))[1]
    row = lambda label, value, time: (
        label,
        figure(time),
        figure(time / seconds),
        f"{abs(value / plans.best_value() - 1):.0e}",
    )
    rows = [
        (*row("jaximp", found, seconds), f"{extra:.1f}"),
        (*row(f"SciPy SLSQP over `solve_ivp`, {paths:,} paths", reached, paths * one), ""),
    ]
    table("A harvest for each of 200 years", ["method", "s", "ratio", "error", "compile, s"], rows)


def solvers():
    def row(case, label, solve, truth):
        found, seconds, _ = timed(solve)
        return case, label, figure(1e3 * seconds), f"{np.abs(found - truth).max():.0e}"

    def optima(case):
        search, truth = libraries.harvest_problem(case)
        yield row(case, "jaximp", lambda: libraries.by_jaximp(search), truth)
        for method in libraries.SCIPY_OPTIONS:
            yield row(case, method, functools.partial(libraries.by_scipy, search, method), truth)

    def connections(case, name):
        ways, truth = libraries.threshold_solvers(case, name)
        return [row(case, label, solve, truth) for label, solve in ways.items()]

    header = ["case", "method", "ms", "error"]
    harvests = "xiao-dai/harvest/total,cost=0.05", "huang-song/harvest/cost=1.0"
    rows = itertools.chain(*map(optima, harvests))
    table("Optimisers, on the same cycles and from the same eight starts", header, rows)
    rows = connections("xiao-dai/holling1", "p") + connections("huang-song/set2", "beta")
    table("A planar collapse threshold, by the two solvers", header, rows)


def roots():
    def rows(case, solve, outcome, by_brentq):
        for label, method in (("jaximp", contextlib.nullcontext()), ("`brentq`", by_brentq)):
            with method:
                found, seconds, _ = timed(solve)
            yield case, label, figure(1e3 * seconds), outcome(found)

    times, states = fitting.observations()
    noisy = states * np.exp(0.05 * np.random.default_rng(0).normal(size=states.shape))
    reaches = functools.partial(root_finders.reaches, times, noisy)
    with root_finders.intervals_by_brentq(1e-6):
        truth = reaches()
    error = lambda found: f"error {np.abs(found / truth - 1).max():.0e}"
    found = [rows("a fit with four intervals", reaches, error, root_finders.intervals_by_brentq())]
    for order in (2, 6):
        count = functools.partial(root_finders.count_cycles, order)
        case = f"Pei-Wang's cycles of order {order}"
        found.append(rows(case, count, "{} found".format, root_finders.scan_by_brentq()))
    header = ["case", "root finder", "ms", "result"]
    table("Scalar roots, within a whole analysis", header, itertools.chain(*found))


def fits():
    times, states = fitting.observations()
    guesses = fitting.VALUES * np.random.default_rng(0).uniform(0.8, 1.2, (20, 4))
    by_jaximp = lambda **how: (
        lambda guess: list(fitting.by_jaximp(times, states, guess, **how).parameters.values())
    )
    methods = {
        "jaximp, one start": by_jaximp(starts=1),
        "jaximp, eight starts (the default)": by_jaximp(),
        "SciPy `solve_ivp` in `least_squares`": lambda g: fitting.by_scipy(times, states, g),
        "the same, with a horizon that grows": lambda guess: fitting.by_scipy(
            times, states, guess, (2, 4, 7, 12, 21, 36, 62, 100)
        ),
    }

    def rows():
        first = None
        for label, method in methods.items():
            extra = timed(lambda method=method: method(fitting.VALUES), 1)[2]
            start = time.perf_counter()
            errors = np.array(
                [np.abs(method(guess) / fitting.VALUES - 1).max() for guess in guesses]
            )
            each, reached = (time.perf_counter() - start) / len(guesses), errors < 1e-6
            first = first or each
            error = f"{errors[reached].max():.0e}" if reached.any() else ""
            cells = figure(1e3 * each), figure(each / first), str(reached.sum()), error
            yield label, *cells, f"{extra:.1f}"

    header = ["method", "ms", "ratio", "of 20 reach the truth", "their error", "compile, s"]
    table("Four parameters from 100 times over ten harvests, up to 20% off", header, rows())

    def longer(count):
        data = fitting.observations(count)
        _, seconds, extra = timed(lambda: fitting.by_jaximp(*data, guesses[0]), 1)
        return f"{count:,}", figure(seconds), f"{extra:.1f}"

    table("The same with more rows", ["rows", "s", "compile, s"], map(longer, (100, 1000, 10000)))


def draws():
    def rows():
        first = None
        for label, method in samplers.METHODS.items():
            found, seconds, extra = timed(method, 1)
            bulk, tail = samplers.effective(found)
            first = first or tail / seconds
            rates = figure(bulk / seconds), figure(tail / seconds), figure(first * seconds / tail)
            quantiles = ", ".join(f"{x:.2f}" for x in samplers.yields(found))
            yield label, figure(seconds), *rates, quantiles, f"{extra:.1f}"

    rates = "effective draws a second", "in the tails", "ratio"
    header = ["method", "s", *rates, "5% and 50% of MSY", "compile, s"]
    table("4,000 draws of the albacore", header, rows())


def risk():
    """Half of the 0.002 goes to the bias, and half to one standard error."""
    paths = 90_000
    found, seconds, extra = timed(lambda: risks.harvested(paths), 1)
    error = f"{found.probability - risks.CHANCE:+.4f}"
    rows = [
        (
            "jaximp, choosing its step",
            f"{found.step:.2g}",
            figure(seconds),
            "1",
            error,
            f"{extra:.1f}",
        )
    ]
    # Euler's bias goes as the root of the step. It is measured at a long one, and the time for
    # the step that it needs is scaled up from a shorter run.
    bias = risks.by_numpy(400_000, 0.1) - risks.CHANCE
    needed = 0.1 * (0.001 / bias) ** 2
    runs = {
        "NumPy, Euler-Maruyama": (lambda: risks.by_numpy(8192, 0.01), 8192),
        "Diffrax under `vmap`, the same rule": (risks.by_diffrax(1024, 0.01), 1024),
    }
    for label, (run, count) in runs.items():
        _, short, extra = timed(run, 1)
        whole = short * paths / count * 0.01 / needed
        cells = f"{needed:.1g}", figure(whole), figure(whole / seconds)
        rows.append((f"{label} (scaled)", *cells, f"{bias:+.4f} at 0.1", f"{extra:.1f}"))
    header = ["method", "step", "s", "ratio", "error", "compile, s"]
    table("The risk of a noisy harvested stock to 0.002 (90,000 paths)", header, rows)


def adjoint():
    net = eqx.nn.MLP(2, 2, 29, 2, jnp.tanh, key=jax.random.key(0))
    field = lambda t, y, net: jnp.array(peers.pei_wang(y, 0)) + 0.1 * y * net(y)
    system = ji.System(field, ji.Impulse(lambda t, y, a: y[0] - 0.6, lambda t, y, a: y))
    flight = lambda net, **how: (
        ji.poincare_map(system, jnp.array([0.36, 0.5]), net, throw=False, **how).time
    )
    flat = lambda tree: jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])
    gradient = lambda **how: lambda net: flat(eqx.filter_grad(flight)(net, **how))
    functions = {
        "the map alone": flight,
        "gradient, reverse adjoint": gradient(adjoint=diffrax.RecursiveCheckpointAdjoint()),
        "gradient, default rule": gradient(),
    }
    weights, rest = eqx.partition(net, eqx.is_array)
    results = []
    for label, function in functions.items():
        run = jax.jit(lambda weights, function=function: function(eqx.combine(weights, rest)))
        results.append((label, *timed(lambda run=run: run(weights), 30)))
    default = results[2][1]
    difference = lambda x: (
        f"{np.abs(x - default).max() / np.abs(default).max():.0e}"
        if x.ndim and x is not default
        else ""
    )
    rows = [
        (k, figure(1e6 * t), figure(t / results[0][2]), difference(x), f"{extra:.1f}")
        for k, x, t, extra in results
    ]
    table(
        f"A gradient in {default.size:,} weights of a network",
        ["", "µs", "ratio", "difference", "compile, s"],
        rows,
    )


def sweeps():
    model, pests = ji.load("xiao-dai-holling2"), ji.load("pei-wang")
    period = ji.batch(
        lambda p: (
            ji.find_cycle(
                model.system, model.start, model.parameters | {"p": p}, throw=False
            ).period
        )
    )
    fate = ji.batch(
        lambda q: ji.find_attractor(
            pests.system, pests.start, pests.parameters | {"q": q}, impulses=1000, throw=False
        )
    )
    half = np.linspace(0.5, 0.9926, 16384)
    runs = {
        "16,384 Holling II cycles from the model's start, none dying out": lambda: period(
            np.linspace(0.5, 0.74, 16384)
        ),
        "the same, half dying out": lambda: period(half),
        "the same, with those rows shuffled": lambda: period(
            np.random.default_rng(0).permutation(half)
        ),
        "Pei-Wang orbit diagram: 2,000 values of q, 1,000 impulses, exponents": lambda: fate(
            np.linspace(0.1, 36, 2000)
        ),
    }
    table("Sweeps", ["work", "s"], ((label, figure(timed(run)[1])) for label, run in runs.items()))


def command(folder, arguments):
    """The time and peak memory of the command line in a process of its own."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
    start = time.perf_counter()
    line = [sys.executable, "-m", "jaximp", *arguments.split()]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, env=environment, cwd=folder) as child:
        _, code, usage = os.wait4(child.pid, 0)
    assert code == 0, arguments
    return figure(time.perf_counter() - start), figure(usage.ru_maxrss / 1024)


def commands():
    sweep = "sweep xiao-dai-holling2 --of cycle --over p=0.3:0.74:{} --out table.nc --overwrite"
    lines = [
        "--help",
        "cycle pei-wang",
        "threshold xiao-dai-holling1 --vary p",
        "continue pei-wang --vary q=0.1:30 --max-order 4",
        sweep.format(100_000),
        sweep.format(1_000_000),
    ]

    def row(line):
        with tempfile.TemporaryDirectory() as folder:
            (cold, memory), (warm, _) = command(folder, line), command(folder, line)
        return f"`jaximp {line.split(' --out')[0]}`", cold, warm, memory

    table("Whole commands", ["command", "cold, s", "warm, s", "peak memory, MB"], map(row, lines))


# Commands come first: a child's peak memory counts that of this process at the fork.
SECTIONS = [
    commands,
    latency,
    records,
    policies,
    sliders,
    returns,
    cycles,
    gradients,
    ten_states,
    switches,
    single,
    thresholds,
    optimum,
    plan,
    solvers,
    roots,
    fits,
    draws,
    risk,
    adjoint,
    sweeps,
    waste,
]

if __name__ == "__main__":
    known = {section.__name__: section for section in SECTIONS}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"Unknown section {min(unknown)}. Choose from: {', '.join(known)}.")
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python "
        f"{platform.python_version()}, JAX {jax.__version__}"
    )
    for name in sys.argv[1:] or known:
        known[name]()
