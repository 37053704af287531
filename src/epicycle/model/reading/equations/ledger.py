"""What each compartment loses, less what the gains of others have drawn from it so far.

The ledger only decides which gain goes with which loss. The rates of the flows do not come from it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from epicycle.expressions import graph as ex
from epicycle.model.reading.equations.algebra import (
    ROUNDING,
    Monomial,
    Polynomial,
    accumulate,
    divides,
    fingerprint,
    times,
)
from epicycle.model.reading.equations.pieces import Equations, Gain, Piece, polynomial_of, with_fewer_states

Claim = tuple[int, Monomial]
"""A compartment, and one product that it loses."""


class Ledger:
    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._losses: list[Polynomial] = [{} for _ in equations.sides]
        self._shared_out: list[Polynomial] = [{} for _ in equations.sides]
        self._losers: dict[Monomial, dict[Monomial, set[int]]] = defaultdict(lambda: defaultdict(set))

    def enter(self, owner: int, pieces: Iterable[Piece], *, drawn: bool = False) -> None:
        """Enter pieces of a loss, or of a gain `drawn` from it."""
        for piece in pieces:
            # The 16 of a rate (T - 16) is left out, as it would hide a plain 0.2 beside it.
            if piece.constants or (piece.size > 0) == drawn:
                accumulate(self._losses[owner], [(piece.monomial, -piece.size)])
            self._losers[piece.states][piece.constants].add(owner)

    def left(self, claim: Claim) -> float:
        return self._losses[claim[0]].get(claim[1], 0.0)

    def rate(self, source: int, states: Monomial) -> Polynomial:
        """The rate at which `source` still loses a product of compartments."""
        sizes = {constants: self.left((source, times(constants, states))) for constants in self._losers[states]}
        return {constants: size for constants, size in sizes.items() if size}

    def losers(self, piece: Piece) -> set[int]:
        """The compartments that lose this very product, or did before it was drawn."""
        return self._losers[piece.states].get(piece.constants, set())

    def rates_with(self, source: int, states: Monomial) -> list[Monomial]:
        return [constants for constants, losers in self._losers[states].items() if source in losers]

    def _sources(self, gain: Gain, states: Monomial, constants: Monomial) -> list[int]:
        """Who still loses a product: first those without which it stops, and then by name."""
        equations, monomial = self._equations, times(constants, states)
        found = [k for k in self._losers[states].get(constants, ()) if k != gain.owner and self.left((k, monomial)) > 0]
        return sorted(found, key=lambda source: (not equations.stops_with(states, source), equations.names[source]))

    # The same rate in both equations

    def same_losses(self, gain: Gain) -> list[Claim]:
        """The losses that hold a gain, symbol for symbol."""
        head = gain.head
        sources = self._sources(gain, head.states, head.constants)
        return [(source, head.monomial) for source in sources if self._holds(source, gain)]

    def _holds(self, source: int, gain: Gain) -> bool:
        head = gain.head
        if gain.size > self.left((source, head.monomial)) * (1 + ROUNDING):
            return False
        absent = [piece for piece in gain.pieces if piece.monomial not in self._losses[source]]
        if absent and source in self._equations.infected and self._equations.saturates(gain):
            return False
        # A season that the loss lacks can only be that of a share held back, as in (1 - p(t)) s.
        if any(piece.swings for piece in absent) and not any(piece.negative and piece.constants for piece in absent):
            return False
        # Once p s E has gone, only (1 - p) s E is left, and not all of s E.
        gained = polynomial_of(gain.pieces)
        return all(each in gained for each in self._shared_out[source] if divides(head.monomial, each))

    def was_typed_in(self, source: int, gain: Gain) -> bool:
        """Whether the equation of `source` has the very number of a gain, as (0.2 + mu) * E has 0.2."""
        equations, head = self._equations, gain.head
        if self._has_piece(source, head.monomial, head.size):
            return True
        rate = fingerprint({each.constants: each.size for each in gain.pieces if each.states == head.states})
        sums = [each for each in ex.walk([equations.sides[source]]) if each.op in ("add", "sub")]
        addends = (arg for each in sums for arg in each.args if not arg.depends & ex.ON_STATE)
        return any(fingerprint(equations.algebra.expand(each)) == rate for each in addends)

    def _has_piece(self, source: int, monomial: Monomial, size: float) -> bool:
        return any(each.owner == source and math.isclose(-each.size, size) for each in self._equations.alike(monomial))

    # Shares of a rate

    def wholes(self, gain: Gain) -> list[Claim]:
        """The losses that a gain is a multiple of, as p s E is of s E, the closest first."""
        equations, head, found = self._equations, gain.head, []
        for states in filter(None, with_fewer_states(head.states)):
            for constants in sorted(self._losers[states], key=len, reverse=True):
                whole = times(constants, states)
                if whole == head.monomial or not divides(constants, head.constants):
                    continue
                for source in self._sources(gain, states, constants):
                    # A bare 0.2 * E is the whole of p * 0.2 * E, but a bare E is not that of every rate.
                    named = bool(constants) or (head.size != 1 and self._has_piece(source, whole, head.size))
                    # b S I is contact, and no share of a loss b S or b I.
                    contact = states != head.states and (source not in equations.infected or equations.is_own(head))
                    if named and not contact and equations.stops_with(states, source):
                        found.append((source, whole))
        return found

    def fits(self, claim: Claim, gains: Sequence[Gain]) -> bool:
        """Whether these shares come to no more than is left. Compartments and series in them count as 1."""
        (source, whole), algebra = claim, self._equations.algebra
        constants, states = algebra.split(whole)
        left = {each: -size for each, size in self._shared_out[source].items() if divides(whole, each)}
        for each, size in self.rate(source, states).items():
            if each == constants or (constants and divides(constants, each)):
                left[times(each, states)] = size
        for gain in gains:
            accumulate(left, self._shares(gain, whole).items(), -1)
        spare: Polynomial = {}
        for monomial, size in left.items():
            factor = times(monomial, whole, -1)
            accumulate(spare, [(times(factor, self.unknown(factor), -1), size)])
        return self._equations.holds(algebra.expression(spare) + ROUNDING * self.left(claim))

    def share_out(self, claim: Claim, gain: Gain) -> None:
        accumulate(self._shared_out[claim[0]], self._shares(gain, claim[1]).items())

    def _shares(self, gain: Gain, whole: Monomial) -> Polynomial:
        """The pieces of a gain that are multiples of one loss."""
        if not self._equations.algebra.split(whole)[0]:
            return polynomial_of([gain.head])
        return polynomial_of(p for p in gain.pieces if p.states == gain.head.states and divides(whole, p.monomial))

    def unknown(self, monomial: Monomial) -> Monomial:
        """The factors whose size the parameters do not give: compartments, and series."""
        atoms = self._equations.algebra.atoms
        return tuple(item for item in monomial if any(e.op in ("state", "series") for e in ex.walk([atoms[item[0]]])))
