"""Timing, and the hand-written SciPy baseline that several benchmarks share."""

import math
import os
import resource
import subprocess
import sys
import time

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402
from scipy.integrate import solve_ivp  # noqa: E402
from scipy.optimize import brentq  # noqa: E402


def seconds(action, repeats=5):
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def side_by_side(ours, baseline, rounds=9, repeats=1):
    """The median times of two calls that take turns, so that a change in the machine's pace hits both."""
    return np.median([(seconds(ours, repeats), seconds(baseline, 1)) for _ in range(rounds)], axis=0)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def in_new_process(*arguments):
    """Run this script again, so that peak memory is that of one job."""
    subprocess.run([sys.executable, sys.argv[0], *map(str, arguments)], check=True)


def scipy_recipe(beta=0.25, trough=0.06, mu=1 / 30, rtol=1e-8):
    """R0 of the chikungunya model: LSODA for the monodromy matrix, inside Brent's method."""
    gamma, delta, alpha = 1 / 7, 1 / 4, 1 / 7
    bites, eps = 1.2 / 7 * (1 + trough) / 2, (1 - trough) / (1 + trough)

    def excess(r0):
        def slope(t, y):
            infection = bites * (1 + eps * math.cos(2 * math.pi * t / 364 - math.pi / 6)) / r0
            matrix = np.array(
                [
                    [-gamma - mu, 0, 0, infection],
                    [gamma, -mu, 0, 0],
                    [0, beta / r0, -delta, 0],
                    [0, 0, delta, -alpha],
                ]
            )
            return (matrix @ y.reshape(4, 4)).ravel()

        end = solve_ivp(slope, (0, 364), np.eye(4).ravel(), "LSODA", rtol=rtol, atol=rtol / 100).y[:, -1]
        return math.log(np.abs(np.linalg.eigvals(end.reshape(4, 4))).max())

    averaged = math.sqrt(bites * beta * gamma / (alpha * mu * (gamma + mu)))
    return brentq(excess, averaged / 2, averaged * 1.5, rtol=rtol)
