"""A model's equations as MathML, which browsers typeset with no script or font from outside."""

from __future__ import annotations

import re
import unicodedata
from html import escape

from epicycle.expressions.graph import Expr, fold
from epicycle.expressions.parser import parse
from epicycle.model.inner import InnerModel
from epicycle.model.printing import written_rates

_SIGNS = {"add": ("+", 2), "sub": ("−", 2), "mul": ("·", 3), "lt": ("&lt;", 1), "le": ("≤", 1), "eq": ("=", 1)}
_D = '<mi mathvariant="normal">d</mi>'
_LONGEST = 600
Piece = tuple[str, int]


def _letter(word: str) -> str:
    try:
        return escape(
            unicodedata.lookup(f"GREEK SMALL LETTER {word.replace('lambda', 'lamda')}") if word.islower() else word
        )
    except KeyError:
        return escape(word)


def _name(name: str) -> str:
    parts = re.fullmatch(r"([^\W\d_]+)_?(\d+|(?<=_)\w+)", name)
    if parts and len(_letter(parts[1])) == 1:
        return f"<msub><mi>{_letter(parts[1])}</mi><mtext>{escape(parts[2])}</mtext></msub>"
    return f"<mi>{_letter(name)}</mi>"


def _bracketed(markup: str) -> str:
    return f"<mrow><mo>(</mo>{markup}<mo>)</mo></mrow>"


def _visit(each: Expr, below: list[Piece]) -> Piece:
    def part(index: int, needed: int = 0) -> str:
        markup, strength = below[index]
        return f"<mrow>{markup}</mrow>" if strength >= needed else _bracketed(markup)

    if each.op == "name":
        return _name(each.value), 9
    if each.op == "number":
        return f"<mn>{each.value:.10g}</mn>", 9 if each.value >= 0 else 2
    if each.op == "div":
        return f"<mfrac>{part(0)}{part(1)}</mfrac>", 4
    if each.op == "pow" or (each.op == "mul" and each.args[0] is each.args[1]):
        return f"<msup>{part(0, 9)}{part(1) if each.op == 'pow' else '<mn>2</mn>'}</msup>", 5
    if each.op == "neg":
        return f"<mo>−</mo>{part(0, 3)}", 2
    if each.op in _SIGNS:
        sign, strength = _SIGNS[each.op]
        return f"{part(0, max(strength, 2))}<mo>{sign}</mo>{part(1, max(strength, 2) + (each.op == 'sub'))}", strength
    if each.value == "sqrt":
        return f"<msqrt>{part(0)}</msqrt>", 9
    return f"<mi>{each.value}</mi>" + _bracketed("<mo>,</mo>".join(map(part, range(len(below))))), 9


def _formula(text: str, needed: int = 0) -> str:
    if len(text) > _LONGEST:
        return f"<mtext>{escape(text[:80])}…</mtext>"
    markup, strength = fold([parse(text, as_written=True).expr], _visit)[0]
    return markup if strength >= needed else _bracketed(markup)


def _line(left: str, terms: list[str]) -> str:
    """Each term is an element of its own, so that a long equation wraps on a narrow page."""
    return " ".join(
        f'<math displaystyle="true">{each}</math>' for each in [f"{left}<mo>=</mo>", *(terms or ["<mn>0</mn>"])]
    )


def equations(model: InnerModel) -> list[str]:
    structure, tables = model.structure, model.structure.source.tables()
    rates, lines = list(zip(structure.flows, written_rates(structure), strict=True)), []
    for index, name in enumerate(model.compartments if model.kind == "ode" else ()):
        if structure.from_equations:
            terms = [_formula(str(list(tables["equations"].values())[index]))]
        else:
            touching = [
                (sign, text)
                for flow, text in rates
                for sign, end in (("+", flow.target), ("−", flow.source))
                if end == index
            ]
            terms = [
                f"<mo>{sign}</mo>" * bool(k or sign != "+") + _formula(text, 3)
                for k, (sign, text) in enumerate(touching)
            ]
        derivative = f"<mfrac><mrow>{_D}{_name(name)}</mrow><mrow>{_D}<mi>t</mi></mrow></mfrac>"
        lines.append(_line(derivative, terms))
    for flow, text in rates if model.kind != "ode" else ():
        letter = "K" if model.kind == "renewal" else "A" if flow.new else "B"
        lines.append(_line(f"<msub><mi>{letter}</mi><mtext>{escape(flow.name)}</mtext></msub>", [_formula(text)]))
    return lines + [_line(_name(name), [_formula(str(text))]) for name, text in tables.get("define", {}).items()]
