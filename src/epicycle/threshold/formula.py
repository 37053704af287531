"""R0 in the user's symbols: that of the averaged rates, and its correction for a sinusoidal season."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError
from epicycle.linear.kernel import Kernel
from epicycle.linear.linearise import linearise
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.result import Result, Topic, keeps_warnings
from epicycle.threshold.cpu_limit import cpu_limit
from epicycle.threshold.methods import perturbation
from epicycle.threshold.numbers import R0, r0
from epicycle.threshold.symbolic_rates import Wave, age_integral, disease_free_state, mean_and_wave, named_mean
from epicycle.threshold.symbols import Symbols, T, X

SECONDS = 8.0
_MOST_COMPARTMENTS = 24
Links = dict[tuple[int, int, bool], sp.Expr]
"""By row, column and whether it is a new infection."""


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
    _model: InnerModel = field(repr=False)


def _radius(matrix: sp.Matrix) -> sp.Expr:
    """The spectral radius of an irreducible non-negative matrix, where it has a simple form."""
    matrix, size = matrix.applyfunc(sp.factor), matrix.rows
    entries = [entry for entry in matrix if entry != 0]
    if len(entries) == size:
        return sp.Pow(sp.Mul(*entries), sp.Rational(1, size), evaluate=size == 1)
    if (
        all(
            sp.expand(matrix[0, 0] * matrix[i, j] - matrix[i, 0] * matrix[0, j]) == 0
            for i in range(size)
            for j in range(i and 1, size)
        )
        and matrix[0, 0] != 0
    ):
        return sp.factor(matrix.trace())
    if size == 2:
        (a, b), (c, d) = matrix.tolist()
        return (a + d + sp.sqrt((a - d) ** 2 + 4 * b * c)) / 2
    square = (matrix * matrix).applyfunc(sp.factor)
    for k in range(size):
        # One vector for several hosts: every cycle passes through it, and has length 2.
        if all(matrix[i, j] == 0 for i in range(size) for j in range(size) if (i == k) == (j == k)):
            return sp.Pow(square[k, k], sp.Rational(1, 2), evaluate=False)
    raise NoAnswerError(f"R0 is the root of a polynomial of degree {size}, which has no useful closed form")


class _Derivation:
    def __init__(self, model: InnerModel, result: R0) -> None:
        self.model, self.problem, self.symbols = model, result._problem, Symbols(model)
        self.notes: dict[str, str] = {}
        self.rates: Links = defaultdict(lambda: sp.Integer(0))
        self.means: Links = defaultdict(lambda: sp.Integer(0))
        self.delays: Links = {}

    def _add(self, link: tuple[int, int, bool], rate: sp.Expr, mean: float, label: str, sign: int = 1) -> None:
        exact = mean_and_wave(rate)[0]
        if exact is None or not math.isclose(self.symbols.evaluate(exact), mean, rel_tol=1e-7, abs_tol=1e-300):
            exact = named_mean(rate, mean, label, self.symbols, self.notes)
        self.rates[link] += sign * rate
        self.means[link] += sign * exact

    def read(self) -> list[Array]:
        """Find every link's rate and mean, and return the parts that hold a cycle."""
        model, problem = self.model, self.problem
        if len(model.infected) > _MOST_COMPARTMENTS:
            raise NoAnswerError(f"formulas are limited to {_MOST_COMPARTMENTS} infected compartments")
        if isinstance(problem, Kernel):
            rates = self.symbols.convert(model.structure.rates)
            for flow, rate, mean in zip(model.structure.flows, rates, problem.means, strict=True):
                season, delay = sp.factor_terms(rate).as_independent(X, as_Add=False)
                if delay.has(T):
                    raise NoAnswerError("the kernel is not a function of t times a function of x")
                link = (flow.target or 0, flow.source or 0, True)
                self.delays[link] = delay
                self._add(link, season * age_integral(delay, sp.Integer(1)), mean, flow.name)
            return problem.cycles()
        found = linearise(model)
        plan, pencil = found.plan, found.linear.pencil
        known = disease_free_state(model, found, self.symbols, self.notes) if model.kind == "ode" else {}
        effects, named = self.symbols.convert(plan.effects.outputs, known), {}
        for row, col, pick, sign, new, mean in zip(
            plan.rows, plan.cols, plan.picks, plan.signs, plan.new, pencil.means, strict=True
        ):
            if pick not in named:
                self._add((-1, pick, False), effects[pick], abs(mean), plan.flows[pick].name)
                named[pick] = self.means.pop((-1, pick, False)), self.rates.pop((-1, pick, False))
            self.means[row, col, bool(new)] += int(sign) * named[pick][0]
            self.rates[row, col, bool(new)] += int(sign) * named[pick][1]
        return pencil.cycles()

    def averaged(self, members: Array) -> sp.Expr:
        new, moves = (
            sp.Matrix([[self.means.get((i, j, kind), 0) for j in members] for i in members]) for kind in (True, False)
        )
        receivers = [k for k in range(len(members)) if any(new.row(k))]
        leaving = sp.eye(len(members)) * int(self.model.kind != "ode") - moves
        return _radius((new * leaving.LUsolve(sp.eye(len(members))[:, receivers]))[receivers, :])

    def ring(self, members: Array) -> Links:
        """The links of a part that is one ring, else none."""
        inside = {link: rate for link, rate in self.rates.items() if {link[0], link[1]} <= set(members) and rate != 0}
        links = {link: rate for link, rate in inside.items() if link[2] or link[0] != link[1]}
        return links if len(links) == len(members) else {}

    def correction(self, members: Array) -> sp.Expr:
        """The relative correction of eq. 31: (ε²/2) Re(G_1 / (G_0 - G_1))."""
        links = self.ring(members)
        seasonal = [rate for link, rate in self.rates.items() if {link[0], link[1]} <= set(members) and rate.has(T)]
        if not seasonal:
            return sp.Integer(0)
        wave: Wave | None = mean_and_wave(seasonal[0])[1]
        if self.model.kind == "matrix" or len(seasonal) > 1 or seasonal[0] not in links.values() or wave is None:
            raise NoAnswerError(
                "the correction needs one ring of compartments in continuous time, with a single link "
                "that varies as 1 + ε cos(ωt - φ)"
            )
        omega, ratio, meanings = sp.Dummy(positive=True), sp.Integer(1), {}
        for link in links:
            if self.delays:
                whole, real, imaginary = (
                    age_integral(self.delays[link], w) for w in (1, sp.cos(omega * X), sp.sin(omega * X))
                )
                ratio *= (real - sp.I * imaginary) / whole
            else:
                meanings[exit_rate := sp.Dummy(positive=True)] = -self.means[link[0], link[0], False]
                ratio *= 1 + sp.I * omega / exit_rate
        real, imaginary = sp.expand(ratio).as_real_imag()
        if self.delays:
            part = sp.simplify((real * (1 - real) - imaginary**2) / ((1 - real) ** 2 + imaginary**2))
        else:
            real, imaginary = (sp.factor(each * sp.Mul(*meanings) / omega) for each in (real - 1, imaginary))
            part = sp.Mul(*meanings) * sp.factor(real / omega) / (real**2 + imaginary**2)
        return (wave.eps_squared * part / 2).xreplace(meanings | {omega: wave.omega})


def _text(formula: sp.Expr) -> str:
    return sp.sstr(formula).replace("Max(", "max(").replace("Min(", "min(").replace("Abs(", "abs(")


def _shown(symbols: Symbols, label: str, averaged: sp.Expr, second: sp.Expr | None, exact: float) -> dict[str, Any]:
    return {
        "averaged": _text(averaged),
        "second_order": None if second is None else _text(second),
        "latex": rf"{label} \approx {sp.latex(averaged if second is None else second)}",
        "values": {
            "averaged": symbols.evaluate(averaged),
            "second_order": None if second is None else symbols.evaluate(second),
            "exact": exact,
        },
    }


def _checked(derive: Callable[[], sp.Expr], symbols: Symbols, expected: Callable[[], float | None]) -> sp.Expr:
    """A formula found in time, and only if it gives the number that is known by other means."""
    with cpu_limit(SECONDS):
        found = derive()
        value = symbols.evaluate(found)
    if not math.isclose(value, expected() or 0.0, rel_tol=1e-6):
        raise NoAnswerError("no closed form was found that holds at these parameters")
    return found


def _largest(parts: list[sp.Expr]) -> sp.Expr:
    if not parts:
        return sp.Integer(0)
    return parts[0] if len(parts) == 1 else sp.Max(*parts, evaluate=False)


@keeps_warnings
def formula(model: Model) -> Formula:
    """R0 in symbols: ρ(F̄ V̄⁻¹), and G_0 + (ε²/2) Re(G_0 G_1 / (G_0 - G_1)) (Bacaër 2007, eq. 31).

    G_n is the n-th Fourier transform of the generation time, and ε the amplitude of the season. Each formula
    is checked against the numerical value at the parameters of `model`.

    Returns:
        A Formula, with the texts `averaged`, `second_order` and `latex`, and their `values`.

    >>> ec.formula(ec.load("sir-seasonal")).averaged
    'ratio*(1 - r)'
    """
    model = inner(model)
    result = r0(model)
    work = _Derivation(model, result)
    reasons: dict[str, str] = {}
    rings: list[tuple[Array, sp.Expr]] = []

    def averaged() -> sp.Expr:
        rings.extend((members, work.symbols.upright(work.averaged(members))) for members in work.read())
        return _largest([each for _, each in rings])

    returns: list[tuple[sp.Expr, sp.Expr | None, int]] = []

    def per_return(members: Array, part: sp.Expr) -> tuple[sp.Expr, int]:
        count = sum(new for _, _, new in work.ring(members)) or 1
        return part.base if count > 1 else part, count

    def corrected() -> sp.Expr:
        parts = []
        for members, part in rings:
            base, count = per_return(members, part)
            returns.append((base, base * (1 + work.correction(members)), count))
            parts.append(sp.Pow(returns[-1][1], sp.Rational(1, count), evaluate=count == 1))
        return _largest(parts)

    try:
        first = _checked(averaged, work.symbols, lambda: result.averaged)
    except NoAnswerError as error:
        values = {"averaged": result.averaged, "second_order": None, "exact": result.value}
        reasons = dict.fromkeys(("averaged", "second_order", "latex"), str(error))
        return Formula(
            averaged=None,
            second_order=None,
            latex=None,
            values=values,
            type_number=None,
            symbols={},
            reasons=reasons,
            _model=model,
        )
    second = None
    try:
        steady = not any(rate.has(T) for rate in work.rates.values())
        second = _checked(
            corrected, work.symbols, lambda: result.averaged if steady else perturbation.partial_sum(result._problem, 2)
        )
    except (NoAnswerError, InputError) as error:
        reasons["second_order"] = str(error)
    by_type = None
    if len(rings) == 1 and (found := per_return(*rings[0]))[1] > 1:
        by_type = _shown(
            work.symbols, "T", found[0], None if second is None else returns[0][1], result.value ** found[1]
        )
    used = {
        s.name: {"meaning": work.notes[s.name], "value": v}
        for s, v in work.symbols.values.items()
        if s.name in work.notes and first.has(s)
    }
    shown = _shown(work.symbols, "R_0", first, second, result.value)
    return Formula(**shown, type_number=by_type, symbols=used, reasons=reasons, _model=model)
