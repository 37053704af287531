"""A model's equations as MathML, which browsers typeset with no script or font from outside.

An expression is typeset from its leaves up. Each piece carries how tightly it binds, and is put in
brackets where its place needs more.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from html import escape

from epicycle.expressions.graph import Expr, fold
from epicycle.expressions.parser import parse
from epicycle.model.inner import InnerModel
from epicycle.model.printing import written_rates

# How tightly a piece binds, from the loosest.
_ANY, _COMPARISON, _SUM, _PRODUCT, _FRACTION, _POWER, _ATOM = range(7)
_SIGNS = {
    "add": ("+", _SUM),
    "sub": ("−", _SUM),
    "mul": ("·", _PRODUCT),
    "lt": ("&lt;", _COMPARISON),
    "le": ("≤", _COMPARISON),
    "eq": ("=", _COMPARISON),
}
_D = '<mi mathvariant="normal">d</mi>'
_LONGEST = 600
"""A formula of more characters is shown only by its beginning, as text."""
Piece = tuple[str, int]
"""Markup, and how tightly it binds."""


def _letter(word: str) -> str:
    """The Greek letter that a word spells, or else the word."""
    if not word.islower():
        return escape(word)
    try:
        # Unicode spells it "lamda".
        return unicodedata.lookup(f"GREEK SMALL LETTER {word.replace('lambda', 'lamda')}")
    except KeyError:
        return escape(word)


def _name(name: str) -> str:
    """A name, with a subscript where one letter is followed by digits or an underscore, as in beta0 or mu_v."""
    parts = re.fullmatch(r"([^\W\d_]+)_?(\d+|(?<=_)\w+)", name)
    if parts and len(_letter(parts[1])) == 1:
        return f"<msub><mi>{_letter(parts[1])}</mi><mtext>{escape(parts[2])}</mtext></msub>"
    return f"<mi>{_letter(name)}</mi>"


def _bracketed(markup: str) -> str:
    return f"<mrow><mo>(</mo>{markup}<mo>)</mo></mrow>"


def _visit(each: Expr, below: list[Piece]) -> Piece:
    def part(index: int, needed: int = _ANY) -> str:
        markup, strength = below[index]
        return f"<mrow>{markup}</mrow>" if strength >= needed else _bracketed(markup)

    if each.op == "name":
        return _name(each.value), _ATOM
    if each.op == "number":
        return f"<mn>{each.value:.10g}</mn>", _ATOM if each.value >= 0 else _SUM
    if each.op == "div":
        return f"<mfrac>{part(0)}{part(1)}</mfrac>", _FRACTION
    if each.op == "pow":
        return f"<msup>{part(0, _ATOM)}{part(1)}</msup>", _POWER
    if each.op == "mul" and each.args[0] is each.args[1]:
        return f"<msup>{part(0, _ATOM)}<mn>2</mn></msup>", _POWER
    if each.op == "neg":
        return f"<mo>−</mo>{part(0, _PRODUCT)}", _SUM
    if each.op in _SIGNS:
        sign, strength = _SIGNS[each.op]
        on_left = max(strength, _SUM)
        # a − (b + c) keeps its brackets.
        on_right = _PRODUCT if each.op == "sub" else on_left
        return f"{part(0, on_left)}<mo>{sign}</mo>{part(1, on_right)}", strength
    if each.value == "sqrt":
        return f"<msqrt>{part(0)}</msqrt>", _ATOM
    return f"<mi>{each.value}</mi>" + _bracketed("<mo>,</mo>".join(map(part, range(len(below))))), _ATOM


def _formula(text: str, needed: int = _ANY) -> str:
    if len(text) > _LONGEST:
        return f"<mtext>{escape(text[:80])}…</mtext>"
    markup, strength = fold([parse(text, as_written=True).expr], _visit)[0]
    return markup if strength >= needed else _bracketed(markup)


def _line(left: str, terms: list[str]) -> str:
    """Each term is an element of its own, so that a long equation wraps on a narrow page."""
    return " ".join(
        f'<math displaystyle="true">{each}</math>' for each in [f"{left}<mo>=</mo>", *(terms or ["<mn>0</mn>"])]
    )


def _flow_terms(model: InnerModel, rates: Sequence[str], compartment: int) -> list[str]:
    """The rate of each flow into or out of a compartment, with its sign."""
    terms: list[str] = []
    for flow, rate in zip(model.structure.flows, rates, strict=True):
        if flow.target == compartment:
            plus = "<mo>+</mo>" if terms else ""
            terms.append(plus + _formula(rate, _PRODUCT))
        if flow.source == compartment:
            terms.append("<mo>−</mo>" + _formula(rate, _PRODUCT))
    return terms


def _derivatives(model: InnerModel) -> list[str]:
    structure = model.structure
    if structure.from_equations:
        sides = [[_formula(str(text))] for text in structure.source.tables()["equations"].values()]
    else:
        rates = list(written_rates(structure))
        sides = [_flow_terms(model, rates, index) for index in range(len(model.compartments))]
    return [
        _line(f"<mfrac><mrow>{_D}{_name(name)}</mrow><mrow>{_D}<mi>t</mi></mrow></mfrac>", sides[index])
        for index, name in enumerate(model.compartments)
    ]


def _entries(model: InnerModel) -> list[str]:
    """The kernels K of a renewal model, or the new infections A and the transitions B of a matrix model."""
    lines = []
    for flow, rate in zip(model.structure.flows, written_rates(model.structure), strict=True):
        if model.kind == "renewal":
            letter = "K"
        elif flow.new:
            letter = "A"
        else:
            letter = "B"
        lines.append(_line(f"<msub><mi>{letter}</mi><mtext>{escape(flow.name)}</mtext></msub>", [_formula(rate)]))
    return lines


def equations(model: InnerModel) -> list[str]:
    """The markup of each equation, and then of each definition."""
    lines = _derivatives(model) if model.kind == "ode" else _entries(model)
    definitions = model.structure.source.tables().get("define", {})
    return lines + [_line(_name(name), [_formula(str(text))]) for name, text in definitions.items()]
