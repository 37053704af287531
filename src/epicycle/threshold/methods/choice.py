"""Which method computes what. This is where a method or a kind of problem is added.

Each kind of problem has one `Solver`, which answers every question and is the default for R0. A `Method` is a
further way to R0, which users choose by name. Both are plain modules, and mypy checks them against the protocols.
To add a method, write a module with the five members of `Method`, and give it a line in `_METHODS`. Every such
module is imported at the start, so it should import SciPy inside its functions.
"""

from __future__ import annotations

from numbers import Integral
from typing import Any, Protocol, TypeVar

from epicycle.errors import InputError, listing, option_name, unknown, wrong_type
from epicycle.linear.arrays.operators import Operators
from epicycle.linear.kernel import Kernel
from epicycle.linear.problem import Problem
from epicycle.linear.system import Linear
from epicycle.linear.waits import Waited
from epicycle.threshold.methods import (
    arnoldi,
    collocation,
    discrete,
    discretization,
    fixed_stages,
    floquet,
    fourier,
    perturbation,
)
from epicycle.threshold.methods.estimate import Estimate

_Kind = TypeVar("_Kind", bound=Problem, contravariant=True)


class Solver(Protocol[_Kind]):
    METHOD: str
    """The name under which users know it."""

    PLOT_RTOL: float
    """A tolerance that is finer than a plot can show, and cheap for this solver."""

    def require_decay(self, problem: _Kind, /) -> None:
        """Raise NoDecay unless the cases die away without the infections that count as new."""

    def reproduction_number(self, problem: _Kind, rtol: float, /) -> Estimate:
        """R0 and its mode, after `require_decay`."""

    def growth_rate(self, problem: _Kind, rtol: float, /) -> Estimate:
        """The growth per unit of time, and its mode."""

    def averaged_r0(self, problem: _Kind, /) -> float:
        """R0 with each rate replaced by its mean."""


class Method(Protocol):
    KINDS: frozenset[str]
    """The kinds of problem that it applies to."""

    TAKES_PULSES: bool
    """Whether it can take jumps among the infected. Pulses of the uninfected only shape the rates."""

    ORDERS: range
    """The orders that users may fix."""

    def converged(self, problem: Problem, rtol: float, /) -> Estimate:
        """The best R0 that refining reaches. The caller checks its error against `rtol`."""

    def at_order(self, problem: Problem, order: int, /) -> float:
        """R0 at one order, without an error."""


_FOR_EQUATIONS: Solver[Linear] = floquet
_FOR_MATRICES: Solver[Linear] = discrete
_FOR_KERNELS: Solver[Kernel] = collocation
_FOR_VECTORS: Solver[Operators] = arnoldi
_FOR_FIXED_STAGES: Solver[Waited] = fixed_stages
_SOLVERS: dict[str, Solver[Any]] = {
    "ode": _FOR_EQUATIONS,
    "matrix": _FOR_MATRICES,
    "renewal": _FOR_KERNELS,
    "vectors": _FOR_VECTORS,
    "fixed": _FOR_FIXED_STAGES,
}

_METHODS: dict[str, Method] = {
    "discretization": discretization,
    "fourier": fourier,
    "perturbation": perturbation,
}

METHODS = tuple(dict.fromkeys([*(solver.METHOD for solver in _SOLVERS.values()), *_METHODS]))


def _has_jumps(problem: Problem) -> bool:
    return isinstance(problem, Linear) and problem.pencil.jumps is not None


def applicable(problem: Problem) -> tuple[str, ...]:
    """The names of the methods that apply, the default first."""
    others = [name for name, method in _METHODS.items() if problem.kind in method.KINDS]
    if _has_jumps(problem):
        others = [name for name in others if _METHODS[name].TAKES_PULSES]
    return tuple(dict.fromkeys([_SOLVERS[problem.kind].METHOD, *others]))


def _check_order(method: str, order: int) -> None:
    if method not in _METHODS:
        raise InputError(f"{option_name('order')} needs {option_name('method')} with one of: {listing(_METHODS)}")
    orders = _METHODS[method].ORDERS
    if not isinstance(order, Integral) or order not in orders:
        raise InputError(f"the order of the {method} method must be from {orders[0]} to the limit of {orders[-1]:,}")


def choose(problem: Problem, method: str, order: int | None) -> str:
    """The method that `method` stands for, once it is known to apply."""
    if not isinstance(method, str):
        raise wrong_type("method", 'a name, such as "fourier"', method)
    if method not in ("auto", *METHODS):
        raise unknown("method", method, ("auto", *METHODS))
    methods = applicable(problem)
    if method in _METHODS and method not in methods and _has_jumps(problem):
        raise InputError(f"the {method} method cannot take pulses among the infected. These can: {listing(methods)}")
    if method not in ("auto", *methods) and problem.kind == "fixed":
        raise InputError(
            f"the {method} method does not apply to a fixed stage. Leave out {option_name('method')}, "
            'or write a whole number in place of "fixed" in [stages]'
        )
    if method not in ("auto", *methods):
        raise InputError(f"the {method} method does not apply to a {problem.kind} model. These do: {listing(methods)}")
    if order is not None:
        _check_order(method, order)
    return methods[0] if method == "auto" else method


def reproduction_number(problem: Problem, method: str, order: int | None, rtol: float) -> Estimate:
    """With an order, the error is the distance from the converged value."""
    solver = _SOLVERS[problem.kind]
    if order is None and method == solver.METHOD:
        return solver.reproduction_number(problem, rtol)
    solver.require_decay(problem)
    if order is None:
        return _METHODS[method].converged(problem, rtol)
    value = _METHODS[method].at_order(problem, order)
    limit = solver.reproduction_number(problem, rtol)
    return Estimate(value=value, error=abs(value - limit.value) + limit.error)


def require_decay(problem: Problem) -> None:
    _SOLVERS[problem.kind].require_decay(problem)


def growth_rate(problem: Problem, rtol: float) -> Estimate:
    return _SOLVERS[problem.kind].growth_rate(problem, rtol)


def plot_rtol(problem: Problem) -> float:
    return _SOLVERS[problem.kind].PLOT_RTOL


def averaged_r0(problem: Problem) -> float:
    return _SOLVERS[problem.kind].averaged_r0(problem)
