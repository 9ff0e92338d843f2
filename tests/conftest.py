import os

import jax
import pytest

from jaximp.cli.processes import collect_garbage_rarely
from jaximp.core.compile.cache import set_up_process

jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "Agg"
collect_garbage_rarely()


@pytest.fixture(autouse=True, scope="session")
def _shared_compilations(tmp_path_factory):
    """Workers, and the commands that tests start, share one fresh cache of compiled code."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    set_up_process()
