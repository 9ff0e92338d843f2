"""How far a stored value may lie from its source. None is looser than a test that uses it."""

import re
from typing import NamedTuple

import numpy as np


class Kind(NamedTuple):
    name: str
    keys: str  # a regular expression for the whole key
    tolerance: float
    relative: bool = False
    cases: str = ".*"  # and one for the whole name of the case


# The first that fits is taken.
KINDS = [
    Kind("verdict", r"fate|.*\.type|hypotheses_hold|.*_increase_with_beta", 0),
    # Averages over a chaotic orbit, whose sampling error is what differs.
    Kind("chaotic exponent per impulse", "lyapunov_per_impulse", 1e-3, cases=".*q=35,tau=0"),
    Kind("chaotic exponent per time", "lyapunov_per_time", 3e-4, cases=".*q=35,tau=0"),
    # These land so near a stable manifold that the period magnifies the integrator's error.
    Kind("period beside a saddle", "period", 1e-7, True, cases="huang-song/set2/delta=.*"),
    # A maximum is flat, so its place is known less well than its height.
    Kind("cycle at an optimum", "post|period|multiplier", 1e-7, True, cases=".*/harvest/.*"),
    Kind("place of an optimum", "argmax_.*", 1e-8),
    Kind("greatest yield", "max_yield", 1e-11),
    Kind("state on a cycle", "post|x_max|y_amplitude", 1e-9),
    Kind("period", "period", 1e-9, True),
    Kind("multiplier", "multiplier.*", 3e-8, True),
    Kind("exponent of a cycle", "lyapunov_.*", 1e-9),
    Kind("flip", ".*_flip_.*", 1e-9),
    Kind("gradient of a threshold", "d.*_star/d.*", 1e-8, True),
    Kind("threshold", ".*_star|p0|beta0|beta_superstable|beta_crisis|q1_range_.*", 1e-10),
    Kind("crossing of a manifold", "[xyu]_(A|A1|B|separatrix)", 1e-9),
    Kind("limit of the flow", "uncontrolled_limit", 1e-10),
    Kind("closed form", ".*", 1e-12),
]


def kind_of(name, key):
    fits = lambda kind: re.fullmatch(kind.keys, key) and re.fullmatch(kind.cases, name)
    return next(filter(fits, KINDS))


def difference(stored, computed, relative=False):
    """The largest over the entries. It is infinite if they cannot be compared, or are unlike."""
    if isinstance(stored, str | bool) or isinstance(computed, str | bool):
        return 0.0 if stored == computed else np.inf
    stored, computed = np.asarray(stored, float), np.asarray(computed, float)
    if stored.shape != computed.shape or not np.isfinite([stored, computed]).all():
        return np.inf
    # The floor lets two multipliers that both underflow agree.
    scale = np.maximum(np.abs(computed), np.finfo(float).tiny) if relative else 1.0
    with np.errstate(over="ignore"):
        return float(np.max(np.abs(stored - computed) / scale))
