"""Expressions as text that the parser reads back."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions.graph import Expr, fold
from epicycle.model.frame import Frame, Line
from epicycle.model.groups import Role
from epicycle.model.structure import Flow, Structure

# How tightly a text holds together. A part that holds less than its place needs gets brackets.
_COMPARISON, _SUM, _PRODUCT, _POWER, _WHOLE = 1, 2, 3, 5, 9
_INFIX = {"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT), "pow": ("^", _POWER)}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_LONGEST = 300


def leaf_name(structure: Frame, leaf: Expr) -> str:
    roles: dict[str, Role] = {"state": "compartments", "parameter": "parameters", "series": "series"}
    if leaf.op in roles:
        return structure.names(roles[leaf.op])[leaf.value]
    if leaf.op == "name":
        return leaf.value
    return f"{leaf.value:.12g}" if leaf.op == "number" else {"time": "t", "age": "x"}.get(leaf.op, leaf.op)


def definition_names(structure: Structure) -> dict[Expr, str]:
    return {body: name for name, body in structure.definitions.items() if body.args}


def as_text(structure: Frame, roots: list[Expr], *, whole: bool = False) -> list[str]:
    """Each expression with the user's definitions put back in, and cut short if it is very long.

    With `whole`, nothing is cut or rounded.
    """
    named = definition_names(structure) if isinstance(structure, Structure) else {}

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
            function = each.value if each.op == "call" else each.op
            text, strength = f"{function}({', '.join(text for text, _ in below)})", _WHOLE
        return text if whole or len(text) <= _LONGEST else text[:_LONGEST] + "…", strength

    return [text for text, _ in fold(roots, visit)]


def wait_in_words(structure: Frame, role: Role, places: Array) -> str:
    """The stages of the waits that some "flows" end, or that some "compartments" hold. It is "" if there are none."""
    counts, staged = set(), 0
    for clock in structure.clocks:
        if found := int(np.isin(places, clock.flows if role == "flows" else clock.sources).sum()):
            counts.add(clock.count)
            staged += found
    numbers = sorted({count for count in counts if count} | ({1} if 0 < staged < len(places) else set()))
    kinds = ["fixed"] if None in counts else []
    if numbers:
        span = f"{numbers[0]} to {numbers[-1]}" if len(numbers) > 1 else str(numbers[0])
        kinds.append(f"{span} stage{'' if numbers == [1] else 's'}")
    return " or ".join(kinds)


def lines_of(structure: Structure) -> tuple[Line, ...]:
    """The flows for showing. Of those that equations give for many members, the first stands for all."""
    if not structure.from_equations:
        return structure.lines
    alike: dict[str, list[Flow]] = defaultdict(list)
    for flow in structure.flows:
        if not flow.pulse:
            alike[flow.name.partition("[")[0]].append(flow)
    rates = as_text(structure, [flows[0].rate for flows in alike.values()])
    infected = set(structure.infected)
    read = tuple(
        Line(
            name=name,
            route=structure.route(flows[0]),
            rate=rate if len(flows) == 1 else f"{rate}, and so on for {len(flows):,} members",
            new=any(flow.new for flow in flows),
            infected=any(flow.source in infected or flow.target in infected for flow in flows),
        )
        for (name, flows), rate in zip(alike.items(), rates, strict=True)
    )
    # The file's own lines are those of its pulses.
    return read + structure.lines
