"""What each command compiles and imports. These guard its speed, without a clock.

A change that adds a program, or makes one much larger, costs every user seconds. If it is worth
that, change the numbers here, and run the benchmark.
"""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaximp as ji
from jaximp.core.compile.jit import compiler_options
from tests.helpers import ROOT, quick

SCRIPT = """
import json, sys
import jax
from jaximp.cli.main import main

lowered, sizes, compile = [], [], jax.stages.Lowered.compile

def listen(event, duration, fun_name=None, **_):
    if event.endswith("jaxpr_to_mlir_module_duration") and fun_name != "jit(probe)":
        lowered.append(fun_name)

def measured(program, *options):
    sizes.append(len(program.as_text().splitlines()))
    return compile(program, *options)

jax.monitoring.register_event_duration_secs_listener(listen)
jax.stages.Lowered.compile = measured
assert main(sys.argv[1:]) == 0
print(json.dumps([lowered, sizes, list(sys.modules)]))
"""
# A program with more lines of StableHLO than this holds a flight.
LARGE = 1000
# For each command: its flags, the most programs, and the lines of each large one.
PROGRAMS = {
    "simulate": ("--until 200", 2, [2250]),
    "cycle": ("", 7, [4600]),
    "threshold": ("--vary p", 9, [4600]),
    "attractor": ("", 6, [3500, 4600]),
    "continue": ("--vary p=0.1:0.9", 10, [2250, 4600]),
    "limits": ("--vary p", 9, [2250, 3500, 4600]),
    "optimize": (
        "--maximize removed(x)/(period+1) --vary p=0.05:0.95",
        11,
        [2250, 4600, 5200, 6000],
    ),
}
UNUSED = {"diffrax", "optimistix", "lineax", "optax", "scipy", "matplotlib", "xarray", "pandas"}
UNUSED |= {"dask", "rich", "psutil", "flint", "flask"}


def in_a_new_process(cache, *line):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    out = subprocess.check_output([sys.executable, "-c", SCRIPT, *line], env=environment, cwd=ROOT)
    return json.loads(out.splitlines()[-1])


@pytest.mark.parametrize("name", quick(PROGRAMS, "cycle"))
def test_a_command_compiles_few_programs_and_then_none(name, tmp_path):
    flags, most, large = PROGRAMS[name]
    line = name, "xiao-dai-holling1", *flags.split()
    lowered, sizes, _ = in_a_new_process(tmp_path, *line)
    assert len(lowered) <= most, lowered
    assert sorted(size for size in sizes if size > LARGE) == pytest.approx(large, rel=0.2)

    lowered, _, modules = in_a_new_process(tmp_path, *line, "--set=m=0.21", "--set=x=0.65")
    assert not lowered and not UNUSED & set(modules)


@pytest.mark.slow
def test_a_program_grows_no_faster_than_the_number_of_impulses():
    """XLA's own rewriting can make it grow faster, so this measures the program after that."""

    def lines(count):
        dated = lambda i: ji.TimedImpulse(at=lambda a: a + i, jump=lambda t, y, a: y / 2 + i * a)
        system = ji.System(lambda t, y, a: y * (1 - y), list(map(dated, range(count))))
        slope = jax.jacfwd(lambda a: ji.poincare_map(system, np.ones(1), a, throw=False).y)
        program = jax.jit(slope).lower(0.5).compile(compiler_options("cpu", thorough=False))
        return len(program.as_text().splitlines())

    # Linear growth doubles the increase, and quadratic growth would quadruple it.
    first, second = np.diff([lines(4), lines(8), lines(16)])
    assert second < 2.4 * first
