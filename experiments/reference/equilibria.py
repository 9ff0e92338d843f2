"""The linearisation at each equilibrium."""

import functools

import numpy as np

from .calculus import jacobian


def eigenvalues(model, point):
    return np.sort_complex(np.linalg.eigvals(jacobian(model.field, *point)))


def classify(values):
    """The type of a hyperbolic equilibrium in the plane, from its sorted eigenvalues."""
    low, high = values.real
    if low < 0 < high:
        return "saddle"
    return ("stable" if high < 0 else "unstable") + (" focus" if values.imag.any() else " node")


@functools.cache
def sinks(model):
    points = model.equilibria().values()
    return [np.array(point) for point in points if eigenvalues(model, point).real.max() < 0]


def describe(model):
    found = {}
    for label, point in model.equilibria().items():
        values = eigenvalues(model, point)
        found[label] = point
        found[f"{label}.eigenvalues"] = [[z.real, z.imag] for z in values]
        found[f"{label}.type"] = classify(values)
        found[f"{label}.trace"] = values.real.sum()
    return found
