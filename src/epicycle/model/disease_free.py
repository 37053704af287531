"""The state of the uninfected compartments when nobody is infected."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epicycle.errors import NoAnswerError, listing
from epicycle.model import expression as ex
from epicycle.model.derivative import gradients
from epicycle.model.expression import Expr
from epicycle.model.first_cases import healthy_start
from epicycle.model.model import Model
from epicycle.model.program import Inputs, Program
from epicycle.model.structure import Structure
from epicycle.model.timing import Timing
from epicycle.numerics import mesh
from epicycle.numerics.arrays import Array, Sampler
from epicycle.numerics.conservation import conserved, free_moves
from epicycle.numerics.graphs import reachable
from epicycle.numerics.orbit import Field, NoOrbit, settled_orbit

MOST_SEASONAL = 200


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """`at(t)` is the whole state, and `rough(t)` the same with its errors, where it has any.

    `moving` are the compartments that were solved for. `edges` are the mesh of a periodic orbit.
    `dies_out` names a population that all but vanishes.
    """

    at: Sampler
    rough: Sampler | None = None
    edges: Array | None = None
    moving: Array | None = None
    moves: Array | None = None
    dies_out: str = ""


class Demography:
    """The equations without infection, of the compartments `wanted` and of those that act on them."""

    def __init__(self, structure: Structure, rates: list[Expr], wanted: Collection[int]) -> None:
        self.structure = structure
        slopes = structure.slopes(rates)
        uses = {index: ex.leaves([slope], "state") for index, slope in enumerate(slopes)}
        self.needed = sorted(reachable(wanted, uses))
        self.free = np.array([index for index in self.needed if slopes[index] is not ex.ZERO], dtype=int)
        self.slopes = Program([slopes[index] for index in self.free])
        self.rates = Program(rates)
        self.timing = Timing(self.slopes.outputs)

    @cached_property
    def jacobian(self) -> tuple[Array, Array, Program]:
        place = {ex.state(int(index)): column for column, index in enumerate(self.free)}
        rows = gradients(self.slopes.outputs, place)
        entries = [(row, place[leaf], slope) for row, gradient in enumerate(rows) for leaf, slope in gradient.items()]
        places = np.array([entry[:2] for entry in entries], dtype=int).reshape(-1, 2)
        return places[:, 0], places[:, 1], Program([entry[2] for entry in entries])

    def jacobian_at(self, inputs: Inputs, t: Array, state: Array) -> Array:
        rows, cols, program = self.jacobian
        values = program(inputs, t, state)
        matrix = np.zeros((*values.shape[:-1], len(self.free), len(self.free)))
        matrix[..., rows, cols] = values
        return matrix

    def _net_and_gross(self, inputs: Inputs, t: Array, state: Array) -> tuple[Array, Array]:
        changes = self.structure.stoichiometry[:, self.free]
        touching = changes.any(axis=1)
        gross = np.abs(self.rates(inputs, t, state)[..., touching]) @ np.abs(changes[touching])
        return self.slopes(inputs, t, state), gross

    def _degrees_of_freedom(self, inputs: Inputs, start: Array, scale: Array) -> tuple[Array, Array]:
        """Which compartments ever leave zero, and the directions that no conservation law forbids."""
        probes = self.timing.over_period(inputs).probes
        times = np.resize(probes, max(len(probes), 3 * len(self.free)))
        spread = np.random.default_rng(0).uniform(0.5, 1.5, (len(times), len(self.free)))
        state, alive = np.tile(start, (len(times), 1)), start[self.free] > 0
        while True:
            state[:, self.free] = scale * spread * alive
            net, gross = (np.nan_to_num(each, posinf=0, neginf=0) for each in self._net_and_gross(inputs, times, state))
            if not (fresh := net.any(axis=0) & ~alive).any():
                break
            alive |= fresh
        return alive, free_moves(conserved(net[:, alive], gross[:, alive]), scale[alive])

    def solve(
        self, model: Model, tolerance: float, start: Array | None = None, *, explain: bool = False
    ) -> DiseaseFree:
        """The disease-free state. With `explain`, it also tells how a start at rest could move."""
        inputs = model._inputs
        start = healthy_start(self.structure, inputs, model._initial()) if start is None else start
        if not len(self.free):
            return DiseaseFree(lambda t: start)
        features = self.timing.over_period(inputs)
        net, gross = self._net_and_gross(inputs, features.probes, start)
        at_rest = bool((np.abs(net) <= 4e-16 * gross).all()) or not np.isfinite(net).all()
        if at_rest and not explain:
            return DiseaseFree(lambda t: start)
        scale = np.full(len(self.free), start[self.free].max() or float(gross.mean(axis=0).max()) * model.period or 1.0)
        scale = np.where(start[self.free] > 0, start[self.free], scale)
        alive, moves = self._degrees_of_freedom(inputs, start, scale)
        moving, scale = self.free[alive], scale[alive]
        true_moves = np.linalg.qr(moves * scale[:, None])[0]
        if at_rest or not moves.size:
            return DiseaseFree(lambda t: start, None, None, moving, true_moves)
        if self.timing.varies and len(moving) > MOST_SEASONAL:
            raise no_orbit(
                f"{len(moving):,} uninfected compartments follow the seasons, over the limit of {MOST_SEASONAL}"
            )

        def whole(x: Array) -> Array:
            state = np.empty((*x.shape[:-1], len(start)))
            state[...] = start
            state[..., moving] = x * scale
            return state

        def jacobian(t: Array, x: Array) -> Array:
            return self.jacobian_at(inputs, t, whole(x))[..., alive, :][..., alive] * scale / scale[:, None]

        field = Field(
            slope=lambda t, x: self.slopes(inputs, t, whole(x))[..., alive] / scale,
            jacobian=jacobian,
            moves=moves,
            edges=features.edges,
            autonomous=not self.timing.varies,
        )
        try:
            orbit, rough = settled_orbit(field, start[moving] / scale, tolerance)
        except NoOrbit as failure:
            raise no_orbit(f"without infection, '{model.compartments[moving[failure.component]]}' {failure}") from None
        path = orbit(mesh.probes(orbit.edges))
        for column in np.flatnonzero(path.min(axis=0) < -1e-7 * np.abs(path).max(axis=0) - 1e-12):
            raise no_orbit(f"without infection, '{model.compartments[moving[column]]}' goes below zero")
        gone = (path * scale).max() < 1e-3 * start[moving].max()
        dies = f"the population in {listing(model.compartments[i] for i in moving[start[moving] > 0])} dies" * bool(
            gone
        )
        times = mesh.probes(orbit.edges)
        if gone and np.allclose(field.slope(times, 2 * path), 2 * field.slope(times, path), rtol=1e-9, atol=0):
            # With nothing to check it, a decline ends at 0. What is left is the search's own error.
            nobody = whole(np.zeros(len(moving)))
            return DiseaseFree(lambda t: nobody, None, None, moving, true_moves, dies)
        if field.autonomous:
            rest, near = whole(orbit.values[0, 0]), whole(rough.values[0, 0])
            return DiseaseFree(lambda t: rest, lambda t: near, None, moving, true_moves, dies)
        return DiseaseFree(
            lambda t: whole(orbit(t).clip(0)), lambda t: whole(rough(t).clip(0)), rough.edges, moving, true_moves, dies
        )


def no_orbit(reason: str) -> NoAnswerError:
    return NoAnswerError(
        f"there is no disease-free orbit to start from: {reason}. "
        "Balance its gains and losses (a rounded constant is not enough), "
        "or give its disease-free value in a table [disease_free]"
    )
