"""Group the terms of one equation into its gains and its loss.

A written rate is one `Part`, and goes one way as a whole. A positive part starts a gain. A negative
one is a loss, unless it corrects a gain: because it is a multiple of that gain, or because it would
go on when the compartment is empty, which no loss can.

Two kinds of bracket are opened. A sum (s + q b) E may hold gains from different places. And a net
rate (beta - gamma) I of the infected is a gain and a loss, unless it is all one or all the other.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from epicycle.expressions import graph as ex
from epicycle.model.reading.equations.algebra import Monomial, divides, times
from epicycle.model.reading.equations.pieces import Doubt, Equations, Gain, Piece, simplicity, with_fewer_states
from epicycle.model.reading.equations.terms import Term, addends_of, factors_of, product_of


def is_multiple(piece: Piece, of: Piece) -> bool:
    """Whether `piece` is `of` times some share: p, cos(t), I / N, or V in place of the N of b N I."""
    if of.states not in with_fewer_states(piece.states) or piece.monomial == of.monomial:
        return False
    extra = times(piece.constants, of.constants, -1)
    if not of.constants:
        # Everything is a multiple of a bare number. It takes the same number to show that this one was meant.
        same = math.isclose(abs(piece.size), abs(of.size))
        return same and (not extra or abs(of.size) != 1 or piece.term is of.term)
    if piece.states == of.states:
        # A bare 16 / N is hardly more of a rate than a bare 16.
        if all(power < 0 for _, power in of.constants) and not (piece.swings or piece.term is of.term):
            return divides(of.constants, piece.constants) and math.isclose(abs(piece.size), abs(of.size))
        return divides(of.constants, piece.constants) and (piece.term is of.term or all(k > 0 for _, k in extra))
    lacks_total = bool(piece.constants) and divides(piece.constants, of.constants) and len(extra) == 1
    return divides(of.constants, piece.constants) or lacks_total


@dataclass(frozen=True, eq=False)
class Part:
    """Pieces that stay together, the most telling first. `sign` is 0 for a bare wave."""

    sign: int
    pieces: list[Piece]

    @property
    def head(self) -> Piece:
        return self.pieces[0]

    def corrects(self, piece: Piece) -> bool:
        return (not self.sign or self.head.size * piece.size < 0) and is_multiple(self.head, piece)


def _as_part(pieces: list[Piece], written_sign: int) -> Part:
    """The sign is the written one, unless the pieces show the other: in -(p - 1) g, g leads and -p g follows."""
    pieces = sorted(pieces, key=simplicity)
    steady = [piece for piece in pieces if not piece.swings]
    leading = [
        piece
        for piece in steady
        if not any(math.isclose(piece.size, -each.size) and is_multiple(piece, each) for each in steady)
    ]
    signs = {1 if piece.size > 0 else -1 for piece in leading}
    sign = written_sign if len(signs) > 1 else sum(signs)
    # A name tells more than a bare number.
    heads = sorted((p for p in leading if p.size * sign > 0), key=lambda p: (simplicity(p)[0], not p.constants))
    head = heads[0] if heads else pieces[0]
    return Part(sign, [head, *(piece for piece in pieces if piece is not head)])


class Grouping:
    """`gains` and `lost` hold all the pieces of `terms`. `doubts` are about those in `lost` that may be gained.

    With `open_all`, every rate per head that has both signs is a gain and a loss. That is for models
    in which nothing else could be a new infection.
    """

    def __init__(self, equations: Equations, owner: int, terms: Sequence[Term], *, open_all: bool = False) -> None:
        self.equations, self.owner, self.open_all = equations, owner, open_all
        self.infected = owner in equations.infected
        self.gains: list[Gain] = []
        self.lost: list[Piece] = []
        self.doubts: list[Doubt] = []
        self._members: dict[Monomial, list[tuple[Piece, Gain]]] = defaultdict(list)
        self._by_states: dict[Monomial, list[Piece]] = defaultdict(list)
        pieces = {term: equations.pieces_of(owner, term) for term in terms}
        for piece in (piece for each in pieces.values() for piece in each):
            self._by_states[piece.states].append(piece)
        parts = [part for term, each in pieces.items() if each for part in self._parts(term, each)]
        self._all = sorted(parts, key=lambda part: (simplicity(part.head), -part.sign))
        undecided = [part for part in self._all if not (self._join_multiple(part) or self._start_gain(part))]
        for part in undecided:
            if not self._join_of_need(part):
                self.lost += part.pieces
                self._doubt_loss(part)
        self._merge_gains()

    # Which brackets to open

    def _parts(self, term: Term, pieces: list[Piece]) -> list[Part]:
        whole = _as_part(pieces, term.sign)
        if len(pieces) == 1:
            return [whole]
        own = [piece for piece in pieces if self.equations.is_own(piece)]
        taken = [piece for piece in pieces if piece.states]
        if not self.infected and not whole.head.states and len({piece.states for piece in taken}) == 1:
            # In mu * (1 - S), the bracket is no share: it is births and deaths.
            groups = [piece for piece in pieces if not piece.states], taken
            return [_as_part(group, sign * term.sign) for group, sign in zip(groups, (1, -1), strict=True) if group]
        if self.infected and own == pieces and (parts := self._net_rate(term, whole)):
            return parts
        return (whole.sign > 0 and self._opened(term, differences=False)) or [whole]

    def _opened(self, term: Term, *, differences: bool) -> list[Part]:
        """The parts of a term with its first sum opened, or none if it has no such sum."""
        above, below = factors_of(term.rate)
        for place, factor in enumerate(above):
            if factor.depends & ex.ON_STATE or factor.op not in (("add", "sub") if differences else ("add",)):
                continue
            addends = addends_of(factor)
            rates = [product_of([*above[:place], each.rate, *above[place + 1 :]], below) for each in addends]
            signs = [term.sign * each.sign for each in addends]
            found = [self.equations.pieces_of(self.owner, Term(*each)) for each in zip(signs, rates, strict=True)]
            parts = [
                _as_part([replace(piece, term=term) for piece in pieces], sign)
                for pieces, sign in zip(found, signs, strict=True)
                if pieces
            ]
            if {part.sign for part in parts} == {1} or (differences and {1, -1} <= {part.sign for part in parts}):
                return parts
        return []

    def _net_rate(self, term: Term, whole: Part) -> list[Part]:
        """The parts of a difference that stops with its infected owner, or none if it is not to be opened."""
        equations, parts = self.equations, self._opened(term, differences=True)
        if not any(part.sign < 0 for part in parts) or not equations.bears_on_r0(whole.head):
            return []
        rate = [piece for piece in whole.pieces if piece.states == whole.head.states]
        if len(rate) < len(whole.pieces) or all(self._is_crowded(piece) for piece in rate if not piece.swings):
            return [whole]
        crowded = [self._is_crowded(part.head) for part in parts if part.sign]
        if any(crowded) and not all(crowded):
            return parts
        if any(crowded) or not equations.is_per_head(whole.head):
            return [whole]
        if self.open_all:
            return parts
        has_other_loss = any(piece.negative and piece.term is not term for piece in self._by_states[whole.head.states])
        if term.sign < 0 or (has_other_loss and not any(piece.negative for piece in rate)):
            return [whole]
        if not self._has_series(whole):
            lost = equations.algebra.expression({piece.constants: -piece.size for piece in rate})
            return [_as_part(whole.pieces, -1)] if equations.holds(lost) and whole.sign else parts
        # A series may have no data yet. The rate is then the loss if there is no other.
        return [_as_part(whole.pieces, 1 if has_other_loss else -1)]

    def _has_series(self, part: Part) -> bool:
        factors = [self.equations.algebra.atoms[atom] for piece in part.pieces for atom, _ in piece.constants]
        return bool(ex.leaves(factors, "series"))

    def _is_crowded(self, piece: Piece) -> bool:
        """Whether the equation takes this piece back as its owner fills, as b I - b I² does. That marks contact."""
        [owner] = self.equations.algebra.expand(ex.state(self.owner))
        # The owner may also take the place of a total, as in b P I - b I².
        cells = {times(piece.states, owner), times(owner, owner)}
        opposite = [each for cell in cells for each in self._by_states.get(cell, ()) if each.size * piece.size < 0]
        if piece.constants:
            return any(each.constants == piece.constants or is_multiple(each, piece) for each in opposite)
        same_number = [each for each in opposite if math.isclose(each.size, -piece.size) and not each.swings]
        return any(not each.constants or is_multiple(each, piece) for each in same_number)

    # Which parts make one gain

    def _add(self, part: Part, gain: Gain, *, doubted: bool = False) -> bool:
        gain.pieces += part.pieces
        if doubted and self.equations.bears_on_r0(part.head):
            gain.doubted += part.pieces
        for piece in part.pieces:
            self._members[piece.states].append((piece, gain))
        return True

    def _start_gain(self, part: Part) -> bool:
        if part.sign <= 0:
            return False
        head = part.head
        self.gains.append(Gain([], doubtful=self.equations.is_own(head) and not self._is_crowded(head)))
        return self._add(part, self.gains[-1])

    def _nearby(self, part: Part) -> list[tuple[Piece, Gain]]:
        """The pieces of gains that `part` could correct: those of its own term first, then of its own compartments."""
        members = [each for states in with_fewer_states(part.head.states) for each in self._members.get(states, ())]
        return sorted(members, key=lambda each: each[0].term is not part.head.term)

    def _takes_hosts(self, piece: Piece) -> set[int]:
        return {host for host in self.equations.mirrors(piece) if self.equations.stops_with(piece.states, host)}

    def _join_multiple(self, part: Part) -> bool:
        equations, head = self.equations, part.head
        for member, gain in self._nearby(part):
            same_states = head.states == member.states
            if not part.corrects(member) or not (part.sign or same_states or member.swings):
                continue
            if part.sign > 0 and not same_states and self._takes_hosts(head):
                continue
            if same_states and not (part.sign < 0 and equations.is_per_head(head)):
                return self._add(part, gain, doubted=member in gain.doubted)
            if self.infected and not equations.is_own(head):
                return self._add(part, gain)
            if self.infected and member.states and self._has_other_loss(part, member):
                return self._add(part, gain, doubted=head.term is not member.term or same_states)
        return False

    def _has_other_loss(self, part: Part, gained: Piece) -> bool:
        """Whether cases still leave if `part` is read as a correction of a gain."""
        equations = self.equations
        losses = (each for each in self._all if each.sign < 0 and each is not part and not each.corrects(gained))
        return any(equations.is_own(each.head) and equations.bears_on_r0(each.head) for each in losses)

    def _join_of_need(self, part: Part) -> bool:
        """Put a negative part or a wave with a gain that it is no multiple of, where it cannot be a loss."""
        equations, head, nearby = self.equations, part.head, self._nearby(part)
        beside = [(member, gain) for member, gain in nearby if member.states == head.states]
        if not equations.is_own(head):
            choices = nearby if self.infected else beside
            return bool(choices) and self._add(part, choices[0][1])
        if not self.infected:
            return False
        for member, gain in beside:
            # The susceptibles lose both, with these same signs: they are one rate of contact.
            if self._takes_hosts(head) & self._takes_hosts(member):
                return self._add(part, gain)
            if self._is_crowded(head) and self._is_crowded(gain.head):
                return self._add(part, gain)
        if part.sign or not beside:
            return False
        # A bare wave is the season of a gain if no loss could have it, or if it is added to one with a name.
        losses = [each.head for each in self._all if each.sign < 0 and each.head.states == head.states]
        added = head.size > 0 and bool(beside[0][0].constants) and not any(map(part.corrects, losses))
        return (added or not losses) and self._add(part, beside[0][1], doubted=bool(losses))

    def _merge_gains(self) -> None:
        """Multiplied out, (1 - p) (T - 16) has a positive 16 p, which corrects a correction."""
        for gain in list(self.gains):
            part = Part(1, gain.pieces)
            for member, other in self._members[gain.head.states]:
                if other is not gain and other in self.gains and member.negative and part.corrects(member):
                    other.pieces += gain.pieces
                    self.gains.remove(gain)
                    break

    def _doubt_loss(self, part: Part) -> None:
        """Note what may be no loss: what stands close to a gain, and the births that (mu - q b) may hide."""
        equations, head, nearby = self.equations, part.head, self._nearby(part)
        if not equations.bears_on_r0(head) or not equations.is_own(head):
            return
        close = [member for member, _ in nearby if member.states == head.states or not member.constants]
        # A gain that the susceptibles lose in full has no correction.
        close = [member for member in close if member.states and not self._takes_hosts(member)]
        if not equations.is_per_head(head) or not part.sign:
            if close and not any(part.corrects(each.head) for each in self._all if each.sign < 0 and not part.sign):
                self.doubts.append(Doubt(part.pieces, 1))
        elif any(member.term is head.term and not self._is_crowded(member) for member in close):
            self.doubts.append(Doubt(part.pieces, 1))
        varies = any(equations.algebra.atoms[a].depends & ex.ON_TIME for p in part.pieces for a, _ in p.constants)
        for piece in (each for each in part.pieces if each.positive):
            is_share = any(each.negative and is_multiple(piece, each) for each in part.pieces)
            # Nobody writes a death rate that follows the weather to mean births.
            maybe_born = equations.is_per_head(piece) and equations.mirrors(piece)
            if maybe_born if is_share else head.term.sign > 0 or not varies:
                followers = [each for each in part.pieces if is_multiple(each, piece)]
                self.doubts.append(Doubt([piece, *followers], 1))
