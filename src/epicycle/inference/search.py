"""Climb from one point to a maximum of the likelihood.

Minus twice the log-likelihood is a sum of squared deviance residuals, less twice the log-likelihood of a perfect fit.
That last part depends only on the spread of the laws, so with a fixed spread the search is one of least squares. A
point `z` holds the unknowns on their search scales, on which a change of 1 is a large one.

Where the spread moves with `z`, the perfect fit's part is one more residual, the root of its distance from a ceiling.
The sum of squares is then still exact, and so is its gradient. But Gauss-Newton would see only half of the information
on a spread, and overshoot. The other half is in the squared slopes of each value's perfect log density (exactly so for
the normal), which join the Jacobian as rows whose residuals are 0. The steps are then nearly those of Fisher scoring.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from epicycle.arrays import Array
from epicycle.errors import EpicycleError
from epicycle.inference.comparisons import Comparison, log_likelihood
from epicycle.inference.likelihood import Scatter
from epicycle.inference.quasi_newton import finished
from epicycle.inference.unknowns import Unknowns

_FAILED = 1e8
"""Every residual where the model is refused. True ones are clipped below it, so that the search turns back."""
_NUDGE = 1e-6
"""The step of differences, on the search scale. Empirical."""
_MOST_TURNS, _SETTLED = 12, 2e-4
"""The unknowns and the spread take turns until the log-likelihood gains less than `_SETTLED`. Empirical."""
_COST_RTOL, _PULLED_COST_RTOL = 1e-8, 1e-6
"""A climb stops at this relative gain. A point of a profile needs less than the maximum does. Empirical."""
_STEP_RTOL, _LEAST_GRADIENT = 1e-7, 1e-6
"""It also stops at a step or a gradient so small that it may be the solver's error. Empirical."""
_PATIENCE = 25
"""Under any laws, BFGS takes over after so many evaluations. Empirical."""
_BY_GRADIENT_OR_GAIN = 1, 2
"""SciPy's statuses for those stops. It also takes over from a climb that stops because its steps have shrunk."""
_HEADROOM = 50
"""For each value, the ceiling is this far above a climb's first perfect fit: no spread shrinks by e to this power."""

Quantity = Callable[[Array], float]


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a climb ended. The square of `jacobian` is about the information there. `spread` is the short form's."""

    z: Array
    spread: float | None
    log_likelihood: float
    converged: bool
    jacobian: Array


@dataclass(frozen=True, eq=False)
class _Terms:
    """What one turn of a climb holds fixed, for `size` rows of which `pull` is the last.

    It has a `ceiling` if the spread moves, and else the `perfect` log densities of the short form's one observation.
    """

    spread: float | None
    perfect: Array | None
    ceiling: float | None
    pull: Quantity | None
    size: int


class Objective:
    """The likelihood of the data as a function of `z`. `refusal` is why the latest point had none.

    If it is `broad`, the laws are replaced by forgiving ones: see `Scatter.broad`.
    """

    def __init__(self, unknowns: Unknowns, comparison: Comparison, *, broad: bool = False) -> None:
        self.broad = broad
        self.unknowns = unknowns
        self.comparison = comparison
        self.predict = comparison.predict
        self.refusal: EpicycleError | None = None
        # The search often asks for the same point twice in a row, and each answer costs a run.
        self._latest_z = b""
        self._latest: list[Scatter] | None = None
        self._latest_rows: tuple[bytes, _Terms, Array] | None = None

    def scatters(self, z: Array) -> list[Scatter] | None:
        """The laws of the data, or None where the model or a law's argument is refused."""
        if z.tobytes() != self._latest_z:
            try:
                scatters = self.comparison.scatters(*self.unknowns.at(z))
                self._latest = [each.broad() for each in scatters] if self.broad else scatters
                self.refusal = None
            except EpicycleError as refusal:
                self._latest, self.refusal = None, refusal
            self._latest_z = z.tobytes()
        return self._latest

    def _rows(self, z: Array, terms: _Terms) -> Array | None:
        """The deviance residuals; if the spread moves, the perfect log densities and their residual; the pull."""
        scatters = self.scatters(z)
        if scatters is None:
            return None
        if self._latest_rows is not None and self._latest_rows[:2] == (self._latest_z, terms):
            return self._latest_rows[2]
        deviances = [each.with_spread(terms.spread).deviance(terms.perfect) for each in scatters]
        residuals, perfect = zip(*deviances, strict=True)
        parts = list(residuals)
        if terms.ceiling is not None:
            parts += [*perfect, np.sqrt([2 * (terms.ceiling - sum(each.sum() for each in perfect))])]
        if terms.pull is not None:
            parts.append(np.array([terms.pull(z)]))
        rows = np.concatenate(parts)
        if not np.isfinite(rows).all():
            return None
        self._latest_rows = self._latest_z, terms, rows.clip(-_FAILED / 10, _FAILED / 10)
        return self._latest_rows[2]

    def _residuals(self, z: Array, terms: _Terms) -> Array:
        rows = self._rows(z, terms)
        if rows is None:
            return np.full(terms.size, _FAILED)
        rows = rows.copy()
        if terms.ceiling is not None:
            count = self.comparison.count
            rows[count : 2 * count] = 0.0
        return rows

    def _jacobian(self, z: Array, terms: _Terms) -> Array:
        """By differences, taken backwards at a bound or where the model ends, and 0 if it ends on both sides."""
        slopes = np.zeros((len(z), terms.size))
        centre = self._rows(z, terms)
        if centre is None:
            return slopes.T
        _, highs = self.unknowns.bounds
        for index, direction in enumerate(np.eye(len(z))):
            steps = (_NUDGE, -_NUDGE) if z[index] + _NUDGE < highs[index] else (-_NUDGE,)
            for step in steps:
                moved = self._rows(z + step * direction, terms)
                if moved is not None:
                    slopes[index] = (moved - centre) / step
                    break
        return slopes.T

    def _terms(self, scatters: list[Scatter], spread: float | None, pull: Quantity | None) -> _Terms:
        count, pulls = self.comparison.count, int(pull is not None)
        if not self.comparison.spread_moves:
            return _Terms(spread, scatters[0].with_spread(spread).perfect(), None, pull, count + pulls)
        perfect = sum(each.perfect().sum() for each in scatters)
        return _Terms(spread, None, float(perfect) + _HEADROOM * count, pull, 2 * count + 1 + pulls)

    def _turn(self, z: Array, terms: _Terms, effort: int) -> tuple[Array, bool, Array]:
        """Where the sum of squares is least, whether that was reached, and the Jacobian there."""
        residuals, jacobian = partial(self._residuals, terms=terms), partial(self._jacobian, terms=terms)
        cost_rtol = _COST_RTOL if terms.pull is None else _PULLED_COST_RTOL
        is_short_form = terms.ceiling is None
        found = least_squares(
            residuals,
            z,
            jac=jacobian,
            bounds=self.unknowns.bounds,
            # A good fit's residuals cost a half for each value, and the headroom comes on top of that.
            ftol=cost_rtol if is_short_form else cost_rtol / (2 * _HEADROOM),
            xtol=_STEP_RTOL,
            gtol=_LEAST_GRADIENT,
            max_nfev=effort if is_short_form else min(effort, _PATIENCE),
        )
        if is_short_form or found.status in _BY_GRADIENT_OR_GAIN:
            return found.x, found.success, found.jac
        z, success = finished(residuals, jacobian, found.x, self.unknowns.bounds, effort)
        return z, success, jacobian(z)

    def climb(
        self, z: Array, *, effort: int, pull: Quantity | None = None, spread: float | None = None
    ) -> Optimum | None:
        """Gauss-Newton, in turn with the short form's best spread. None if there is no likelihood at `z`.

        `effort` limits the evaluations in each turn, `pull` is one more residual, and `spread` is a first guess.
        """
        scatters = self.scatters(z)
        if scatters is None:
            return None
        if spread is None:
            spread = self.comparison.best_spread(scatters)
        for _ in range(_MOST_TURNS):
            z, success, jacobian = self._turn(z, self._terms(scatters, spread, pull), effort)
            scatters = self.scatters(z)
            if scatters is None:
                return None
            with_old_spread = log_likelihood(scatters, spread)
            if not math.isfinite(with_old_spread):
                return None
            spread = self.comparison.best_spread(scatters)
            height = log_likelihood(scatters, spread)
            settled = height - with_old_spread < _SETTLED
            if settled or not success:
                break
        return Optimum(
            z=z,
            spread=spread,
            log_likelihood=height,
            converged=success and settled,
            jacobian=jacobian if pull is None else jacobian[:-1],
        )
