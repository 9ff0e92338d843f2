"""Compiled pieces: functions of a model that are compiled once, and then cheap to call."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from . import cache
from .host import transforming
from .packing import Packing
from .sharding import on_each_device

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The library to which XLA hands large reductions passes over NaN in `max` and `min`.
_KEEPING_NAN = {"xla_cpu_experimental_ynn_fusion_type": ""}
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# On nested loops these passes take half of the compile time, and gain under a tenth at run time.
_QUICK: dict[str, Any] = {
    "xla_disable_hlo_passes": (
        "while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"
    )
}
if jax.__version_info__ < (0, 11):
    # The older emitters compile a flight in three quarters of the time, and it runs as fast.
    _QUICK["xla_cpu_use_fusion_emitters"] = False

# The programs that each piece keeps in memory.
_MOST_PROGRAMS = 256


def default_devices() -> list[jax.Device]:  # pyright: ignore[reportInvalidTypeForm]
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def compiler_options(platform: str, thorough: bool) -> dict[str, Any] | None:
    if platform != "cpu":
        return None
    wanted = _KEEPING_NAN | (_WIDE_VECTORS if thorough else _QUICK)
    return {name: value for name, value in wanted.items() if _is_known_to_xla(name, value)}


@functools.cache
def _is_known_to_xla(name: str, value: Any) -> bool:
    """XLA's options come and go between releases, and it refuses one that it does not know."""

    def probe() -> None:
        pass

    try:
        with jax.default_device(jax.devices("cpu")[0]):
            jax.jit(probe).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Signature(NamedTuple):
    """What a program is compiled for: everything about its arguments except the arrays' values."""

    structure: Any
    # For each leaf: None if it is an array, and otherwise its type and itself.
    constants: tuple[Hashable, ...]
    arrays: tuple[tuple[tuple[int, ...], Any], ...]
    double: bool
    device: Any

    def fill(self, arrays: list[Any]) -> PyTree:
        given = iter(arrays)
        leaves = [next(given) if each is None else each[1] for each in self.constants]  # pyright: ignore[reportIndexIssue]
        return jax.tree.unflatten(self.structure, leaves)


def _take_apart(args: PyTree) -> tuple[Signature, list[Any]]:
    leaves, structure = jax.tree.flatten(args)
    arrays, constants = [], []
    for leaf in leaves:
        is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
        constants.append(None if is_array else (type(leaf), leaf))
        if is_array:
            arrays.append(leaf)
    config: Any = jax.config
    double = config.jax_enable_x64
    like = tuple((x.shape, x.dtype if double else _canonical(x.dtype)) for x in arrays)
    return Signature(structure, tuple(constants), like, double, config.jax_default_device), arrays


def _canonical(dtype: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


class _Program(NamedTuple):
    """An executable, perhaps still being compiled, and the layout of what goes in and out."""

    executable: Future
    inputs: Packing
    outputs: Packing
    structure: Any

    def run(self, arrays: list[Any]) -> PyTree:
        packets = self.executable.result()(*self.inputs.pack(arrays, np))
        return jax.tree.unflatten(
            self.structure, self.outputs.unpack(list(map(np.asarray, packets)))
        )


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    """XLA releases the interpreter's lock, so one piece compiles while the next is traced."""
    return ThreadPoolExecutor(thread_name_prefix="jaximp-compile")


class Piece(Generic[Arguments, Result]):
    """A function of arrays and constants, with positional arguments only.

    Under a JAX transformation it is `eqx.filter_jit`. Called plainly it gives NumPy arrays, from a
    program that is kept in memory, and on disk if `cache` is on and can identify its arguments.
    """

    def __init__(self, function: Callable[Arguments, Result], thorough: bool = False):
        functools.update_wrapper(self, function)
        self._function: Callable[..., Result] = function
        self._thorough = thorough
        self._traced: Callable[..., Result] = eqx.filter_jit(function)
        self._programs: collections.OrderedDict[Signature, _Program] = collections.OrderedDict()
        self._loading: dict[Signature, Future] = {}
        self._lock = threading.RLock()

    def __call__(self, *args: Arguments.args, **_: Arguments.kwargs) -> Result:
        if transforming():
            return on_each_device(self._traced, *args)
        signature, arrays = _take_apart(args)
        return self._program(signature, arrays).run(arrays)

    def ahead(self, *args: Arguments.args, **_: Arguments.kwargs) -> None:
        """Start compiling or loading for such arguments, which will be needed soon."""
        if transforming():
            return
        signature, arrays = _take_apart(args)
        with self._lock:
            if signature in self._programs or signature in self._loading:
                return
            if (entry := self._entry(signature)) and entry.path.exists():
                self._loading[signature] = _compilers().submit(entry.load)
            else:
                self._program(signature, arrays)

    def _entry(self, signature: Signature) -> cache.CacheFile | None:
        return cache.entry(self._function, signature, self._thorough, default_devices()[0])

    def _program(self, signature: Signature, arrays: list[Any]) -> _Program:
        with self._lock:
            if (program := self._programs.get(signature)) is None:
                program = self._programs[signature] = self._build(signature, arrays)
                if len(self._programs) > _MOST_PROGRAMS:
                    self._programs.popitem(last=False)
            self._programs.move_to_end(signature)
        return program

    def _build(self, signature: Signature, arrays: list[Any]) -> _Program:
        inputs = Packing(signature.arrays)
        device = default_devices()[0]
        entry = self._entry(signature)
        loading = self._loading.pop(signature, None)
        if saved := loading.result() if loading else entry and entry.load():
            executable = Future()
            executable.set_result(saved[0])
            outputs, skeleton = saved[1]
            return _Program(executable, inputs, outputs, jax.tree.structure(skeleton))
        layout = []

        def packed(*packets: Any) -> list[Any]:
            result = self._function(*signature.fill(inputs.unpack(packets)))
            leaves, structure = jax.tree.flatten(result)
            outputs = Packing([(np.shape(x), jnp.result_type(x)) for x in leaves])
            layout.extend([outputs, structure])
            return outputs.pack(leaves, jnp)

        packed.__name__ = self._function.__name__
        lowered = jax.jit(packed).lower(*inputs.pack(arrays, np))

        def compile_and_keep() -> Any:
            with jax.enable_x64(signature.double), jax.default_device(device):
                executable = lowered.compile(compiler_options(device.platform, self._thorough))
            if entry:
                # An Equinox module's tree structure does not survive pickling, but a module does.
                # So a tree with placeholder leaves is saved.
                outputs, structure = layout
                skeleton = jax.tree.unflatten(structure, range(structure.num_leaves))
                entry.save(executable, (outputs, skeleton))
            return executable

        return _Program(_compilers().submit(compile_and_keep), inputs, *layout)


def compiled(function: Callable[Arguments, Result]) -> Piece[Arguments, Result]:
    return Piece(function)


def traced_once(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A function whose result follows from tracing alone, remembered for each signature."""

    @functools.lru_cache(_MOST_PROGRAMS)
    def answer(signature: Signature) -> Result:
        like = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in signature.arrays]
        return eqx.filter_eval_shape(function, *signature.fill(like))

    @functools.wraps(function)
    def call(*args: Arguments.args, **_: Arguments.kwargs) -> Result:
        return answer(_take_apart(args)[0])

    return call
