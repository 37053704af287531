"""Check the flows that [observations] and [noise] name. For equations, that must wait until they are read as flows."""

from __future__ import annotations

from epicycle.errors import InputError, listing, suggestion
from epicycle.model.frame import Frame
from epicycle.model.reading.faults import Document, Fault, label_of


def _hint(structure: Frame, text: str) -> str:
    known = structure.short_names("flows")
    name = text.partition("[")[0].strip()
    if structure.from_equations:
        return f"The equations are read as the flows {listing(known)}."
    if name in structure.groups.compartments:
        return f"{name} is a compartment. The flows are: {listing(known)}."
    if "+" in name:
        return "Name one flow at a time, as in count(a) + count(b)."
    return suggestion(name, known)


def _check(document: Document, structure: Frame, text: str, where: str) -> None:
    """Raises Fault, unless `text` names some flows, or a line that is at fault itself."""
    lines = {*document.table("flows"), *document.table("pulses")}
    name = text.partition("[")[0].strip()
    if document.problems and name in lines and not len(getattr(structure.groups.flows.get(name), "members", ())):
        return
    try:
        found = structure.members("flows", text)
    except InputError as error:
        raise Fault(f"'{text}' names no flow in {where}", str(error)) from None
    if not found and name not in structure.groups.flows:
        raise Fault(f"unknown flow '{text}' in {where}", _hint(structure, text))
    if not found and structure.groups.flows[name].members.size:
        hint = f"'{name}' leaves out the members whose rate is 0, whose ends are the same, or that step off an axis."
        raise Fault(f"'{text}' names no flow in {where}", hint)


def check_flow_names(document: Document, structure: Frame) -> None:
    for flow, place, value, span in structure.statistical.counted:
        try:
            _check(document, structure, flow, label_of(place))
        except Fault as fault:
            document.complain(fault.message, place, fault.hint, value, span)
    pulses = {line.name for line in structure.lines if line.is_pulse}
    for entry in structure.statistical.noise:
        try:
            if not pulses.isdisjoint([entry.key, entry.key.partition("[")[0].strip()]):
                hint = "Noise multiplies a rate, and a pulse has none."
                raise Fault(f"'{entry.key}' is a pulse, so it cannot have noise", hint)
            _check(document, structure, entry.key, "[noise]")
        except Fault as fault:
            document.complain(fault.message, entry.place, fault.hint)


def require_flow_names(structure: Frame) -> None:
    """The same check for equations, whose flows may change with the values of their parameters."""
    if structure.from_equations:
        document = Document(structure.source, {})
        check_flow_names(document, structure)
        document.stop_if_faulty()
