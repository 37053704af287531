"""The one way in which `simulate`, `likelihood`, `fit` and `forecast` carry a model forward by chance.

An `Engine` starts a swarm of particles, and advances it from one of its times to the next: a *leg*. It cuts the legs at
the pulses, so that a pulse acts at its own time whatever the step, and a `Mover` crosses the *stretches* between those
cuts: event by event (`exact`) or by Euler-multinomial steps (`steps`).
"""

from __future__ import annotations

import contextlib
import copy
import threading
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import cast

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics import individuals
from epicycle.dynamics.particles import starts, workload
from epicycle.dynamics.particles.exact import Exact, exact_mover, require_bounds
from epicycle.dynamics.particles.mover import MOST_COUNTABLE, Mover
from epicycle.dynamics.particles.process import Process, process_of
from epicycle.dynamics.particles.pulsing import Pulsing
from epicycle.dynamics.particles.steps import Steps
from epicycle.dynamics.particles.swarm import Swarm
from epicycle.dynamics.particles.varying import CannotVary
from epicycle.dynamics.particles.workload import Options
from epicycle.dynamics.vector_system import system_of
from epicycle.errors import InputError, NoAnswerError, option_name, warn
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Program
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import GroupedModel, any_size
from epicycle.model.inner import InnerModel
from epicycle.model.noise import noise_in
from epicycle.model.pulses import Pulses
from epicycle.model.records import require_recorded
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.stepping.schedule import Schedule
from epicycle.numerics.threads import Progress, silent, thread_count


def as_run(model: AnyModel) -> InnerModel | GroupedModel:
    """The form that the engine runs. Its places are those of `any_size`, but groups stay vectors, however few."""
    if isinstance(model, GroupedModel) and model.groups and not model.structure.from_equations:
        return model.in_stages
    return any_size(model)


def _refuse_noise(process: Process, model: AnyModel, options: Options) -> None:
    """For an exact run. Noise is defined by the steps, and a sigma of 0 is none."""
    noise = noise_in(model)
    for variate, (sigma, own) in enumerate(zip(noise.sigmas, process.sigmas, strict=True)):
        if own.depends & ex.ON_STATE or Program([sigma]).run(model.inputs)[0] > 0:
            name = model.structure.flow_names[int((noise.variates == variate).argmax())]
            raise InputError(
                f"flow '{name}' has noise, which needs steps, and this run is exact. "
                f"Give the length of a step, in the model's time, with {options.step}"
            )


class Engine:
    """For a `model` through the rising `times`. With no `step` it is exact, unless it is `leaping`.

    Each of `tallies` lists the places of some flows, whose events in a leg it adds up. Each particle has its own value
    of the names in `varying`: parameters, or compartments for their initial values. A name that all must share
    raises `CannotVary`. `options` word the advice in errors.
    """

    def __init__(
        self,
        model: AnyModel,
        times: Array,
        *,
        step: float | None,
        tallies: Sequence[Sequence[int]] = (),
        varying: Sequence[str] = (),
        leaping: bool = False,
        options: Options | None = None,
    ) -> None:
        model.require_ode("a stochastic run", f"Leave out {option_name('stochastic', True)} for the mean")
        model.refuse_fixed_stages("a stochastic run")
        self.step = step
        self.leaping = leaping
        self.tallies = tuple(map(tuple, tallies))
        self.varying = tuple(varying)
        self.options = options or Options(step=option_name("step"))
        self._take_model(model)
        self._take_times(times)
        self._original = self.model
        # Shared with the engines that `with_model` makes, so that a chain has its checks and warnings once.
        self._checked = threading.Event()

    def _take_model(self, model: AnyModel) -> None:
        self.model = as_run(model)
        self.scales = individuals.scales_of(self.model)
        self.process = process_of(self.model, self.scales, self.tallies, self.varying)
        self._timetable = Pulses(self.model).timetable if self.model.structure.has_pulses else ()
        if self.step is None:
            _refuse_noise(self.process, self.model, self.options)

    def _take_times(self, times: Array) -> None:
        self.times = times = np.asarray(times, dtype=float)
        require_recorded(self.model, times[0], times[-1])
        instants = Pulses(self.model).during(times[0], times[-1]) if self._timetable else []
        pulse_times = Schedule(times=times, laps=(), instants=tuple(instants)).pulse_times
        stops = np.union1d(times, pulse_times)
        self._first_stretches = np.searchsorted(stops, times).tolist()
        # By the stretch that each ends.
        self._instants = dict(zip((np.searchsorted(stops, pulse_times) - 1).tolist(), instants, strict=True))
        self._take_mover(self._new_mover(stops))

    def _new_mover(self, stops: Array) -> Mover:
        if self.step is None:
            return exact_mover(self.process)(self.process, self.model, stops, self.options, leaping=self.leaping)
        workload.require_step(self.step, stops[-1] - stops[0], self.options)
        return Steps(self.process, self.model, stops, self.step)

    def _take_mover(self, mover: Mover) -> None:
        self.mover = mover
        vars(self).pop("_pulsing", None)

    @cached_property
    def _pulsing(self) -> Pulsing:
        return Pulsing(self.mover, self.scales)

    def with_model(self, model: AnyModel) -> Engine:
        """With other values. That is cheap, unless they change the period, a pulse's time or [individuals]."""
        other = copy.copy(self)
        other._take_model(model)
        is_alike = other.process is self.process and other.model.calendar == self.model.calendar
        if is_alike and all(map(np.array_equal, other._timetable, self._timetable)):
            other._take_mover(self.mover.with_model(other.model))
        else:
            other._take_times(self.times)
        return other

    def with_times(self, times: Array) -> Engine:
        """Through other times. A swarm of this engine can go on in that one."""
        other = copy.copy(self)
        other._take_times(times)
        return other

    def per_particle(self, exprs: Sequence[Expr]) -> list[Expr]:
        """`exprs` with each varying parameter, and all that are defined from them, read from the columns."""
        return self.process.shown_varying.per_particle(exprs)

    # Starting

    def start(
        self,
        particles: int,
        seed: Sequence[int],
        *,
        state: Array | None = None,
        values: Array | None = None,
        forgiving: bool = False,
        threads: int | None = None,
    ) -> Swarm:
        """A swarm at the first of the times. `values` are those that vary, with the axes (particle, varying).

        [initial] follows each particle's values. A `state` in the model's units, as on an orbit, takes its place, but
        for what it has from [initial]. It may have a row for each particle, and is then taken as it is.
        A `forgiving` swarm marks a particle with impossible values as `spoiled`. `threads` serve to judge the work.
        """
        process, model, size = self.process, self.model, self.process.size
        workload.require_room(particles, process.width, self.options)
        if not self._checked.is_set():
            self.check(particles, state, threads)
        rows = np.zeros((particles, process.width))
        own = starts.values_of(model, process.varying, self.times[0]) if values is None else values
        rows[:, process.varying.first :] = own
        states = starts.own_starts(process.varying).states(model, self.times[0], rows, state)
        rows[:, :size] = np.round(states * self.scales)
        spoiled = np.asarray(starts.impossible(rows[:, :size]).any(axis=1))
        if spoiled.any() and not forgiving:
            raise starts.impossible_start(model, process.varying, rows[spoiled.argmax()])
        rows[spoiled, :size] = 0.0
        for_mover, for_pulses = np.random.SeedSequence(list(seed)).spawn(2)
        return Swarm(
            values=rows,
            first_varying=process.varying.first,
            streams=self.mover.streams(for_mover, particles),
            random=np.random.default_rng(for_pulses),
            short=np.zeros((particles, len(Pulses(model))), dtype=bool),
            spoiled=spoiled if forgiving else None,
        )

    def check(
        self,
        particles: int,
        state: Array | None = None,
        threads: int | None = None,
        *,
        fitted: bool = False,
        passes: int = 1,
    ) -> None:
        """Refuse, or warn of, what is wrong with the model at its own values, or with the work of so many `passes`.

        The first `start` does this, unless it has been done. Any start of a `fitted` model may be rounded.
        """
        model, start, end, count = self.model, self.times[0], self.times[-1], thread_count(threads)
        workload.require_room(particles, self.process.width, self.options)
        follow = starts.own_starts(self.process.varying).follow
        loose = follow | fitted
        if model is not self._original:
            loose |= starts.maybe_estimated(model, self._original, start)
        counts = starts.checked_counts(model, self.scales, start, state, loose)
        if fitted and not follow[list(model.structure.infected)].any():
            starts.warn_of_rounded_cases(model, counts)
        first = np.round(counts)
        system_of(model).check_rates(first / self.scales, start, end)
        if isinstance(self.mover, Exact):
            own = starts.values_of(model, self.process.varying, start)
            flows = workload.MeanFlows(self.process, model, self.scales, first, own)
            work = self.mover.work(flows, passes * particles / count)
        else:
            work = workload.of_steps(self.process, (end - start) / cast(float, self.step), self.options)
        workload.refuse_hours(work, particles, passes, count, self.options)
        starts.warn_of_shares(model, first / self.scales, start, end)
        individuals.warn_of_unlike_scales(model, self.scales, range(len(self.scales)))
        self._checked.set()

    # Going on

    def advance(self, swarm: Swarm, leg: int, threads: int | None = 1) -> None:
        """Carry the swarm from times[leg] to times[leg + 1], with the pulses after the first and up to the second.

        Its tallies are then those of this leg alone.
        """
        count = 1 if threads == 1 else thread_count(threads)
        swarm.values[:, self.process.size : swarm.first_varying] = 0.0
        for stretch in range(self._first_stretches[leg], self._first_stretches[leg + 1]):
            self.mover.move(swarm, stretch, count)
            if stretch in self._instants:
                self._pulsing.apply(self._instants[stretch], swarm, swarm.values)

    def in_model_units(self, swarm: Swarm) -> Array:
        """A copy of its values, with the compartments and tallies as the model's own formulas read them."""
        return self.process.in_model_units(swarm.values)

    def trace(self, swarm: Swarm, threads: int | None = 1, progress: Progress = silent) -> Array:
        """Carry the swarm through all the legs, and give its compartments and tallies, in individuals, on the way.

        The axes are (particle, time, column). `progress` is told how many particles' worth of the work is done.
        """
        size, stops, count = self.process.size, self.mover.stops, thread_count(threads)
        record = np.zeros((len(swarm), len(self.times), swarm.first_varying))
        record[:, 0, :size] = swarm.values[:, :size]
        rows = np.searchsorted(self.times, stops[1:])
        for first, last in pairwise(sorted({0, *(stretch + 1 for stretch in self._instants), len(rows)})):

            def tell(done: int, total: int, first: int = first, last: int = last) -> None:
                progress(len(swarm) * (first * total + (last - first) * done) // (len(rows) * total), len(swarm))

            self.mover.trace(swarm, range(first, last), rows, record, count, tell)
            if last - 1 in self._instants:
                was_short = swarm.short.any()
                self._pulsing.apply(self._instants[last - 1], swarm, record[:, rows[last - 1]])
                record[:, rows[last - 1], :size] = swarm.values[:, :size]
                if swarm.short.any() and not was_short:
                    self._require_enough_in_the_mean(record[0, 0, :size])
        if record[..., :size].max() > MOST_COUNTABLE:
            raise self.mover.blown_up(record.max(axis=(0, 1)))
        return record

    def _require_enough_in_the_mean(self, first: Array) -> None:
        """A pulse that overdraws the run of the equations too is at fault, and no bad luck. That run refuses it."""
        with contextlib.suppress(NoAnswerError):
            system_of(any_size(self.model)).advance(Point(first / self.scales), self.times[0], self.times[-1])

    def warn_of_shortage(self, swarm: Swarm) -> None:
        """Say so if, by chance, pulses have found fewer than they asked for."""
        if swarm.short.any():
            names = Pulses(self.model).table.line_names(np.flatnonzero(swarm.short.any(axis=0)))
            warn(
                f"in {swarm.short.any(axis=1).sum():,} of {len(swarm):,} {self.options.particles}, pulse {names} found "
                "fewer than it asked for, and took all there were. "
                "If that is meant, write its amount as in min(doses, S)"
            )


def can_vary(model: AnyModel, names: Sequence[str], step: float | None) -> bool:
    """Whether each particle may have its own value of all the `names`, in steps or, with no `step`, exactly."""
    model = as_run(model)
    try:
        process = process_of(model, individuals.scales_of(model), varying=names)
        if step is None:
            require_bounds(process)
    except CannotVary:
        return False
    return True
