"""A model's equations as MathML, which browsers typeset with no script or font from outside.

An expression is typeset from its leaves up. Each piece carries how tightly it binds, and is put in
brackets where its place needs more. With groups there is one equation for each compartment, with its indices.
A flow with stages stands in square brackets, and each pulse has a line with the jumps that it makes.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from html import escape

from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr, fold
from epicycle.expressions.parser import parse
from epicycle.model.any_model import AnyModel
from epicycle.model.as_written import AsWritten, Entry, Named, WrittenFlow
from epicycle.model.frame import Line
from epicycle.model.groups import Family, Pick, axis_name
from epicycle.model.printing import wait_in_words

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
_DELTA = '<mi mathvariant="normal">Δ</mi>'
_LONGEST = 30_000
"""A formula with more characters of markup would run over many screens, and is left to the model's text."""
_ELSEWHERE = "<mtext>(see the model’s text)</mtext>"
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


def _index(index: str, offset: int = 0) -> str:
    stem = axis_name(index)
    markup = _name(stem) + '<mo lspace="0" rspace="0">′</mo>' * (len(index) - len(stem))
    return markup + (f"<mo>{'+' if offset > 0 else '−'}</mo><mn>{abs(offset)}</mn>" if offset else "")


def _sigma(index: str) -> str:
    return f"<munder><mo>∑</mo><mrow>{_index(index)}</mrow></munder>"


def _subscripted(markup: str, subscripts: Sequence[str]) -> str:
    return f"<msub>{markup}<mrow>{'<mo>,</mo>'.join(subscripts)}</mrow></msub>" if subscripts else markup


def _visit(each: Expr, below: list[Piece]) -> Piece:
    def part(index: int, needed: int = _ANY) -> str:
        markup, strength = below[index]
        return f"<mrow>{markup}</mrow>" if strength >= needed else _bracketed(markup)

    if each.op == "sum":
        return _sigma(each.value) + part(0, _PRODUCT), _SUM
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


class _Setter:
    """Typesets a model's formulas. `moved` says what some indices are to be shown as."""

    def __init__(self, written: AsWritten, moved: Mapping[str, Pick] | None = None) -> None:
        self.written = written
        self.moved = moved or {}

    def _moved(self, index: str, offset: int = 0) -> str:
        pick = self.moved.get(index, Pick(index))
        return _index(pick.index or "", pick.offset + offset)

    def named(self, named: Named) -> str:
        family = self.written.family(named.name)
        subscripts = [
            self._moved(pick.index, pick.offset) if pick.index else _label(axis.labels[pick.offset])
            for pick, axis in zip(named.picks, family.axes if family else (), strict=True)
        ]
        return _subscripted(_name(named.name), subscripts)

    def _visit(self, each: Expr, below: list[Piece]) -> Piece:
        if each.op == "name" and axis_name(each.value) in self.written.axes:
            is_shifted = each.value in self.moved and self.moved[each.value].offset
            return self._moved(each.value), _SUM if is_shifted else _ATOM
        if each.op in ("name", "member"):
            return self.named(self.written.leaf(each)), _ATOM
        if each.op == "sum" and each.value in self.moved:
            each = ex.node("sum", self.moved[each.value].index, each.args)
        markup, strength = _visit(each, below)
        return (markup, strength) if len(markup) <= _LONGEST else (_ELSEWHERE, _ATOM)

    def formula(self, root: Expr | None, needed: int = _ANY) -> str:
        if root is None:
            return "<mtext>a table</mtext>"
        markup, strength = fold([root], self._visit)[0]
        return markup if strength >= needed else _bracketed(markup)


def _label(text: str) -> str:
    return f"<mtext>{escape(text)}</mtext>"


def _math(markup: str) -> str:
    return f'<math displaystyle="true">{markup}</math>'


def _line(left: str, terms: list[str]) -> str:
    """Each term is an element of its own, so that a long equation wraps on a narrow page."""
    return " ".join(map(_math, [f"{left}<mo>=</mo>", *(terms or ["<mn>0</mn>"])]))


def _term(written: AsWritten, flow: WrittenFlow, end: Named, family: Family) -> str:
    """What a flow brings to, or takes from, the general member of the family at its `end`.

    The flow's indices are renamed to the family's, so that S[age] -> S[age+1] brings the rate at age − 1.
    Any other index is summed over, and an end with a label gets a Kronecker δ.
    """
    shown_as: dict[str, Pick] = {}
    deltas = []
    for pick, index, axis in zip(end.picks, family.indices, family.axes, strict=True):
        if pick.index is not None and pick.index not in shown_as:
            shown_as[pick.index] = Pick(index, -pick.offset)
        elif pick.index is not None:
            first = shown_as[pick.index]
            deltas.append([_index(index), _index(first.index or "", first.offset + pick.offset)])
        else:
            deltas.append([_index(index), _label(axis.labels[pick.offset])])
    own = dict.fromkeys(index for each in (flow.source, flow.target) if each for index in each.indices)
    summed = [index for index in own if index not in shown_as]
    inner = [each.value for each in ex.walk([flow.rate]) if each.op == "sum"]
    # The other indices gain primes until they are none of those in use.
    taken = set(family.indices)
    for index in dict.fromkeys([*summed, *inner]):
        new = index
        while new in taken:
            new += "'"
        taken.add(new)
        shown_as[index] = Pick(new)
    before = "".join(_subscripted("<mi>δ</mi>", pair) + "<mo>·</mo>" for pair in deltas)
    before += "".join(_sigma(shown_as[index].index or "") for index in summed)
    setter = _Setter(written, shown_as)
    if wait := wait_in_words(written.model.structure, "flows", flow.members):
        return before + _subscripted(f"<mrow><mo>[</mo>{setter.formula(flow.rate)}<mo>]</mo></mrow>", [_label(wait)])
    return before + setter.formula(flow.rate, _PRODUCT)


def _derivative(compartment: str, terms: list[str]) -> str:
    return _line(f"<mfrac><mrow>{_D}{compartment}</mrow><mrow>{_D}<mi>t</mi></mrow></mfrac>", terms)


def _terms(written: AsWritten, flows: Sequence[WrittenFlow], family: Family) -> list[str]:
    """What each of `flows` brings to a compartment or takes from it, with its sign."""
    terms: list[str] = []
    for flow in flows:
        if flow.target is not None and flow.target.name == family.name:
            terms.append(("<mo>+</mo>" if terms else "") + _term(written, flow, flow.target, family))
        if flow.source is not None and flow.source.name == family.name:
            terms.append("<mo>−</mo>" + _term(written, flow, flow.source, family))
    return terms


def _from_flows(written: AsWritten, family: Family) -> str:
    return _derivative(_Setter(written).named(written.key(family.name)), _terms(written, written.flows, family))


def _jumps(written: AsWritten, line: Line) -> str:
    """When a pulse acts, and what it then adds to each compartment."""
    setter, turns = _Setter(written), list(written.turns(line))
    times = "<mo>,</mo>".join(setter.formula(parse(time, as_written=True).expr) for time in line.times)
    often = "once" if line.once else "in each period"
    jumps = [
        _line(_DELTA + setter.named(written.key(family.name)), terms)
        for family in written.groups.compartments.values()
        if (terms := _terms(written, turns, family))
    ]
    return f"Pulse {escape(line.name)}, {often} at {_math('<mi>t</mi><mo>=</mo>' + times)}: {', &ensp;'.join(jumps)}"


def _entries(written: AsWritten) -> list[str]:
    """The kernels K of a renewal model, or the new infections A and the transitions B of a matrix model."""
    lines = []
    for line in written.model.lines:
        if written.model.kind == "renewal":
            letter = "K"
        elif line.new:
            letter = "A"
        else:
            letter = "B"
        formula = _Setter(written).formula(parse(line.rate, as_written=True).expr)
        lines.append(_line(_subscripted(f"<mi>{letter}</mi>", [_label(line.route)]), [formula]))
    return lines


def conventions(model: AnyModel) -> str:
    """What the equations leave unsaid."""
    written = AsWritten(model)
    ends = [(flow.source, flow.target) for flow in [*written.flows, *written.pulses]]
    picks = [pick for pair in ends for end in pair if end for pick in end.picks]
    notes = []
    if any(pick.index is None for pick in picks):
        notes.append("δ is 1 for the member that it names, and otherwise 0.")
    if any(pick.index is not None and pick.offset for pick in picks):
        notes.append("A flow that would step off its axis does not exist, so both of its terms are left out there.")
    if written.pulses:
        notes.append("Δ is the jump that a pulse makes, from the state just before it.")
    if model.structure.clocks:
        notes.append(
            "A term in square brackets is a flow with stages. Divided by its source, the rate in them says how fast "
            "each one goes through the wait, and the term itself is those who reach the end."
        )
    return " ".join(notes)


def equations(model: AnyModel) -> list[str]:
    """The markup of each equation, then of each pulse, and then of each definition."""
    written = AsWritten(model)
    setter = _Setter(written)

    def sides(entry: Entry) -> tuple[str, list[str]]:
        return setter.named(entry.key), [setter.formula(entry.body)]

    if model.kind != "ode":
        lines = _entries(written)
    elif model.structure.from_equations:
        lines = [_derivative(*sides(entry)) for entry in written.entries("equations")]
    else:
        lines = [_from_flows(written, family) for family in model.families.compartments.values()]
    lines += [_jumps(written, line) for line in model.structure.lines if line.is_pulse]
    return lines + [_line(*sides(entry)) for entry in written.entries("define")]
