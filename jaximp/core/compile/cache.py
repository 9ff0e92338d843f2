"""Compiled pieces kept on disk, from one run of the command line to the next.

A file holds a checksum and one executable. Its name is a hash of all that determines the program,
so it is found without tracing. JAX's own cache must trace first, which takes half of a
compilation's time.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import time
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

from ...edition import is_unedited, source_digest
from ...files import atomic

# Beyond this size, the least recently used files are deleted. A planar model's pieces take about 3
# MB.
MOST_BYTES = 500 * 2**20
# A scratch file this many seconds old was left by a process that was killed.
_ABANDONED = 3600
_SUFFIX = ".piece"
_CHECKSUM = hashlib.sha256().digest_size
# JAX's settings with one of these words in their names do not affect the compiled program.
_IRRELEVANT_SETTINGS = (
    "log_compiles",
    "logging",
    "debug_log",
    "explain",
    "dump",
    "cache",
    "traceback",
)

_folder: Path | None = None


def set_up_process() -> None:
    """Double precision and the cache, for a process that jaximp owns."""
    global _folder
    jax.config.update("jax_enable_x64", True)
    # One cache is enough, and an executable that JAX's cache has loaded cannot be serialised again.
    jax.config.update("jax_enable_compilation_cache", False)
    # Handing a call to another thread takes longer than a flight.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    _folder = None
    with contextlib.suppress(OSError, RuntimeError):
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
        if folder is None:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaximp"
        if folder and "://" not in str(folder):
            Path(folder).mkdir(parents=True, exist_ok=True, mode=0o700)
            _folder = Path(folder).absolute()


class CacheFile:
    """The file for one program. If anything goes wrong with the file, the program is compiled."""

    def __init__(self, path: Path, device: Any):
        self.path = path
        self.device = device

    def load(self) -> tuple[Any, Any] | None:
        """The executable, and what was saved with it. A damaged file is replaced by `save`."""
        try:
            content = self.path.read_bytes()
            if content[:_CHECKSUM] != hashlib.sha256(content[_CHECKSUM:]).digest():
                return None
            serialised, extra = pickle.loads(content[_CHECKSUM:])
            if b"lapack_" in serialised[0]:
                _load_lapack()
            executable = serialize_executable.deserialize_and_load(
                *serialised, backend=self.device.client, execution_devices=[self.device]
            )
        except Exception:
            return None
        with contextlib.suppress(OSError):
            self.path.touch()
        return executable, extra

    def save(self, executable: Any, extra: Any) -> None:
        # If the source was edited, a module imported since then may differ from the source whose
        # digest is in the file's name.
        if not is_unedited():
            return
        with contextlib.suppress(Exception):
            content = pickle.dumps((serialize_executable.serialize(executable), extra))
            with atomic(self.path) as scratch:
                scratch.write_bytes(hashlib.sha256(content).digest() + content)
            trim(self.path.parent)


def trim(folder: Path) -> None:
    """Delete pieces until the folder is within its bound."""
    files = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
    total = 0
    for facts, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += facts.st_size
        is_scratch = path.name.startswith(".")
        if time.time() - facts.st_mtime > _ABANDONED if is_scratch else total > MOST_BYTES:
            path.unlink(missing_ok=True)


@functools.cache
def _load_lapack() -> None:
    """JAX binds LAPACK when it first lowers a call to it, which a loaded program never does."""
    with jax.default_device(jax.devices("cpu")[0]):
        jax.jit(jnp.linalg.cholesky).lower(np.eye(2))


def entry(
    function: Callable[..., Any], signature: Any, thorough: bool, device: Any
) -> CacheFile | None:
    """The file for this program; None if the cache is off or a constant cannot be identified."""
    if _folder is None or source_digest() is None:
        return None
    constants = [function, *(each[1] for each in signature.constants if each is not None)]
    names = list(map(_identity, constants))
    places = [each is None for each in signature.constants]
    shape = repr((signature.structure, places, signature.arrays, signature.double))
    if None in names or " at 0x" in shape:
        return None
    machine = device.device_kind, device.client.platform_version
    facts = names, shape, thorough, machine, _edition(), _configuration()
    return CacheFile(_folder / (hashlib.sha256(repr(facts).encode()).hexdigest() + _SUFFIX), device)


def _identity(constant: object) -> str | None:
    """Text that is the same in another process only for the same constant."""
    if isinstance(constant, bool | int | float | str):
        return repr(constant)
    if isinstance(constant, Identified):
        return constant.identity
    if isinstance(constant, types.FunctionType) and "<" not in constant.__qualname__:
        library = constant.__module__.partition(".")[0]
        known = library in ("jaximp", "diffrax", "optimistix", "lineax")
        return f"{constant.__module__}.{constant.__qualname__}" if known else None
    return None


class Identified:
    """A function that is compared and cached by `parts`: text that must determine all that it
    computes."""

    def __init__(self, function: Callable[..., Any], *parts: str):
        self.function = function
        self.parts = parts
        self.identity = hashlib.sha256(repr(parts).encode()).hexdigest()

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identified) and other.identity == self.identity

    def __hash__(self) -> int:
        return hash(self.identity)


@functools.cache
def _edition() -> tuple[Any, ...]:
    """What else a program depends on: this package's source, the libraries and the processor."""
    versions = [each.__version__ for each in (jax, jaxlib.version, np)]
    # These may not have been imported.
    versions += map(importlib.metadata.version, ("diffrax", "equinox", "optimistix", "lineax"))
    return source_digest(), versions, platform.python_version(), _processor()


def _configuration() -> list[tuple[str, Any]]:
    """The settings of JAX and XLA, which may change at any time."""
    values: dict[str, Any] = jax.config.values
    settings = [
        (k, x) for k, x in values.items() if not any(word in k for word in _IRRELEVANT_SETTINGS)
    ]
    switches = [(name, os.environ.get(name)) for name in ("XLA_FLAGS", "JAXIMP_ONE_KERNEL")]
    return sorted(settings + switches)


def _processor() -> str:
    """The processor's features. Machines that share a home folder may differ in instruction set."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()
