"""Write pieces as expressions again, in the user's own terms wherever those still fit."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.model.groups import Family, Groups
from epicycle.model.reading.equations.algebra import Algebra, Monomial, Polynomial, accumulate, signed_sum
from epicycle.model.reading.equations.pieces import Equations, Piece, polynomial_of
from epicycle.model.reading.equations.routes import Route
from epicycle.model.reading.equations.terms import Term
from epicycle.model.structure import Flow


def _take(polynomial: Polynomial, part: Polynomial, sign: int) -> bool:
    """Take sign × `part` out of `polynomial`, if all of it is there."""
    if not part or not all(math.isclose(polynomial.get(each, 0.0), sign * size) for each, size in part.items()):
        return False
    accumulate(polynomial, part.items(), -sign)
    return True


def _by_states(algebra: Algebra, polynomial: Polynomial, terms: Iterable[Term]) -> list[tuple[int, Expr, Monomial]]:
    """A sign and a rate for each product of compartments. The rates reuse parts of `terms`, the largest first."""
    rates: dict[Monomial, Polynomial] = defaultdict(dict)
    for monomial, size in polynomial.items():
        constants, states = algebra.split(monomial)
        rates[states][constants] = size
    nodes = ex.walk([term.rate for term in terms]) if rates else []
    known = [each for each in reversed(nodes) if each.depends and not each.depends & ex.ON_STATE]
    written = []
    for states, rate in rates.items():
        parts: list[tuple[float, Expr]] = []
        for sign in (1, -1):
            parts += [(sign, each) for each in known if rate and _take(rate, algebra.expand(each), sign)]
        parts += [(size, algebra.product(each, ex.number(abs(size)))) for each, size in rate.items()]
        sign = -1 if all(size < 0 for size, _ in parts) else 1
        written.append((sign, signed_sum((sign * size, part) for size, part in parts), states))
    return written


def written(equations: Equations, pieces: Iterable[Piece]) -> Expr:
    """The sum of some pieces of one equation."""
    algebra = equations.algebra
    by_term: dict[Term, list[Piece]] = defaultdict(list)
    for piece in pieces:
        by_term[piece.term].append(piece)
    parts: list[tuple[int, Expr]] = []
    for term, members in by_term.items():
        polynomial = polynomial_of(members)
        if _take(polynomial, algebra.expand(term.rate), term.sign):
            parts.append((term.sign, term.rate))
        parts += [
            (sign, algebra.product(states, rate)) for sign, rate, states in _by_states(algebra, polynomial, [term])
        ]
    return signed_sum(parts)


def _leftover(equations: Equations, owner: int, routed: Sequence[tuple[int, Expr]]) -> Expr:
    """What a compartment loses beyond its `routed` flows."""
    algebra, terms = equations.as_written, equations.terms[owner]
    lost: Polynomial = {}
    for sign, rate in [*((-term.sign, term.rate) for term in terms), *routed]:
        accumulate(lost, algebra.expand(rate).items(), sign)
    # A written loss stays as it is unless a flow has drawn on the same compartments.
    drawn = {algebra.split(each)[1] for sign, rate in routed if sign < 0 for each in algebra.expand(rate)}
    losses = [term.rate for term in terms if term.sign < 0]
    intact = [rate for rate in losses if drawn.isdisjoint(algebra.split(each)[1] for each in algebra.expand(rate))]
    whole = [(1, rate) for rate in intact if _take(lost, algebra.expand(rate), 1)]
    rest = [(sign, algebra.product(states, rate)) for sign, rate, states in _by_states(algebra, lost, terms)]
    return signed_sum(whole + rest)


def _name(names: Sequence[str], source: int | None, target: int | None, count: int = 1) -> str:
    """The labels of members come last, as in S_to_E[0-4], or S_to_S[0-4, 5-9] where the two ends differ in them."""
    ends = [names[end].removesuffix("]").partition("[") for end in (source, target) if end is not None]
    stem = "_to_".join(name for name, _, _ in ends)
    if len(ends) == 1:
        stem = f"into_{stem}" if source is None else f"out_of_{stem}"
    labels = ", ".join(dict.fromkeys(labels for _, _, labels in ends if labels))
    return stem + (f"_{count}" if count > 1 else "") + (f"[{labels}]" if labels else "")


def flows_of(equations: Equations, routes: Sequence[Route]) -> tuple[Flow, ...]:
    """One flow for each way in, named as S_to_E or into_S, and then one such as out_of_I for each remainder."""
    names = equations.names
    grouped: dict[tuple[int | None, int, bool], list[Route]] = defaultdict(list)
    for route in sorted(routes, key=lambda each: (each.gain.owner, not each.new)):
        grouped[route.source, route.gain.owner, route.new].append(route)
    flows, used = [], Counter[tuple[int | None, int]]()
    routed: list[list[tuple[int, Expr]]] = [[] for _ in names]
    for (source, target, new), members in grouped.items():
        rate = written(equations, (piece for route in members for piece in route.gain.pieces))
        routed[target].append((1, rate))
        if source is not None:
            routed[source].append((-1, rate))
        used[source, target] += 1
        name = _name(names, source, target, used[source, target])
        unsure = all(route.unsure for route in members)
        flows.append(Flow(name, source, target, rate, new, ("equations", names[target]), unsure))
    for owner, name in enumerate(names):
        if (rate := _leftover(equations, owner, routed[owner])) is not ex.ZERO:
            flows.append(Flow(_name(names, owner, None), owner, None, rate, False, ("equations", name)))
    return tuple(flows)


def flow_families(groups: Groups, flows: Sequence[Flow]) -> dict[str, Family]:
    """The flows that differ only in their labels, with the axes that their names show."""
    owners = {
        member: (family, row) for family in groups.compartments.values() for row, member in enumerate(family.members)
    }
    alike: dict[str, list[int]] = defaultdict(list)
    for place, flow in enumerate(flows):
        alike[flow.name.partition("[")[0]].append(place)
    families = {}
    for name, members in alike.items():
        ends = [[owners[end] for end in (flows[k].source, flows[k].target) if end is not None] for k in members]
        sides = [(side[0][0], [row for _, row in side]) for side in zip(*ends, strict=True)]
        if len(sides) == 2 and sides[0][0].axes == sides[1][0].axes and sides[0][1] == sides[1][1]:
            sides.pop()
        axes = tuple(axis for family, _ in sides for axis in family.axes)
        places = np.ravel_multi_index([rows for _, rows in sides], [len(family.places) for family, _ in sides])
        families[name] = Family(name, axes, places, np.array(members))
    return families
