"""Check a reproduction number by a second, unrelated method."""

from __future__ import annotations

import math
from dataclasses import dataclass

from epicycle.errors import EpicycleError, NoAnswerError
from epicycle.threshold import methods
from epicycle.threshold.estimate import Estimate
from epicycle.threshold.problem import Problem, Subject


@dataclass(frozen=True)
class Verification:
    """The second method's value and error. The two `agree` if they differ by no more than their errors."""

    method: str
    value: float
    error: float
    difference: float
    agree: bool


def verification(subject: Subject, problem: Problem, first: Estimate, used: str, rtol: float) -> Verification:
    found: dict[str, Estimate] = {}
    reason = "none converged"
    for method in ("floquet", "discretization", "fourier"):
        if method != used and method in methods.applicable(problem):
            try:
                found[method] = methods.reproduction_number(problem, method, None, rtol)
            except EpicycleError as error:
                reason = str(error)
            if method in found and found[method].error <= 100 * rtol * found[method].value:
                break
    found = {method: each for method, each in found.items() if math.isfinite(each.error)}
    if not found:
        raise NoAnswerError(f"R0 is {first.value:.8g}, but no second method could check it: {reason}")
    method = min(found, key=lambda name: found[name].error)
    second = found[method]
    difference = abs(second.value - first.value)
    return Verification(method, second.value, second.error, difference, difference <= first.error + second.error)
