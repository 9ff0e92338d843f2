"""Compile for an A100, on any machine, and count the kernel launches in a step. Nothing is timed.

    make gpu-check
    python experiments/gpu.py [NAME ...]

It needs JAX's CUDA plugin and NVIDIA's compiler, but no GPU. It exits with 1 if a step of a planar
cycle takes too many launches.
"""

import contextlib
import io
import os
import re
import sys
from pathlib import Path
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"
# Otherwise each compilation says that there is no driver.
os.environ["TF_CPP_MIN_LOG_LEVEL"] = "2"

import equinox as eqx
import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaximp as ji
from jaximp.cli.main import main
from jaximp.parallel import rows

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).resolve().parent.parent
CASES = ROOT / "tests" / "data" / "cases"
ROWS = 2**18
MOST_LAUNCHES = 6
# What XLA would read from the card.
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 79 * 10**9,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 8 }",
}


def target():
    card = " ".join(f"{key}: {value}" for key, value in A100.items())
    text = (
        f'gpu_device_info {{ {card} }} platform_name: "CUDA" device_description_str: "A100" '
        "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 9 }"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return Mesh(np.array(topology.devices), ("rows",))


class Caught(BaseException):
    """Holds the program that was about to run over rows, and its arguments."""


def as_it_would_run(mesh, work, name=None):
    """The first program over rows that `work()` starts, or the first with this name, lowered just
    as it would be on the device."""
    run = rows.RowProgram.__call__

    def catch(program, *arguments):
        if name is None or getattr(program.function, "__name__", "") == name:
            raise Caught(program, *arguments)
        return run(program, *arguments)

    try:
        with mock.patch.object(rows.RowProgram, "__call__", catch):
            work()
    except Caught as caught:
        program, shared, given = caught.args
        block = jax.tree.map(lambda x: many(mesh, np.asarray(x)), given)
        arrays, rest = eqx.partition(shared, eqx.is_array)
        spread = rows._sharded(mesh, program.unroll)
        whole = lambda arrays, block: spread(program.function, eqx.combine(arrays, rest), block)
        return jax.jit(whole).lower(jax.tree.map(np.asarray, arrays), block)
    raise RuntimeError(f"No program named {name} ran.")


def many(mesh, like):
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    return jax.ShapeDtypeStruct((ROWS, *like.shape[1:]), like.dtype, sharding=sharding)


def of_one(model, name, solve):
    model = ji.load(model)
    start = np.asarray(model.start)
    return lambda x: solve(model.system, start, model.parameters | {name: x}, throw=False)


def command(*line):
    with contextlib.redirect_stdout(io.StringIO()):
        main(list(map(str, line)))


def programs(mesh):
    """For each name, a function that lowers the program."""
    planar = of_one("xiao-dai-holling2", "p", ji.find_cycle)
    solid = of_one(ROOT / "experiments" / "models" / "pesticide.toml", "p", ji.find_cycle)
    season = of_one(CASES / "closed-season.toml", "h", ji.find_cycle)
    returned = of_one("xiao-dai-holling2", "d", ji.poincare_map)
    functions = {
        "the map": lambda d: returned(d).y,
        "a planar cycle": lambda p: planar(p).period,
        "its gradient": jax.grad(lambda p: planar(p).period),
        "a cycle in three states": lambda p: solid(p).period,
        "its gradient, in three states": jax.grad(lambda p: solid(p).period),
        "a cycle with a switch": lambda h: season(h).y,
    }
    x = np.ones(1)
    batched = lambda f: lambda: as_it_would_run(mesh, lambda: ji.batch(f)(x))
    mapped = lambda f: lambda: jax.jit(jax.vmap(f)).lower(many(mesh, x))
    found = {}
    for name, function in functions.items():
        found |= {f"{name}, `batch`": batched(function), f"{name}, `vmap`": mapped(function)}
    risk = "risk", CASES / "noisy.toml", "--until", 100, "--collapse", "x <= 0.05", "--step", 0.1
    fit = "fit", ROOT / "configs" / "albacore.toml", "--errors", "log", "--draws", 1000
    fit += "--vary", "r", "--vary", "K", "--vary", "q"
    return found | {
        "the risk": lambda: as_it_would_run(mesh, lambda: command(*risk), "outcome_of"),
        "the posterior": lambda: as_it_would_run(mesh, lambda: command(*fit), "through_stretch"),
    }


def launches(text):
    """For each loop of steps: the kernels in its body, and those in the test of whether to go
    on."""
    bodies = dict(re.findall(r"^%([\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE))
    called = lambda line: re.findall(r"(?:body=|condition=|computations=\{|, )%([\w.\-]+)", line)

    def count(lines):
        own = len(re.findall(r"\s(?:fusion|copy|custom-call)\(", lines))
        inner = re.findall(r"\s(?:while|conditional)\(.*", lines)
        return own + sum(count(bodies[x]) for each in inner for x in called(each) if x in bodies)

    loops = re.findall(r'\swhile\(.*op_name="[^"]*steps\)*/while".*', text)
    part = lambda loop, key: count(bodies[re.search(rf"{key}=%([\w.\-]+)", loop)[1]])
    return sorted((part(loop, "body"), part(loop, "condition")) for loop in loops)


def check(names):
    found, is_met = programs(target()), True
    print("| program | launches a step | and in its test | bytes a row |\n|---|---|---|---|")
    for name in (each for each in found if not names or any(x in each for x in names)):
        compiled = found[name]().compile()
        counts, use = launches(compiled.as_text()), compiled.memory_analysis()
        size = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
        cells = " | ".join(", ".join(map(str, each)) for each in zip(*counts))
        print(f"| {name} | {cells} | {size // ROWS:,} |", flush=True)
        is_met &= not name.startswith("a planar cycle") or max(map(sum, counts)) <= MOST_LAUNCHES
    return is_met


if __name__ == "__main__":
    sys.exit(0 if check(sys.argv[1:]) else f"A step takes over {MOST_LAUNCHES} launches.")
