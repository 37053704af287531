"""Check a reproduction number by a second, unrelated method, and its disease-free state by plain runs."""

from __future__ import annotations

import math
from dataclasses import dataclass

from epicycle.errors import EpicycleError, NoAnswerError
from epicycle.linear.waits import Waited
from epicycle.model.inner import inner
from epicycle.threshold.methods import arnoldi, choice, cohorts
from epicycle.threshold.methods.estimate import Estimate
from epicycle.threshold.problem import Posed, pose
from epicycle.threshold.verify_orbit import check_orbit

_SECOND_METHODS = ("floquet", "discretization", "fourier")
"""In the order in which they are tried. The perturbation series applies to too few models."""

_GOOD_ENOUGH = 100
"""A second method within this many times the tolerance ends the search for a better one."""


@dataclass(frozen=True)
class Verification:
    """The second method's value and error. The two `agree` if they differ by no more than their errors.

    Where a disease-free state was solved for, plain runs check that too, and `agree` needs `orbit_agrees` as well.
    `orbit_distance` is how far a run of one period strays from it, relative to each compartment.
    `orbit_reached` says that a run from [initial] arrived. One that takes centuries is not waited for.
    """

    method: str
    value: float
    error: float
    difference: float
    agree: bool
    orbit_distance: float | None = None
    orbit_reached: bool | None = None
    orbit_agrees: bool | None = None


def verification(posed: Posed, first: Estimate, used: str, rtol: float) -> Verification:
    """Check `first`, which the method `used` gave, by the other method that has the smallest error."""
    problem = posed.problem
    found: dict[str, Estimate] = {}
    reason = "none converged"
    if isinstance(first.mode, arnoldi.OperatorMode):
        found["direct"] = arnoldi.second_opinion(first.mode, first.value, rtol)
    elif posed.vectors is not None:
        # The first answer came from the model written out, which the other methods take too.
        return verification(pose(inner(posed.subject), rtol), first, used, rtol)
    elif isinstance(problem, Waited):
        found["cohorts"] = cohorts.second_opinion(problem, rtol)
    for method in _SECOND_METHODS:
        if method != used and method in choice.applicable(problem):
            try:
                found[method] = choice.reproduction_number(problem, method, None, rtol)
            except EpicycleError as error:
                # Only the cause. The advice after it is for someone who chose this method.
                reason = f"in the {method} method, {str(error).partition('. ')[0]}"
            if method in found and found[method].error <= _GOOD_ENOUGH * rtol * found[method].value:
                break
    found = {method: each for method, each in found.items() if math.isfinite(each.error)}
    if not found:
        raise NoAnswerError(f"R0 is {first.value:.8g}, but no second method could check it: {reason}")
    method = min(found, key=lambda name: found[name].error)
    second = found[method]
    difference = abs(second.value - first.value)
    agree = bool(difference <= first.error + second.error)
    orbit = None if posed.linearised is None else check_orbit(inner(posed.subject), posed.linearised, rtol)
    if orbit is None:
        return Verification(method=method, value=second.value, error=second.error, difference=difference, agree=agree)
    return Verification(
        method=method,
        value=second.value,
        error=second.error,
        difference=difference,
        agree=agree and orbit.agree,
        orbit_distance=orbit.distance,
        orbit_reached=orbit.reached,
        orbit_agrees=orbit.agree,
    )
