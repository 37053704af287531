"""R0 in the user's symbols: that of the averaged rates, and its correction for a sinusoidal season.

`symbolic_rates` gives the rates as formulas, and `closed_forms` does the algebra. Here each of the two formulas is
given a limit of time, and is shown only if it has the value that the numerical methods find.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError
from epicycle.model.any_model import AnyModel, any_model
from epicycle.model.inner import InnerModel
from epicycle.model.model import Model
from epicycle.model.whole_years import over_whole_years
from epicycle.result import Result, Topic, keeps_warnings
from epicycle.threshold import closed_forms
from epicycle.threshold.cpu_limit import cpu_limit
from epicycle.threshold.methods import perturbation
from epicycle.threshold.number_results import R0
from epicycle.threshold.numbers import r0
from epicycle.threshold.symbolic_rates import Rates, symbolic_rates
from epicycle.threshold.symbols import Symbols, T

SECONDS = 8.0
"""The processor time for each of the two formulas. One that takes longer is seldom short enough to read."""

_MOST_COMPARTMENTS = 24
"""SymPy would only run out of time on more. Empirical."""

_MOST_MEMBERS = 2
"""With more groups that mix, R0 is the root of a cubic or worse, and the search would only run out of time."""

_IN_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
)

_AGREEMENT = 1e-6
"""A formula must give the numerical value to this share, which is a hundred times that value's tolerance."""


@dataclass(frozen=True, eq=False)
class Formula(Result):
    """R0 as text: `averaged` over the seasons, and to `second_order` in their amplitude.

    `values` holds both as numbers, beside the exact one. For a ring with several generations, such as
    host and vector, `type_number` holds the same for the type number. `symbols` explains any new ones.
    A formula that does not exist is None, and `reasons` says why.
    """

    _topic = Topic.FORMULA

    averaged: str | None
    second_order: str | None
    latex: str | None
    values: dict[str, float | None]
    type_number: dict[str, Any] | None
    symbols: dict[str, dict[str, Any]]
    reasons: dict[str, str]
    _model: AnyModel = field(repr=False)


@dataclass(frozen=True, eq=False)
class _Part:
    """An irreducible set of compartments, and the R0 of its mean rates. A turn of its ring takes `generations`."""

    members: Array
    averaged: sp.Expr
    generations: int

    @property
    def per_turn(self) -> sp.Expr:
        """The type number of the mean rates, of which `averaged` is a root."""
        return self.averaged.base if self.generations > 1 else self.averaged


def _part(rates: Rates, members: Array, symbols: Symbols) -> _Part:
    averaged = symbols.with_positive_factors(closed_forms.averaged(rates, members))
    return _Part(members=members, averaged=averaged, generations=closed_forms.generations(rates, members))


def _largest(formulas: list[sp.Expr]) -> sp.Expr:
    if not formulas:
        return sp.Integer(0)
    return formulas[0] if len(formulas) == 1 else sp.Max(*formulas, evaluate=False)


def _require_agreement(value: float, expected: float | None) -> None:
    if not math.isclose(value, expected or 0.0, rel_tol=_AGREEMENT):
        raise NoAnswerError("no closed form was found that holds at these parameters")


def _out_of_reach(model: AnyModel, exact: R0) -> str:
    """Why no formula is worth seeking, or ""."""
    if model.structure.has_pulses:
        return "formulas are not sought for a model with pulses"
    if len(model.infected) > _MOST_COMPARTMENTS:
        return f"formulas are limited to {_MOST_COMPARTMENTS} infected compartments"
    if len(exact._problem.names) > _MOST_COMPARTMENTS:
        return f"formulas are limited to {_MOST_COMPARTMENTS} infected compartments, and each stage counts as one"
    if (found := exact._posed.linearised) is None:
        return ""
    for members in found.linear.pencil.cycles():
        counts = Counter(name.partition("[")[0] for name in {found.linear.names[member] for member in members})
        [(name, count)] = counts.most_common(1)
        if count > _MOST_MEMBERS:
            return (
                f"{count} members of '{name}' infect one another, so R0 is an eigenvalue of a matrix with no "
                f"useful closed form. Formulas are sought for up to {_MOST_MEMBERS} such members"
            )
    return ""


def _averaged(model: InnerModel, exact: R0, symbols: Symbols) -> tuple[Rates, list[_Part], sp.Expr]:
    """The rates, the parts, and the checked formula for the R0 of the mean rates."""
    with cpu_limit(SECONDS):
        rates = symbolic_rates(model, exact._posed, symbols)
        parts = [_part(rates, members, symbols) for members in rates.parts]
        whole = _largest([part.averaged for part in parts])
        value = symbols.evaluate(whole)
    _require_agreement(value, exact.averaged)
    return rates, parts, whole


def _second_order(rates: Rates, parts: list[_Part], exact: R0, symbols: Symbols) -> tuple[list[sp.Expr], sp.Expr]:
    """Each part's type number to second order in its season, and the checked formula for R0."""
    with cpu_limit(SECONDS):
        turns = [part.per_turn * (1 + closed_forms.correction(rates, part.members)) for part in parts]
        whole = _largest([closed_forms.root(turn, part.generations) for turn, part in zip(turns, parts, strict=True)])
        value = symbols.evaluate(whole)
    has_seasons = any(rate.has(T) for rate in rates.by_time.values())
    _require_agreement(value, perturbation.partial_sum(exact._problem, 2) if has_seasons else exact.averaged)
    return turns, whole


def _text(formula: sp.Expr) -> str:
    """As a model file would have it."""
    return sp.sstr(formula).replace("Max(", "max(").replace("Min(", "min(").replace("Abs(", "abs(")


def _member_in_latex(name: str) -> str:
    """With its labels as a subscript, in which they stay text."""
    stem, _, labels = name.removesuffix("]").partition("[")
    return rf"{{{sp.latex(sp.Symbol(stem))}}}_{{\text{{{labels.translate(_IN_LATEX)}}}}}"


def _latex(label: str, averaged: sp.Expr, second: sp.Expr | None) -> str:
    shown = averaged if second is None else second
    members = {symbol: _member_in_latex(symbol.name) for symbol in shown.free_symbols if "[" in symbol.name}
    return rf"{label} \approx {sp.latex(shown, symbol_names=members)}"


def _values(symbols: Symbols, averaged: sp.Expr, second: sp.Expr | None, exact: float) -> dict[str, float | None]:
    return {
        "averaged": symbols.evaluate(averaged),
        "second_order": None if second is None else symbols.evaluate(second),
        "exact": exact,
    }


def _type_number(part: _Part, second: sp.Expr | None, exact: R0, symbols: Symbols) -> dict[str, Any]:
    return {
        "averaged": _text(part.per_turn),
        "second_order": None if second is None else _text(second),
        "latex": _latex("T", part.per_turn, second),
        "values": _values(symbols, part.per_turn, second, exact.value**part.generations),
    }


def _without_formula(model: AnyModel, exact: R0, reason: str) -> Formula:
    return Formula(
        averaged=None,
        second_order=None,
        latex=None,
        values={"averaged": exact.averaged, "second_order": None, "exact": exact.value},
        type_number=None,
        symbols={},
        reasons=dict.fromkeys(("averaged", "second_order", "latex"), reason),
        _model=model,
    )


@keeps_warnings
def formula(model: Model) -> Formula:
    """R0 in symbols: ρ(F̄ V̄⁻¹), and G_0 + (ε²/2) Re(G_0 G_1 / (G_0 - G_1)) (Bacaër 2007, eq. 31).

    G_n is the n-th Fourier transform of the generation time, and ε the amplitude of the season. Each formula
    is checked against the numerical value at the model's parameters. The search for each stops after 8 seconds
    of processor time.

    Args:
        `model`: a model of any kind.

    Returns:
        A Formula, with the texts `averaged`, `second_order` and `latex`, and their `values`.

    >>> ec.formula(ec.load("sir-seasonal")).averaged
    'ratio*(1 - r)'
    """
    model = any_model(model)
    model.refuse_fixed_stages("a formula")
    model = over_whole_years(model)
    exact = r0(model)
    if reason := _out_of_reach(model, exact):
        return _without_formula(model, exact, reason)
    model = model.written_out
    symbols = Symbols(model)
    try:
        rates, parts, averaged = _averaged(model, exact, symbols)
    except NoAnswerError as error:
        return _without_formula(model, exact, str(error))

    turns: list[sp.Expr] = []
    second = None
    reasons = {}
    try:
        turns, second = _second_order(rates, parts, exact, symbols)
    except (NoAnswerError, InputError) as error:
        reasons["second_order"] = str(error)

    type_number = None
    if len(parts) == 1 and parts[0].generations > 1:
        type_number = _type_number(parts[0], turns[0] if turns else None, exact, symbols)
    added = {
        symbol.name: {"meaning": meaning, "value": symbols.values[symbol]}
        for symbol, meaning in symbols.meanings.items()
        if averaged.has(symbol)
    }
    return Formula(
        averaged=_text(averaged),
        second_order=None if second is None else _text(second),
        latex=_latex("R_0", averaged, second),
        values=_values(symbols, averaged, second, exact.value),
        type_number=type_number,
        symbols=added,
        reasons=reasons,
        _model=model,
    )
