"""Integrate a positive system so that every component keeps its relative accuracy, however small.

Some components may be marked as `linear` when small, as the infected are. When they all near the
bottom of the floats they are scaled up together, and the scale is kept apart as a logarithm.
The run goes stretch by stretch, and halves a stretch in which they stray from the range that scaling allows.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics import mesh
from epicycle.numerics.stepping.ivp import Slope, SolverFailure, integrate

_HELD = 1e-120
"""Linear components fainter than this are scaled to it, which leaves room to fall and to rise."""
_LOWEST = 1e-240
"""Below this they are too near `_NOTHING` to keep their relative accuracy."""
HIGHEST_SCALED = 1e-40
"""Above this, scaled components might no longer be linear."""
_NOTHING = 1e-270
"""The absolute tolerance. Nearer the smallest float, LSODA's difference quotients overflow."""

# Components that start from nothing. All these are empirical.
_JUST_INSIDE = 1e-9
"""The first speeds are taken this share into a stretch, past any jump at its start."""
_FASTEST = 1e9
"""A component that would grow by more than this factor at its first speed is as good as empty."""
_GETTING_GOING = 1e-4
"""The share of a stretch in which an empty component is held to an absolute tolerance."""
_FIRST_ARRIVALS = 1e-10
"""That tolerance is `rtol` times this share of what could fill the component."""
_CLEAR_OF_FLOOR = 1e6
"""A component this many times above that tolerance has no need of it."""
_LOOSER = 1e4
"""The tolerance is this many times looser where a component reaches or leaves zero in mid-stretch."""

_LOOKS = np.linspace(0, 1, 9)[1:-1]
"""Where inside a stretch the solution is checked for straying, besides the times that were asked for."""
_SHORTEST_SHARE = 1e-6
_SHORTEST_WIDTH = 100 * mesh.THINNEST
"""A stretch is not halved below the first share of the run, nor below the second of the time itself."""
_DIP_OF_OWN_SIZE = 1e-9
_DIP_OF_TOLERANCE = 1e-3
"""The solver's error may take a component below zero by these shares, of its own largest size and of `rtol` times
the largest of all. Both are empirical."""


@dataclass(frozen=True, eq=False)
class Point:
    """A state, whose linear components are truly exp(log_scale) times as large."""

    values: Array
    log_scale: float = 0.0


@dataclass(frozen=True, eq=False)
class Follower:
    """Integrates x' = slope(t, x) to the relative tolerance `rtol`. `linear` marks the components it may scale."""

    slope: Slope
    linear: Array
    rtol: float

    def true(self, values: Array, log_scales: Array | float) -> Array:
        """`values` without their scaling. The faintest underflow to 0."""
        return np.where(self.linear, values * np.exp(log_scales), values)

    def run(self, point: Point, edges: Array, times: Array) -> tuple[Array, Array, Point]:
        """The values and log scales at the sorted `times`, and the point at the last edge."""
        values = np.empty((len(times), len(point.values)))
        log_scales = np.zeros((len(times), 1))
        shortest = _SHORTEST_SHARE * (edges[-1] - edges[0])
        # A stack of the right ends still to reach. Halving a stretch puts its middle on top.
        waiting = edges[1:][::-1].tolist()
        left = float(edges[0])
        done = 0
        while waiting:
            point = self._rescaled(point)
            right = waiting[-1]
            # The last stretch takes all the times that are left, even one that rounding has put past its end.
            upto = len(times) if len(waiting) == 1 else int(np.searchsorted(times, right, side="right"))
            looks = np.concatenate([times[done:upto].clip(left, right), left + (right - left) * _LOOKS, [right]])
            can_halve = right - left > max(shortest, _SHORTEST_WIDTH * abs(right))
            path = self._attempt(point, left, right, looks, can_halve)
            if path is None:
                waiting.append((left + right) / 2)
                continue
            self._require_positive(path, looks)
            values[done:upto] = path[: upto - done]
            log_scales[done:upto] = point.log_scale
            point = Point(path[-1].clip(0), point.log_scale)
            left = waiting.pop()
            done = upto
        return values.clip(0), log_scales, point

    def _rescaled(self, point: Point) -> Point:
        """The same point with its largest linear component at `_HELD`, or unscaled if it is truly larger."""
        size = float(point.values[self.linear].max(initial=0.0))
        if size <= 0 or (point.log_scale == 0 and size > _HELD):
            return Point(point.values)
        log_scale = min(point.log_scale + math.log(size / _HELD), 0.0)
        factor = math.exp(point.log_scale - log_scale)
        return Point(np.where(self.linear, point.values * factor, point.values), log_scale)

    def _attempt(self, point: Point, left: float, right: float, looks: Array, can_halve: bool) -> Array | None:
        """The solution at `looks`, which need not be sorted, or None if the stretch should be halved."""
        is_scaled = point.log_scale < 0
        # Halving serves only to rescale sooner, so there must be something to scale.
        halving_helps = can_halve and point.values[self.linear].any()
        order = np.argsort(looks, kind="stable")
        path = np.empty((len(looks), len(point.values)))
        try:
            path[order] = self._stretch(point.values, left, right, looks[order])
        except SolverFailure:
            if is_scaled and halving_helps:
                return None
            raise
        sizes = path[:, self.linear].max(axis=1, initial=0.0)
        strayed = sizes.min() < _LOWEST or (is_scaled and sizes.max() > HIGHEST_SCALED)
        return None if strayed and halving_helps else path

    def _require_positive(self, path: Array, times: Array) -> None:
        """The solver's own error may dip below zero. More than that is the model's doing."""
        lowest_allowed = -_DIP_OF_OWN_SIZE * np.abs(path).max(axis=0) - _DIP_OF_TOLERANCE * self.rtol * path.max()
        negative = path.min(axis=0) < lowest_allowed
        if negative.any():
            component = int(negative.argmax())
            course = path[:, component]
            raise SolverFailure(time=float(times[course < 0].min()), component=component, state=path[course.argmin()])

    def _integrate(self, state: Array, left: float, right: float, times: Array, atol: Array | float) -> Array:
        return integrate(self.slope, state, np.array([left, right]), times, rtol=self.rtol, atol=atol)

    def _stretch(self, state: Array, left: float, right: float, times: Array) -> Array:
        """The solution at the sorted `times`, the last of which is `right`."""
        width = right - left
        speeds = np.abs(np.asarray(self.slope(left + _JUST_INSIDE * width, state)))
        if state.min() > 0 and (speeds * width < _FASTEST * state).all():
            with contextlib.suppress(SolverFailure):
                return self._integrate(state, left, right, times, _NOTHING)
        return self._stretch_from_nothing(state, left, right, times)

    def _stretch_from_nothing(self, state: Array, left: float, right: float, times: Array) -> Array:
        """A component that starts from nothing has no relative error to control, so it first gets going."""
        floor = self._feeding_sizes(state) * self.rtol * _FIRST_ARRIVALS
        going = left + _GETTING_GOING * (right - left)
        early_times = np.append(times[times < going], going)
        atol = np.where(state > _CLEAR_OF_FLOOR * floor, _NOTHING, floor + _NOTHING)
        early = self._integrate(state, left, going, early_times, atol)

        state = early[-1].clip(0)
        late_times = times[times >= going]
        atol = np.where(state > 0, _NOTHING, floor + _NOTHING)
        try:
            late = self._integrate(state, going, right, late_times, atol)
        except SolverFailure:
            # A component reaches zero, or leaves it, in the middle of the stretch.
            late = self._integrate(state, going, right, late_times, _LOOSER * floor + _NOTHING)
        return np.concatenate([early[:-1], late])

    def _feeding_sizes(self, state: Array) -> Array:
        """For each component, the size of what could fill it if it were empty."""
        largest = state.max()
        largest_linear = state[self.linear].max(initial=0.0) or largest or 1.0
        if largest_linear > HIGHEST_SCALED:
            return np.full(len(state), largest_linear)
        # Linear components this faint add nothing that counts to the others.
        return np.where(self.linear, largest_linear, largest)
