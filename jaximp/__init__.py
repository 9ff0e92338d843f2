"""Cycles, collapse thresholds and optimal harvests of ODEs with state-triggered impulses.

The names in `__all__`, and those of `jaximp.plot`, are the public interface. Every other module
is private.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `jaximp --help` need not import JAX.
_HOMES = {
    "core.system": "Impulse System TimedImpulse",
    "core.status": "SolveError Status status_name",
    "core.options": "Options",
    "core.poincare": "Return poincare_map successor",
    "core.simulate": "Path simulate",
    "analysis.cycles.find": "Cycle find_cycle floquet_multipliers planar_multiplier",
    "analysis.cycles.find_all": "find_all_cycles",
    "analysis.equilibria.find": "Equilibrium find_equilibria",
    "analysis.saddles.manifolds": "Manifold saddle_manifold",
    "analysis.saddles.search": "Threshold",
    "analysis.saddles.threshold": "find_threshold nullcline_landing",
    "analysis.saddles.rotation": "rotation rotation_sign",
    "analysis.cycles.measures": "Measures measure",
    "analysis.optimize.multistart": "Optimum",
    "analysis.optimize.find": "optimize trade_off",
    "analysis.continuation.branches": "Bifurcation Branch Diagram continue_cycles",
    "analysis.continuation.two_parameter": "Curve continue_bifurcation",
    "analysis.attractors.classify": "Attractor find_attractor",
    "analysis.sweeps": "sweep_cycles",
    "parallel.batch": "batch",
    "parallel.sweep": "sweep",
    "parallel.store": "open_sweep",
    "model.errors": "ModelError",
    "model.model": "Model load",
}
_HOME = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted([*_HOME, "plot"])  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    if name not in _HOME:
        raise AttributeError(f"module 'jaximp' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOME[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
