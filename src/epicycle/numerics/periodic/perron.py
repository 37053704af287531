"""The dominant eigenvalue of a discretised positive operator, with its condition kept in hand.

A small matrix goes to LAPACK and a large one to ARPACK. Both work on D⁻¹ M D, where the diagonal D
is the `gauge`: the unit of each unknown. That keeps the eigenvalue and changes its condition.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import eig, lu_factor, lu_solve
from scipy.sparse.linalg import ArpackError, LinearOperator, aslinearoperator, eigs

from epicycle.arrays import EPS, Array
from epicycle.errors import NoAnswerError

_ARNOLDI_ABOVE = 100
_SHIFT_INVERT_ABOVE = 50
"""The sizes above which each iteration is faster than finding all the eigenvalues. Both are empirical."""
_LARGEST_DENSE = 1600
"""Where ARPACK fails, all the eigenvalues are found up to this size, which takes some seconds."""
_ARPACK_TOLERANCE = 1e-14
_ARNOLDI_EFFORT = {"ncv": 40, "maxiter": 60}
_SHIFT_INVERT_EFFORT = {"ncv": 16, "maxiter": 8}
"""Krylov vectors and restarts. A good guess converges at once, so a poor one is soon given up. Empirical."""
_PAST_THE_GUESS = 1.001
"""The shift lies a little beyond the guess, so that an exact guess does not make the matrix singular."""
_ONE_SIGN = 0.999
"""A vector has one sign if its sum is this share of the sum of its sizes. Discretisation may leave small dips."""
_REAL = 1e-9
"""An imaginary part under this share of an eigenvalue is rounding."""

_WELL_CONDITIONED = 1e3
"""A condition number that costs only three digits."""
_BACKWARD_ERROR = 200 * EPS
"""The relative change in the matrix for which the solvers' answer is exact. Empirical, and above ARPACK's tolerance."""
_NOISE_FLOOR = 1e-9
"""Components under this share of the largest may be noise, so one rescaling trusts them no further."""
_MOST_RESCALINGS = 12

_Eigentriple = tuple[complex, Array, Array]
"""An eigenvalue, with its right and its left vector."""


class Overflow(NoAnswerError):
    """The matrix holds infinity or NaN."""


@dataclass(frozen=True, eq=False)
class Perron:
    """left · right = 1. `rounding` bounds the relative error from floats. `gauge` can start a later search."""

    value: float
    right: Array
    left: Array
    rounding: float
    gauge: Array


def _rightmost(operator: LinearOperator, gauge: Array) -> _Eigentriple:
    """The eigenvalue of largest real part, with its vectors in units of `gauge`."""
    size = len(gauge)
    if size > _ARNOLDI_ABOVE:
        ahead = LinearOperator((size, size), lambda x: operator.matvec(x * gauge) / gauge, dtype=float)
        back = LinearOperator((size, size), lambda x: operator.rmatvec(x / gauge) * gauge, dtype=float)
        # A fixed positive start makes the result repeatable, and cannot miss a positive eigenvector.
        arnoldi = partial(eigs, k=1, which="LR", v0=np.ones(size), tol=_ARPACK_TOLERANCE, **_ARNOLDI_EFFORT)
        try:
            value, right = arnoldi(ahead)
            _, left = arnoldi(back)
            return value[0], right[:, 0], left[:, 0]
        except ArpackError:
            if size > _LARGEST_DENSE:
                raise NoAnswerError("the dominant eigenvalue of the operator could not be isolated") from None
    values, left, right = eig(operator.matmat(np.diag(gauge)) / gauge[:, None], left=True)
    best = values.real.argmax()
    return values[best], right[:, best], left[:, best].conj()


def _nearest(matrix: Array, gauge: Array, near: float) -> _Eigentriple | None:
    """The eigenvalue nearest to a guess, by shift and invert, if its vector has the one sign of a Perron vector."""
    size = len(gauge)
    shift = _PAST_THE_GUESS * near
    factors = lu_factor(matrix * gauge / gauge[:, None] - shift * np.eye(size), overwrite_a=True, check_finite=False)

    def dominant_of_inverse(*, transposed: bool) -> tuple[complex, Array]:
        solve = partial(lu_solve, factors, trans=int(transposed), check_finite=False)
        operator = LinearOperator((size, size), solve, dtype=float)
        values, vectors = eigs(operator, k=1, v0=np.ones(size), tol=_ARPACK_TOLERANCE, **_SHIFT_INVERT_EFFORT)
        return values[0], vectors[:, 0]

    try:
        inverse, right = dominant_of_inverse(transposed=False)
        _, left = dominant_of_inverse(transposed=True)
    except ArpackError:
        return None
    has_one_sign = abs(right.sum()) > _ONE_SIGN * np.abs(right).sum()
    is_real = abs(inverse.imag) < _REAL * abs(inverse)
    return (shift + 1 / inverse, right, left) if has_one_sign and is_real else None


def perron(matrix: Any, gauge: Array | None = None, near: float | None = None) -> Perron:
    """The eigenvalue of largest real part of a matrix or LinearOperator.

    Seasons can spread the eigenvector over many orders of magnitude, which makes the eigenvalue
    ill-conditioned. The unknowns are then rescaled until the left and right vectors look alike.
    A guess `near` speeds up a dense matrix.
    """
    operator = aslinearoperator(matrix)
    gauge = np.ones(operator.shape[0]) if gauge is None else gauge
    with np.errstate(all="ignore"):
        image = operator.matvec(gauge)
    if not np.isfinite(image).all():
        raise Overflow("the operator's values are too large for floats")
    if not image.any():
        # A positive operator that sends a positive vector to zero is zero.
        return Perron(value=0.0, right=gauge, left=gauge / (gauge @ gauge), rounding=0.0, gauge=gauge)
    for _ in range(_MOST_RESCALINGS):
        found = None
        if near and len(gauge) > _SHIFT_INVERT_ABOVE:
            found = _nearest(matrix, gauge, near)
        if found is None:
            found = _rightmost(operator, gauge)
        value, right, left = found
        # Vectors at right angles give a huge condition number, and no division by zero.
        condition = np.linalg.norm(right) * np.linalg.norm(left) / (abs(left @ right) + 1e-300)
        if condition < _WELL_CONDITIONED:
            right = (right / right.sum()).real
            left = (left / (left @ right)).real
            # The true eigenvalue is real, so any imaginary part is error too.
            rounding = _BACKWARD_ERROR * condition + abs(value.imag) / abs(value)
            return Perron(
                value=float(value.real), right=right * gauge, left=left / gauge, rounding=float(rounding), gauge=gauge
            )
        # In units of √(right / left) the two vectors are equal, and the condition number is 1.
        right_size = np.abs(right) + _NOISE_FLOOR * np.abs(right).max()
        left_size = np.abs(left) + _NOISE_FLOOR * np.abs(left).max()
        gauge = gauge * np.sqrt(right_size / left_size)
        # Centred on 1, the units keep clear of both overflow and underflow.
        gauge /= np.sqrt(gauge.max() * gauge.min())
    raise NoAnswerError(
        "new infections vary too much through the year for this discretisation of the operator, "
        "as when no case outlives the off season"
    )
