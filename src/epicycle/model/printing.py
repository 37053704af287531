"""Expressions as text that the parser reads back."""

from __future__ import annotations

from epicycle.expressions.graph import Expr, fold
from epicycle.expressions.parser import canonical
from epicycle.model.structure import Structure

# How tightly a text holds together. A part that holds less than its place needs gets brackets.
_COMPARISON, _SUM, _PRODUCT, _POWER, _WHOLE = 1, 2, 3, 5, 9
_INFIX = {"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT), "pow": ("^", _POWER)}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_LONGEST = 300


def leaf_name(structure: Structure, leaf: Expr) -> str:
    names = {
        "state": structure.compartments,
        "parameter": tuple(structure.parameters),
        "series": structure.series,
    }
    if leaf.op in names:
        return names[leaf.op][leaf.value]
    return f"{leaf.value:.12g}" if leaf.op == "number" else {"time": "t", "age": "x"}.get(leaf.op, leaf.op)


def definition_names(structure: Structure) -> dict[Expr, str]:
    return {body: name for name, body in structure.definitions.items() if body.args}


def as_text(structure: Structure, roots: list[Expr], *, whole: bool = False) -> list[str]:
    """Each expression with the user's definitions put back in, and cut short if it is very long.

    With `whole`, nothing is cut or rounded.
    """
    named = definition_names(structure)

    def visit(each: Expr, below: list[tuple[str, int]]) -> tuple[str, int]:
        def part(index: int, needed: int) -> str:
            text, strength = below[index]
            return text if strength >= needed else f"({text})"

        if each in named:
            return named[each], _WHOLE
        if not each.args or each.op == "series":
            text = repr(each.value) if whole and each.op == "number" else leaf_name(structure, each)
            return text, _SUM if text.startswith("-") else _WHOLE
        if each.op in _INFIX:
            sign, strength = _INFIX[each.op]
            # a - (b - c) and (a ^ b) ^ c need brackets round a part of their own strength.
            left = part(0, strength + 1 if each.op == "pow" else strength)
            right = part(1, strength if each.op in ("add", "mul") else strength + 1)
            text = f"{left} {sign} {right}"
        elif each.op in _COMPARISONS:
            text, strength = f"{part(0, _SUM)} {_COMPARISONS[each.op]} {part(1, _SUM)}", _COMPARISON
        elif each.op == "neg":
            text, strength = f"-{part(0, _PRODUCT)}", _SUM
        elif each.op == "gate":
            text, strength = f"where({below[0][0]} > 0, {below[1][0]}, 0)", _WHOLE
        else:
            text, strength = f"{each.op}({', '.join(text for text, _ in below)})", _WHOLE
        return text if whole or len(text) <= _LONGEST else text[:_LONGEST] + "…", strength

    return [text for text, _ in fold(roots, visit)]


def written_rates(structure: Structure) -> list[str]:
    """Each flow's rate as the user wrote it or, for equations, as it was inferred."""
    if structure.from_equations:
        return as_text(structure, structure.rates)
    tables = structure.source.tables()
    entries = {
        (table, canonical(key)): value
        for table in {f.place[0] for f in structure.flows}
        for key, value in tables[table].items()
    }
    return [" ".join(str(entries[flow.place]).split(":")[-1].split()) for flow in structure.flows]
