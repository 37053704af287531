"""Finish a least-squares search on which Gauss-Newton only crawls.

It does so where the residuals bend sharply, as near a binomial's count of all its trials. BFGS learns the true
curvature as it goes, and begins here with that of Gauss-Newton, by a change of coordinates.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from epicycle.arrays import Array

_SETTLED = 1e-5
"""The gain in log-likelihood at which it stops."""
_OUT_OF_STEPS = 9
"""SLSQP's status. With any other it has found no way further up."""


def finished(
    residuals: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    start: Array,
    bounds: tuple[Array, Array],
    steps: int,
) -> tuple[Array, bool]:
    """The best point that it came upon, and whether it settled within its `steps`."""
    slopes = jacobian(start)
    # The identity keeps a step within about 1 on the search scale where the data say nothing.
    _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
    basis = directions.T / np.sqrt(sizes**2 + 1)
    lows, highs = bounds
    first_cost = float(np.sum(residuals(start) ** 2)) / 2
    best, most_gain = start, 0.0

    def point(w: Array) -> Array:
        return np.clip(start + basis @ w, lows, highs)

    def loss(w: Array) -> float:
        nonlocal best, most_gain
        gain = first_cost - float(np.sum(residuals(point(w)) ** 2)) / 2
        if gain > most_gain:
            best, most_gain = point(w), gain
        return -gain

    def gradient(w: Array) -> Array:
        z = point(w)
        return residuals(z) @ jacobian(z) @ basis

    within_bounds = {
        "type": "ineq",
        "fun": lambda w: np.concatenate([start + basis @ w - lows, highs - start - basis @ w]),
        "jac": lambda _: np.vstack([basis, -basis]),
    }
    options = {"maxiter": steps, "ftol": _SETTLED}
    found = minimize(
        loss, np.zeros(len(start)), jac=gradient, method="SLSQP", constraints=within_bounds, options=options
    )
    return best, found.status != _OUT_OF_STEPS
