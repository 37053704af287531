"""Slopes of a reproduction number by finite differences, where the adjoint does not serve.

Each side of 0 is extrapolated from three steps of its own, so that a kink or a leap shows, and is refused.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicycle.errors import EpicycleError, NoAnswerError
from epicycle.linear.problem import Problem
from epicycle.linear.waits import Waited
from epicycle.model.any_model import AnyModel
from epicycle.threshold.delays import with_instant_delayed
from epicycle.threshold.problem import problem_of
from epicycle.threshold.reproduction import number_of
from epicycle.threshold.scalings import Scaling


class Differences(NamedTuple):
    """The widest `step` in log p, the tolerance of each number that is differenced, and the noise that is left in it.

    The cube of the step, which is the error after extrapolation, is below the noise over the step.
    """

    step: float
    rtol: float
    noise: float


_PLAIN = Differences(step=4e-4, rtol=1e-10, noise=1e-11)
_WITH_WAITS = Differences(step=1e-3, rtol=1e-10, noise=4e-11)
_ROUGH = Differences(step=4e-3, rtol=1e-8, noise=4e-9)
"""With fixed stages a number's error comes nearer to its bound, and two more digits are dear or out of reach on
daily data or with a very short wait. The noises are empirical."""

_MANY_CELLS = 1500
_MANY_WAITS = 2000
"""In a period. With more of either, fixed stages get the rough differences."""

_NOISE_GAIN = 40
"""The extrapolated slope weighs its four values by 32, 12, 1 and 21 over three steps: 22 in all. This has a margin."""

_KINK_ERRORS = 10
_KINK_SHARE = 1e-4
"""Two one-sided slopes show a kink if they differ by this many of their errors, plus this share. Empirical."""

_LEAP_GROWTH = 1.5
_LEAP_NOISES = 1000
"""Across a leap, the quotients part twice as fast with each halving of the step, where smooth ones close up.
They must do so by the first factor, and by the second times their noise. Empirical."""


class _Leap(NoAnswerError):
    """The number is not even continuous."""


def differences_for(problem: Problem) -> Differences:
    if not isinstance(problem, Waited):
        return _PLAIN
    waits = np.abs(problem.pencil.means[problem.ending]).max() * problem.pencil.period
    return _ROUGH if len(problem.pencil.edges) > _MANY_CELLS or waits > _MANY_WAITS else _WITH_WAITS


def _one_sided(log_number: Callable[[float], float], centre: float, step: float, noise: float) -> tuple[float, float]:
    """The slope at 0 and its error, by Richardson's extrapolation of three differences on the side of `step`."""
    far, middle, near = ((log_number(h) - centre) / h for h in (step, step / 2, step / 4))
    if math.isnan(far + middle + near):
        raise NoAnswerError("the reproduction number falls to 0")
    if abs(near - middle) > max(_LEAP_GROWTH * abs(middle - far), _LEAP_NOISES * _NOISE_GAIN * noise / abs(step)):
        raise _Leap("there is no derivative: the least change makes the reproduction number leap")
    from_three = (8 * near - 6 * middle + far) / 3
    from_two = 2 * near - middle
    return from_three, abs(from_three - from_two) + _NOISE_GAIN * noise / abs(step)


def _slope_at_zero(
    log_number: Callable[[float], float], by: Differences, what: str = "elasticity"
) -> tuple[float, float]:
    """The slope and its error, from whichever sides exist. A central difference would hide a kink."""
    centre = log_number(0.0)
    sides = []
    failure = ""
    for step in (by.step, -by.step):
        try:
            sides.append(_one_sided(log_number, centre, step, by.noise))
        except _Leap:
            raise
        except EpicycleError as error:
            failure = str(error).splitlines()[0]
    if not sides:
        raise NoAnswerError(f"any change in it is refused: {failure}")
    # Where only one side exists, it stands for both.
    up, up_error = sides[0]
    down, down_error = sides[-1]
    if abs(up - down) > _KINK_ERRORS * (up_error + down_error) + _KINK_SHARE * abs(up):
        raise NoAnswerError(f"there is no derivative: the {what} is {up:.4g} upwards and {down:.4g} downwards")
    return float(up + down) / 2, float(max(up_error, down_error, abs(up - down)))


def by_scaling(model: AnyModel, scaling: Scaling, indices: list[int] | None, by: Differences) -> tuple[float, float]:
    """The elasticity by one scaling, and its error, by finite differences."""
    if not scaling.values(model).any():
        return 0.0, 0.0

    def changed(shift: float) -> AnyModel:
        return replace(model, settings=scaling.settings(model, math.exp(shift))).checked()

    with np.errstate(all="ignore"):
        return _slope_at_zero(lambda shift: _log_number(changed(shift), indices, by.rtol), by)


def _log_number(model: AnyModel, indices: list[int] | None, rtol: float) -> float:
    problem = problem_of(model, rtol, quiet=True)
    value = number_of(model, problem, indices, rtol=rtol).value
    return math.log(value) if value else math.nan


def by_delay(model: AnyModel, time: float, indices: list[int] | None, by: Differences) -> tuple[float, float]:
    """The slope of the number's logarithm in the date of one instant, and its error."""

    def log_number(share: float) -> float:
        return _log_number(with_instant_delayed(model, time, share * model.period), indices, by.rtol)

    with np.errstate(all="ignore"):
        slope, error = _slope_at_zero(log_number, by, "relative change for a period's delay")
    return slope / model.period, error / model.period
