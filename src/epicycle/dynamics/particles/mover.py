"""What carries a swarm from one stop to the next. Pulses act only at the stops, and are the engine's matter."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.particles.process import Process
from epicycle.dynamics.particles.swarm import Swarm
from epicycle.errors import NoAnswerError
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.numerics.threads import Progress

MOST_COUNTABLE = 2**53
"""Beyond this, adding one individual may leave a float as it was."""


class Mover(ABC):
    """For a `process` with the values of `model`. Stretch k lies between the rising times stops[k] and stops[k + 1]."""

    def __init__(self, process: Process, model: InnerModel | GroupedModel, stops: Array) -> None:
        self.process = process
        self.model = model
        self.stops = stops

    @abstractmethod
    def with_model(self, model: InnerModel | GroupedModel) -> Self:
        """With other values, for the same process and stops. A chain asks for thousands, so it must be cheap."""

    @abstractmethod
    def streams(self, seed: np.random.SeedSequence, particles: int) -> Array:
        """The first state of the random streams, which the swarm will keep."""

    @abstractmethod
    def move(self, swarm: Swarm, stretch: int, threads: int) -> None:
        """Carry every particle across a stretch, in place, and add its events to the tallies.

        The result must not depend on the number of `threads`, and Ctrl-C must end it within about a second.
        """

    def trace(
        self, swarm: Swarm, stretches: range, rows: Array, record: Array, threads: int, progress: Progress
    ) -> None:
        """Move across several `stretches`, and tell `progress` how much of that is done.

        After stretch k, the compartments are put in record[:, rows[k]], and its events are added to the tallies there.
        """
        size, width = self.process.size, self.process.varying.first
        for done, stretch in enumerate(stretches, start=1):
            swarm.values[:, size:width] = 0.0
            self.move(swarm, stretch, threads)
            record[:, rows[stretch], :size] = swarm.values[:, :size]
            record[:, rows[stretch], size:] += swarm.values[:, size:width]
            progress(done, len(stretches))

    def bad_rate(self, flow: int, t: float, particle: int) -> NoAnswerError:
        """The error for a `flow` of the process whose rate is negative or undefined."""
        what, when = self.process.describe(flow), self.model.calendar.describe(t)
        return NoAnswerError(
            f"{what} is negative or undefined at {when} in run {particle}. Each flow must be one event"
        )

    def blown_up(self, particle: Array) -> NoAnswerError:
        """The error for a row of a swarm with a compartment past MOST_COUNTABLE."""
        largest = self.model.compartments[int(particle[: self.process.size].argmax())]
        return NoAnswerError(f"'{largest}' blows up, past any exact count")
