"""Runs of a model with fixed stages, through its pulses. They serve `simulate`, `fit` and the disease-free orbit.

The steps are those of `numerics/stepping/belts.py`. Here the model's rates are put as that asks for them, the
pulses are applied, and a run that fails is refused in the model's own words.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.source import Scalar
from epicycle.errors import EpicycleError, NoAnswerError, warn
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.model.frame import without_poles
from epicycle.model.inner import InnerModel
from epicycle.model.pulses import PulseTable
from epicycle.model.structure import Structure
from epicycle.model.wait import Wait
from epicycle.numerics import mesh
from epicycle.numerics.stepping import belts
from epicycle.numerics.stepping.schedule import Instant, Schedule
from epicycle.numerics.stepping.waiting import MOST_COHORTS, Halted, WaitingRun, WaitingSystem

_STEPS_IN_A_CELL, _STEPS_IN_A_PERIOD, _STEPS_IN_A_RUN = 100, 200_000, 200_000
"""The steps that a run may try. In a period of a year they allow waits, and mean stays, down to about five minutes."""
_BLOWN_UP = 1e8
"""Steps that fail after a compartment has grown by this factor have met a singularity. Empirical."""

Pulsing = Callable[[WaitingRun, Instant], Array | float]
"""Applies the pulses of an instant to a run, and gives the true amount of each flow."""


class WaitCode:
    """The `rates` of the flows with some `waits`, apart from the values. The other arguments are `WaitingSystem`'s."""

    def __init__(
        self,
        structure: Structure,
        rates: Sequence[Expr],
        waits: Sequence[Wait],
        series: tuple[tuple[int, str], ...],
        *,
        moving: Array,
        contagious: Array | None,
    ) -> None:
        outputs, ending = list(rates), np.full(len(rates), -1)
        for number, wait in enumerate(waits):
            for flow, rate in wait.ending.items():
                outputs[flow], ending[flow] = rate, number
            losses = ex.total(rate for flow, rate in wait.others.items() if not structure.flows[flow].pulse)
            outputs += [wait.speed, losses]
        self.rates = Scalar(without_poles(outputs), series)
        nowhere = len(structure.compartments)
        ends = np.array([[nowhere if end is None else end for end in (f.source, f.target)] for f in structure.flows])
        self.system = WaitingSystem(
            source=self.rates.source,
            ends=np.where(np.isin(ends, moving), ends, nowhere),
            sources=np.array([wait.source for wait in waits], dtype=int),
            ending=ending,
            infected=np.isin(np.arange(nowhere), structure.infected),
            contagious=contagious,
        )

    def start(self, model: InnerModel, state: Array, tolerance: float) -> WaitingRun:
        return WaitingRun(self.system, self.rates.constants(model.inputs), state, tolerance)


def move_at_once(run: WaitingRun, table: PulseTable, amounts: Array, moving: Array | bool = True) -> None:
    """Move the `amounts` of the pulses, in the compartments marked `moving`. They take from all who wait alike."""
    taken = table.by_end(table.sources, amounts) * moving
    shares = np.divide(taken, run.state, out=np.zeros_like(taken), where=run.state > 0)
    run.multiply((1 - shares).clip(0))
    run.add(table.by_end(table.targets, amounts) * moving)


def follow(model: InnerModel, run: WaitingRun, schedule: Schedule, pulsing: Pulsing) -> tuple[Array, Array]:
    """Carry `run` along `schedule`. Returns the states at its times, and the flows' counts between them."""
    edges = schedule.edges
    sharp = np.zeros(len(edges), dtype=bool)
    sharp[mesh.nearest(edges, schedule.stops)] = True
    reach, largest = mesh.reach(edges), run.state.max()
    run.allow(_STEPS_IN_A_RUN + _STEPS_IN_A_CELL * len(edges), _STEPS_IN_A_PERIOD / model.period)
    states, counts = np.empty((len(edges), len(run.state))), np.zeros((len(edges), len(run.system.ends)))
    first = 0
    lasts = [*np.searchsorted(edges, schedule.pulse_times).tolist(), len(edges) - 1]
    for last, instant in zip(lasts, [*schedule.instants, None], strict=True):
        leg = slice(first, last + 1)
        try:
            # Pulses use the state just before their instant, so a cohort that is due then leaves after them.
            states[leg], found = run.march(edges[leg], sharp[leg], reach, hold=instant is not None)
        except Halted as halt:
            raise _refusal(model, run, halt, largest) from None
        counts[leg] += found
        if instant is not None:
            counts[last] += pulsing(run, instant)
        first = last
    # What leaves a wait is the slope of a polynomial, whose rounding may have either sign.
    counts = np.where(run.system.ending >= 0, counts.clip(0), counts)
    places = np.searchsorted(edges, schedule.times)
    return states[places], np.add.reduceat(counts[1:], places[:-1])


def warn_of_ties(model: InnerModel, run: WaitingRun) -> None:
    """Warn where the answer hangs on the order of two things at one instant."""
    for source, time in run.ties.items():
        warn(
            f"those in '{model.compartments[source]}' end their wait at the very instant of a pulse, "
            f"{model.calendar.describe(time)}. The pulse acts first, as it uses the state just before. "
            "For them to leave first, make the wait a little shorter"
        )


def _refusal(model: InnerModel, run: WaitingRun, halt: Halted, largest_at_start: float) -> EpicycleError:
    when = model.calendar.describe(halt.time)
    if halt.reason == belts.BACKWARDS:
        flow = model.structure.flows[halt.culprit]
        hint = "The clock of a fixed stage cannot run backwards. To stop it, write max(..., 0)."
        return model.fault(f"flow '{flow.name}' has a negative or undefined rate at {when}", flow.place, hint)
    name = model.compartments[halt.culprit]
    if halt.reason == belts.BELOW_ZERO:
        return NoAnswerError(f"'{name}' goes below zero at {when}")
    if halt.reason == belts.STUCK and run.state.max() > _BLOWN_UP * largest_at_start > 0:
        return NoAnswerError(f"'{model.compartments[run.state.argmax()]}' blows up at {when}")
    causes = {
        belts.STUCK: f"'{name}' cannot be followed",
        belts.TOO_LONG: f"'{name}' changes too fast, or a wait is too short",
        belts.FULL: f"the waits would hold more than the limit of {MOST_COHORTS:,} cohorts",
    }
    return NoAnswerError(
        f"the run with fixed stages stops at {when}: {causes[halt.reason]}. "
        'In [stages], write a whole number in place of "fixed"'
    )
