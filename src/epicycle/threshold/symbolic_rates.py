"""The linearised rates in the user's symbols, each as its mean times its season."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp

from epicycle.errors import NoAnswerError
from epicycle.expressions import graph as ex
from epicycle.linear.first_cases import homes_of
from epicycle.linear.linearise import Linearised
from epicycle.model.inner import InnerModel
from epicycle.threshold.symbols import Less, Symbols, T, X


@dataclass(frozen=True)
class Wave:
    """A season 1 + ε cos(ωt - φ)."""

    eps_squared: sp.Expr
    omega: sp.Expr


def mean_and_wave(rate: sp.Expr) -> tuple[sp.Expr | None, Wave | None]:
    """The mean of a constant plus sinusoids, and the wave if they share one frequency."""
    waves = [each for each in rate.atoms(sp.cos, sp.sin) if each.has(T)]
    dummies = {each: sp.Dummy() for each in waves}
    plain = rate.xreplace(dummies)
    amplitudes = {each: plain.diff(dummy) for each, dummy in dummies.items()}
    speeds = {sp.Abs(each.args[0].diff(T)) for each in waves}
    if plain.has(T) or any(each.has(T, *dummies.values()) for each in [*amplitudes.values(), *speeds]):
        return None, None
    mean = plain.xreplace(dict.fromkeys(dummies.values(), 0))
    if len(speeds) != 1:
        return mean, None
    [omega] = speeds
    if len(waves) == 1:
        return mean, Wave(sp.factor(amplitudes[waves[0]] / mean) ** 2, omega)
    swing = rate - mean
    return mean, Wave(sp.simplify((swing.subs(T, 0) ** 2 + (swing.diff(T).subs(T, 0) / omega) ** 2) / mean**2), omega)


def disease_free_state(
    model: InnerModel, found: Linearised, symbols: Symbols, notes: dict[str, str]
) -> dict[ex.Expr, sp.Expr]:
    """Each compartment that matters as a formula, or failing that as a symbol or a function of t."""
    structure, demography = model.structure, found.plan.demography
    states = [ex.state(index) for index in demography.needed]
    if found.state.edges is not None:
        names = {leaf: model.compartments[leaf.value] for leaf in states}
        fixed = {leaf: sp.Function(name)(T) for leaf, name in names.items() if leaf.value in demography.free}
    else:
        fixed = {}
    start = symbols.convert(structure.initial_program.outputs)
    for index in structure.infected:
        homes = sorted(homes_of(structure, index), key=lambda home: home.refilled)
        if homes:
            start[homes[0].index] += start[index]
    numbers = found.state.at(np.zeros(1)).reshape(-1)
    guess = {leaf: sp.expand(start[leaf.value]) for leaf in states if leaf not in fixed}

    def fits(candidate: dict[ex.Expr, sp.Expr]) -> bool:
        scale = 1e-9 * numbers.max()
        return all(abs(symbols.evaluate(value) - numbers[leaf.value]) <= scale for leaf, value in candidate.items())

    at_rest = (
        all(sp.simplify(slope) == 0 for slope in symbols.convert(demography.slopes.outputs, guess))
        if not fixed
        else True
    )
    if at_rest and fits(guess):
        return fixed | guess
    if not fixed and len(demography.free) <= 6:
        unknowns = {ex.state(int(index)): sp.Dummy(real=True) for index in demography.free}
        equations = symbols.convert(demography.slopes.outputs, guess | unknowns)
        active = [rate is not ex.ZERO for rate in found.plan.resting]
        for law in sp.Matrix(structure.stoichiometry[active][:, demography.free].astype(int)).nullspace():
            equations.append(
                sum(w * (unknown - guess[leaf]) for w, (leaf, unknown) in zip(law, unknowns.items(), strict=True))
            )
        try:
            solutions = sp.solve(equations, list(unknowns.values()), dict=True)
        except Exception:
            solutions = []
        for solution in solutions:
            if fits(candidate := guess | {leaf: solution.get(unknown, unknown) for leaf, unknown in unknowns.items()}):
                return candidate
    for leaf in guess:
        name = model.compartments[leaf.value]
        guess[leaf] = symbols.new(f"{name}_star", float(numbers[leaf.value]))
        notes[guess[leaf].name] = f"the disease-free value of {name}"
    return fixed | guess


def named_mean(rate: sp.Expr, mean: float, label: str, symbols: Symbols, notes: dict[str, str]) -> sp.Expr:
    """The constant factor of a rate, times a new symbol for the mean of the rest."""
    factor = sp.factor_terms(rate).as_independent(T, as_Add=False)[0].as_coeff_Mul()[1]
    size = symbols.evaluate(factor)
    factor, size = factor * (-1 if size < 0 else 1), abs(size)
    if not size > 0:
        factor, size = sp.Integer(1), 1.0
    symbol = symbols.new("mean_" + "".join(c if c.isalnum() else "_" for c in label.replace(" -> ", "_")), mean / size)
    notes[symbol.name] = f"the mean of the seasonal part of '{label}', per case"
    return factor * symbol


def age_integral(delay: sp.Expr, weight: sp.Expr) -> sp.Expr:
    """∫ delay(x) weight(x) dx from 0 to infinity, with factors such as (x < tau) turned into limits."""
    low, high, rest = sp.Integer(0), sp.oo, []
    for factor in sp.Mul.make_args(delay.replace(sp.Max(X, 0), X)):
        if isinstance(factor, Less) and X in factor.args:
            low, high = (
                (low, sp.Min(high, factor.args[1])) if factor.args[0] == X else (sp.Max(low, factor.args[0]), high)
            )
        else:
            rest.append(factor)
    result = sp.integrate(sp.powsimp(sp.expand(sp.Mul(*rest), log=True)) * weight, (X, low, high), conds="none")
    if result.has(sp.Integral, Less, sp.oo, sp.nan):
        raise NoAnswerError("the kernel's integral over x has no closed form")
    return sp.simplify(result)
