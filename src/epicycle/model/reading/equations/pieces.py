"""The products of all the equations, and what can be asked of each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.vanishing import vanishing
from epicycle.model.reading.equations.algebra import Algebra, Monomial, Polynomial, accumulate, times
from epicycle.model.reading.equations.terms import Term, TermFinder


@dataclass(frozen=True, eq=False)
class Piece:
    """One product in the equation of `owner`: size × constants × states, from the written `term`."""

    owner: int
    term: Term
    size: float
    constants: Monomial
    states: Monomial
    swings: bool

    @cached_property
    def monomial(self) -> Monomial:
        return times(self.constants, self.states)

    @property
    def positive(self) -> bool:
        return self.size > 0 and not self.swings

    @property
    def negative(self) -> bool:
        return self.size < 0 and not self.swings


def polynomial_of(pieces: Iterable[Piece]) -> Polynomial:
    return accumulate({}, ((piece.monomial, piece.size) for piece in pieces))


def simplicity(piece: Piece) -> tuple[int, int]:
    """A key by which a product comes before its multiples."""
    return sum(abs(power) for _, power in piece.states), sum(abs(power) for _, power in piece.constants)


def with_fewer_states(states: Monomial) -> Iterator[Monomial]:
    """`states` itself, and then with each one of its factors taken out."""
    yield states
    for atom, power in states:
        if power > 0:
            yield times(states, ((atom, 1),), -1)


@dataclass(frozen=True, eq=False)
class Doubt:
    """Another defensible reading: `pieces` are added to the new infections, or with `sign` -1 taken out.

    It stands only if `room` is never negative.
    """

    pieces: Sequence[Piece]
    sign: int
    room: Expr = ex.ONE


@dataclass(eq=False)
class Gain:
    """A positive product, its `head`, and the products that correct it.

    `doubted` are members that may be losses instead, and `doubtful` says that all of it may be
    part of a loss.
    """

    pieces: list[Piece]
    marked: bool = False
    doubtful: bool = False
    doubted: list[Piece] = field(default_factory=list)

    @property
    def head(self) -> Piece:
        return self.pieces[0]

    @property
    def size(self) -> float:
        """Of the head's product, after its corrections."""
        alike = (each for each in self.pieces if each.monomial == self.head.monomial)
        return sum(each.size for each in alike if each.constants or each.size > 0)

    @property
    def owner(self) -> int:
        return self.head.owner


class Equations:
    """Right-hand sides in pieces. `holds(x)` tells whether x, of parameters and time, is never negative."""

    def __init__(
        self,
        names: Sequence[str],
        infected: Iterable[int],
        sides: Sequence[Expr],
        formulas: Mapping[Expr, Expr],
        written: Sequence[Expr],
        holds: Callable[[Expr], bool],
    ) -> None:
        self.names, self.infected = names, frozenset(infected)
        self.sides, self.holds = sides, holds
        # Parameters defined by formulas are opened to compare terms, and kept to write the flows.
        self.algebra, self.as_written = Algebra(formulas, written), Algebra({}, written)
        self._finder = TermFinder(self.as_written)
        self._vanishing: dict[tuple[int, int], bool] = {}
        self.terms = [self._finder.terms(side) for side in sides]
        self.pieces = [
            [piece for term in terms for piece in self.pieces_of(owner, term)] for owner, terms in enumerate(self.terms)
        ]
        self._by_monomial: dict[Monomial, list[Piece]] = defaultdict(list)
        for pieces in self.pieces:
            for piece in pieces:
                self._by_monomial[piece.monomial].append(piece)

    def pieces_of(self, owner: int, term: Term) -> list[Piece]:
        algebra = self.algebra
        return [
            Piece(owner, term, term.sign * size, *algebra.split(monomial), algebra.swings(monomial))
            for monomial, size in algebra.expand(term.rate).items()
        ]

    def without(self, owner: int, marked: Expr) -> tuple[list[Term], list[Term]]:
        """The terms of `marked`, and those of an equation once it is taken out."""
        algebra, taken = self.algebra, self._finder.terms(marked)
        owed = polynomial_of(piece for term in taken for piece in self.pieces_of(owner, term))
        left = []
        for term in self.terms[owner]:
            whole = polynomial_of(self.pieces_of(owner, term))
            shares = {each: min(owed[each] / size, 1) for each, size in whole.items() if owed.get(each, 0) * size > 0}
            given = [(each, share * whole[each]) for each, share in shares.items()]
            accumulate(owed, given, -1)
            left += self._finder.terms(algebra.expression(accumulate(whole, given, -1))) if given else [term]
        return taken, left + self._finder.terms(-algebra.expression(owed))

    def stops_with(self, states: Monomial, compartment: int) -> bool:
        """Whether a product is zero when a compartment is empty, as any loss of that compartment must be."""
        return any(power > 0 and self._atom_stops_with(atom, compartment) for atom, power in states)

    def _atom_stops_with(self, atom: int, compartment: int) -> bool:
        expr = self.algebra.atoms[atom]
        if expr.op == "state":
            return bool(expr.value == compartment)
        if (atom, compartment) not in self._vanishing:
            self._vanishing[atom, compartment] = expr in vanishing([expr], [ex.state(compartment)])
        return self._vanishing[atom, compartment]

    def compartments_in(self, states: Monomial) -> list[int]:
        """The compartments that are factors of a product, each as often as its power."""
        factors = ((self.algebra.atoms[atom], power) for atom, power in states)
        return [expr.value for expr, power in factors if expr.op == "state" for _ in range(min(power, 2))]

    def is_own(self, piece: Piece) -> bool:
        return self.stops_with(piece.states, piece.owner)

    def is_per_head(self, piece: Piece) -> bool:
        """Whether its only compartment is its owner, as in gamma * I."""
        return len(piece.states) == 1 and self.compartments_in(piece.states) == [piece.owner]

    def bears_on_r0(self, piece: Piece) -> bool:
        """R0 sees only the equations of the infected, and nothing of the order of I²."""
        cases = sum(each in self.infected for each in self.compartments_in(piece.states))
        return piece.owner in self.infected and cases < 2

    def saturates(self, gain: Gain) -> bool:
        """Whether a gain falls as its owner fills, as b y (1 - x) does. That is the mark of contact."""
        return not self.is_own(gain.head) and any(each.negative and self.is_own(each) for each in gain.pieces)

    def alike(self, monomial: Monomial) -> list[Piece]:
        """The pieces of any equation that have this product."""
        return self._by_monomial.get(monomial, [])

    def mirrors(self, piece: Piece) -> set[int]:
        """The uninfected compartments whose equations have this product with the other sign."""
        others = (each for each in self.alike(piece.monomial) if each.size * piece.size < 0)
        return {each.owner for each in others if each.owner not in self.infected}
