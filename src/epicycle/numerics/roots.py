"""The root of a decreasing function, from a good guess and as few evaluations as will do."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from epicycle.errors import NoAnswerError

WIDEST = 600.0
"""Roots are logarithms, and exp(±600) still leaves room to multiply."""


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
    low, high = -math.inf, math.inf
    at, value = start, function(start)
    stride, measured, steps = 1.0, False, [math.inf, math.inf]
    earlier = bend = 0.0
    for _ in range(200):
        low, high = (max(low, at), high) if value > 0 else (low, min(high, at))
        step = -value / slope
        if measured and (abs(step) <= tolerance or max(high - at, at - low) <= tolerance):
            return Root(at, value, slope)
        if abs(bend * earlier) < 0.3:
            step *= 1 + bend * earlier
        if not measured and abs(step) < 1e-5:
            step = math.copysign(1e-5, step)
        elif math.isinf(high - low):
            if abs(step) > stride or abs(step) > 0.7 * steps[-2]:
                step, stride = math.copysign(stride, step), 2 * stride
        elif not low < at + step < high or abs(step) > 0.5 * steps[-2]:
            step = (low + high) / 2 - at
        if abs(at) >= WIDEST and step * at > 0:
            raise NoAnswerError("the answer lies outside the range from 1e-260 to 1e260")
        step = min(max(at + step, -WIDEST), WIDEST) - at
        ahead = function(at + step)
        if abs(step) > 1e-9 and (ahead - value) / step < 0:
            # The second divided difference of the inverse function corrects the next secant step.
            secant = (ahead - value) / step
            bend = (secant / slope - 1) / (ahead - earlier) if len(steps) > 2 and ahead != earlier else 0.0
            slope, measured, earlier = secant, abs(step) < 0.02, value
        else:
            slope, bend = slope if measured else slope / 4, 0.0
        steps.append(abs(step))
        at, value = at + step, ahead
    raise NoAnswerError("the search for the threshold did not converge")
