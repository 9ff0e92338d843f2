"""The time to an answer: whole commands, in units of yardstick.py timed in the same run.

    python experiments/latency.py [REPEATS]

Each figure is the least of two runs, and so is the yardstick. `benchmark.py` runs this too.
"""

import compileall
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent

# Each model, its harvested state, and other values for the second run.
MODELS = {
    "Xiao-Dai": ("xiao-dai-holling1", "x", "--set m=0.21 --set x=0.65"),
    "cod": (HERE / "models" / "cod.toml", "N", "--set A=11000 --set P=0.5"),
    "grazers": (HERE / "models" / "grazers.toml", "G", "--set A=16 --set Z=2"),
}
COMMANDS = {
    "simulate": "--until 200",
    "cycle": "",
    "cycle --prove": "",
    "equilibria": "",
    "threshold": "--vary p",
    "attractor": "",
    "optimize": '--maximize "removed({x})/(period + 1)" --vary p=0.05:0.95',
    "continue": "--vary p=0.1:0.9",
    "limits": "--vary p",
}


def seconds(arguments, folder):
    """The time of a Python process whose cache and working folder are `folder`."""
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    line = [sys.executable, *map(str, arguments)]
    done = subprocess.run(line, env=environment, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, f"{shlex.join(line)}: {done.stderr}"
    return time.perf_counter() - start


class Clock:
    """Times runs of commands, with a run of the yardstick before each."""

    def __init__(self, repeats):
        # As pip does on installing. A checkout may be set to keep no bytecode.
        compileall.compile_dir(HERE.parent / "jaximp", quiet=1)
        self.repeats = repeats
        self.yardsticks = []

    def in_turn(self, *lines):
        """For each command line, its least time when they run in turn from an empty cache."""
        runs = []
        for _ in range(self.repeats):
            with tempfile.TemporaryDirectory() as folder:
                self.yardsticks.append(seconds([HERE / "yardstick.py"], folder))
                runs.append([seconds(["-m", "jaximp", *shlex.split(x)], folder) for x in lines])
        unit = min(self.yardsticks[-self.repeats :])
        return [f"{min(times) / unit:.2f}" for times in zip(*runs)]


def ring(count):
    """The text of a model of logistic patches on a ring, each with a growth rate of its own."""
    patches = range(count)
    flows = (
        f'x{i} = "r{i}*x{i}*(1 - x{i}) + D*(x{(i - 1) % count} - 2*x{i} + x{(i + 1) % count})"'
        for i in patches
    )
    lines = [
        "[state]",
        *(f"x{i} = 0.3" for i in patches),
        "[parameters]\nD = 0.1\nh = 0.6\np = 0.4",
        *(f"r{i} = {1 + 0.3 * (i % 7) / 7}" for i in patches),
        "[equations]",
        *flows,
        '[[impulse]]\nwhen = "x0 >= h"',
        "jump = { " + ", ".join(f'x{i} = "(1 - p)*x{i}"' for i in patches) + " }",
    ]
    return "\n".join(lines)


def cut(year):
    """Each year's harvest, as a multiple of p."""
    return 0.5 + year % 5 / 4


def yearly_cuts(count, season):
    """The text of a logistic stock, with an impulse of its own in the `season` of each year."""
    lines = ["state = {x = 0.3}", "parameters = {r = 0.6, K = 1.2, p = 0.3, s = 0.5}"]
    lines.append('equations = {x = "r*x*(1 - x/K)"}')
    for year in range(count):
        lines += ["[[impulse]]", f'at = ["{year} + {season}"]']
        lines.append(f'jump = {{x = "(1 - {cut(year)}*p)*x"}}')
    return "\n".join(lines)


def stock_after_cuts(count):
    """The text of its record with r = 0.5, K = 1 and p = 0.2, and errors of up to 1%."""
    half_a_year = lambda x: 1 / (1 + (1 / x - 1) * np.exp(-0.25))
    x, lines = 0.3, ["t,x"]
    for year in range(count):
        x = half_a_year((1 - 0.2 * cut(year)) * half_a_year(x))
        lines.append(f"{year + 1},{x * (1 + 0.01 * np.sin(7 * year))}")
    return "\n".join(lines)


def rows(clock):
    quoted = lambda path: shlex.quote(str(path))
    for command, flags in COMMANDS.items():
        cells = []
        for model, state, others in MODELS.values():
            line = f"{command} {quoted(model)} {flags.format(x=state)}"
            cells.append(", ".join(clock.in_turn(line, f"{line} {others}")))
        yield f"`{command}`", *cells
    slowest = clock.in_turn(*["cycle huang-song-2 --prove"] * 2)
    yield "`cycle huang-song-2 --prove`, the catalog's slowest", ", ".join(slowest), "", ""
    every = clock.in_turn("limits pei-wang", "limits pei-wang --set q=5")
    yield "`limits` in all of Pei-Wang's parameters", ", ".join(every), "", ""
    stock = quoted(HERE / "models" / "noisy.toml")
    line = f'risk {stock} --until 100 --collapse "x <= 0.05" --paths 90000'
    yield (
        "`risk` of a noisy stock, to 0.002",
        ", ".join(clock.in_turn(line, f"{line} --seed 1")),
        "",
        "",
    )
    after = lambda model: clock.in_turn(f"threshold {model} --vary p", f"cycle {model}")[1]
    yield "`cycle` after `threshold`", *(after(quoted(model)) for model, *_ in MODELS.values())
    with tempfile.TemporaryDirectory() as folder:
        demo = HERE.parent / "configs" / "demo.toml"
        other, patches = Path(folder) / "other.toml", Path(folder) / "ring.toml"
        other.write_text(demo.read_text().replace("cost = 0.05", "m = 0.21\ncost = 0.06"))
        patches.write_text(ring(200))
        studies = f"run {quoted(demo)} --out first", f"run {quoted(other)} --out second"
        yield "`run configs/demo.toml`", ", ".join(clock.in_turn(*studies)), "", ""
        counts = HERE.parent / "configs" / "counts.csv"
        line = f"fit xiao-dai-holling1 {quoted(counts)} --errors log --vary m --vary d --vary p"
        line += " --vary tau --set m=0.24 --set d=0.7 --set p=0.5 --set tau=0.12"
        yield (
            "`fit` of four parameters",
            ", ".join(clock.in_turn(line, f"{line} --set p=0.7")),
            "",
            "",
        )
        (stock := Path(folder) / "stock.csv").write_text(stock_after_cuts(24))
        for season, dates in (0.5, "fixed dates"), ("s", "dates that read a parameter"):
            (dosed := Path(folder) / "dosed.toml").write_text(yearly_cuts(24, season))
            line = f"fit {quoted(dosed)} {quoted(stock)} --vary r --vary K --vary p"
            times = clock.in_turn(line, f"{line} --set p=0.25")
            yield f"`fit` of 24 impulses, on {dates}", ", ".join(times), "", ""
        line = f"cycle {quoted(patches)}"
        yield (
            "`cycle` of 200 patches",
            ", ".join(clock.in_turn(line, f"{line} --set p=0.5")),
            "",
            "",
        )


def catches(rows):
    """The text of a table of catches, with an index of the stock at each of ten times."""
    times = np.linspace(0, 22, rows)
    index = np.where(np.arange(rows) % (rows // 10), np.nan, 60 - 1.5 * times + np.sin(9 * times))
    lines = (f"{t},{25 + 5 * np.sin(t)},{x}" for t, x in zip(times, index))
    return "\n".join(["t,catch,CPUE", *lines])


def record_rows(clock):
    kept = HERE.parent / "tests" / "data" / "records"
    files = lambda *paths: shlex.join(map(str, paths))
    stock, fitting = kept / "albacore.toml", "--errors log --vary r --vary K --vary q"
    albacore = files(stock, HERE.parent / "configs" / "albacore.csv")
    infants = files(kept / "phenobarbital.toml", kept / "phenobarbital.csv")
    with tempfile.TemporaryDirectory() as folder:
        fit = f"fit {albacore} --origin 1967 {fitting} --report MSY"
        lines = {
            "`fit` of the albacore": fit,
            "the same, saved with 4,000 draws": f"{fit} --save fitted.toml",
            "`fit` of 59 infants": f"fit {infants} --errors log --vary CL --vary V",
        }
        for rows in (10, 10_000, 100_000):
            (table := Path(folder) / f"{rows}.csv").write_text(catches(rows))
            lines[f"`simulate` of {rows:,} catches"] = f"simulate {files(stock, table)} --until 22"
        for title, line in lines.items():
            yield title, *clock.in_turn(line, line)


def policy_rows(clock):
    files = "../tests/data/cases/doses.toml", "models/yearly.toml", "models/logistic.toml"
    doses, yearly, stock = (shlex.quote(str(HERE / each)) for each in files)
    doses += "".join(f" --vary t{i}=0:10 --vary u{i}=0:3" for i in (1, 2, 3))
    doses += ' --minimize "u1^2 + u2^2 + u3^2" --require "highest(x) <= 0.7" --until 10'
    yearly += ' --maximize "removed(x)" --vary u=0:1 --each u --until 200 --discount 0.02'
    profit = '--maximize "removed(x) - 0.05*impulses" --vary p=0:1 --discount'
    lines = {
        "a plan of three dates and doses": f"optimize {doses}",
        "a plan of 200 harvests": f"optimize {yearly}",
        "`feedback` of a noisy stock": f"feedback {stock} {profit} 0.2",
        "`feedback` of Xiao-Dai's two states": f"feedback xiao-dai-holling1 {profit} 0.05",
    }
    for title, line in lines.items():
        yield title, *clock.in_turn(line, line)


def policies(repeats=2):
    clock = Clock(repeats)
    print("\n### Plans and feedback, in yardsticks\n")
    print("| command | empty cache | again |\n|---|---|---|")
    print_rows(policy_rows(clock), clock)


def records(repeats=2):
    clock = Clock(repeats)
    print("\n### Records, in yardsticks\n\n| command | empty cache | again |\n|---|---|---|")
    print_rows(record_rows(clock), clock)


def latency(repeats=2):
    clock = Clock(repeats)
    print("\n### Time to an answer, in yardsticks: with an empty cache, and with other values\n")
    print("| command | " + " | ".join(MODELS) + " |\n|---|---|---|---|")
    print_rows(rows(clock), clock)


def print_rows(table, clock):
    for row in table:
        print("| " + " | ".join(row) + " |", flush=True)
    print(
        f"\nThe yardstick took from {min(clock.yardsticks):.1f} to {max(clock.yardsticks):.1f} s."
    )


if __name__ == "__main__":
    latency(*map(int, sys.argv[1:]))
