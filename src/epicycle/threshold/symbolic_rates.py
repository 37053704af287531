"""The linearised rates in the user's symbols, each with its mean over the period.

A rate that is a constant plus sinusoids has a mean in closed form, which is checked against the numerical one.
Any other mean gets a symbol of its own. A kernel is first integrated over the age of infection.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy as sp

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.linear.kernel import Kernel
from epicycle.linear.linearise import Linearised
from epicycle.model.inner import InnerModel
from epicycle.threshold.problem import Posed
from epicycle.threshold.symbolic_state import disease_free_state
from epicycle.threshold.symbols import Less, Symbols, T, X

_SAME_MEAN = 1e-7
"""A formula for a mean must give the numerical one to this share, which is well above the quadrature's error."""


class Link(NamedTuple):
    """An entry of F if it is `new`, and else one of -V. `target` and `source` are infected compartments."""

    target: int
    source: int
    new: bool


@dataclass(frozen=True, eq=False)
class Rates:
    """The rate of each link as a function of t, and its mean. `parts` are the irreducible sets that hold a cycle.

    A kernel has `delays`: each link's function of the age x. A `discrete` model goes in steps.
    """

    parts: list[Array]
    discrete: bool = False
    by_time: dict[Link, sp.Expr] = field(default_factory=dict)
    means: dict[Link, sp.Expr] = field(default_factory=dict)
    delays: dict[Link, sp.Expr] = field(default_factory=dict)

    def add(self, link: Link, rate: sp.Expr, mean: sp.Expr) -> None:
        """Several flows may add to one link."""
        self.by_time[link] = self.by_time.get(link, sp.S.Zero) + rate
        self.means[link] = self.mean(link) + mean

    def mean(self, link: Link) -> sp.Expr:
        return self.means.get(link, sp.S.Zero)

    def within(self, members: Array) -> dict[Link, sp.Expr]:
        """The rates between the compartments `members`, other than those that are 0."""
        inside = set(members)
        return {link: rate for link, rate in self.by_time.items() if {link.target, link.source} <= inside and rate != 0}


@dataclass(frozen=True)
class Wave:
    """A season 1 + ε cos(ωt - φ)."""

    eps_squared: sp.Expr
    omega: sp.Expr


def mean_and_wave(rate: sp.Expr) -> tuple[sp.Expr | None, Wave | None]:
    """The mean of a constant plus sinusoids, and the wave if they share one frequency."""
    sinusoids = [each for each in rate.atoms(sp.cos, sp.sin) if each.has(T)]
    # With a plain symbol for each sinusoid, the rate must be linear in those and free of t.
    dummies = {each: sp.Dummy() for each in sinusoids}
    plain = rate.xreplace(dummies)
    amplitudes = [plain.diff(dummy) for dummy in dummies.values()]
    frequencies = {sp.Abs(each.args[0].diff(T)) for each in sinusoids}
    if plain.has(T) or any(each.has(T, *dummies.values()) for each in [*amplitudes, *frequencies]):
        return None, None
    mean = plain.xreplace(dict.fromkeys(dummies.values(), 0))
    if len(frequencies) != 1:
        return mean, None
    [omega] = frequencies
    if len(sinusoids) == 1:
        return mean, Wave(eps_squared=sp.factor(amplitudes[0] / mean) ** 2, omega=omega)
    # Sinusoids of one frequency sum to a cos ωt + b sin ωt, which the value and the slope at 0 give.
    swing = rate - mean
    a = swing.subs(T, 0)
    b = swing.diff(T).subs(T, 0) / omega
    return mean, Wave(eps_squared=sp.simplify((a**2 + b**2) / mean**2), omega=omega)


def _named_mean(rate: sp.Expr, value: float, flow: str, symbols: Symbols) -> sp.Expr:
    """The constant factor of a rate, times a new symbol for the mean of the rest."""
    constant, _ = sp.factor_terms(rate).as_independent(T, as_Add=False)
    # A bare number and a sign go into the new symbol, which so stays positive.
    _, factor = constant.as_coeff_Mul()
    size = symbols.evaluate(factor)
    if size < 0:
        factor = -factor
        size = -size
    if not size > 0:
        factor = sp.Integer(1)
        size = 1.0
    name = "".join(letter if letter.isalnum() else "_" for letter in flow.replace(" -> ", "_"))
    return factor * symbols.add(f"mean_{name}", value / size, f"the mean of the seasonal part of '{flow}', per case")


def _mean(rate: sp.Expr, value: float, flow: str, symbols: Symbols) -> sp.Expr:
    """A formula for the mean of the rate of `flow`, whose numerical mean is `value`."""
    exact, _ = mean_and_wave(rate)
    if exact is not None and math.isclose(symbols.evaluate(exact), value, rel_tol=_SAME_MEAN, abs_tol=1e-300):
        return exact
    return _named_mean(rate, value, flow, symbols)


def age_integral(delay: sp.Expr, weight: sp.Expr = sp.S.One) -> sp.Expr:
    """∫ delay(x) weight(x) dx from 0 to infinity, with factors such as (x < tau) turned into limits."""
    low = sp.Integer(0)
    high = sp.oo
    smooth = []
    for factor in sp.Mul.make_args(delay.replace(sp.Max(X, 0), X)):
        if not isinstance(factor, Less) or X not in factor.args:
            smooth.append(factor)
        elif factor.args[0] == X:
            high = sp.Min(high, factor.args[1])
        else:
            low = sp.Max(low, factor.args[0])
    integrand = sp.powsimp(sp.expand(sp.Mul(*smooth), log=True)) * weight
    # The numerical integral exists, so the conditions for convergence hold.
    result = sp.integrate(integrand, (X, low, high), conds="none")
    if result.has(sp.Integral, Less, sp.oo, sp.nan):
        raise NoAnswerError("the kernel's integral over x has no closed form")
    return sp.simplify(result)


def _of_kernel(model: InnerModel, kernel: Kernel, symbols: Symbols) -> Rates:
    rates = Rates(parts=kernel.cycles())
    entries = symbols.convert(model.structure.rates)
    for index, (flow, entry) in enumerate(zip(model.structure.flows, entries, strict=True)):
        season, delay = sp.factor_terms(entry).as_independent(X, as_Add=False)
        if delay.has(T):
            raise NoAnswerError("the kernel is not a function of t times a function of x")
        link = Link(target=int(kernel.rows[index]), source=int(kernel.cols[index]), new=True)
        rate = season * age_integral(delay)
        rates.add(link, rate, _mean(rate, kernel.means[index], flow.name, symbols))
        rates.delays[link] = delay
    return rates


def _of_entries(model: InnerModel, found: Linearised, symbols: Symbols) -> Rates:
    plan = found.plan
    pencil = found.linear.pencil
    rates = Rates(parts=pencil.cycles(), discrete=found.linear.discrete)
    effects = symbols.convert(plan.effects.outputs, disease_free_state(model, found, symbols))
    # The infections of a compartment's hidden stages are copies of one flow, and make one entry.
    entries: dict[tuple[str, Link, int], list[int]] = defaultdict(list)
    for entry, effect in enumerate(plan.picks.tolist()):
        link = Link(target=int(plan.rows[entry]), source=int(plan.cols[entry]), new=bool(plan.new[entry]))
        entries[plan.flows[effect].name, link, int(plan.signs[entry])].append(entry)
    # A flow between two infected compartments is in two entries, which must share any symbol for its mean.
    means: dict[tuple[str, sp.Expr], sp.Expr] = {}
    for (name, link, sign), own in entries.items():
        rate = sp.Add(*(effects[effect] for effect in plan.picks[own]))
        if (name, rate) not in means:
            means[name, rate] = _mean(rate, abs(pencil.means[own].sum()), name, symbols)
        rates.add(link, sign * rate, sign * means[name, rate])
    return rates


def symbolic_rates(model: InnerModel, posed: Posed, symbols: Symbols) -> Rates:
    """The rates of the problem that was `posed` for `model`. Any new symbols are added to `symbols`."""
    if posed.linearised is not None:
        return _of_entries(model, posed.linearised, symbols)
    assert isinstance(posed.problem, Kernel)
    return _of_kernel(model, posed.problem, symbols)
