"""A reference that shares no code with epicycle: run until the state repeats, then find R0 by power iteration.

It takes explicit steps of order 8, with SciPy's table of the Dormand-Prince coefficients, under relative error control.
"""

from typing import NamedTuple

import numba
import numpy as np
from scipy.integrate import DOP853
from scipy.optimize import newton

YEAR = 365.0
CONSTANT, LINEAR, PRODUCT, SATURATING, RICKER, ALLEE = range(6)
OWN_ERROR = 2e-12
"""The relative error allowed to this reference's R0."""
A, B, C, E = (np.array(each) for each in (DOP853.A, DOP853.B, DOP853.C, DOP853.E5[:-1]))
STEP_RTOL = 1e-13
"""For the embedded estimate of order 5. The step itself is better, but by little where it is long."""
REPEATS, EXTINCT, MOST_YEARS = 1e-13, 1e-40, 20_000


class Tables(NamedTuple):
    """A model as numbers.

    A row of `flows` is source, target, a, b, form, rate, size, season.
    A row of `links` is by, target, susceptible, rate, season.
    An index of -1 is nowhere. A link with a susceptible compartment is an infection, shared by its row of `among`.
    """

    flows: np.ndarray
    links: np.ndarray
    among: np.ndarray
    start: np.ndarray


@numba.njit(error_model="numpy", cache=True)
def season(table, row, t, middle):
    """Windows are read at the `middle` of a stretch in which nothing jumps."""
    first = table.shape[1] - 6
    value, wave, opens, closes = table[row, first], table[row, first + 1], table[row, first + 4], table[row, first + 5]
    if wave:
        value += wave * np.cos(2 * np.pi * (t - table[row, first + 2]) / YEAR)
    inside = opens < middle < closes if opens < closes else not closes < middle < opens
    return value + table[row, first + 3] * inside


@numba.njit(error_model="numpy", cache=True)
def slope(flows, links, among, divisor, t, middle, y, out):
    """`y` has the uninfected, and then a few infected if any are followed. New infections are divided by `divisor`."""
    healthy = among.shape[1]
    for i in range(len(y)):
        out[i] = 0.0
    for k in range(len(flows)):
        a, form, size = y[int(flows[k, 2])], flows[k, 4], flows[k, 6]
        rate = flows[k, 5] * season(flows, k, t, middle)
        if form == LINEAR:
            rate *= a
        elif form == PRODUCT:
            rate *= a * y[int(flows[k, 3])] / size
        elif form == SATURATING:
            rate *= a * size / (size + a)
        elif form == RICKER:
            rate *= a * np.exp(-a / size)
        elif form == ALLEE:
            rate *= a * a / (a + size / 4) * size / (size + a)
        if flows[k, 0] >= 0:
            out[int(flows[k, 0])] -= rate
        if flows[k, 1] >= 0:
            out[int(flows[k, 1])] += rate
    for k in range(len(links) if len(y) > healthy else 0):
        rate = links[k, 3] * season(links, k, t, middle) * y[healthy + int(links[k, 0])]
        if links[k, 2] >= 0:
            total = 0.0
            for i in range(healthy):
                total += among[k, i] * y[i]
            rate *= y[int(links[k, 2])] / total / divisor
        else:
            out[healthy + int(links[k, 0])] -= rate
        if links[k, 1] >= 0:
            out[healthy + int(links[k, 1])] += rate


@numba.njit(error_model="numpy", cache=True)
def one_year(flows, links, among, divisor, times, path):
    """Fill the rows of `path` after the first, which are the states at `times`."""
    size = path.shape[1]
    y, trial, slopes, step = np.empty(size), np.empty(size), np.empty((len(B), size)), 1e-3
    for i in range(size):
        y[i] = path[0, i]
    for k in range(len(times) - 1):
        t, middle = times[k], (times[k] + times[k + 1]) / 2
        while t < times[k + 1]:
            last = t + step >= times[k + 1]
            h = times[k + 1] - t if last else (t + step) - t
            for stage in range(len(B)):
                for i in range(size):
                    change = 0.0
                    for earlier in range(stage):
                        change += A[stage, earlier] * slopes[earlier, i]
                    trial[i] = y[i] + h * change
                slope(flows, links, among, divisor, t + C[stage] * h, middle, trial, slopes[stage])
            error = 1e-30
            for i in range(size):
                change, miss = 0.0, 0.0
                for stage in range(len(B)):
                    change += B[stage] * slopes[stage, i]
                    miss += E[stage] * slopes[stage, i]
                trial[i] = y[i] + h * change
                error += abs(h * miss) / (abs(y[i]) + abs(trial[i]) + 1e-280) / STEP_RTOL
            if error <= 1.0:
                t = times[k + 1] if last else t + h
                for i in range(size):
                    y[i] = trial[i]
            step = h * (min(4.0, max(0.2, 0.8 * error ** (-1 / 6))) if error < 1e300 else 0.2)
            if t + step == t:
                raise ArithmeticError
        for i in range(size):
            path[k + 1, i] = y[i]


def _times(tables):
    """Every jump, a moment after it, and every month."""
    jumps = np.concatenate([each[each[:, -3] > 0, -2:].ravel() for each in (tables.flows, tables.links)])
    return np.unique(np.concatenate([jumps, (jumps + 0.25) % YEAR, np.linspace(0, YEAR, 13)]))


def _year(tables, start, times, divisor=1.0):
    path = np.tile(start, (len(times), 1))
    one_year(tables.flows, tables.links, tables.among, divisor, times, path)
    return path


def orbit(tables):
    """Some times, and the uninfected at those times once a run from the start repeats itself."""
    times, state, largest, previous = _times(tables), tables.start, tables.start, 0.0
    for _ in range(MOST_YEARS):
        path = _year(tables, state, times)
        largest = np.maximum(largest, path.max(axis=0))
        state = np.where(path.max(axis=0) < EXTINCT * largest, 0.0, path[-1])
        change = (np.abs(state - path[0]) / (path[0] + 1e-280)).max()
        # Where the approach is slow, a small change is still far from the end: go on until only rounding is left.
        if change < REPEATS and (change < REPEATS / 100 or not previous / 2 < change < previous):
            return times, _year(tables, state, times)
        previous = change
    raise ArithmeticError("the reference did not settle")


def r0(tables, path, near):
    """The divisor of new infections at which a few cases hold their number from year to year."""
    times, healthy = _times(tables), len(tables.start)
    cases = np.ones(int(tables.links[:, 0].max()) + 1)

    def log_growth(log_divisor):
        nonlocal cases
        previous = np.inf
        for _ in range(MOST_YEARS):
            after = _year(tables, np.concatenate([path[0], cases]), times, np.exp(log_divisor))[-1, healthy:]
            growth, cases = np.log(after.sum() / cases.sum()), after / after.sum()
            if abs(growth - previous) < REPEATS:
                return growth
            previous = growth
        raise ArithmeticError("the reference's cases did not settle")

    return float(np.exp(newton(log_growth, np.log(near), x1=np.log(near) + 1e-6, tol=REPEATS)))
