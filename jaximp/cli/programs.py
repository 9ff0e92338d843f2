"""Traced programs kept beside JAX's compilation cache.

JAX's cache spares compiling, but only after tracing, which is half of a short command's time.
"""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import diffrax
import equinox
import jax
from jax import export

from ..core.compile.jit import compiler_options, default_devices
from ..parallel.store import atomic

# These programs run for milliseconds, so optimising their machine code never pays.
_RUNS_ONCE: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _RUNS_ONCE["xla_cpu_use_fusion_emitters"] = False


@functools.cache
def _edition() -> str:
    """What a trace depends on besides its arguments: this package's source, and the libraries."""
    source = sorted(Path(__file__).parent.parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in source))
    return f"{digest.hexdigest()} {jax.__version__} {diffrax.__version__} {equinox.__version__}"


def _exported(path: Path, function: Callable[..., Any], examples: Any) -> Any:
    with contextlib.suppress(OSError):
        saved = path.read_bytes()
        if saved[:32] == hashlib.sha256(saved[32:]).digest():
            return export.deserialize(bytearray(saved[32:]))
    data = bytes(export.export(jax.jit(function))(*examples).serialize())
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as scratch:
            scratch.write_bytes(hashlib.sha256(data).digest() + data)
    return export.deserialize(bytearray(data))


def program(key: str, function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """`function`, compiled for arguments like `examples`. `key` must name all that it closes
    over."""
    folder = jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    platform = default_devices()[0].platform
    if folder and "://" not in folder:
        shapes = jax.tree.map(lambda x: str(jax.typeof(x)), examples)
        facts = (key, shapes, platform, _edition(), os.environ.get("JAXIMP_ONE_KERNEL"))
        name = hashlib.sha256(repr(facts).encode()).hexdigest()
        function = _exported(Path(folder) / "jaximp-traces" / name, function, examples).call
    options = compiler_options(platform, thorough=False)
    return jax.jit(function).lower(*examples).compile(options and options | _RUNS_ONCE)


def in_background(function: Callable[..., Any], *arguments: Any) -> Future:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return future
