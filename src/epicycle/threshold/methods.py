"""Which method computes what."""

from __future__ import annotations

from epicycle.errors import InputError, unknown
from epicycle.threshold import averaged, floquet
from epicycle.threshold.estimate import Estimate
from epicycle.threshold.problem import Problem


def choose(problem: Problem, method: str, order: int | None) -> str:
    if method not in ("auto", "floquet"):
        raise unknown("method", method, ("auto", "floquet"))
    if order is not None:
        raise InputError("Floquet's method has no order")
    return "floquet"


def reproduction_number(problem: Problem, method: str, order: int | None, rtol: float) -> Estimate:
    return floquet.reproduction_number(problem, rtol)


def require_decay(problem: Problem) -> None:
    floquet.require_decay(problem)


def growth_rate(problem: Problem, rtol: float) -> Estimate:
    return floquet.growth_rate(problem, rtol)


def averaged_r0(problem: Problem) -> float:
    return averaged.averaged(problem.pencil, problem.discrete)
