"""Integrate a positive system so that every component keeps its relative accuracy, however small.

Some components may be marked as `linear` when small, as the infected are. When they all near the
bottom of the floats they are scaled up together, and the scale is kept apart as a logarithm.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics import mesh
from epicycle.numerics.stepping.ivp import Slope, SolverFailure, integrate

_HELD, _LOWEST, _HIGHEST = 1e-120, 1e-240, 1e-40
"""Faint linear components are scaled to `_HELD`. A stretch is halved if they then near underflow, or grow
towards a size at which they would no longer be linear."""
_FASTEST = 1e9
"""A component that would grow by more than this factor at its first speed is as good as empty. Empirical."""
_GETTING_GOING = 1e-4
"""The share of a stretch in which an empty component is held to an absolute tolerance. Empirical."""
_NOTHING = 1e-270
"""The absolute tolerance. Nearer the smallest float, LSODA's difference quotients overflow."""
_LOOKS = np.linspace(0, 1, 9)[1:]
"""Where in a stretch the solution is checked for straying, besides the times that were asked for."""


@dataclass(frozen=True, eq=False)
class Point:
    """A state, whose linear components are truly exp(log_scale) times as large."""

    values: Array
    log_scale: float = 0.0


@dataclass(frozen=True, eq=False)
class Follower:
    slope: Slope
    linear: Array
    rtol: float

    def true(self, values: Array, log_scales: Array | float) -> Array:
        return np.where(self.linear, values * np.exp(log_scales), values)

    def _rescaled(self, point: Point) -> Point:
        size = float(point.values[self.linear].max(initial=0.0))
        if size <= 0 or (point.log_scale == 0 and size > _HELD):
            return Point(point.values)
        log_scale = min(point.log_scale + math.log(size / _HELD), 0.0)
        return Point(
            np.where(self.linear, point.values * math.exp(point.log_scale - log_scale), point.values), log_scale
        )

    def _stretch(self, state: Array, left: float, right: float, times: Array) -> Array:
        """The solution at `times`, the last of which is `right`."""
        speeds = np.abs(np.asarray(self.slope(left + 1e-9 * (right - left), state)))
        if state.min() > 0 and (speeds * (right - left) < _FASTEST * state).all():
            try:
                return integrate(self.slope, state, np.array([left, right]), times, rtol=self.rtol, atol=_NOTHING)
            except SolverFailure:
                pass
        # A component that starts from nothing has no relative error to control, so it first gets going.
        seed = state[self.linear].max(initial=0.0) or state.max() or 1.0
        other = min(seed, state.max() or 1.0) if seed > _HIGHEST else state.max()
        floor = np.where(self.linear, seed, other) * self.rtol * 1e-10
        middle = left + _GETTING_GOING * (right - left)
        early = np.append(times[times < middle], middle)
        atol = np.where(state > 1e6 * floor, _NOTHING, floor + _NOTHING)
        first = integrate(self.slope, state, np.array([left, middle]), early, rtol=self.rtol, atol=atol)
        state = first[-1].clip(0)
        edges = np.array([middle, right])
        late = times[times >= middle]
        try:
            rest = integrate(
                self.slope, state, edges, late, rtol=self.rtol, atol=np.where(state > 0, _NOTHING, floor + _NOTHING)
            )
        except SolverFailure:
            # A component reaches zero, or leaves it, in the middle of the stretch.
            rest = integrate(self.slope, state, edges, late, rtol=self.rtol, atol=1e4 * floor + _NOTHING)
        return np.concatenate([first[:-1], rest])

    def run(self, point: Point, edges: Array, times: Array) -> tuple[Array, Array, Point]:
        """The values and log scales at the sorted `times`, and the point at the last edge."""
        values, scales = np.empty((len(times), len(point.values))), np.zeros((len(times), 1))
        # A stack of the right ends still to reach. Halving a stretch puts its middle on top.
        waiting = edges[:0:-1].tolist()
        left = float(edges[0])
        done = 0
        while waiting:
            point, right = self._rescaled(point), waiting[-1]
            upto = len(times) if len(waiting) == 1 else int(np.searchsorted(times, right, side="right"))
            looks = np.concatenate([times[done:upto].clip(left, right), left + (right - left) * _LOOKS[:-1], [right]])
            order = np.argsort(looks, kind="stable")
            path = np.empty((len(looks), len(point.values)))
            can_halve = right - left > max(1e-6 * (edges[-1] - edges[0]), 100 * mesh.THINNEST * abs(right))
            try:
                path[order] = self._stretch(point.values, left, right, looks[order])
                sizes = path[:, self.linear].max(axis=1, initial=0.0)
                strayed = sizes.min() < _LOWEST or (point.log_scale < 0 and sizes.max() > _HIGHEST)
            except SolverFailure:
                if point.log_scale == 0 or not can_halve:
                    raise
                strayed = True
            if strayed and can_halve and point.values[self.linear].any():
                waiting.append((left + right) / 2)
                continue
            values[done:upto], scales[done:upto] = path[: upto - done], point.log_scale
            point = Point(path[-1].clip(0), point.log_scale)
            left = waiting.pop()
            done = upto
            # The solver's own error may dip below zero. More than that is the model's doing.
            below = path.min(axis=0) < -1e-9 * np.abs(path).max(axis=0) - 1e-3 * self.rtol * path.max()
            if below.any():
                column = int(below.argmax())
                raise SolverFailure(float(looks[path[:, column] < 0].min()), column, path[path[:, column].argmin()])
        return values.clip(0), scales, point
