"""From the text of an expression to its graph, by precedence climbing. The text is never run."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from epicycle.errors import suggestion
from epicycle.expressions.functions import FUNCTIONS
from epicycle.expressions.graph import Expr, apply, node, number

MOST_NESTING = 200
PASTED = str.maketrans("−–—‐‑﹣－×·⋅∙∗÷∕\u00a0\u2009\u202f\u200b", "-------*****//    ")
"""Signs of typeset text, each for one plain character so that positions hold."""

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = rf"[^\W\d{_RAISED}](?:[^\W{_RAISED}]|[\u0300-\u036f])*"
PRIMES = "'′’"
"""They mark a second index over an axis, as in age'."""
_SUBSCRIPT = re.compile(r"""\s*("[^"]*"|'[^']*'|[^,\[\]]*?)\s*([,\]])""")
_PLAIN_PIECE = r"(?:[^\s()\[\],]|\([^()]*\))"
_FLOW = re.compile(rf"""\s*(?:"([^"]+)"|'([^']+)'|({_PLAIN_PIECE}(?: *{_PLAIN_PIECE})*))""")
_DELAY = re.compile(r"\s*\(\s*t\s*-(?:((?:[^()]|\([^()]*\)){1,60})\))?")
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<raised>⁻?[{_RAISED}]+)"
    rf"|(?P<name>{NAME}[{PRIMES}]*)|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>≤≥≠])|(?P<other>\S)|(?P<end>\Z))"
)
_COMPARISONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": partial(apply, "lt"),
    ">": lambda a, b: apply("lt", b, a),
    "==": partial(apply, "eq"),
    **dict.fromkeys(["<=", "≤"], partial(apply, "le")),
    **dict.fromkeys([">=", "≥"], lambda a, b: apply("le", b, a)),
    **dict.fromkeys(["!=", "≠"], lambda a, b: 1 - apply("eq", a, b)),
}

# How tightly operators bind. A sign binds less than a power, so that -x^2 is -(x^2).
_ANYTHING, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(6)
_ARITHMETIC = {
    "+": (_SUM, "add"),
    "-": (_SUM, "sub"),
    "*": (_PRODUCT, "mul"),
    "/": (_PRODUCT, "div"),
    "^": (_POWER, "pow"),
    "**": (_POWER, "pow"),
}
_NOT_CODE = "An expression is arithmetic on numbers, names and the listed functions. It cannot hold code."
_HINTS = {
    "%": "Write mod(x, m) for a remainder, and 0.05 for 5%.",
    "=": "Write == to compare.",
    **dict.fromkeys("[]{}", f"Use round brackets. {_NOT_CODE}"),
    **dict.fromkeys(["if", "else"], "Write where(condition, then, otherwise)."),
    **dict.fromkeys(["and", "or", "&", "|"], "Multiply conditions for 'and', and take their max() for 'or'."),
}


def canonical(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and the Greek mu."""
    return name if name.isascii() else unicodedata.normalize("NFKC", name)


def with_plain_primes(name: str) -> str:
    stem = name.rstrip(PRIMES)
    return canonical(stem) + "'" * (len(name) - len(stem))


def is_name(text: str) -> bool:
    return re.fullmatch(NAME, text) is not None


class BadExpression(Exception):
    def __init__(self, message: str, span: tuple[int, int], hint: str) -> None:
        super().__init__(message)
        self.message, self.span, self.hint = message, span, hint


class UnknownFunction(BadExpression):
    """A call of `name`, which the caller may know to belong elsewhere."""

    def __init__(self, name: str, span: tuple[int, int], hint: str) -> None:
        super().__init__(f"unknown function '{name}'", span, hint)
        self.name = name


class _Token(NamedTuple):
    kind: str
    text: str
    span: tuple[int, int]


class Subscript(NamedTuple):
    """An index or a label between square brackets, with any quotes still on."""

    text: str
    span: tuple[int, int]


@dataclass(frozen=True)
class Use:
    """A name where it stands, as the leaf `node`. `summed` are the indices of the sums round it.

    For count(flow), the node is a "count", and the name is the flow's.
    """

    node: Expr
    name: str
    subscripts: tuple[Subscript, ...]
    span: tuple[int, int]
    summed: tuple[str, ...]


@dataclass(frozen=True)
class Sum:
    """sum(index, ...), with the names that it holds. `summed` are the indices of the sums round it."""

    index: str
    span: tuple[int, int]
    summed: tuple[str, ...]
    uses: list[Use]


@dataclass
class Parsed:
    """An expression whose names are still unresolved."""

    expr: Expr
    uses: list[Use]
    sums: list[Sum]


def read_subscripts(text: str, opening: int) -> tuple[tuple[Subscript, ...], int]:
    """What stands in the square brackets that open at text[opening], and where the text goes on after them."""
    subscripts, position = [], opening + 1
    while match := _SUBSCRIPT.match(text, position):
        if not match[1]:
            raise BadExpression("an empty index", (position - 1, match.end()), "An index or a label belongs here.")
        subscripts.append(Subscript(match[1], match.span(1)))
        position = match.end()
        if match[2] == "]":
            return tuple(subscripts), position
    hint = "Add the missing ']'. A label with a comma or a bracket in it goes in quotes, as in S[\"[0,5)\"]."
    raise BadExpression("a bracket that is never closed", (opening, opening + 1), hint)


def parse(text: str, known: Collection[str] = (), *, as_written: bool = False, counts: bool = False) -> Parsed:
    """Parse `text`. `known` names serve only to word the errors. `as_written` keeps calls whole, for display.

    With `counts`, it may hold count(flow).
    """
    parser = _Parser(text, known, as_written, counts)
    expr = parser.expression(_ANYTHING, 0)
    if parser.token.kind != "end":
        raise parser.unexpected()
    return Parsed(expr=expr, uses=parser.uses, sums=parser.sums)


class _Parser:
    def __init__(self, text: str, known: Collection[str], as_written: bool, counts: bool) -> None:
        self.given = text
        self.text = text.translate(PASTED)
        self.known = known
        self.as_written = as_written
        self.counts = counts
        self.uses: list[Use] = []
        self.sums: list[Sum] = []
        self.summed: tuple[str, ...] = ()
        self.token = self.previous = _Token("start", "", (0, 0))
        self.advance()

    def advance(self) -> _Token:
        match = _TOKEN.match(self.text, self.token.span[1])
        assert match is not None and match.lastgroup is not None
        kind = match.lastgroup
        self.previous, self.token = self.token, _Token(kind, match[kind], match.span(kind))
        return self.previous

    def expression(self, binding: int, depth: int) -> Expr:
        """Read on for as long as the operators bind more tightly than `binding`."""
        if depth > MOST_NESTING:
            message = f"nesting deeper than the limit of {MOST_NESTING} levels"
            raise BadExpression(message, self.token.span, "Name some of the parts under [define].")
        start = self.token.span[0]
        left = self.finite(self.operand(depth), start)
        while True:
            if self.token.kind == "raised":
                exponent = unicodedata.normalize("NFKC", self.advance().text).translate(PASTED)
                left = self.finite(left ** float(exponent), start)
            elif self.token.text in _COMPARISONS and binding < _COMPARISON:
                left = self.comparisons(left, depth)
            elif self.token.text in _ARITHMETIC and _ARITHMETIC[self.token.text][0] > binding:
                strength, op = _ARITHMETIC[self.advance().text]
                # Powers group to the right, and an exponent may have a sign.
                right = self.expression(_SIGN, depth + 1) if op == "pow" else self.expression(strength, depth)
                left = self.finite(apply(op, left, right), start)
            else:
                return left

    def comparisons(self, left: Expr, depth: int) -> Expr:
        """a < b < c means both, as on paper."""
        holds = number(1)
        while self.token.text in _COMPARISONS:
            compare = _COMPARISONS[self.advance().text]
            right = self.expression(_COMPARISON, depth)
            holds, left = holds * compare(left, right), right
        return holds

    def operand(self, depth: int) -> Expr:
        if self.token.kind not in ("number", "name") and self.token.text not in ("(", "-", "+"):
            raise self.unexpected(wanted_value=True)
        token = self.advance()
        if token.kind == "number":
            return number(float(token.text))
        if token.text in ("-", "+"):
            value = self.expression(_SIGN, depth + 1)
            return -value if token.text == "-" else value
        if token.text == "(":
            inner = self.expression(_ANYTHING, depth + 1)
            self.close(token)
            return inner
        if self.token.text != "(":
            return self.name(token)
        if token.text == "sum" and re.match(rf"\s*{NAME}[{PRIMES}]*\s*,", self.text[self.token.span[1] :]):
            return self.sum(depth)
        if token.text == "count" and self.counts:
            return self.count()
        function, opening = FUNCTIONS.get(token.text), self.advance()
        if function is None:
            raise self.not_a_function(token)
        args = [self.expression(_ANYTHING, depth + 1)]
        while self.token.text == ",":
            self.advance()
            args.append(self.expression(_ANYTHING, depth + 1))
        self.close(opening)
        if not function.accepts(len(args)):
            hint = f"Write {token.text}({function.arguments})."
            raise BadExpression(f"wrong number of arguments for '{token.text}'", token.span, hint)
        return node("call", token.text, args) if self.as_written else function.build(*args)

    def name(self, token: _Token) -> Expr:
        """A name alone, or with subscripts. Labels such as 65+ are no tokens, so the brackets are read as text."""
        name = with_plain_primes(token.text)
        leaf, span = node("name", name), token.span
        subscripts: tuple[Subscript, ...] = ()
        if self.token.text == "[":
            subscripts, end = read_subscripts(self.text, self.token.span[0])
            leaf, span = node("member", (name, tuple(each.text for each in subscripts))), (span[0], end)
            self.token = _Token("name", self.text[span[0] : end], span)
            if hint := self.delay_hint(self.token, self.text[token.span[1] : end].strip()):
                raise BadExpression(f"'{self.token.text}' is not a function", span, hint)
            self.advance()
        self.uses.append(Use(node=leaf, name=name, subscripts=subscripts, span=span, summed=self.summed))
        return leaf

    def count(self) -> Expr:
        """From the bracket of count(flow) on. A flow's name is any text, in quotes if it has a comma."""
        opening = self.token
        match = _FLOW.match(self.text, opening.span[1])
        if match is None:
            raise BadExpression("a count of no flow", opening.span, "Name a flow, as in count(infection).")
        name = canonical(self.given[slice(*match.span(match.lastindex or 0))])
        span = (match.end() - len(match[0].lstrip()), match.end())
        subscripts: tuple[Subscript, ...] = ()
        if self.text[span[1] :].lstrip().startswith("["):
            subscripts, end = read_subscripts(self.text, self.text.index("[", span[1]))
            span = (span[0], end)
        self.token = _Token("name", name, span)
        self.advance()
        if self.token.kind != "end" and self.token.text != ")":
            hint = "It takes one flow. Write count(a) + count(b) for two, and do any arithmetic outside it."
            raise BadExpression(f"unexpected '{self.token.text}' in a count", self.token.span, hint)
        self.close(opening)
        leaf = node("count", (name, tuple(each.text for each in subscripts), self.summed))
        self.uses.append(Use(node=leaf, name=name, subscripts=subscripts, span=span, summed=self.summed))
        return leaf

    def sum(self, depth: int) -> Expr:
        """From the bracket of sum(index, term) on. sum(i, j, term) is a sum over both."""
        opening = self.advance()
        outside, first_use = self.summed, len(self.uses)
        tokens = []
        while self.token.kind == "name" and self.text[self.token.span[1] :].lstrip().startswith(","):
            tokens.append(self.advance())
            self.advance()
        indices = tuple(with_plain_primes(token.text) for token in tokens)
        self.summed = outside + indices
        body = self.expression(_ANYTHING, depth + 1)
        self.summed = outside
        self.close(opening)
        for count in reversed(range(len(indices))):
            around = outside + indices[:count]
            self.sums.append(Sum(indices[count], tokens[count].span, around, self.uses[first_use:]))
            body = node("sum", indices[count], [body])
        return body

    def close(self, opening: _Token) -> None:
        if self.token.kind == "end":
            raise BadExpression("a bracket that is never closed", opening.span, "Add the missing ')'.")
        if self.token.text != ")":
            raise self.unexpected()
        self.advance()

    def finite(self, value: Expr, start: int) -> Expr:
        if value.op == "number" and not math.isfinite(value.value):
            what = "an undefined number" if math.isnan(value.value) else "a number that is infinite or too large"
            hint = "Numbers must stay under 1.8e308. Look for a huge power, a division by zero or a bad root."
            raise BadExpression(what, (start, self.previous.span[1]), hint)
        return value

    def delay_hint(self, name: _Token, subscripts: str) -> str:
        """For a name that is followed by a time in the past, as in I(t - tau). For any other it is ""."""
        match = _DELAY.match(self.text, name.span[1])
        if match is None:
            return ""
        delay = (match[1] or "tau").strip()
        delay = delay if re.fullmatch(r"[\w.]+(\[.*\])?|\([^()]*\)", delay) else f"({delay})"
        return (
            "A rate cannot look back in time. Give those who wait a compartment, and a fixed stage to the flow "
            "that ends their wait, as for a latent period:\n"
            f'    [flows]\n    onset = "E{subscripts} -> I{subscripts} : E{subscripts} / {delay}"\n'
            '    [stages]\n    onset = "fixed"\n'
            f"To multiply, write '{name.text} * (...)'."
        )

    def not_a_function(self, token: _Token) -> BadExpression:
        name = token.text
        if canonical(name) in self.known:
            hint = f"To multiply, write '{name} * (...)'. A name that varies in time needs no '(t)'."
            hint = self.delay_hint(token, "") or hint
            return BadExpression(f"'{name}' is not a function", token.span, hint)
        if name == "sum":
            return BadExpression(
                "a sum without its index", token.span, "Write the index first, as in sum(age, N[age])."
            )
        hint = "Did you mean 'log'?" if name == "ln" else suggestion(name, FUNCTIONS)
        return UnknownFunction(name, token.span, hint)

    def unexpected(self, wanted_value: bool = False) -> BadExpression:
        kind, text, span = self.token
        if kind == "end":
            return BadExpression("an expression that ends too soon", span, "A number or a name is missing.")
        if text in _HINTS or kind == "other":
            return BadExpression(f"unexpected '{text}'", span, _HINTS.get(text, _NOT_CODE))
        if wanted_value:
            return BadExpression(f"unexpected '{text}'", span, "A number, a name or '(' belongs here.")
        if text in (",", ")"):
            hint = "Write decimals with a point, as in 0.5." if text == "," else "No bracket is open here."
            return BadExpression(f"unexpected '{text}'", span, hint)
        both = (self.previous.span[0], span[1])
        return BadExpression("a missing operator", both, f"To multiply, write '{self.previous.text} * {text}'.")
