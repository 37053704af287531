"""Estimates and their intervals in words, for every fit by maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping

from epicycle.inference.estimates import Interval
from epicycle.present.document import Table, figure
from epicycle.present.summaries import sentence


def estimate_table(parameters: Mapping[str, Interval], r0: Interval, reasons: Mapping[str, str]) -> Table:
    def end(key: str, value: float | None) -> str:
        if value is None:
            return "open"
        return f"{figure(value, 5)} (open)" if key in reasons else figure(value, 5)

    def row(name: str, key: str, interval: Interval) -> list[str]:
        return [name, figure(interval["value"]), *(end(f"{key}.{side}", interval[side]) for side in ("low", "high"))]

    rows = [row(name, f"parameters.{name}", each) for name, each in parameters.items()]
    if r0["value"]:
        rows.append(row("R0", "r0", r0))
    elif r0["value"] is not None:
        rows.append(["R0", "0", "", ""])
    return Table(["", "Estimate", "95% from", "To"], rows)


def estimate_notes(r0: Interval, reasons: Mapping[str, str]) -> list[str]:
    """Why ends of that table are open, and why it has no R0."""
    shown = ("parameters.", "r0.") if r0["value"] else "parameters."
    open_ends = {reason for key, reason in reasons.items() if key.startswith(shown)}
    notes = [sentence(f"where an end is open, {reason}") for reason in sorted(open_ends)]
    if "r0.value" in reasons:
        # The rest would be the line of the file and a hint, which only `r0` has the room to show.
        cause, _, _ = reasons["r0.value"].partition("\n")
        notes.append(sentence(f"there is no R0, and so no interval for it: {cause}"))
    return notes
