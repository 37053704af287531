"""Initial value problems: SciPy's LSODA, restarted at every edge, with its status checked."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import odeint

from epicycle.errors import NoAnswerError
from epicycle.numerics import mesh
from epicycle.numerics.arrays import EPS, Array

Slope = Callable[[float, Array], Any]


class SolverFailure(NoAnswerError):
    """The solution could not be carried past `time`. `component` was changing fastest there."""

    def __init__(self, time: float, component: int, state: Array) -> None:
        super().__init__(f"the solver failed at t = {time:.6g}")
        self.time, self.component, self.state = time, component, state


def _failure(slope: Slope, time: float, state: Array) -> SolverFailure:
    speed = np.abs(np.asarray(slope(time, state), dtype=float)) / (np.abs(state) + 1e-300)
    return SolverFailure(time, int(np.nan_to_num(speed, nan=np.inf).argmax()), state)


def _across(slope: Slope, state: Array, left: float, right: float, times: Array, options: Any) -> Array:
    """The solution at `times` in one smooth stretch, and then at its end."""
    inset = min(32 * EPS * max(abs(left), abs(right), options["span"]), (right - left) / 4)
    first, last = left + inset, right - inset
    latest = [left, state]

    def inside(local: float, y: Array) -> Any:
        return slope(min(max(left + local, first), last), y)

    def watched(local: float, y: Array) -> Any:
        if np.isfinite(y).all():
            latest[:] = left + local, y.copy()
        return inside(local, y)

    # Time is counted from the left edge, so that the first steps can be as short as they need.
    local = np.concatenate([[0.0], np.clip(times - left, 0.0, right - left), [right - left]])
    local[local < inset] = 0.0
    for function in (inside, watched):
        path, report = odeint(
            function,
            state,
            local,
            tfirst=True,
            tcrit=local[-1:] * (1 + 1e-12),
            full_output=True,
            mxstep=200_000,
            rtol=options["rtol"],
            atol=options["atol"],
            hmax=options["longest"],
            h0=options["first"] * (right - left),
        )
        if report["message"] == "Integration successful." and np.isfinite(path).all():
            return path[1:]
    raise _failure(slope, *latest)  # type: ignore[arg-type]


def integrate(
    slope: Slope, start: Array, edges: Array, times: Array, *, rtol: float, atol: Any, longest: float = 0.0
) -> Array:
    """The solution from edges[0] at the sorted `times`. No step crosses an edge or exceeds `longest`."""
    tiny = bool(np.min(atol) < 1e-20)
    options = {
        "rtol": rtol,
        "atol": atol,
        "longest": longest,
        "span": mesh.reach(edges),
        "first": 1e-12 * tiny,
    }
    path, state = np.empty((len(times), len(start))), np.asarray(start, dtype=float)
    ends = np.searchsorted(times, edges, side="right")
    ends[0], ends[-1] = 0, len(times)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for (left, right), (begin, end) in zip(pairwise(edges.tolist()), pairwise(ends), strict=True):
            solved = _across(slope, state, left, right, times[begin:end], options)
            path[begin:end], state = solved[:-1], solved[-1]
    return path
