"""A model of equations as the text of the same model in flows."""

from __future__ import annotations

import tomlkit

from epicycle.data.axes import Axis
from epicycle.errors import InputError
from epicycle.expressions import graph as ex
from epicycle.model.any_model import AnyModel
from epicycle.model.by_member import by_member
from epicycle.model.groups import Groups
from epicycle.model.loading import loads
from epicycle.model.observed import columns_of
from epicycle.model.printing import as_text
from epicycle.model.saving import dumps
from epicycle.model.structure import Structure


def _shares_a_label(axis: Axis, groups: Groups) -> bool:
    others = [other for other in groups.axes.values() if other != axis]
    return any(other.place_of(label) is not None for other in others for label in axis.labels)


def _observations_by_member(structure: Structure) -> dict[str, str]:
    """[observations] for flows that each have a line of their own, and so no index and no bare name."""
    counts = {}
    for place, name in enumerate(structure.statistical.tallies, len(structure.compartments)):
        members = (structure.flow_names[flow] for flow in structure.members("flows", name))
        counts[ex.state(place)] = ex.total(ex.node("name", f"count({member})") for member in members)
    return {
        each.name: f"{each.law}({', '.join(as_text(structure, ex.substitute(each.arguments, counts), whole=True))})"
        for each in columns_of(structure)
    }


def _noise_by_member(structure: Structure) -> dict[str, str]:
    given = by_member(structure, "flows", structure.statistical.noise)
    sigmas = as_text(structure, [each.arguments[0] for each in given.values()], whole=True)
    return {structure.flow_names[flow]: sigma for flow, sigma in zip(given, sigmas, strict=True)}


def as_flows(model: AnyModel) -> str:
    """The file with [flows] in place of [equations] and [new_infections]. A model of flows stays as it is.

    Equations with groups are read member by member, so each member gets a flow of its own.
    """
    model.require_ode("a file of flows", "It has no equations to turn into flows")
    if not model.structure.from_equations:
        return dumps(model)
    structure, names = model.written_out.structure, model.compartments
    flows, used = tomlkit.table(), set()
    for family in model.families.indexed("compartments").values():
        # Labels alone declare a compartment only if they show its groups.
        if any(_shares_a_label(axis, model.families) for axis in family.axes):
            flows[f"all_of_{family.name}"] = f"-> {family.name}[{', '.join(family.indices)}] : 0"
    for flow, rate in zip(structure.flows, as_text(structure, structure.rates, whole=True), strict=True):
        if flow.pulse:
            continue
        if flow.target in structure.infected and flow.source not in structure.infected and not flow.new:
            raise InputError(
                f"this model cannot be written as flows: [new_infections] leaves out {flow.name} ({rate:.80}), "
                "but every flow into the infected from outside them is a new infection"
            )
        flows[flow.name] = f"{structure.route(flow)} : {rate}"
        used |= {flow.source, flow.target}
    for index, name in enumerate(names):
        if index not in used:
            # Only a flow can declare a compartment.
            flows[f"into_{name}"] = f"-> {name} : 0"
    document = tomlkit.parse(dumps(model))
    document.pop("equations")
    document.pop("new_infections", None)
    document["flows"] = flows
    if model.groups and structure.statistical.counted:
        document["observations"] = _observations_by_member(structure)
    if model.groups and structure.statistical.noise:
        document["noise"] = _noise_by_member(structure)
    text = tomlkit.dumps(document)
    try:
        loads(text)
    except InputError as error:
        raise InputError(
            f"the flows would not load. Give each density or long rate a name under [define].\n{error}"
        ) from None
    return text
