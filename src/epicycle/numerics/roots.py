"""The root of a decreasing function, from a good guess and as few evaluations as will do.

Each evaluation solves a whole period, and SciPy's bracketing methods would spend several on a bracket
that a good guess makes needless. This search also measures the slope, which the error bounds need.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from epicycle.errors import NoAnswerError

WIDEST = 600.0
"""Roots are logarithms, and exp(±600) still leaves room to multiply."""

_MOST_STEPS = 200
"""Ample for doubling out to `WIDEST` and then bisecting down to rounding."""
_PROBE = 1e-5
"""The shortest step while the slope is unmeasured: long enough that rounding leaves the secant many digits."""
_SHORTEST_SECANT = 1e-9
_LONGEST_SECANT = 0.02
"""A shorter secant is mostly rounding, and a longer one is not the slope at the root. Both are empirical."""
_LARGEST_CORRECTION = 0.3
"""A quadratic term that would change a step by more than this share is not trusted. Empirical."""
_SHRINKING_OUTSIDE = 0.7
_SHRINKING_INSIDE = 0.5
"""A step must be under this share of the one before last, outside a bracket (empirical) and inside one
(as in Brent's method). Otherwise the search is too slow, and strides out or bisects."""
_FLATTENING = 4
"""Where the function did not fall, a guessed slope is divided by this, to lengthen the next step. Empirical."""


@dataclass(frozen=True)
class Root:
    """The last point tried, the value there, and the slope nearby."""

    at: float
    residual: float
    slope: float


def decreasing_root(function: Callable[[float], float], start: float, slope: float, tolerance: float) -> Root:
    """Inverse quadratic steps inside a bracket, until the next step would be under `tolerance`.

    `slope` is a negative guess. The one returned is measured, over a span that rounding cannot spoil.
    """
    # The root lies between `low` and `high`. Until both are finite, no step is longer than `stride`.
    low, high = -math.inf, math.inf
    stride = 1.0
    at = start
    value = function(start)
    slope_is_measured = False
    lengths = [math.inf, math.inf]
    # The inverse function's curvature, and the value at the point before, which together correct a secant step.
    bend = 0.0
    earlier = 0.0
    for _ in range(_MOST_STEPS):
        if value > 0:
            low = max(low, at)
        else:
            high = min(high, at)
        step = -value / slope
        if slope_is_measured and (abs(step) <= tolerance or max(high - at, at - low) <= tolerance):
            return Root(at=at, residual=value, slope=slope)

        if abs(bend * earlier) < _LARGEST_CORRECTION:
            step *= 1 + bend * earlier
        if not slope_is_measured and abs(step) < _PROBE:
            step = math.copysign(_PROBE, step)
        elif math.isinf(high - low):
            if abs(step) > stride or abs(step) > _SHRINKING_OUTSIDE * lengths[-2]:
                step = math.copysign(stride, step)
                stride *= 2
        elif not low < at + step < high or abs(step) > _SHRINKING_INSIDE * lengths[-2]:
            step = (low + high) / 2 - at
        if abs(at) >= WIDEST and step * at > 0:
            raise NoAnswerError("the answer lies outside the range from 1e-260 to 1e260")
        step = min(max(at + step, -WIDEST), WIDEST) - at

        ahead = function(at + step)
        bend = 0.0
        if abs(step) > _SHORTEST_SECANT and (ahead - value) / step < 0:
            secant = (ahead - value) / step
            is_first_step = len(lengths) == 2
            if not is_first_step and ahead != earlier:
                # From the second divided difference of the inverse function.
                bend = (secant / slope - 1) / (ahead - earlier)
            slope = secant
            slope_is_measured = abs(step) < _LONGEST_SECANT
            earlier = value
        elif not slope_is_measured:
            slope /= _FLATTENING
        lengths.append(abs(step))
        at += step
        value = ahead
    raise NoAnswerError("the search for the threshold did not converge")
