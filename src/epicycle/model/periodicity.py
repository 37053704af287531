"""Check that every rate repeats with the model's period."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.derivative import gradients
from epicycle.expressions.graph import Expr
from epicycle.expressions.vector_program import pieces_of
from epicycle.model.any_model import AnyModel
from epicycle.model.frame import Frame
from epicycle.model.reading.source import ModelError, Place
from epicycle.model.records import refuse_records
from epicycle.model.timing import Timing
from epicycle.numerics import mesh

_HINT = (
    "R0 needs rates that repeat. Write a season as cos(2*pi*t/period), window(t, a, b) or a function of "
    "mod(t, period), or set the model's period to the rate's. A trend has no R0."
)

_WHOLE = 1e-12
"""A wave whose turns in a period are this close to a whole number, relatively, fits the period."""

_SAME_RATE = 1e-7
"""Rates this close are the same. Time in the thousands of periods costs a cosine some digits."""

_PERIODS_SCANNED = 16
_FAR_PERIODS = (100, 3000)
"""Rates are compared over the first periods in full, and in these two for a slow drift."""

_MOST_STEPS = 4e6
_PLACES = np.array([0.23, 0.61])
_AGES = np.array([1e-3, 0.013, 0.11, 0.77])
"""Where in a cell, and at which ages as shares of the period, rates are compared. Any unround numbers would do."""

_THINNEST = 1e-9
"""In a cell under this share of the period, rounding could put a time on either side of a jump."""

_FEWEST_UNITS = 11
"""A wave of length 1 is suspect where the period is a year in months, weeks or days."""

_NEVER_FLAT = ("add", "sub", "neg", "div", "mod", "mul", "sin", "cos")


def _is_affine(each: Expr, affine: set[Expr]) -> bool:
    timed = [arg for arg in each.args if arg.depends & ex.ON_TIME]
    if each.depends & ex.ON_STATE or not affine.issuperset(timed):
        return False
    if each.op in ("mul", "div", "matmul"):
        return len(timed) == 1 and (each.op != "div" or timed[0] is each.args[0])
    return each.op in ("time", "add", "sub", "neg", "gather", "assemble")


class _Plan:
    """The waves through which time enters the rates. If it enters no other way, they settle the matter."""

    def __init__(self, structure: Frame) -> None:
        self.labels: list[tuple[str, Place]] = [(structure.describe(flow), flow.place) for flow in structure.flows]
        for name, _ in structure.given_states:
            self.labels.append((f"the disease-free value of '{name}'", ("disease_free", name)))
        moved = [flow.recurring for flow in structure.flows]
        self.outputs = moved + [value for _, value in structure.given_states]
        affine: set[Expr] = set()
        waves = []
        self.bare = False
        """Whether time also enters some other way, such as a trend."""
        running: set[Expr] = set()
        self.instants = []
        """Tests such as t == 90, which hold for no length of time."""
        for each in ex.walk(self.outputs, ex.ON_TIME):
            timed = [arg for arg in each.args if arg.depends & ex.ON_TIME]
            if each.op == "time" or (each.op in _NEVER_FLAT and len(timed) == 1 and timed[0] in running):
                running.add(each)
            if each.op == "eq" and len(running.intersection(each.args)) == 1:
                self.instants.append(each)
            if _is_affine(each, affine):
                affine.add(each)
            elif affine.intersection(each.args) and each.op not in ("series", "series_set"):
                steady = each.op == "mod" and not each.args[1].depends & ~(ex.ON_PARAMETER | ex.ON_VECTOR)
                if each.op in ("sin", "cos", "tan") or steady:
                    waves.append(each)
                else:
                    self.bare = True
        self.bare |= bool(affine.intersection(self.outputs))
        speeds = [gradient.get(ex.TIME, ex.ZERO) for gradient in gradients([w.args[0] for w in waves], [ex.TIME])]
        self.bare |= any(speed.depends & ex.ON_AGE for speed in speeds)
        self.waves = waves
        lengths = [w.args[1] if w.op == "mod" else (1 if w.op == "tan" else 2) * ex.PI for w in waves]
        turns = [speed * ex.PERIOD / length for speed, length in zip(speeds, lengths, strict=True)]
        self.turns = structure.program(turns)

    def label_with(self, node: Expr) -> str:
        """The first rate that holds `node`, as messages name it."""
        return next(label for (label, _), out in zip(self.labels, self.outputs, strict=True) if node in ex.walk([out]))


_plan = lru_cache(maxsize=32)(_Plan)


def wave_turns(structure: Frame) -> list[Expr]:
    """How often each wave turns in a period."""
    return _plan(structure).turns.outputs


def _turns(model: AnyModel) -> list[tuple[Expr, float]]:
    """Each wave with its turns in a period. One whose members differ in that comes once for each number."""
    plan = _plan(model.structure)
    found = zip(plan.waves, plan.turns.run(model.inputs, 0.0, None, 1.0), strict=True)
    return [(wave, abs(each)) for wave, turns in found for each in set(np.ravel(turns).tolist())]


def surely_periodic(model: AnyModel) -> bool:
    """Whether time enters only through waves that fit the period."""
    plan = _plan(model.structure)
    return (
        not model.records
        and not plan.bare
        and all(abs(turns - np.round(turns)) <= _WHOLE * turns for _, turns in _turns(model))
    )


def fault(model: AnyModel) -> ModelError | None:
    """The error for the first rate that does not repeat, if there is one."""
    plan, period = _plan(model.structure), model.period
    if surely_periodic(model):
        return None
    if model.kind == "matrix":
        times = np.arange(min(_PERIODS_SCANNED * period, _MOST_STEPS))
    else:
        edges = Timing(plan.outputs, model.structure.program).during(model.inputs, 0.0, _PERIODS_SCANNED * period).edges
        times = mesh.points(edges, _PLACES)[np.diff(edges) > _THINNEST * period].ravel()
    first = times[times < period]
    times = np.concatenate([times, *(first + far * period for far in _FAR_PERIODS)])
    state = (model.initial_state().max(initial=0.0) or 1.0) * np.linspace(0.2, 0.4, len(model.compartments))
    for age in period * _AGES if model.kind == "renewal" else [None]:
        if (found := _first_difference(model, times, state, age)) is not None:
            (label, place), late = plan.labels[found[0]], found[1]
            span = f"the period of {period:g}"
            if model.calendar.laps > 1:
                own = model.calendar.every_year.period
                span = f"the period of {own:g}, nor with the {model.calendar.years} years that are taken as one"
            message = (
                f"{label} does not repeat with {span}: it differs between t = {late % period:.6g} and t = {late:.6g}"
            )
            return ModelError(model.structure.source.fault(message, place, _HINT))
    return None


def _first_difference(model: AnyModel, times: Array, state: Array, age: float | None) -> tuple[int, float] | None:
    """The first output that differs at one of `times` from the same phase of the first period, and that time."""
    outputs = _plan(model.structure).outputs
    program = model.structure.program(outputs)
    owners = np.repeat(np.arange(len(outputs)), [each.size for each in outputs])
    size = np.zeros(len(owners))
    for piece in pieces_of(times, len(owners)):
        now, then = (program(model.inputs, t, state, age) for t in (np.mod(piece, model.period), piece))
        # The first period comes first, so each rate's size is known before it is needed.
        size = np.maximum(size, np.where(np.isfinite(now), np.abs(now), 0.0).max(axis=0))
        with np.errstate(invalid="ignore"):
            differs = np.isfinite(now) & ~(np.abs(now - then) <= _SAME_RATE * size)
        if differs.any():
            entry = differs.any(axis=0).argmax()
            return int(owners[entry]), float(piece[differs[:, entry].argmax()])
    return None


def require_periodic(model: AnyModel) -> None:
    refuse_records(model, "this analysis")
    if error := fault(model):
        raise error


def _stretched_seasons(model: AnyModel) -> list[str]:
    """One who lengthens the period for a campaign every second year also lengthens each season written with it."""
    calendar, plan = model.calendar, _plan(model.structure)
    years = calendar.every_year.years
    if years < 2 or not model.structure.has_pulses:
        return []
    slow = {wave for wave, turns in _turns(model) if abs(turns / calendar.laps - 1) < _WHOLE}
    year = f"{calendar.year:g}"
    return [
        f"{label} has a season that comes once in the period of {years} years. For a yearly one, write "
        f"cos(2*pi*t/{year}), or compare mod(t, {year}) in place of a window"
        for (label, place), rate in zip(plan.labels, plan.outputs, strict=True)
        if place[0] != "pulses" and not slow.isdisjoint(ex.walk([rate], ex.ON_TIME))
    ]


def fast_cycles(model: AnyModel) -> list[str]:
    """Warnings for waves that turn once in each unit of time, as cos(2*pi*t) does in days, and other slips of time."""
    plan, unit = _plan(model.structure), model.time_unit
    # A record's years may have been made one period, but the user knows only the file's.
    period = model.calendar.every_year.period
    # In years, such a wave is the season itself, however many of them the period holds.
    is_suspect = period > _FEWEST_UNITS and unit != "year"
    notes = _stretched_seasons(model)[:1]
    for wave, turns in _turns(model):
        if wave.op != "mod" and is_suspect and abs(turns / model.period - 1) < 1e-9:
            label = plan.label_with(wave)
            cycle = {"day": "daily cycle", None: "cycle of length 1 (a daily cycle, if t is in days)"}.get(unit)
            notes.append(
                f"{label} has a {cycle or f'{unit}ly cycle'}, which repeats {period:g} times in a period. "
                "For one season in each period, write 2*pi*t/period"
            )
    for test in plan.instants:
        label = plan.label_with(test)
        notes.append(
            f"{label} compares the time with ==, which holds only for an instant, so that it has no effect. "
            'To move an amount at once, write it in a table [pulses], as in campaign = "S -> R : 0.3 * S at 90"'
        )
    return list(dict.fromkeys(notes))
