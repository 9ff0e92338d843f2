"""jaximp's scalar root finders beside SciPy's `brentq`, for the benchmark's `roots` section.

Each function here stands in for one of jaximp's inside a whole analysis, so that only the root
finder differs. The secant method of a threshold is left out, since it must run under `jit`.
"""

import contextlib
import functools
from unittest import mock

import fitting
import numpy as np
from scipy.optimize import brentq

import jaximp as ji
from jaximp.analysis.cycles import scan
from jaximp.analysis.fit.intervals import profile, refit


def interval_end(problem, centre, index, way, tolerance):
    """Bracket the end of a profile by doubling, and find it to this fraction of its distance."""
    best = centre.estimate.values
    first, slopes = profile._first_move(centre, index, problem.unknowns.unit[index])
    origin = refit.ProfilePoint(best[index], 0.0, best)

    @functools.cache
    def excess(reach):
        value = best[index] + way * first * reach
        return refit.profile_point(problem, centre, origin, slopes, index, value).height - 1

    near, far = 0.0, 1.0
    while excess(far) < 0:
        near, far = far, 2 * far
    reach = brentq(lambda reach: excess(reach) if reach else -1, near, far, xtol=tolerance)
    return profile.End(best[index] + way * first * reach, True, best)


def intervals_by_brentq(tolerance=refit.CLOSE):
    end = functools.partial(interval_end, tolerance=tolerance)
    return mock.patch.object(profile, "_interval_end", end)


def reaches(times, states):
    """How far each end of each interval lies from its estimate, in a fit from the true values."""
    found = fitting.by_jaximp(times, states, fitting.VALUES, starts=1)
    return np.array([np.subtract(found.intervals[k], found.parameters[k]) for k in fitting.TRUTH])


def sample(shifts, points, noise):
    """The scan's first samples, with a root put between each pair that changes sign."""
    blocks = scan.map_blocks(lambda block, _: shifts(block), scan._WIDTH, points)
    found = scan.SuccessorSamples(*blocks)
    for i in np.flatnonzero(found.shift[:-1] * found.shift[1:] < 0)[::-1]:
        start, end = found.on_guard[i : i + 2]
        at = lambda share, start=start, end=end: shifts((start + share * (end - start))[None])
        # A bracket is lost if `brentq` meets a point with no return.
        with contextlib.suppress(ValueError):
            root = at(brentq(lambda share, at=at: at(share)[-1][0], 0, 1, xtol=1e-10))
            parts = (np.insert(old, i + 1, new, axis=0) for old, new in zip(found, root))
            found = scan.SuccessorSamples(*parts)
    return found


def scan_by_brentq():
    return mock.patch.object(scan, "_sample", sample)


def count_cycles(order):
    """Those of Pei-Wang where it is chaotic."""
    model = ji.load("pei-wang")
    args = model.parameters | {"q": 35.0, "tau": 0.0}
    return len(ji.find_all_cycles(model.system, model.start, args, order))
