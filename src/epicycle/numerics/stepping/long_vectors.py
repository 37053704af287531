"""Adaptive explicit steps for long vectors, by Dormand and Prince's method of order 8, in NumPy alone.

With thousands of components the time goes into passes over memory, so compiling gains little, and a Jacobian is out
of reach. The tableau is SciPy's. Unlike `solve_ivp`, this stops at every jump without forgetting its step, holds each
component to the tolerance and not just their mean, and asks for the seasons of a whole step at once.

Derive from `Field`. `Stepper.advance` gives the state at the end, and `Stepper.steps` all that lies between.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import DOP853

from epicycle.arrays import EPS, Array
from epicycle.numerics import mesh
from epicycle.numerics.stepping.ivp import SolverFailure

# Twelve stages make a step. The next is at its end, and begins the following step. Three more serve to interpolate.
_STAGES, _ALL_STAGES = 12, 16
_A = np.vstack([np.pad(np.vstack([DOP853.A, DOP853.B]), ((0, 0), (0, _ALL_STAGES - _STAGES))), DOP853.A_EXTRA])
_C = np.concatenate([DOP853.C, [1.0], DOP853.C_EXTRA])
_B = _A[_STAGES]
_RESULT_AND_MISSES = np.array([DOP853.B, DOP853.E5[:_STAGES], DOP853.E3[:_STAGES]])
_FIRST, _LAST = np.eye(_ALL_STAGES)[[0, _STAGES]]
_INTERPOLANT = np.vstack([_B, _FIRST - _B, 2 * _B - _FIRST - _LAST, DOP853.D])
"""The weights of the stages in the terms s, s(1 - s), s²(1 - s), s²(1 - s)², ... at the share s of a step."""

_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 6.0
"""The usual control of the step: aim a little below the tolerance, and never change the step abruptly."""
_MOST_STIFFNESS = 1.5
"""A step times the fastest rate of decay. Steps are stable up to 6, but near that the estimate of their error misses
the fast modes, and what lies between their ends loses three digits or more. Empirical."""
_NUDGE, _STIRRING = 1e-6, 1e-3
"""The fastest rate is found by changing a step's amounts by the first share. The second share of that is random."""
_STRETCH = 1.05
"""A step may be this much longer to reach a stop, which saves a sliver after it."""
_FIRST_STEP = 1e-3
"""Of the first stretch. A wrong guess costs only a few steps."""
_SPARE_STEPS, _STEPS_AT_A_STOP = 2000, 40
"""On top of a stepper's `pace`, for getting going and for each jump. Empirical."""
_NOTHING = 1e-270
"""Sizes below this are too near underflow to have a relative error."""


class TooStiff(SolverFailure):
    """The steps were too short to finish in good time. An implicit method may do better."""


class Field(ABC):
    """x' = rates(t, x). If `moved` is overridden, the rates may be those of flows between the components."""

    minor = 1e-6
    """A component below this share of the largest is held to the tolerance of that share, and not to its own."""

    def seasons(self, times: Array) -> Sequence[Any]:
        """For each of `times`, all that `rates` needs to know of it."""
        return times.tolist()

    def rate_count(self, state: Array) -> int:
        return len(state)

    @abstractmethod
    def rates(self, season: Any, state: Array, out: Array) -> None:
        """Write the rates into `out`."""

    def moved(self, state: Array, amounts: Array) -> Array:
        """A new state, after the rates have added up to `amounts`."""
        return state + amounts

    def relative_errors(self, before: Array, after: Array, amounts: Array, misses: Array) -> Array:
        """The largest relative error of a step, for each row of `misses`, which are errors of its `amounts`."""
        sizes = np.maximum(np.abs(before), np.abs(after))
        return (np.abs(misses) / (sizes + (self.minor * sizes.max() + _NOTHING))).max(axis=1)


@dataclass(frozen=True, eq=False)
class Step:
    """From the state `before` at the time `left` to `after` at `right`. It is spoilt once the next one is taken."""

    left: float
    right: float
    before: Array
    after: Array
    amounts: Array
    """The integral of the rates over the step."""
    _width: float
    _field: Field
    _seasons: Sequence[Any]
    _stages: Array

    @cached_property
    def _all_stages(self) -> Array:
        with np.errstate(all="ignore"):
            for stage in range(_STAGES + 1, _ALL_STAGES):
                _fill(self._field, self._stages, stage, self._seasons, self.before, self._width)
        return self._stages

    def amounts_until(self, times: Array) -> Array:
        """The integrals of the rates from `left` to each of `times`, to order 7, with the axes (time, rate)."""
        shares = ((times - self.left) / self._width).clip(0, 1)[:, None]
        terms = np.cumprod(np.where(np.arange(len(_INTERPOLANT)) % 2, 1 - shares, shares), axis=1)
        return (self._width * terms @ _INTERPOLANT) @ self._all_stages


def _fill(field: Field, stages: Array, stage: int, seasons: Sequence[Any], state: Array, width: float) -> None:
    trial = field.moved(state, (width * _A[stage, :stage]) @ stages[:stage])
    field.rates(seasons[stage], trial, stages[stage])


class Stepper:
    """Follows a `field` to the tolerance `rtol` in each step. One run begins with the step that the last ended with.

    `TooStiff` is raised where it needs more than `pace` steps in a unit of time, and `SolverFailure` where no step
    is short enough.
    """

    def __init__(self, field: Field, rtol: float, pace: float = math.inf) -> None:
        self.field = field
        self.rtol = rtol
        self.pace = pace
        self._width: float | None = None
        self._spare = float(_SPARE_STEPS)
        self._noise = self._mode = np.zeros(0)

    def advance(self, state: Array, stops: Array) -> Array:
        """The state at the last of `stops`."""
        for step in self.steps(state, stops):
            state = step.after
        return state

    def steps(self, state: Array, stops: Array) -> Iterator[Step]:
        """From `state` at the first of the rising `stops` to the last. No step crosses one."""
        stages = np.zeros((_ALL_STAGES, self.field.rate_count(state)))
        if len(self._noise) != stages.shape[1]:
            self._noise = self._mode = np.random.default_rng(0).uniform(-1, 1, stages.shape[1])
        # Wide enough that rounding cannot put a time on the wrong side of a jump.
        margin = 32 * EPS * mesh.reach(stops)
        for start, end in pairwise(stops.tolist()):
            span, inset = end - start, min(margin, (end - start) / 4)
            done = 0.0
            self._spare += _STEPS_AT_A_STOP
            while done < span:
                wanted = max(self._width or _FIRST_STEP * span, margin)
                is_last = done + _STRETCH * wanted >= span
                width = span - done if is_last else wanted
                with np.errstate(all="ignore"):
                    seasons = self.field.seasons(start + (done + width * _C).clip(inset, span - inset))
                    if done == 0:
                        # A rate may jump at a stop, so there the last stage cannot serve again.
                        self.field.rates(seasons[0], state, stages[0])
                    after, amounts, error = self._attempt(state, width, seasons, stages)
                factor = min(_MOST_GROWTH, max(_MOST_SHRINKING, _SAFETY * (error + EPS) ** (-1 / 8)))
                # A step that a stop cut short says nothing against the longer one.
                self._width = max(wanted, width * factor) if is_last and error <= 1 else width * factor
                self._spare -= 1
                if self._spare < 0:
                    raise TooStiff(start + done, self._fastest(state, stages[0]), state)
                if error > 1 and wanted > margin:
                    continue
                # A step this short passes a jump that depends on the state as exactly as the time is known.
                if error == math.inf:
                    raise SolverFailure(start + done, self._fastest(state, stages[0]), state)
                with np.errstate(all="ignore"):
                    self.field.rates(seasons[_STAGES], after, stages[_STAGES])
                    fastest = self._fastest_rate(seasons[_STAGES], after, stages[_STAGES], amounts)
                if fastest * self._width > _MOST_STIFFNESS:
                    self._width = max(_MOST_STIFFNESS / fastest, width / 2)
                left = start + done
                done = span if is_last else done + width
                self._spare += self.pace * width
                right = end if is_last else start + done
                yield Step(left, right, state, after, amounts, width, self.field, seasons, stages)
                state, stages[0] = after, stages[_STAGES]

    def _attempt(self, state: Array, width: float, seasons: Sequence[Any], stages: Array) -> tuple[Array, Array, float]:
        """The state after a step, the amounts that led there, and the error as a multiple of the tolerance."""
        for stage in range(1, _STAGES):
            _fill(self.field, stages, stage, seasons, state, width)
        sums = (width * _RESULT_AND_MISSES) @ stages[:_STAGES]
        after = self.field.moved(state, sums[0])
        fifth, third = self.field.relative_errors(state, after, sums[0], sums[1:]) / self.rtol
        # The estimates of orders 5 and 3 together behave as one of order 8, as in SciPy's DOP853.
        error = float(fifth * (fifth / np.hypot(fifth, 0.1 * third))) if fifth else 0.0
        return after, sums[0], math.inf if math.isnan(error) else error

    def _fastest_rate(self, season: Any, state: Array, rates: Array, amounts: Array) -> float:
        """About the largest eigenvalue of the Jacobian in size, by one more round of the power method in each step."""
        # Each rate's part in the mode is relative to its amount, so that small components count as much as large ones.
        nudge = _NUDGE * np.abs(amounts)
        nudged = np.empty_like(rates)
        self.field.rates(season, self.field.moved(state, nudge * self._mode), nudged)
        image = np.divide(nudged - rates, nudge, out=np.zeros_like(rates), where=nudge > _NOTHING)
        fastest = float(np.abs(image).max())
        if not 0 < fastest < math.inf:
            self._mode = self._noise
            return 0.0
        # A mode that becomes the fastest later must not have died out by then.
        self._mode = image / fastest + _STIRRING * self._noise
        return fastest

    def _fastest(self, state: Array, rates: Array) -> int:
        """The component that changes fastest for its size."""
        with np.errstate(all="ignore"):
            speeds = np.abs(self.field.moved(np.zeros_like(state), rates)) / (np.abs(state) + _NOTHING)
        return int(np.nan_to_num(speeds, nan=np.inf).argmax())
