"""Check the arguments that `LinearSystem` and `AgeSystem` share: matrices as callables, a period, times and names."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, wrong_type

REPEATS_WITHIN = 1e-7
"""A callable is periodic if it repeats to this relative difference, which leaves room for the rounding of t."""
OFF_CENTRE = np.array([0.37])
"""Where in each cell that is tested: at no simple fraction, where a jump or the zero of a wave is likely."""


def _accepts(function: Callable[..., Any], arguments: tuple[float, ...]) -> bool:
    """Whether `function` takes these arguments, so that a TypeError came from inside it."""
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    except ValueError:
        # Some built-in functions do not tell their signature.
        return True
    return True


def matrix_function(function: Any, label: str) -> Callable[..., Array]:
    """A user's callable or constant as a function that gives a square matrix."""

    def matrix(*arguments: float) -> Array:
        try:
            value = function(*arguments) if callable(function) else function
        except TypeError:
            if _accepts(function, arguments):
                raise
            wanted = "t" if len(arguments) == 1 else "t and x"
            raise wrong_type(label, f"a matrix, or a function of {wanted}", function) from None
        try:
            result = np.array(value, dtype=float, ndmin=2)
        except (TypeError, ValueError):
            result = None
        if result is None or result.ndim != 2 or result.shape[0] != result.shape[1] or not result.size:
            raise InputError(f"{label} must give a square matrix of numbers, not {value!r:.80}")
        return result

    return matrix


def checked_period(period: object) -> float:
    if not isinstance(period, Real):
        raise wrong_type("period", "a number", period)
    if not 0 < float(period) < np.inf:
        raise InputError(f"the period must be positive and finite, not {period}")
    return float(period)


def checked_times(times: Any, what: str) -> Array:
    try:
        return np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        raise wrong_type(what, "a list of numbers", times) from None


def checked_names(names: Sequence[str] | None, size: int) -> tuple[str, ...]:
    """The names of `size` compartments, which are "0", "1", ... if none are given."""
    if not isinstance(names, Iterable | None):
        raise wrong_type("names", "a list of names", names)
    names = tuple(map(str, range(size) if names is None else names))
    if len(set(names)) != size or len(names) != size:
        raise InputError(f"there must be {size} different names, one for each row of the matrices")
    return names
