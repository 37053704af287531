"""The periodic orbit, or the equilibrium, that x' = f(t, x) settles on from a given state.

Settling may take centuries, so the period map P is followed by implicit steps,
x⁺ - x = τ (P(x⁺) - x⁺), with τ growing while the state changes little. That keeps to the basin of
the start, as a bare Newton search would not, and ends as Newton's method.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epicycle.errors import NoAnswerError
from epicycle.numerics import mesh, radau
from epicycle.numerics.arrays import EPS, Array
from epicycle.numerics.piecewise import Piecewise, lagrange

_NODES = np.concatenate([[0.0], radau.NODES])
_MOST_CHANGE = 0.3
_FROZEN = 1e30
"""The haste at which the start stays put, so that a step solves the initial value problem."""


class NoOrbit(NoAnswerError):
    """The state does not settle. `component` is the one most to blame."""

    def __init__(self, reason: str, component: int = 0) -> None:
        super().__init__(reason)
        self.component = component


@dataclass(frozen=True, eq=False)
class Field:
    """x' = f(t, x) in units where x is near 1. Motion keeps to the span of `moves`' orthonormal columns."""

    slope: Callable[[Array, Array], Array]
    jacobian: Callable[[Array, Array], Array]
    moves: Array
    edges: Array
    autonomous: bool
    logarithmic: bool = False

    def in_logarithms(self) -> Field:
        """The same for log x, in which a trough of many orders of magnitude is as smooth as any other season."""

        def jacobian(t: Array, z: Array) -> Array:
            x = np.exp(z)
            return (self.jacobian(t, x) * x[..., None, :] - self.slope(t, x)[..., None] * np.eye(x.shape[-1])) / x[
                ..., None
            ]

        return replace(
            self, slope=lambda t, z: self.slope(t, np.exp(z)) / np.exp(z), jacobian=jacobian, logarithmic=True
        )

    def scales(self, values: Array) -> Array:
        """What an error in each cell and component is measured against."""
        if self.logarithmic:
            return np.ones(1)
        return np.abs(values).max(axis=1, keepdims=True) + 1e-40 * _sizes(values) + 1e-3 * (_sizes(values) < 1e-12)


@dataclass(frozen=True, eq=False)
class _State:
    """Values at the start and the stages of every cell, and the growth of small departures."""

    values: Array
    growth: float
    drift: Array

    @property
    def start(self) -> Array:
        return self.values[0, 0]


def _sizes(values: Array) -> Array:
    return np.abs(values).max(axis=(0, 1))


def _newton(field: Field, edges: Array, guess: Array, anchor: Array, haste: float) -> _State | None:
    """One implicit step from `anchor`, with τ = 1 / haste. With haste = 0, the orbit itself."""
    values, moves, before = guess.copy(), field.moves, np.inf
    identity = np.eye(moves.shape[1])
    times, widths = mesh.points(edges, radau.NODES), np.diff(edges)[:, None, None]
    for _ in range(14):
        if field.autonomous:
            at = times[0, :1], values[0, :1]
            drift = moves.T @ field.jacobian(*at)[0] @ moves * edges[-1]
            gap = field.slope(*at)[0] * edges[-1]
        else:
            inner = values[:, 1:]
            residual = values[:, :1] + widths * (radau.MATRIX @ field.slope(times, inner)) - inner
            stages = radau.affine_stages(widths[..., None] * field.jacobian(times, inner), residual)
            maps = radau.compose(stages[:, -1])
            drift = moves.T @ maps[-1, :-1, :-1] @ moves - identity
            gap = values[-1, -1] + maps[-1, :-1, -1] - values[0, 0]
        if not np.isfinite(drift.sum() + gap.sum()):
            return None
        pull = moves.T @ (gap - haste * (values[0, 0] - anchor))
        shift = moves @ np.linalg.solve(haste * identity - drift, pull)
        if field.autonomous:
            update = np.broadcast_to(shift, values.shape)
        else:
            starts = maps[:-1] @ np.append(shift, 1.0)
            update = np.concatenate([starts[:, None, :-1], (stages @ starts[:, None, :, None])[..., 0]], axis=1)
        values = values + update
        change = float((np.abs(update) / field.scales(values)).max())
        if change < (1e-3 if haste else 1e-13) or before / 4 < change < 1e-9:
            spectrum = np.linalg.eigvals(drift)
            growth = spectrum.real if field.autonomous else np.abs(spectrum + 1) - 1
            return _State(values, float(growth.max(initial=-1.0)), drift)
        before = change
    return None


def _attempt(field: Field, edges: Array, guess: Array, anchor: Array, haste: float) -> _State | None:
    try:
        return _newton(field, edges, guess, anchor, haste)
    except np.linalg.LinAlgError:
        return None


def _integrated(field: Field, edges: Array, start: Array) -> tuple[Array, Array]:
    """One period by plain integration, and a mesh that is fine enough for it."""
    from epicycle.numerics.ivp import SolverFailure, integrate

    finer = edges
    for _ in range(4):
        edges, times = finer, (finer[:-1, None] + np.diff(finer)[:, None] * _NODES).ravel()
        try:
            path = integrate(
                lambda t, x: field.slope(np.array(t), x),
                start,
                field.edges,
                times,
                rtol=1e-7,
                atol=1e-7 if field.logarithmic else 1e-30,
            )
        except SolverFailure as failure:
            raise NoOrbit("cannot be followed through a period", failure.component) from None
        values = path.reshape(len(edges) - 1, len(_NODES), -1)
        if len(finer := _refined(field, edges, values, 1e-3)) == len(edges):
            break
    return edges, values


def _refined(field: Field, edges: Array, values: Array, tolerance: float) -> Array:
    """The mesh, cut where the collocation polynomial fails the equation between its nodes."""
    between, widths = (_NODES[:-1] + _NODES[1:]) / 2, np.diff(edges)[:, None, None]
    times, inner = mesh.points(edges, between), lagrange(_NODES, between) @ values
    derivative = lagrange(radau.NODES, between) @ np.linalg.solve(radau.MATRIX, values[:, 1:] - values[:, :1])
    stiffness = 1 + widths * np.abs(np.einsum("ksii->ksi", field.jacobian(times, inner))) / 10
    defect = np.abs(derivative - widths * field.slope(times, inner)) / stiffness / 10
    excess = np.nan_to_num(defect / field.scales(values), nan=1.0).max(axis=(1, 2)) / tolerance
    # Where a component starts from nothing, no cell is small enough in relative terms.
    excess[np.diff(edges) < 1e-7 * edges[-1]] = 0.0
    finer = mesh.split(edges, np.where(excess > 1, np.ceil(1.2 * excess ** (1 / 6)).clip(2, 6), 1))
    if len(finer) * values.shape[-1] ** 2 > 2e7 or len(finer) > mesh.MOST_CELLS / 4:
        raise NoOrbit("varies too fast to follow")
    return finer


def _resample(edges: Array, values: Array, finer: Array) -> Array:
    return Piecewise(edges, _NODES, values)(mesh.points(finer, _NODES))


def _marched(field: Field, edges: Array, start: Array, periods: int) -> tuple[Array, Array]:
    """A mesh that is fine enough for the last of some periods, and the values on it."""
    for _ in range(periods):
        edges, values = _collocated(field, edges, start) or _integrated(field, edges, start)
        start = values[-1, -1]
    return edges, values


def _collocated(field: Field, edges: Array, start: Array) -> tuple[Array, Array] | None:
    """One period, far faster than by integration, if Newton's method converges from a constant guess."""
    values = np.broadcast_to(start, (len(edges) - 1, len(_NODES), len(start)))
    for _ in range(12):
        state = _attempt(field, edges, values, start, _FROZEN)
        if state is None or (not field.logarithmic and (state.values < -1e-3 * _sizes(state.values)).any()):
            return None
        finer = _refined(field, edges, state.values, 1e-3)
        if len(finer) == len(edges):
            return edges, state.values
        edges, values = finer, _resample(edges, state.values, finer)
        values[0, 0] = start
    return None


def _polished(field: Field, edges: Array, state: _State, tolerance: float, haste: float) -> list[Piecewise]:
    """The solution on a mesh that meets the tolerance, after the same on that mesh halved."""
    while True:
        finer = _refined(field, edges, state.values, tolerance)
        done = len(finer) == len(edges)
        finer = mesh.split(edges, 2) if done else finer
        guess = _resample(edges, state.values, finer)
        guess[0, 0] = state.start
        better = _attempt(field, finer, guess, state.start, haste)
        if better is None:
            raise NoOrbit("has an orbit that could not be computed accurately")
        if done:
            return [Piecewise(finer, _NODES, better.values), Piecewise(edges, _NODES, state.values)]
        edges, state = finer, better


def _first_period(field: Field, start: Array) -> tuple[Field, Array, Array]:
    """The first period, and the field without the moves that a whole period undoes.

    Births that balance deaths only over the year leave a family of orbits, one for each size.
    """
    edges, values = _marched(field, field.edges, start, 1)
    state = _attempt(field, edges, values, start, _FROZEN)
    if state is None or np.linalg.svd(state.drift, compute_uv=False).min() > 1e-3:
        return field, edges, values
    exact = _polished(field, edges, state, 1e-11, _FROZEN)[0]
    state = _attempt(field, exact.edges, exact.values, start, _FROZEN) or state
    directions, sizes, _ = np.linalg.svd(state.drift)
    gap = directions.T @ field.moves.T @ (exact.values[-1, -1] - start)
    neutral = (sizes < 1e-10) & (np.abs(gap) < 1e-10)
    return replace(field, moves=field.moves @ directions[:, ~neutral]), exact.edges, exact.values


def _settle(field: Field, edges: Array, values: Array, haste: float) -> tuple[Array, _State]:
    largest, marches = _sizes(values), 0
    for _ in range(1500 if field.autonomous else 300):
        final = haste < 1e-7
        state = _attempt(field, edges, values, values[0, 0], 0.0 if final else haste)
        if state is not None:
            scale = np.maximum(_sizes(values), np.where(largest > 0, 1e-3 * largest, 1e-3))
            change = float((_sizes(state.values - values) / (3.0 if field.logarithmic else scale)).max())
        if state is None or change > _MOST_CHANGE or (change > 1e-9 and state.growth > max(haste / 2, 1e-9)):
            haste = max(haste * 3, 1e-7)
            if not field.autonomous and haste > 1:
                if (marches := marches + 1) > 14:
                    break
                (edges, values), haste = _marched(field, edges, values[-1, -1], marches), 0.3
            continue
        if final:
            return edges, replace(state, values=state.values * (_sizes(state.values) > 1e-14 * largest))
        values, largest = state.values, np.maximum(largest, _sizes(state.values))
        haste /= min(max(0.6 * _MOST_CHANGE / (change + 1e-12), 1.0), 1e3)
        if largest.max() > (600 if field.logarithmic else 1e18):
            break
    growing = _sizes(values).max() > 1e3
    reason = "grows without bound" if growing else "does not settle into a cycle of one period"
    raise NoOrbit(reason, int(_sizes(values).argmax()))


def _orbit(field: Field, start: Array, tolerance: float) -> tuple[Piecewise, Piecewise]:
    with np.errstate(all="ignore"):
        if field.autonomous:
            edges, values = field.edges[[0, -1]], np.broadcast_to(start, (1, len(_NODES), len(start)))
            haste = 10 * float(np.abs(field.jacobian(np.zeros(1), start[None])).max()) * edges[-1] + 1e-6
        else:
            (field, edges, values), haste = _first_period(field, start), 0.1
        edges, state = _settle(field, edges, values, haste)
        if state.growth > 1e-8:
            raise NoOrbit("does not settle into a cycle of one period")
        if field.autonomous:
            return Piecewise(edges, _NODES, state.values), Piecewise(edges, _NODES, state.values * (1 + 64 * EPS))
        fine, rough = _polished(field, edges, state, tolerance, 0.0)
    gap = np.abs(fine.values[-1, -1] - fine.values[0, 0]) / (_sizes(fine.values) + 1e-6 + field.logarithmic)
    if gap.max() > 1e-8:
        raise NoOrbit("does not settle into a cycle of one period", int(gap.argmax()))
    return fine, rough


def settled_orbit(field: Field, start: Array, tolerance: float) -> tuple[Piecewise, Piecewise]:
    """The orbit, and a rougher one whose distance from it bounds its error."""
    if not field.autonomous and field.moves.shape[1] == len(start) and start.min() > 0:
        times = mesh.probes(field.edges)
        # A population with no immigrants can fall as low as it likes between seasons.
        if np.abs(field.slope(times, np.broadcast_to(1e-100 * start, (len(times), len(start))))).max() < 1e-50:
            with contextlib.suppress(NoOrbit):
                fine, rough = _orbit(field.in_logarithms(), np.log(start), tolerance)
                return replace(fine, logarithmic=True), replace(rough, logarithmic=True)
    return _orbit(field, start, tolerance)
