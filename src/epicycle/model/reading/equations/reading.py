"""Read a structure's equations for given values, and give the readings that were passed over.

Values enter in two ways only. A parameter that is set no longer stands for its formula. And n a I
is a share of a I only if n is at most 1. Every such test is kept with its outcome, so that a model
is read again when another value changes one: the file and --set then give the same reading.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Inputs, Program
from epicycle.model.reading.equations.pieces import Doubt, Equations, Piece
from epicycle.model.reading.equations.rates import flow_families, flows_of, written
from epicycle.model.reading.equations.routes import Routing
from epicycle.model.structure import Structure, Written

_PHASES = (np.arange(97) + 0.37) / 97
"""Where in the period a test is tried: a prime number of places, off the round dates at which rates jump."""

_MOST_ALTERNATIVES = 8

NewInfections = dict[int, Expr]
"""What a table [new_infections] holds."""


def _never_negative(test: Expr, inputs: Inputs) -> Array:
    """One answer for each set of values, where the parameters are arrays."""
    phases = _PHASES if test.depends & ex.ON_TIME else _PHASES[:1]
    [values] = Program([test]).run(inputs, phases[:, None] * inputs.period)
    return np.asarray((np.atleast_2d(values) >= 0).all(axis=0))


@lru_cache(maxsize=32)
def _plain_formulas(structure: Structure) -> list[tuple[str, Expr]]:
    """The parameters that are sums and products of others. A share such as a / (a + b) is better left whole."""

    def is_plain(body: Expr) -> bool:
        denominators = [each.args[1] for each in ex.walk([body]) if each.op == "div"]
        return not any(each.op in ("add", "sub") for each in ex.walk(denominators))

    return [(name, body) for name, body in structure.parameters.items() if body.depends and is_plain(body)]


def _open_formulas(structure: Structure, settings: Mapping[str, Any]) -> frozenset[tuple[str, Expr]]:
    return frozenset((name, body) for name, body in _plain_formulas(structure) if name not in settings)


def _route(structure: Structure, given: Written, holds: Callable[[Expr], bool]) -> Routing:
    leaves = {name: ex.parameter(index) for index, name in enumerate(structure.parameters)}
    formulas = ex.inline({leaves[name]: body for name, body in given.formulas})
    texts = [*given.sides, *structure.definitions.values(), *structure.parameters.values()]
    equations = Equations(structure.compartments, structure.infected, given.sides, formulas, texts, holds)
    routing = Routing(equations, given.marked)
    contagious = (route for route in routing.routes if route.new and _has_cases(equations, route.gain.pieces))
    return routing if given.marked or any(contagious) else Routing(equations, {}, cautious=True)


def _has_cases(equations: Equations, pieces: Sequence[Piece]) -> bool:
    factors = [equations.algebra.atoms[atom] for piece in pieces for atom, power in piece.states if power > 0]
    return not equations.infected.isdisjoint(ex.leaves(factors, "state"))


def read(structure: Structure, sides: Sequence[Expr], marked: NewInfections, settings: Mapping[str, Any]) -> Structure:
    """The structure with the flows of `sides`. `marked` are the new infections, if the user gave them."""
    inputs = Inputs(*structure.constants(settings))
    tests: dict[Expr, bool] = {}

    def holds(test: Expr) -> bool:
        return tests.setdefault(test, bool(_never_negative(test, inputs).all()))

    given = Written(tuple(sides), marked, _open_formulas(structure, settings), tests, doubtful=False)
    routing = _route(structure, given, holds)
    given = replace(given, doubtful=bool(routing.doubts) and not marked)
    flows = flows_of(routing.equations, routing.routes)
    pulses = tuple(flow for flow in structure.flows if flow.pulse)
    families = flow_families(structure.groups, flows) if structure.groups.axes else {}
    groups = structure.groups.with_pulses_after(families, [flow.place[1] for flow in pulses], len(flows))
    return replace(structure, flows=flows + pulses, groups=groups, written=given)


def still_holds(structure: Structure, settings: Mapping[str, Any]) -> Array:
    """Whether the structure's reading is also that of `settings`: for each problem, where they are arrays."""
    given, same = structure.written, np.ones(1, dtype=bool)
    if given is None:
        return same
    if given.formulas != _open_formulas(structure, settings):
        return ~same
    inputs = Inputs(*structure.constants(settings)) if given.tests else Inputs([])
    for test, outcome in given.tests.items():
        same = same & (_never_negative(test, inputs) == outcome)
    return same


def read_again(structure: Structure, settings: Mapping[str, Any]) -> Structure:
    """The structure as it would be read with `settings` in the file."""
    if structure.written is None or still_holds(structure, settings).all():
        return structure
    return read(structure, structure.written.sides, dict(structure.written.marked), settings)


@lru_cache(maxsize=8)
def _routing(structure: Structure) -> Routing:
    assert structure.written is not None
    return _route(structure, structure.written, structure.written.tests.__getitem__)


def _new_infections(routing: Routing, doubts: Sequence[Doubt]) -> NewInfections:
    pieces = dict.fromkeys(piece for route in routing.routes if route.new for piece in route.gain.pieces)
    for doubt in doubts:
        for piece in doubt.pieces:
            if doubt.sign > 0:
                pieces[piece] = None
            else:
                pieces.pop(piece, None)
    by_owner: dict[int, list[Piece]] = defaultdict(list)
    for piece in pieces:
        by_owner[piece.owner].append(piece)
    return {owner: written(routing.equations, members) for owner, members in by_owner.items()}


def new_infections(structure: Structure) -> NewInfections:
    """The table [new_infections] that says what the structure's flows do."""
    rates: dict[int, list[Expr]] = defaultdict(list)
    for flow in structure.flows:
        if flow.new and flow.target is not None and not flow.pulse:
            rates[flow.target].append(flow.rate)
    return {index: ex.total(terms) for index, terms in rates.items()}


def other_readings(structure: Structure, inputs: Inputs) -> Iterator[NewInfections]:
    """The other new infections that can be defended: with every doubt decided the other way, and then with each."""
    if structure.written is None or not structure.written.doubtful:
        return
    routing = _routing(structure)
    doubts = [doubt for doubt in routing.doubts if _never_negative(doubt.room, inputs).all()]
    alike = [[doubt for doubt in doubts if doubt.sign == sign] for sign in (1, -1)]
    choices = dict.fromkeys(tuple(each) for each in [doubts, *alike, *([doubt] for doubt in doubts)] if each)
    for choice in list(choices)[:_MOST_ALTERNATIVES]:
        if found := _new_infections(routing, choice):
            yield found
