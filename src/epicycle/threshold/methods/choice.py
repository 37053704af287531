"""Which method computes what, for each kind of problem."""

from __future__ import annotations

import importlib
from numbers import Integral
from typing import Any

from epicycle.errors import InputError, listing, unknown
from epicycle.linear.kernel import Kernel
from epicycle.threshold.methods import averaged
from epicycle.threshold.methods.estimate import Estimate
from epicycle.threshold.problem import Problem

METHODS = ("floquet", "discretization", "fourier", "perturbation")
_BY_KIND = {
    "ode": ("floquet", METHODS),
    "renewal": ("collocation", METHODS[1:]),
    "matrix": ("discrete", METHODS[:2]),
}
"""The module that solves each kind by default, and the methods that apply, the default first."""


def kind(problem: Problem) -> str:
    return "renewal" if isinstance(problem, Kernel) else "matrix" if problem.discrete else "ode"


def applicable(problem: Problem) -> tuple[str, ...]:
    return _BY_KIND[kind(problem)][1]


def _module(name: str) -> Any:
    return importlib.import_module(f"epicycle.threshold.methods.{name}")


def _default(problem: Problem) -> Any:
    return _module(_BY_KIND[kind(problem)][0])


def choose(problem: Problem, method: str, order: int | None) -> str:
    """The method that `method` stands for, once it is known to apply."""
    if method not in ("auto", *METHODS):
        raise unknown("method", method, ("auto", *METHODS))
    methods = applicable(problem)
    if method not in ("auto", *methods):
        raise InputError(f"the {method} method does not apply to a {kind(problem)} model. These do: {listing(methods)}")
    if order is not None:
        if method in ("auto", "floquet"):
            raise InputError(f"--order needs --method with one of: {listing(METHODS[1:])}")
        orders = _module(method).ORDERS
        if not isinstance(order, Integral) or order not in orders:
            raise InputError(
                f"the order of the {method} method must be from {orders[0]} to the limit of {orders[-1]:,}"
            )
    return methods[0] if method == "auto" else method


def reproduction_number(problem: Problem, method: str, order: int | None, rtol: float) -> Estimate:
    """With an order, the error is the distance from the converged value."""
    if order is None and method == applicable(problem)[0]:
        return _default(problem).reproduction_number(problem, rtol)
    require_decay(problem)
    if order is None:
        return _module(method).converged(problem, rtol)
    value, limit = _module(method).at_order(problem, order), _default(problem).reproduction_number(problem, rtol)
    return Estimate(value, abs(value - limit.value) + limit.error)


def require_decay(problem: Problem) -> None:
    _default(problem).require_decay(problem)


def growth_rate(problem: Problem, rtol: float) -> Estimate:
    return _default(problem).growth_rate(problem, rtol)


def averaged_r0(problem: Problem) -> float:
    if isinstance(problem, Kernel):
        return averaged.spectral_radius(problem.matrix(problem.means))
    return averaged.averaged(problem.pencil, problem.discrete)
