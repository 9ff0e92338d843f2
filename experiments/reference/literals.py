"""The many-digit literals that a test expects but does not derive, each with its source."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from scipy.special import erf, erfc

from . import bifurcations, connections, eradication, examples, kolmogorov
from .calculus import derivative
from .models import CATALOG


class Literal(NamedTuple):
    file: str  # under tests/
    text: str
    compute: Callable
    units: float = 1  # the tolerance, in its last digit: it may be rounded or cut short

    @property
    def last_digit(self):
        return 10.0 ** Decimal(self.text).as_tuple().exponent

    def stands_in(self, code):
        return re.search(rf"(?<![\w.]){re.escape(self.text)}(?!\w)", code) is not None


def collapse(delta):
    return connections.xiao_dai(CATALOG["xiao-dai-holling1"].having(delta=delta))["p_star"]


def best_logistic_policy():
    return examples.best_policy(examples.logistic_profit)


def best_logistic_profit():
    return examples.logistic_profit(best_logistic_policy())


def best_discounted_policy():
    return examples.best_policy(examples.logistic_present_value)


def doses_left():
    return 5 * np.exp(-0.1 * (36 - np.array([0, 8, 20, 36]))).sum()


def best_risky_harvest():
    return kolmogorov.mean_harvest(kolmogorov.share_at_risk(0.02), cost=0.2)


# For each file, the rest of each row.
TABLE = {
    "analysis/test_attractors.py": [("0.4192", examples.henon_exponent)],
    "analysis/test_continuation.py": [("1.164262608869", lambda: examples.grazing_radius(0.1))],
    "analysis/test_cycles.py": [
        ("1.6600614876", lambda: 1 / bifurcations.semi_trivial(CATALOG["pei-wang"])[1]),
    ],
    "analysis/test_forcing.py": [
        ("-1.29024855733", lambda: derivative(examples.opening_stock, 0.4, 1e-3)),
        ("0.508235128556", examples.least_seasonal_coverage),
    ],
    "analysis/test_from_start.py": [
        ("0.03057135949", eradication.least_sterile_release),
        ("0.005584116394", eradication.least_wolbachia_release),
    ],
    "analysis/test_invasion.py": [
        ("0.5279642721", eradication.seir_multiplier),
        ("0.8869872878", eradication.seir_reproduction_number),
        ("0.243325056", lambda: 0.6 + np.log(0.7)),
        ("0.542669978", lambda: 0.4 - 0.4 * np.log(0.7)),
    ],
    "analysis/test_regimes.py": [("7.156919921", eradication.brusselator_period)],
    "analysis/test_harvest.py": [
        ("0.206618591051", best_logistic_profit),
        ("0.708282", lambda: best_logistic_policy()[0]),
        ("0.588133", lambda: best_logistic_policy()[1]),
        ("0.427816854", lambda: examples.harvest_down_to_a_half()[0]),
        ("0.019114835980", lambda: examples.harvest_down_to_a_half()[1]),
        ("0.7587164", lambda: collapse(delta=0)),
    ],
    "analysis/test_limits.py": [
        ("5.19592398", lambda: derivative(examples.longest_interval, 0.5, 1e-3)),
        ("0.393223866483", lambda: 0.5 / np.cosh(0.5) ** 2),
        # Its last digit is no larger than the integrator's error.
        ("13.015909605277", examples.pei_wang_flip, 100),
        ("13.0159096", examples.pei_wang_flip),
        ("-2.0385365", examples.pei_wang_flip_gradient),
        ("1.164262608869", lambda: examples.grazing_radius(0.1)),
        ("1.712778944", lambda: derivative(examples.grazing_radius, 0.1, 1e-3)),
        ("0.7190137656", examples.leslie_invasion),
        ("0.7472328359", examples.leslie_fold),
        ("0.617742", lambda: best_discounted_policy()[0]),
        ("0.665590", lambda: best_discounted_policy()[1]),
    ],
    "analysis/test_risk.py": [
        ("0.096684", lambda: kolmogorov.chance_of_loss(0.5)),
        ("7.06944", lambda: kolmogorov.mean_harvest(0.5)),
        ("0.40959", lambda: kolmogorov.share_at_risk(0.02)),
        ("3.30991", best_risky_harvest),
    ],
    "analysis/test_saddles.py": [("0.7580164", lambda: collapse(delta=0.022))],
    "analysis/test_semidiscrete.py": [("5.998e7", lambda: examples.ricker_present_value(0.3))],
    "cli/test_commands.py": [("0.206618591051", best_logistic_profit)],
    "cli/test_looks.py": [("0.98082925", lambda: examples.logistic_time(0.36, 0.6))],
    "core/test_schedules.py": [("6.450151515336", doses_left)],
    "model/test_xpp.py": [
        ("0.84270079", lambda: erf(1)),
        ("0.4636476", lambda: np.arctan2(1, 2)),
        ("2.3025851", lambda: np.log(10)),
    ],
    "test_pictures.py": [
        # By reflection, the chances that a Brownian motion does not, and does, fall by 1 in time 1.
        ("0.6827", lambda: erf(0.5**0.5)),
        ("0.3173", lambda: erfc(0.5**0.5)),
    ],
}
LITERALS = [Literal(file, *row) for file, rows in TABLE.items() for row in rows]
