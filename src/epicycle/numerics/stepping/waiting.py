"""A run of a system with fixed waits: the memory that the compiled steps of `belts.py` work on, and its upkeep.

In a deep trough the infected are scaled up together, with their cohorts, as a `Follower` scales them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.compiled.cache import generated
from epicycle.numerics import mesh
from epicycle.numerics.stepping import belts
from epicycle.numerics.stepping.belts import BARRIER, NODES

MOST_COHORTS = 4_000_000
"""On all belts together. They take 160 bytes each."""
_FIRST_ROOM = 256
_FEWEST, _HELD, _MOST = 1e-200, 1e-150, 1e-100
"""The infected are scaled to the second when they fall below the first or, once scaled, rise above the third."""
_SHORTEST = mesh.THINNEST / 4
"""The shortest step, as a share of the largest time."""


@dataclass(frozen=True, eq=False)
class WaitingSystem:
    """`source` is the code of the rates, as `belts` asks for them, and `ends` has each flow's source and target.

    Each of `sources` is a wait, and `ending` says which of them each flow ends, or -1. The `infected` are scaled
    in a trough, and with them the `contagious` flows, unless that is None.
    """

    source: str
    ends: Array
    sources: Array
    ending: Array
    infected: Array
    contagious: Array | None


class Halted(Exception):
    """The steps ended at `time`, for one of the reasons in `belts`. `culprit` is a compartment, or else a flow."""

    def __init__(self, reason: int, time: float, culprit: int) -> None:
        super().__init__(reason, time, culprit)
        self.reason = reason
        self.time = time
        self.culprit = culprit


class WaitingRun:
    """A run that starts from `state`, with all who wait at the beginning. It changes as it goes.

    The infected in `state` are truly exp(log_scale) times as many.
    `ties` has the first time at which a cohort was held, by the compartment that it was due to leave.
    """

    def __init__(self, system: WaitingSystem, constants: Array, state: Array, tolerance: float) -> None:
        self.system = system
        self.constants = constants
        self.tolerance = tolerance
        self.state = np.zeros(len(state))
        self.log_scale = 0.0
        self.ties: dict[int, float] = {}
        size, flows, waits = len(state), len(system.ends), len(system.sources)
        self._flows = np.zeros(flows, belts.FLOW)
        self._flows["source"], self._flows["target"] = system.ends.T
        self._flows["ends"] = system.ending
        self._parts = np.zeros(size, belts.COMPARTMENT)
        self._parts["belt"] = -1
        self._parts["belt"][system.sources] = np.arange(waits)
        self._flows["joins"] = np.append(self._parts["belt"], -1)[self._flows["target"]]
        self._parts["kind"] = system.infected
        self._flows["scale"] = self._parts["scale"] = 1.0
        self._belts = np.zeros(waits, belts.BELT)
        self._belts["source"] = system.sources
        self._cohorts = np.zeros((waits, _FIRST_ROOM), belts.COHORT)
        self._progress = np.zeros(1, belts.PROGRESS)
        self._progress["step"] = math.inf
        nodes = len(NODES)
        self._work = belts.Work(
            values=np.zeros((nodes, size)),
            fresh=np.zeros((size, nodes)),
            slopes=np.zeros((nodes, size + 1)),
            given=np.zeros((nodes, flows + 2 * waits)),
            moving=np.zeros((nodes, flows)),
            trial=np.zeros(size),
        )
        self._trace = np.zeros((0, nodes, size + 1))
        self._push(np.arange(waits), width=1.0, sizes=np.zeros(waits))
        self.add(state)

    @property
    def tries(self) -> int:
        """The steps so far, failed ones too."""
        return int(self._progress["tries"][0])

    @property
    def clearings(self) -> Array:
        """How often each belt has been cleared so far: by running its length, or by losing all but a rounding error."""
        return self._belts["turns"] - self._belts["hazard"] / math.log(EPS)

    def _note_ties(self, time: float) -> None:
        for wait in np.flatnonzero(self._belts["ripe"]).tolist():
            belt = self._belts[wait]
            head = self._cohorts[wait, belt["head"]]
            if head["width"] < belt["ripe"] and head["size"] > 0:
                self.ties.setdefault(int(belt["source"]), time)

    def _push(self, waits: Array, width: float, sizes: Array) -> None:
        cohorts = np.zeros(len(waits), belts.COHORT)
        cohorts["width"], cohorts["size"], cohorts["front"] = width, sizes, BARRIER
        cohorts["stamp"] = self._belts["hazard"][waits]
        cohorts["clock"][:, 0] = cohorts["arrivals"][:, 0] = 1.0
        self._cohorts[waits, self._belts["tail"][waits]] = cohorts
        self._belts["tail"][waits] += 1

    def add(self, arrivals: Array) -> None:
        """Add to the compartments at once. Those who join a wait are at its beginning."""
        self.state += arrivals
        joining = arrivals[self.system.sources]
        self._push(np.flatnonzero(joining), width=0.0, sizes=joining[joining != 0])

    def multiply(self, factors: Array) -> None:
        """Multiply each compartment, and all who wait in it alike."""
        self.state *= factors
        self._belts["gone"] *= factors[self.system.sources]
        for belt, cohorts, factor in zip(self._belts, self._cohorts, factors[self.system.sources], strict=True):
            if factor != 1:
                cohorts["size"][belt["head"] : belt["tail"]] *= factor

    def take_over(self, other: WaitingRun) -> None:
        """Before the first step, spread those who wait as they are in `other`, wherever that has any."""
        room = max(self._cohorts.shape[1], other._cohorts.shape[1])
        self._cohorts = np.pad(self._cohorts, ((0, 0), (0, room - self._cohorts.shape[1])), mode="edge")
        for theirs, source in enumerate(other.system.sources.tolist()):
            if other.state[source] > 0:
                ours = self._parts["belt"][source]
                self._belts[ours] = other._belts[theirs]
                self._cohorts[ours, : other._cohorts.shape[1]] = other._cohorts[theirs]
                self._cohorts["size"][ours] *= self.state[source] / other.state[source]

    def rescale(self, log_scale: float) -> None:
        system = self.system
        self.multiply(np.where(system.infected, math.exp(self.log_scale - log_scale), 1.0))
        self.log_scale = log_scale
        self._parts["scale"][system.infected] = self._flows["scale"][system.contagious] = math.exp(log_scale)

    def start_trace(self) -> None:
        """Keep the steps from now on, and forget those before."""
        self._progress["traced"] = 0
        if not len(self._trace):
            self._trace = np.zeros((_FIRST_ROOM, *self._trace.shape[1:]))

    def trace(self) -> tuple[Array, Array]:
        """The start of each step that was kept, and its values with the axes (step, node, compartment)."""
        steps = self._trace[: self._progress["traced"][0]].copy()
        return steps[:, 0, -1], steps[..., :-1]

    def _make_room(self) -> bool:
        """Drop the cohorts that have left, and keep as much room again as is in use."""
        if self._progress["traced"][0] == len(self._trace):
            self._trace = np.concatenate([self._trace, self._trace])
        heads, tails = self._belts["head"], self._belts["tail"]
        room = max(2 * int((tails - heads).max()), _FIRST_ROOM)
        if room * len(heads) > MOST_COHORTS:
            return False
        cohorts = np.zeros((len(heads), room), belts.COHORT)
        for new, old, head, tail in zip(cohorts, self._cohorts, heads, tails, strict=True):
            new[: tail - head] = old[head:tail]
        self._cohorts = cohorts
        tails -= heads
        heads[:] = 0
        return True

    def allow(self, tries: float, pace: float) -> None:
        """Let it try so many steps from now on, and `pace` more for each unit of time that it covers."""
        self._progress["credit"], self._progress["pace"] = tries, pace

    def march(self, edges: Array, sharp: Array, reach: float, *, hold: bool) -> tuple[Array, Array]:
        """The true states at `edges`, and the counts that end at each.

        The rates may jump at the `sharp` edges, and `reach` is the size of the run's largest time. With `hold`, a
        cohort that is due at the last edge stays, and leaves at the first edge of the next march.
        """
        states, counts = np.empty((len(edges), len(self.state))), np.zeros((len(edges), len(self._flows)))
        run = self._progress[0]
        run["time"], run["edge"], run["hold"] = edges[0], 0, hold
        run["shortest"], run["tolerance"] = _SHORTEST * reach, self.tolerance
        march, model = belts.compiled_march(), (generated(self.system.source), self.constants, self._flows, self._parts)
        while True:
            run["fewest"] = 0.0 if self.system.contagious is None else _FEWEST
            run["most"] = _MOST if self.log_scale < 0 else math.inf
            memory = self._belts, self._cohorts, self._progress, self._work, self.state
            reason = march(*model, *memory, edges, sharp, states, counts, self._trace)
            if reason == belts.DONE:
                self._note_ties(float(edges[-1]))
                return states, counts
            if reason == belts.RESCALE:
                self.rescale(min(self.log_scale + math.log(self.state[self.system.infected].sum() / _HELD), 0.0))
            elif reason != belts.FULL or not self._make_room():
                raise Halted(reason, float(run["time"]), int(run["culprit"]))
