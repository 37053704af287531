"""A model of equations as the text of the same model in flows."""

from __future__ import annotations

import tomlkit

from epicycle.errors import InputError
from epicycle.model.inner import InnerModel
from epicycle.model.loading import loads
from epicycle.model.printing import as_text
from epicycle.model.saving import dumps


def as_flows(model: InnerModel) -> str:
    """The file with [flows] in place of [equations] and [new_infections]. A model of flows stays as it is."""
    model.require_ode("a file of flows", "It has no equations to turn into flows")
    structure, names = model.structure, model.compartments
    if not structure.from_equations:
        return dumps(model)
    flows, used = tomlkit.table(), set()
    for flow, rate in zip(structure.flows, as_text(structure, structure.rates, whole=True), strict=True):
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
    text = tomlkit.dumps(document)
    try:
        loads(text)
    except InputError as error:
        raise InputError(
            f"the flows would not load. Give each density or long rate a name under [define].\n{error}"
        ) from None
    return text
