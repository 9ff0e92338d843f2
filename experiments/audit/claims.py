"""What all judges share: reading a claim, and finding it wrong."""

import numpy as np


class Wrong(Exception):
    """With what is wrong."""


def require(holds, fault):
    if not holds:
        raise Wrong(fault)


def require_close(claimed, found, tolerance, name):
    miss = abs(np.array(claimed, float) - found)
    require(np.all(miss <= tolerance), f"{name} is {claimed}, and SciPy has {found}")


def vector(named):
    return np.array(list(named.values()), float)


def range_in(question):
    name, _, ends = question["vary"].partition("=")
    return name, *map(float, ends.split(":"))
