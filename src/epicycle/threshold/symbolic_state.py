"""The disease-free state in the user's symbols.

The numerical state is known, so candidates are tried until one matches it: the start that [initial] gives, and
then each equilibrium that SymPy can solve for. Failing those, each compartment gets a symbol of its own.
"""

from __future__ import annotations

import numpy as np
import sympy as sp

from epicycle.expressions import graph as ex
from epicycle.linear.first_cases import homes_of
from epicycle.linear.linearise import Linearised
from epicycle.linear.plan import Plan
from epicycle.model.inner import InnerModel
from epicycle.threshold.symbols import Symbols, T

_MATCH = 1e-9
"""A formula must give the numerical state to this share of the largest compartment: ten times that state's error."""

_MOST_UNKNOWNS = 6
"""SymPy seldom solves more equations than this in time. Empirical."""

State = dict[ex.Expr, sp.Expr]
"""A formula for each compartment, by its leaf in the expression graph."""


def _healthy_start(model: InnerModel, symbols: Symbols) -> list[sp.Expr]:
    """[initial], with the first cases given back to where they were infected."""
    structure = model.structure
    start = symbols.convert(structure.initial_program.outputs)
    for index in structure.infected:
        homes = homes_of(structure, index)
        if homes:
            # A compartment that is refilled forgets its start, so one that is not comes first.
            home = min(homes, key=lambda home: home.refilled)
            start[home.index] += start[index]
    return start


def _equilibria(model: InnerModel, plan: Plan, symbols: Symbols, start: State) -> list[State]:
    """The states at rest that SymPy finds, with each conserved sum as it is at `start`."""
    demography = plan.demography
    if len(demography.free) > _MOST_UNKNOWNS:
        return []
    unknowns = {ex.state(int(index)): sp.Dummy(real=True) for index in demography.free}
    equations = symbols.convert(demography.slopes.outputs, start | unknowns)
    changes = [unknown - start[leaf] for leaf, unknown in unknowns.items()]
    active = [rate is not ex.ZERO for rate in plan.resting]
    for law in sp.Matrix(model.structure.stoichiometry[active][:, demography.free].astype(int)).nullspace():
        equations.append(sum(weight * change for weight, change in zip(law, changes, strict=True)))
    try:
        solutions = sp.solve(equations, list(unknowns.values()), dict=True)
    except Exception:
        # SymPy has no one error for equations that it cannot solve.
        return []
    return [start | {leaf: solved.get(unknown, unknown) for leaf, unknown in unknowns.items()} for solved in solutions]


def disease_free_state(model: InnerModel, found: Linearised, symbols: Symbols) -> State:
    """Each compartment that matters as a formula, or failing that as a symbol or a function of t."""
    demography = found.plan.demography
    if not demography.needed:
        return {}
    seasonal: State = {}
    if found.state.edges is not None:
        seasonal = {ex.state(int(index)): sp.Function(model.compartments[index])(T) for index in demography.free}
    initial = _healthy_start(model, symbols)
    start = {ex.state(i): sp.expand(initial[i]) for i in demography.needed if ex.state(i) not in seasonal}
    numbers = found.state.at(np.zeros(1)).reshape(-1)

    def matches(state: State) -> bool:
        allowed = _MATCH * numbers.max()
        return all(abs(symbols.evaluate(formula) - numbers[leaf.value]) <= allowed for leaf, formula in state.items())

    if seasonal:
        # The others have no slope, so they stay where they start.
        if matches(start):
            return seasonal | start
    else:
        at_rest = all(sp.simplify(slope) == 0 for slope in symbols.convert(demography.slopes.outputs, start))
        if at_rest and matches(start):
            return start
        for equilibrium in _equilibria(model, found.plan, symbols, start):
            if matches(equilibrium):
                return equilibrium

    # The first stage of a compartment stands for all of them.
    named: State = dict.fromkeys(start, sp.Integer(0))
    totals = model.structure.folded("compartments", numbers)
    for leaf in (each for each in start if each.value < len(totals)):
        name = model.compartments[leaf.value]
        named[leaf] = symbols.add(f"{name}_star", float(totals[leaf.value]), f"the disease-free value of {name}")
    return seasonal | named
