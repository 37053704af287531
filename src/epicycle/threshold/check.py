"""How a model file was understood."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from epicycle.expressions.program import Program
from epicycle.model.any_model import AnyModel, any_model
from epicycle.model.inner import inner
from epicycle.model.model import Model
from epicycle.model.pulses import Pulses
from epicycle.numerics import mesh
from epicycle.result import Result, Topic, keeps_warnings
from epicycle.threshold.methods import choice
from epicycle.threshold.problem import DEFAULT_RTOL, Posed, pose


@dataclass(frozen=True, eq=False)
class Check(Result):
    """The split of the flows, and the disease-free state of the compartments that matter to R0.

    `observations`, `noise` and `priors` are the entries of those tables, as the file has them.
    """

    _topic = Topic.THRESHOLD

    name: str
    kind: str
    time_unit: str | None
    period: float
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    new_infections: tuple[str, ...]
    transitions: tuple[str, ...]
    parameters: dict[str, float]
    disease_free: dict[str, dict[str, float]]
    observations: dict[str, str]
    noise: dict[str, str]
    priors: dict[str, str]
    _model: AnyModel = field(repr=False)
    warnings: tuple[str, ...] = ()

    def as_flows(self) -> str:
        """The text of the model's file, with its equations written as the flows that they were read as."""
        from epicycle.model.as_flows import as_flows

        return as_flows(self._model)


def disease_free_ranges(posed: Posed) -> dict[str, dict[str, float]]:
    """The lowest, highest and mean value of each compartment that matters to R0, or that [disease_free] gives."""
    if posed.vectors is not None:
        return posed.vectors.ranges()
    found = posed.linearised
    if found is None:
        return {}
    model = inner(posed.subject)
    given = model.structure.disease_free
    shown = sorted({*found.plan.demography.needed, *given})
    if not shown:
        return {}
    edges = found.linear.pencil.edges
    times, weights = mesh.quadrature(edges)
    # The extremes are often at a jump, which is the edge of a cell.
    times = np.concatenate([times, mesh.probes(edges)])
    paths = np.array(np.broadcast_to(found.state.at(times), (len(times), len(model.compartments))))
    paths[:, list(given)] = Program(list(given.values()))(model.inputs, times)
    paths = model.structure.folded("compartments", paths)
    return {
        model.compartments[index]: {
            "min": float(paths[:, index].min()),
            "max": float(paths[:, index].max()),
            "mean": float(weights @ paths[: len(weights), index] / model.period),
        }
        for index in np.unique(model.structure.owners("compartments")[shown]).tolist()
    }


@keeps_warnings
def check(model: Model) -> Check:
    """Check everything that R0 needs of a model, and say how its flows were read.

    It finds the disease-free state, splits the flows into F and V, and sees that J' = -V(t) J decays.
    A fault in `model` raises the error that `r0` would. With groups, it also writes out one rate of each flow that
    has a sum, warns of a contact matrix that looks transposed, and draws every table in its plot.

    Returns:
        A Check, with the flows that are `new_infections` and `transitions`, `disease_free` and `warnings`.

    >>> ec.check(ec.load("sir-seasonal")).new_infections
    ('infection',)
    """
    model = any_model(model)
    posed = pose(model, DEFAULT_RTOL)
    choice.require_decay(posed.problem)
    # A flow with members is named once, as the file has it.
    touching = [line for line in model.lines if line.infected]
    if model.kind == "matrix":
        # Its lines end in the name of their table, which the two lists already tell.
        touching = [replace(line, name=line.name.rpartition(" (")[0]) for line in touching]
    statistical = model.structure.statistical
    return Check(
        name=model.name,
        kind=model.kind,
        time_unit=model.time_unit,
        period=model.period,
        compartments=model.compartments,
        infected=model.infected,
        new_infections=tuple(line.name for line in touching if line.new),
        transitions=tuple(line.name for line in touching if not line.new),
        parameters=dict(model.parameters),
        disease_free=disease_free_ranges(posed),
        observations={each.key: each.text for each in statistical.observations},
        noise={each.key: each.text for each in statistical.noise},
        priors={each.key: each.text for each in statistical.priors},
        warnings=tuple(dict.fromkeys(posed.notes() + Pulses(model.without_observed_series()).notes() + posed.doubts())),
        _model=model,
    )
