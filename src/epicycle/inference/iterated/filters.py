"""A study's particle filters, as the search uses them: at points on the search scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.particles.swarm import Swarm
from epicycle.dynamics.particles.varying import CannotVary
from epicycle.errors import EpicycleError, InputError, listing, option_name, warn
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import JUMPS
from epicycle.inference.iterated.climbing import Seed
from epicycle.inference.iterated.cloud import Cloud, Space
from epicycle.inference.iterated.scales import values_at
from epicycle.inference.particle_filter import ParticleFilter
from epicycle.inference.spreading import Watch
from epicycle.inference.study import Study
from epicycle.inference.unknowns import Unknowns
from epicycle.model.noise import noise_in
from epicycle.model.timing import branch

_NUDGE = 0.01
"""On the search scale: the step that shows how the first state follows each unknown."""


@dataclass(frozen=True, eq=False)
class StudyFilters:
    """The `study` has the model of `searched`. Its runs take steps of at most `step`, or are exact if that is None."""

    study: Study
    searched: Unknowns
    step: float | None

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the filters, which hold compiled code.
        return StudyFilters, (self.study, self.searched, self.step)

    @cached_property
    def _plain(self) -> ParticleFilter:
        return ParticleFilter(self.study, self.step)

    @cached_property
    def _varying(self) -> ParticleFilter:
        return ParticleFilter(self.study, self.step, [one.name for one in self.searched.each])

    @property
    def legs(self) -> int:
        return len(self.study.row_of_leg)

    @cached_property
    def space(self) -> Space:
        engine = self._varying.engine
        structure = engine.model.structure
        later = [*structure.rates, *noise_in(engine.model).sigmas]
        later += [each for flow in structure.flows if flow.pulse for each in flow.pulse.expressions]
        later += [each for observation in self.study.observed.each for each in observation.arguments]
        return Space(*self.searched.bounds, only_at_start=~self._acts_on(later))

    def _acts_on(self, exprs: Sequence[Expr]) -> Array:
        """Whether each unknown changes any of `exprs`."""
        engine = self._varying.engine
        columns = engine.process.varying.first + np.arange(len(self.searched.each))
        return np.isin(columns, vectors.places_used(engine.per_particle(exprs), "state"))

    def warn_of_moving_jumps(self) -> None:
        """Steps are cut only at jumps that all particles share, so a walk cannot tell where in a step one lies."""
        timed = ex.walk(self._varying.engine.model.structure.rates, ex.ON_TIME)
        switches = [branch(each) for each in timed if each.op in JUMPS]
        moves = self._acts_on(
            [each for each in switches if each.depends & ex.ON_TIME and not each.depends & ex.ON_STATE]
        )
        if self.step is not None and moves.any():
            names = listing(f"'{one.name}'" for one in compress(self.searched.each, moves))
            warn(
                f"the time at which a rate jumps depends on {names}, and the search can place it only to within one "
                f"step, of {self.step:.3g}. Unless its interval is wider, take a shorter {option_name('step')}"
            )

    def with_step(self, step: float) -> StudyFilters:
        return replace(self, step=step)

    def at(self, z: Array) -> ParticleFilter:
        return self._plain.with_model(self.searched.at(z)[0])

    def check(self, particles: int, threads: int) -> None:
        """Raise what is wrong at the given start. Later, any refusal is taken for a bad guess."""
        study, searched = self.study, self.searched
        if (values := int(np.isfinite(study.rows.values).sum())) <= len(searched.each):
            raise InputError(f"{values} values are too few to estimate {len(searched.each)} quantities")
        try:
            varying = self._varying.engine
        except CannotVary as error:
            raise InputError(
                f"{error}, and a stochastic fit needs that. Leave it out of {option_name('estimate')}, and compare "
                "fits at a few values of it"
            ) from None
        first = study.first_state(study.model)
        for engine in (self._plain.engine, varying):
            engine.check(particles, first if study.from_orbit else None, threads, fitted=True)
        for one, z, only_at_start in zip(
            searched.each, self._near(searched.start), self.space.only_at_start, strict=True
        ):
            if only_at_start and np.array_equal(study.first_state(searched.at(z)[0]), first):
                raise InputError(f"'{one.name}' acts on no flow, observation or first state, so it has no estimate")

    def _near(self, z: Array) -> Array:
        """For each unknown, the point at which it alone has moved a little."""
        return z + np.diag(np.where(z + _NUDGE <= self.space.highs, _NUDGE, -_NUDGE))

    def _states_on_orbits(self, points: Array) -> Array:
        """An orbit for each particle would take too long, so the state is taken to be linear in the values."""
        centre = points.mean(axis=0)
        near = np.vstack([centre, self._near(centre)])
        states = np.array([self.study.first_state(self.searched.at(z)[0]) for z in near])
        values = values_at(self.searched, near)
        slopes = (states[1:] - states[0]) / np.diag(values[1:] - values[0])[:, None]
        return (states[0] + (values_at(self.searched, points) - values[0]) @ slopes).clip(0)

    def perturbed(self, cloud: Cloud, seed: Seed, watch: Watch, threads: int) -> float:
        def walk_on(leg: int, swarm: Swarm) -> None:
            watch.check()
            cloud.walk_on(leg)
            swarm.varying[:] = values_at(self.searched, cloud.points)

        try:
            return self._varying.run(
                len(cloud.points),
                seed,
                values=values_at(self.searched, cloud.points),
                state=self._states_on_orbits(cloud.points) if self.study.from_orbit else None,
                before_leg=walk_on,
                after_resampling=cloud.resample,
                forgiving=True,
                threads=threads,
            ).log_likelihood
        except EpicycleError:
            return -math.inf

    def plain(self, z: Array, particles: int, seed: Seed, watch: Watch, threads: int) -> float:
        try:
            return self.at(z).run(particles, seed, before_leg=watch.check, threads=threads).log_likelihood
        except EpicycleError:
            return -math.inf
