"""JAX's own ways to use several devices, in a process that has two."""

import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
import jaximp as ji
from tests.helpers import HARVESTED, close

jax.config.update("jax_enable_x64", True)
mesh = Mesh(np.array(jax.devices()), ("rows",))
x = np.linspace(0.1, 0.5, 8)
starts = jax.device_put(x[:, None], NamedSharding(mesh, P("rows")))
time = lambda y, h: ji.poincare_map(HARVESTED, y, {"h": h, "p": 0.4}, throw=False).time
times = jax.vmap(time, (0, None))
spread = jax.shard_map(times, mesh=mesh, in_specs=(P("rows"), P()), out_specs=P("rows"))
for function in (times, spread):
    close(jax.jit(function)(starts, 0.6), np.log(1.5 * (1 - x) / x), rtol=1e-9)
# The threshold is shared, so its derivative is a sum over both devices.
slopes = jax.jit(jax.grad(lambda *args: spread(*args).sum(), (0, 1)))(starts, 0.6)
close(slopes[0][:, 0], -1 / (x * (1 - x)), rtol=1e-8)
close(slopes[1], 8 / 0.24, rtol=1e-8)
"""


@pytest.mark.slow
def test_sharded_rows_and_shard_map_give_the_closed_form():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", SCRIPT], env=os.environ | flags, cwd=ROOT, check=True)
