"""A model's pulses with their values: the instants at which they act, and what they then move.

This serves both forms of a model. Pulses at one instant all use the state just before it.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.errors import InputError, listing
from epicycle.expressions.at_instants import SAME_INSTANT
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Inputs
from epicycle.model.any_model import AnyModel
from epicycle.model.array_structure import FlowSet
from epicycle.model.frame import Frame, without_poles
from epicycle.model.pulse import Pulse
from epicycle.model.structure import Flow
from epicycle.numerics.stepping.schedule import Instant as Instant

MOST_INSTANTS = 1_000_000
"""In one run."""
_SLACK = 1e-9
"""An amount may pass its bounds by this share of the source: the solver's error in the state that it came from."""
_ROUNDING = 1e-14
"""And by this share of the largest compartment, as a difference such as 1 - S - I may."""
_UNDERFLOW = 1e-300
"""Below this, floats lose their digits."""
_ALL_TAKEN = 4 * EPS
"""What shares that add up to 1 may leave by rounding. A trace of cases would in time grow into an epidemic."""


class PulseTable:
    """The pulses of a structure, one for each member. `flows` are their places among all flows.

    In `sources` and `targets`, the number of compartments stands for nowhere. `parts` are the pulses as the
    structure has them, each with its number of members.
    """

    def __init__(self, structure: Frame) -> None:
        self.structure = structure
        self.parts: list[tuple[Pulse, int]] = []
        nowhere = len(structure.compartments)
        columns = [np.zeros((3, 0), dtype=np.intp)]
        for place, flow in enumerate(structure.flows):
            if flow.pulse is None:
                continue
            ends: list[Array | int | None]
            if isinstance(flow, FlowSet):
                members, ends = flow.members, [flow.sources, flow.targets]
            else:
                assert isinstance(flow, Flow)
                members, ends = np.array([place]), [flow.source, flow.target]
            rows = np.broadcast_arrays(members, *(nowhere if end is None else end for end in ends))
            columns.append(np.array(rows))
            self.parts.append((flow.pulse, len(members)))
        self.flows, self.sources, self.targets = np.hstack(columns)
        self.infected = np.isin(np.arange(nowhere), structure.infected)
        self.once = np.repeat([pulse.once for pulse, _ in self.parts], [size for _, size in self.parts]).astype(bool)
        self.guarded_amounts: list[Expr] = without_poles([pulse.amount for pulse, _ in self.parts])
        self._amounts = structure.program(self.guarded_amounts)
        self._times = structure.program([each for pulse, _ in self.parts for each in (pulse.every, *pulse.times)])

    def __len__(self) -> int:
        return len(self.flows)

    def name(self, pulse: int) -> str:
        return self.structure.flow_names[self.flows[pulse]]

    def lines(self, pulses: Array) -> list[str]:
        """The names of some of them. The members of one line are named once."""
        return list(dict.fromkeys(self.name(pulse).partition("[")[0] for pulse in pulses.tolist()))

    def line_names(self, pulses: Array) -> str:
        """The same for a message."""
        return listing(f"'{name}'" for name in self.lines(pulses))

    def timetable(self, inputs: Inputs) -> tuple[Array, Array, Array]:
        """A row for each time of each pulse: which pulse, the time as given, and after how long it acts again."""
        values = iter(self._times.run(inputs))
        columns, first = [np.zeros((3, 0))], 0
        for pulse, size in self.parts:
            every = next(values)
            for _ in pulse.times:
                columns.append(np.array(np.broadcast_arrays(first + np.arange(size), next(values), every)))
            first += size
        pulses, times, gaps = np.hstack(columns)
        return pulses.astype(np.intp), times, gaps

    def amounts(self, inputs: Inputs, t: float, state: Array) -> Array:
        """What each would move if it acted, unchecked. `state` may have further axes before the last."""
        values = self._amounts.run(inputs, t, state)
        found = np.empty((*state.shape[:-1], len(self)))
        is_vector = isinstance(self.structure.flows[0], FlowSet)
        first = 0
        for value, (_, size) in zip(values, self.parts, strict=True):
            found[..., slice(first, first + size) if is_vector else first] = value
            first += size
        return found

    def by_end(self, ends: Array, amounts: Array) -> Array:
        """The sum of one state's `amounts` for each compartment, by `sources` or by `targets`."""
        return np.bincount(ends, amounts, len(self.structure.compartments) + 1)[:-1]


pulse_table = lru_cache(maxsize=32)(PulseTable)


class Pulses:
    """The pulses of `model`. It is false if there are none."""

    def __init__(self, model: AnyModel) -> None:
        self.model = model
        self.table = pulse_table(model.structure)

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def timetable(self) -> tuple[Array, Array, Array]:
        pulses, times, gaps = self.table.timetable(self.model.inputs)
        if not np.isfinite(times).all():
            first = int(np.isfinite(times).argmin())
            raise self._fault(pulses[first], f"has the time {times[first]}", "A time must be finite.")
        return pulses, times, gaps

    def during(self, start: float, end: float, *, once: bool = True) -> list[Instant]:
        """The instants in (start, end], in order. Without `once`, only those of the pulses that repeat."""
        pulses, times, gaps = self.timetable
        near = SAME_INSTANT * max(abs(start), abs(end), self.model.period)
        single = self.table.once[pulses]
        firsts = np.where(single, 0, np.floor((start + near - times) / gaps) + 1)
        counts = np.floor((end + near - times) / gaps) - firsts + 1
        counts = np.where(single, once & (start + near < times) & (times <= end + near), counts).astype(int)
        if counts.max(initial=0) > MOST_INSTANTS:
            raise InputError(f"a pulse would act {counts.max():,} times, over the limit of {MOST_INSTANTS:,}")
        rows = np.repeat(np.arange(len(counts)), counts)
        turns = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
        when = times[rows] + (firsts[rows] + turns) * gaps[rows]
        when[when > end - near] = end
        order = np.argsort(when, kind="stable")
        alike = np.split(order, np.flatnonzero(np.diff(when[order]) > near) + 1) if len(order) else []
        return [Instant(float(when[each[-1]]), np.bincount(pulses[rows[each]], minlength=len(self))) for each in alike]

    @cached_property
    def in_a_period(self) -> list[Instant]:
        """The instants of the pulses that repeat, in (0, period]. One at 0 is the last, at the period's end."""
        return self.during(0.0, self.model.period, once=False)

    def _rounding(self, states: Array) -> Array:
        """For each compartment. The infected are judged among themselves, so that a fault shows in a trough too."""
        infected = self.table.infected
        most_infected = states[..., infected].max(axis=-1, initial=0.0, keepdims=True)
        return _ROUNDING * np.where(infected, most_infected, states.max(axis=-1, keepdims=True)) + _UNDERFLOW

    def unchecked(self, instant: Instant, states: Array) -> Array:
        """What the formulas give at `instant`. A pulse that does not act may be undefined, and counts as 0."""
        amounts = self.table.amounts(self.model.inputs, instant.time, states)
        return np.where(instant.acting, amounts, 0.0) * instant.acting

    def asked(self, instant: Instant, states: Array) -> Array:
        """The amounts, which may be more than there is, but not negative. `states` may have further axes."""
        table = self.table
        amounts = self.unchecked(instant, states)
        if ((amounts >= 0) & (amounts < math.inf)).all():
            return amounts
        held = np.insert(states, states.shape[-1], 0.0, axis=-1)[..., table.sources]
        # What comes from nowhere is judged by where it goes.
        ends = np.where(table.sources < states.shape[-1], table.sources, table.targets)
        slack = _SLACK * held + self._rounding(states)[..., ends]
        sound = (amounts >= -slack) & (amounts < math.inf)
        if not sound.all():
            first = int(sound.argmin())
            raise self.bad_amount(first % len(self), instant.time, amounts.flat[first])
        return amounts.clip(0)

    def amounts(self, instant: Instant, state: Array) -> Array:
        """What each pulse moves out of the `state` just before `instant`. An impossible amount is refused."""
        table, amounts = self.table, self.asked(instant, state)
        taken = table.by_end(table.sources, amounts)
        overdrawn = taken > (1 + _SLACK) * state + self._rounding(state)
        if overdrawn.any():
            source = int(overdrawn.argmax())
            stages = table.structure.owners("compartments") == table.structure.owners("compartments")[source]
            name = self.model.compartments[source]
            what = f"{taken[stages].sum():.6g} from '{name}', which holds {state[stages].sum():.6g},"
            raise self.overdrawn(np.flatnonzero((table.sources == source) & (amounts > 0)), instant.time, what)
        return amounts

    def apply(self, instant: Instant, state: Array) -> tuple[Array, Array]:
        """The state just after `instant`, and the amounts."""
        table, amounts = self.table, self.amounts(instant, state)
        staying = state - table.by_end(table.sources, amounts)
        staying[staying <= _ALL_TAKEN * state] = 0.0
        return staying + table.by_end(table.targets, amounts), amounts

    def _fault(self, pulse: int, what: str, hint: str) -> InputError:
        name = self.table.name(pulse)
        return self.model.fault(f"pulse '{name}' {what}", ("pulses", name.partition("[")[0]), hint)

    def bad_amount(self, pulse: int, time: float, amount: float) -> InputError:
        """The error for an amount that is negative or undefined."""
        hint = "An amount must be finite, and 0 or more. To move hosts the other way, turn the arrow round."
        return self._fault(pulse, f"has the amount {amount:.6g} at {self.model.calendar.describe(time)}", hint)

    def overdrawn(self, pulses: Array, time: float, what: str) -> InputError:
        """The error for `pulses` that together take `what`, which is more than there is."""
        when = self.model.calendar.describe(time)
        if len(pulses) == 1:
            hint = "It cannot take more than there is. Write a share of at most 1, or min(doses, S) for a number."
            return self._fault(pulses[0], f"takes {what} at {when}", hint)
        others = listing(f"'{self.table.name(pulse)}'" for pulse in pulses[1:].tolist())
        hint = "Pulses at one instant all use the state just before it, so their shares must add up to at most 1."
        return self._fault(pulses[0], f"with {others} takes {what} at {when}", hint)

    def notes(self) -> list[str]:
        """Warnings for times that may not mean what they seem to."""
        pulses, times, gaps = self.timetable
        notes = []
        late = ~self.table.once[pulses] & (times > (1 + SAME_INSTANT) * gaps)
        if late.any():
            first = int(late.argmax())
            notes.append(
                f"pulse {self.table.line_names(pulses[[first]])} is at {times[first]:g}, past the period of "
                f"{gaps[first]:g}, so it acts at {times[first] % gaps[first]:g} in every period. For one time only, "
                f"write 'once at {times[first]:g}'. For a longer cycle, set 'period'"
            )
        calendar = self.model.calendar.every_year
        for instant in self.during(0.0, calendar.period, once=False):
            if instant.acting.max() > 1:
                names = self.table.line_names(np.flatnonzero(instant.acting > 1))
                when = calendar.describe(instant.time % calendar.period)
                notes.append(f"two times of pulse {names} are the same instant, {when}, so it moves its amount twice")
        return notes


def instants_of(subject: object) -> Array:
    """The times of `Pulses.in_a_period`, with the period's end as 0. Anything but a model has none."""
    if not isinstance(subject, AnyModel):
        return np.zeros(0)
    return np.array([instant.time for instant in Pulses(subject).in_a_period]) % subject.period
