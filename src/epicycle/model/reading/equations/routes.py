"""Find where each gain comes from, and so which gains are new infections.

Gains draw on the losses of the other compartments, the surest first: the same symbols, then shares
of them, then bare numbers that fit. The infected draw before the others, and running counts last,
so that a count takes nothing from a real flow. Infected rivals for one loss are served together or
not at all, so that no order matters.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.model.reading.equations.algebra import ROUNDING, Monomial, accumulate, divides, times
from epicycle.model.reading.equations.gains import Grouping, is_multiple
from epicycle.model.reading.equations.ledger import Claim, Ledger
from epicycle.model.reading.equations.pieces import Doubt, Equations, Gain, Piece

Allowed = Callable[[int, Gain], bool]
"""Whether a compartment may be the source of a gain."""


@dataclass(frozen=True, eq=False)
class Route:
    """`unsure` says that the gain is only some fraction of a loss, so that what arrives may not be what left."""

    gain: Gain
    source: int | None
    new: bool
    unsure: bool = False


def _anyone(source: int, gain: Gain) -> bool:
    return True


class Routing:
    """The `routes` of all gains, and the `doubts` about them.

    `marked` are the new infections, if the user gave them. With `cautious`, only what is lost symbol
    for symbol counts as moving on: that is for models in which nothing else could be a new infection.
    """

    def __init__(self, equations: Equations, marked: Mapping[int, Expr], *, cautious: bool = False) -> None:
        self.equations, self.told, self.cautious = equations, bool(marked), cautious
        self.routes: list[Route] = []
        self.doubts: list[Doubt] = []
        self._ledger = Ledger(equations)
        self._waiting: dict[Gain, None] = {}
        self._by_head: dict[Claim, list[Gain]] = defaultdict(list)
        self._homes: dict[int, set[int | None]] = defaultdict(set)
        doubted_losses = [doubt for owner in range(len(equations.sides)) for doubt in self._group(owner, marked)]
        self._route_all()
        self._doubt_groups(doubted_losses)

    def _group(self, owner: int, marked: Mapping[int, Expr]) -> list[Doubt]:
        equations, terms, gains = self.equations, self.equations.terms[owner], []
        if owner in marked:
            new, terms = equations.without(owner, marked[owner])
            told = Grouping(equations, owner, new)
            gains = told.gains or ([Gain([])] if told.lost else [])
            for gain in gains:
                gain.marked = True
            if told.lost:
                gains[0].pieces += told.lost
        grouping = Grouping(equations, owner, terms, open_all=self.cautious)
        for gain in gains + grouping.gains:
            self._waiting[gain] = None
            self._by_head[owner, gain.head.monomial].append(gain)
        self._ledger.enter(owner, grouping.lost)
        return grouping.doubts

    def _route_all(self) -> None:
        equations, infected = self.equations, self.equations.infected
        acting = set(ex.leaves(equations.sides, "state"))
        cases = [gain for gain in self._waiting if gain.owner in infected]
        others = [gain for gain in self._waiting if gain.owner not in infected and gain.owner in acting]
        counts = [gain for gain in self._waiting if gain.owner not in infected and gain.owner not in acting]
        # A bare number could take what belongs to a case that moves on, so those wait.
        named = [gain for gain in others if all(piece.constants or piece.size < 0 for piece in gain.pieces)]

        def hosts(source: int, gain: Gain) -> bool:
            return source not in infected and equations.stops_with(gain.head.states, source)

        def sick(source: int, gain: Gain) -> bool:
            return source in infected and not gain.marked and equations.stops_with(gain.head.states, source)

        def unsaturated(source: int, gain: Gain) -> bool:
            return sick(source, gain) and not equations.saturates(gain)

        self._draw_same(cases, hosts)
        self._set_apart_births(cases)
        self._draw_same(cases, sick)
        while self._draw_same(named, _anyone):
            self._draw_same(cases, sick)
        self._draw_shares(cases, hosts)
        if not self.cautious:
            self._draw_shares(cases, unsaturated)
            self._draw_numbers(cases, unsaturated)
        self._draw_same(cases, lambda source, gain: source not in infected)
        self._draw_same(others, _anyone)
        self._draw_shares(others, _anyone)
        orphans = {gain: self._doubts_of_orphan(gain) for gain in self._pending(cases)}
        self._draw_same(counts, _anyone)
        self._draw_shares(counts, _anyone)
        for gain in list(self._waiting):
            self.doubts += orphans.get(gain, [])
            self._settle(gain, None)

    def _pending(self, gains: Iterable[Gain]) -> list[Gain]:
        return [gain for gain in gains if gain in self._waiting]

    def _claims(
        self, gains: list[Gain], losses: Callable[[Gain], list[Claim]], allowed: Allowed
    ) -> dict[Claim, list[Gain]]:
        """The gains that are still waiting, by the first loss that each could draw on."""
        claims = defaultdict(list)
        for gain in self._pending(gains):
            if claim := next((each for each in losses(gain) if allowed(each[0], gain)), None):
                claims[claim].append(gain)
        return claims

    def _settle(self, gain: Gain, source: int | None, *, unsure: bool = False) -> None:
        infected = self.equations.infected
        new = gain.marked if self.told else gain.owner in infected and source not in infected
        self.routes.append(Route(gain, source, new, unsure and source in infected))
        self._homes[gain.owner].add(source)
        del self._waiting[gain]
        if source is None:
            return
        self._ledger.enter(source, gain.pieces, drawn=True)
        # Multiplied out, the -16 of a flow (T - 16) E stands in its source as if it were a gain.
        for piece in (each for each in gain.pieces if each.negative):
            for seeming in self._pending(self._by_head.get((source, piece.monomial), ())):
                if not seeming.marked:
                    del self._waiting[seeming]
                    self._ledger.enter(source, seeming.pieces)

    # The ways to draw

    def _draw_same(self, gains: list[Gain], allowed: Allowed) -> bool:
        """Draw what is lost symbol for symbol, and say if any was. (1 - p) s E leaves p s E for the next round."""
        before = drawn = len(self.routes)
        while True:
            for claim, rivals in self._claims(gains, self._ledger.same_losses, allowed).items():
                self._serve(claim, self._pending(rivals))
            if len(self.routes) == drawn:
                return drawn > before
            drawn = len(self.routes)

    def _serve(self, claim: Claim, rivals: list[Gain]) -> None:
        equations, source = self.equations, claim[0]
        available = self._ledger.left(claim) * (1 + ROUNDING)
        if rivals and source in equations.infected and rivals[0].owner in equations.infected:
            # Bare numbers say nothing of where they came from, unless they add up or were typed there.
            if not rivals[0].head.constants and not math.isclose(sum(gain.size for gain in rivals), available):
                rivals = [gain for gain in rivals if self._ledger.was_typed_in(source, gain)]
            if sum(gain.size for gain in rivals) > available:
                return
        for gain in sorted(rivals, key=lambda each: equations.names[each.owner]):
            if gain in self._waiting and gain.size <= available:
                available -= gain.size * (1 - ROUNDING)
                self._settle(gain, source)

    def _draw_shares(self, gains: list[Gain], allowed: Allowed) -> None:
        """Draw multiples of a loss, as p s E is of s E, if their factors add up to at most 1."""
        ledger = self._ledger
        for claim, rivals in self._claims(gains, ledger.wholes, allowed).items():
            source, whole = claim
            fitting = [gain for gain in self._pending(rivals) if ledger.fits(claim, [gain])]
            if len(fitting) > 1 and not ledger.fits(claim, fitting):
                continue
            for gain in self._pending(fitting):
                ledger.share_out(claim, gain)
                self._settle(gain, source, unsure=True)
                is_named = bool(self.equations.algebra.split(whole)[0])
                if not is_named or ledger.unknown(times(gain.head.monomial, whole, -1)):
                    self._doubt_move(gain, source)

    def _draw_numbers(self, gains: list[Gain], allowed: Allowed) -> None:
        """Draw bare numbers that fit in a loss, as 0.2 E does in 0.21 E."""
        bare = [gain for gain in gains if not gain.head.constants]
        for claim, rivals in self._claims(bare, self._ledger.same_losses, allowed).items():
            if sum(gain.size for gain in rivals) <= self._ledger.left(claim) * (1 + ROUNDING):
                for gain in self._pending(rivals):
                    self._settle(gain, claim[0], unsure=True)
                    self._doubt_move(gain, claim[0])

    def _set_apart_births(self, cases: list[Gain]) -> None:
        """Newborns who are infected: a q b I that the susceptibles go without, where b is not the recovery of I."""
        equations = self.equations
        for gain in self._pending(cases):
            head, mothers = gain.head, equations.compartments_in(gain.head.states)
            deprived = [host for host in sorted(equations.mirrors(head)) if host in self._homes[gain.owner]]
            if not deprived or len(head.states) != 1 or not mothers or gain.marked != self.told:
                continue
            if mothers != [gain.owner] and self._is_share_of_recovery(head, mothers[0]):
                continue
            if self._ledger.left((deprived[0], head.monomial)) >= head.size * (1 - ROUNDING):
                self._settle(gain, deprived[0])
            else:
                self._settle(gain, None)
                self.doubts.append(Doubt(gain.pieces, -1))

    def _is_share_of_recovery(self, piece: Piece, case: int) -> bool:
        """Whether `piece` is a multiple of a named rate at which `case` alone is left. Death takes others too."""
        equations = self.equations
        rates = [
            each for each in self._ledger.rates_with(case, piece.states) if each and divides(each, piece.constants)
        ]
        others = (each for pieces in equations.pieces for each in pieces if each.owner != case and each.negative)
        return bool(rates) and not any(each.constants in rates and equations.is_per_head(each) for each in others)

    # The other readings

    def _doubt_move(self, gain: Gain, source: int) -> None:
        if source in self.equations.infected and self.equations.bears_on_r0(gain.head):
            self.doubts.append(Doubt(gain.pieces, 1))

    def _doubts_of_orphan(self, gain: Gain) -> list[Doubt]:
        """A gain from nowhere is new. But it may lessen its owner's loss, or fit in what other cases lose."""
        equations, head = self.equations, gain.head
        if not equations.bears_on_r0(head) or (equations.saturates(gain) and not self._ledger.losers(head)):
            return []
        own_losses = (each for each in equations.pieces[gain.owner] if each.negative)
        if gain.doubtful and any(each.states == head.states or is_multiple(head, each) for each in own_losses):
            return [Doubt(gain.pieces, -1)]
        doubts = []
        for source in set(equations.compartments_in(head.states)) & (equations.infected - {gain.owner}):
            room = self._ledger.rate(source, head.states)
            if any(each and divides(each, head.constants) for each in self._ledger.rates_with(source, head.states)):
                # A rival may have taken the very loss that this gain is a share of.
                lost = (each for each in equations.pieces[source] if each.states == head.states)
                room = accumulate({}, ((each.constants, -each.size) for each in lost))
            if room:
                accumulate(room, ((p.constants, p.size) for p in gain.pieces if p.states == head.states), -1)
                slack = ROUNDING * abs(head.size) * equations.algebra.product(head.constants)
                doubts.append(Doubt(gain.pieces, -1, equations.algebra.expression(room) + slack))
        return doubts

    def _doubt_groups(self, doubted_losses: list[Doubt]) -> None:
        """Keep those doubts of the grouping that no other equation has settled."""
        equations = self.equations
        routed = [route for route in self.routes if route.source is not None]
        moved: set[tuple[int | None, Monomial]] = {(r.source, p.monomial) for r in routed for p in r.gain.pieces}
        for doubt in doubted_losses:
            piece = doubt.pieces[0]
            # The (1 - q) b I that the susceptibles gain may be born to the cases, and not be the cases.
            maybe_born = piece.positive and not self._homes[piece.owner].isdisjoint(equations.mirrors(piece))
            if maybe_born and piece.term.sign < 0:
                maybe_born = not self._is_share_of_recovery(piece, piece.owner)
            if maybe_born or (piece.owner, piece.monomial) not in moved:
                self.doubts.append(doubt)
        for route in (each for each in self.routes if each.new):
            gain = route.gain
            if doubted := [piece for piece in gain.doubted if (route.source, piece.monomial) not in moved]:
                self.doubts.append(Doubt(doubted, -1))
            # Prey that is eaten and a predator that is infected both lose the same product.
            rivals = self._ledger.losers(gain.head) & (equations.infected - {gain.owner})
            if route.source is not None and gain.head.constants and rivals:
                self.doubts.append(Doubt(gain.pieces, -1))
