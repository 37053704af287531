"""Initial value problems: SciPy's LSODA, restarted at every edge, with its status checked."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np
from scipy.integrate import odeint

from epicycle.arrays import EPS, Array
from epicycle.errors import NoAnswerError
from epicycle.numerics import mesh

Slope = Callable[[float, Array], Any]

_FIRST_STEP = 1e-12
"""Of a stretch. The solver soon lengthens a step that is too short."""
_MOST_STEPS = 200_000
"""Between two output times. A solver that needs more is stuck."""


def _without_warnings(function: Any) -> Any:
    """A copy of a function, in which `warnings.warn` does nothing.

    A warning filter would do the same, but filters belong to the whole process: two threads that
    each set and restore one can leave it set for good.
    """
    names = function.__globals__ | {"warnings": SimpleNamespace(warn=lambda *args, **options: None)}
    copy = FunctionType(function.__code__, names, function.__name__, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


# SciPy both reports a failure and warns of it. The report is checked below, and most failures are retried.
_odeint = _without_warnings(odeint)


class SolverFailure(NoAnswerError):
    """The solution could not be carried past `time`. `component` was changing fastest there."""

    def __init__(self, time: float, component: int, state: Array) -> None:
        super().__init__(f"the solver failed at t = {time:.6g}")
        self.time = time
        self.component = component
        self.state = state


def _failure(slope: Slope, time: float, state: Array) -> SolverFailure:
    speed = np.abs(np.asarray(slope(time, state), dtype=float)) / (np.abs(state) + 1e-300)
    return SolverFailure(time, int(np.nan_to_num(speed, nan=np.inf).argmax()), state)


def _across(
    slope: Slope, state: Array, ends: tuple[float, float], times: Array, margin: float, **tolerances: Any
) -> Array:
    """The solution at `times` in one smooth stretch, and then at its end. Rates are read `margin` inside it."""
    left, right = ends
    width = right - left
    inset = min(margin, width / 4)
    first, last = float(left + inset), float(right - inset)
    latest = left, state

    def inside(local: float, y: Array) -> Any:
        # Calls of min and max would cost as much as the slope of a small model.
        time = left + local
        return slope(first if time < first else last if time > last else time, y)

    def watched(local: float, y: Array) -> Any:
        nonlocal latest
        if np.isfinite(y).all():
            latest = left + local, y.copy()
        return inside(local, y)

    # Time is counted from the left edge, so that the first steps can be as short as they need.
    local = np.concatenate([[0.0], np.clip(times - left, 0.0, width), [width]])
    local[local < inset] = 0.0
    # LSODA's own first step comes to nothing where the tolerance is purely relative.
    steps = {
        "h0": _FIRST_STEP * width if np.min(tolerances["atol"]) < 1e-20 else 0.0,
        "tcrit": [width * (1 + 1e-12)],
        "mxstep": _MOST_STEPS,
    }
    # A run that fails is repeated under watch, to tell where.
    for function in (inside, watched):
        path, report = _odeint(function, state, local, tfirst=True, full_output=True, **steps, **tolerances)
        if report["message"] == "Integration successful." and np.isfinite(path).all():
            return path[1:]
    raise _failure(slope, *latest)


def integrate(slope: Slope, start: Array, edges: Array, times: Array, *, rtol: float, atol: Any) -> Array:
    """The solution from edges[0] at the sorted `times`. No step crosses an edge."""
    path = np.empty((len(times), len(start)))
    state = np.asarray(start, dtype=float)
    # Wide enough that rounding cannot put a time on the wrong side of a jump.
    margin = 32 * EPS * mesh.reach(edges)
    cuts = np.searchsorted(times, edges, side="right")
    cuts[0], cuts[-1] = 0, len(times)
    with np.errstate(all="ignore"):
        for ends, (begin, end) in zip(pairwise(edges.tolist()), pairwise(cuts), strict=True):
            solved = _across(slope, state, ends, times[begin:end], margin, rtol=rtol, atol=atol)
            path[begin:end], state = solved[:-1], solved[-1]
    return path
