"""The dominant eigenvalue of a discretised positive operator, with its condition kept in hand."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import eig, lu_factor, lu_solve
from scipy.sparse.linalg import ArpackError, LinearOperator, aslinearoperator, eigs

from epicycle.arrays import EPS, Array
from epicycle.errors import NoAnswerError


@dataclass(frozen=True, eq=False)
class Perron:
    """left · right = 1. `rounding` bounds the relative error from floats. `gauge` can start a later search."""

    value: float
    right: Array
    left: Array
    rounding: float
    gauge: Array


def _rightmost(operator: LinearOperator, gauge: Array) -> tuple[complex, Array, Array]:
    size = len(gauge)
    if size > 100:
        ahead = LinearOperator((size, size), lambda x: operator.matvec(x * gauge) / gauge, dtype=float)
        back = LinearOperator((size, size), lambda x: operator.rmatvec(x / gauge) * gauge, dtype=float)
        try:
            (value, right), (_, left) = (
                eigs(each, k=1, which="LR", v0=np.ones(size), ncv=40, maxiter=60, tol=1e-14) for each in (ahead, back)
            )
            return value[0], right[:, 0], left[:, 0]
        except ArpackError:
            if size > 1600:
                raise NoAnswerError("the dominant eigenvalue of the operator could not be isolated") from None
    values, left, right = eig(operator.matmat(np.diag(gauge)) / gauge[:, None], left=True)
    best = values.real.argmax()
    return values[best], right[:, best], left[:, best].conj()


def _nearest(matrix: Array, gauge: Array, near: float) -> tuple[complex, Array, Array] | None:
    """The eigenvalue nearest to a guess, by shift and invert, if its vector has the one sign of a Perron vector."""
    size, shift = len(gauge), 1.001 * near
    factors = lu_factor(matrix * gauge / gauge[:, None] - shift * np.eye(size), overwrite_a=True, check_finite=False)
    try:
        (inverse, right), (_, left) = (
            eigs(
                LinearOperator((size, size), partial(lu_solve, factors, trans=side, check_finite=False), dtype=float),
                k=1,
                v0=np.ones(size),
                ncv=16,
                maxiter=8,
                tol=1e-14,
            )
            for side in (0, 1)
        )
    except ArpackError:
        return None
    one_sign = abs(right.sum()) > 0.999 * np.abs(right).sum() and abs(inverse[0].imag) < 1e-9 * abs(inverse[0])
    return (shift + 1 / inverse[0], right[:, 0], left[:, 0]) if one_sign else None


def perron(matrix: Any, gauge: Array | None = None, near: float | None = None) -> Perron:
    """The eigenvalue of largest real part of a matrix or LinearOperator.

    Seasons can spread the eigenvector over many orders of magnitude, which makes the eigenvalue
    ill-conditioned. The unknowns are then rescaled until the left and right vectors look alike.
    A guess `near` speeds up a dense matrix.
    """
    operator = aslinearoperator(matrix)
    gauge = np.ones(operator.shape[0]) if gauge is None else gauge
    if not np.any(operator.matvec(gauge)):
        return Perron(0.0, gauge, gauge / (gauge @ gauge), 0.0, gauge)
    for _ in range(12):
        value, right, left = (near and len(gauge) > 50 and _nearest(matrix, gauge, near)) or _rightmost(operator, gauge)
        condition = np.linalg.norm(right) * np.linalg.norm(left) / (abs(left @ right) + 1e-300)
        if condition < 1e3:
            right = (right / right.sum()).real
            left = (left / (left @ right)).real
            rounding = 200 * EPS * condition + abs(value.imag) / abs(value)
            return Perron(float(value.real), right * gauge, left / gauge, float(rounding), gauge)
        sizes = [np.abs(vector) + 1e-9 * np.abs(vector).max() for vector in (right, left)]
        gauge = gauge * np.sqrt(sizes[0] / sizes[1])
        gauge /= np.sqrt(gauge.max() * gauge.min())
    raise NoAnswerError(
        "new infections vary too much through the year for this discretisation of the operator, "
        "as when no case outlives the off season"
    )
