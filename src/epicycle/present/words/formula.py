"""Formulas in words."""

from __future__ import annotations

from typing import Any

from epicycle.present.document import Block, Summary, Table, figure
from epicycle.present.summaries import sentence, words
from epicycle.threshold.formula import Formula


def _table(label: str, shown: dict[str, Any]) -> Table:
    names = {"averaged": "Averaged", "second_order": "To order ε²", "exact": "Exact"}
    rows = [
        [name, figure(shown["values"][key], 7), shown.get(key) or ""]
        for key, name in names.items()
        if shown["values"][key] is not None
    ]
    if shown["latex"]:
        rows.append(["LaTeX", "", shown["latex"]])
    return Table([label, "Value", "Formula"], rows)


@words.register
def _(result: Formula) -> Summary:
    blocks: list[Block] = [_table("R0", result.to_dict())]
    if result.type_number:
        blocks.append(_table("Type number", result.type_number))
    blocks.append(
        Table(
            ["Symbol", "Value", "Meaning"], [[k, figure(v["value"]), v["meaning"]] for k, v in result.symbols.items()]
        )
    )
    if "averaged" in result.reasons:
        blocks.append(sentence(f"there is no formula: {result.reasons['averaged']}"))
    elif "second_order" in result.reasons:
        blocks.append(sentence(f"there is no ε² term: {result.reasons['second_order']}"))
    return Summary(result._model.name, blocks)
