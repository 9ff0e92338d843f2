"""Pictures: one function each. All take `ax=None`, and return the Matplotlib axes they drew on."""

from .bifurcations import branches, curves, orbit_diagram
from .draws import draws
from .fits import fit, residuals
from .graphs import invasion_graph
from .harvest import objective, trade_off
from .inputs import inputs
from .limits import safe_ranges, safe_region
from .maps import cobweb, successor
from .paths import phase_path, time_series
from .policies import feedback, plan, value_function
from .portrait import phase_portrait
from .risks import fan, forecast, risk_curve, survival, yield_against_risk
from .sweeps import basins, regime_map, sweep

__all__ = [
    "basins",
    "branches",
    "cobweb",
    "curves",
    "draws",
    "fan",
    "feedback",
    "fit",
    "forecast",
    "risk_curve",
    "survival",
    "yield_against_risk",
    "inputs",
    "invasion_graph",
    "objective",
    "orbit_diagram",
    "phase_path",
    "phase_portrait",
    "plan",
    "regime_map",
    "residuals",
    "safe_ranges",
    "safe_region",
    "successor",
    "sweep",
    "time_series",
    "trade_off",
    "value_function",
]
