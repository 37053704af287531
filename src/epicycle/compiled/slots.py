"""The rates of a model with groups as one flat array of *slots*, with tables that say which slot reads which.

The compartments have the first slots, and the rates the last. Every slot between is a constant, a *sum* of products
of two other slots, or one of a few *formulas* of other slots. A vector of the graph becomes a *stage*: slots in a
row, of one kind. Picking entries costs nothing, as it only changes which slots are read.

Only the formulas need code (see `slot_source`), and all members share it. The tables let a stochastic run compute
one rate without the others, and find the few rates that one event can change.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.slot_source import NO_OFFSET, SERIES, Formula, formula_of, sources
from epicycle.compiled.source import VARYING
from epicycle.compiled.terms import Terms, is_sum
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import OPERATIONS
from epicycle.expressions.program import Inputs
from epicycle.expressions.series import UnevenSeries
from epicycle.expressions.vector_program import VectorProgram

SUM, KNOWN = -1, -2
"""The kinds of slot that are no formula. A known slot is a compartment or a constant."""
NO_PARTNER = -1

_LONGEST_FORMULA = 32
"""A longer one is cut into stages. The pieces of a sum that is written out are then alike, and share their code."""


class Tables(NamedTuple):
    """What compiled code needs. The entries of slot s in a list are those from its starts[s] to starts[s + 1]."""

    kinds: Array
    stages: Array
    """Rows of (first slot, last slot + 1, whether it has bounds), each after those that it reads."""
    read_starts: Array
    reads: Array
    """The arguments of a formula. They are floats, as all generated functions have one signature."""
    term_starts: Array
    terms: Array
    """Rows of the two factors of a term in a sum."""
    need_starts: Array
    needs: Array
    """What a slot reads, less what is known."""
    use_starts: Array
    uses: Array
    """Rows of (a slot with bounds that reads this one, the other factor of that term or NO_PARTNER)."""
    seasonal: Array
    """The slots that depend on time alone, and whose bounds are found ahead."""


def starts_of(owners: Array, count: int) -> Array:
    """Where the entries of each of `count` owners begin, once they are sorted by owner."""
    return np.append(0, np.cumsum(np.bincount(owners, minlength=count)))


def _is_gather(each: Expr) -> bool:
    return isinstance(each.value, vectors.Gather)


def _inlined(rates: Sequence[Expr]) -> set[Expr]:
    """The nodes that need no slots, as they serve one formula, entry by entry."""
    nodes = ex.walk(rates, VARYING)
    users: dict[Expr, set[Expr | int]] = defaultdict(set)
    for each in nodes:
        for arg in each.args:
            users[arg].add(each)
    for line, rate in enumerate(rates):
        users[rate].add(line)
    lengths: dict[Expr, int] = {}
    for each in nodes:
        if each.op not in OPERATIONS or len(users[each]) > 1:
            continue
        [user] = users[each]
        length = 1 + sum(lengths.get(arg, 0) for arg in each.args)
        on_state = each.depends & ex.ON_STATE
        if isinstance(user, int):
            fits = bool(on_state)
        else:
            fits = user.op in OPERATIONS and user.size == each.size and user.depends & ex.ON_STATE == on_state
        if fits and length < _LONGEST_FORMULA:
            lengths[each] = length
    return set(lengths)


class Slots:
    """For flows in sets, each with a vector of `rates` and an array of `origins`, the compartments that they leave.

    `size` is the number of compartments, and so the slot of nowhere. `values` has the constants in place.
    `seasons` are the vectors whose entries are in the slots `tables.seasonal`.
    """

    def __init__(self, rates: Sequence[Expr], origins: Sequence[Array], size: int, inputs: Inputs) -> None:
        self._inputs = inputs
        self._inlined = _inlined(rates)
        self._formulas: dict[Formula, int] = {}
        self._count = 0
        self._values: list[Array] = []
        self._kinds: list[Array] = []
        self._stages: list[tuple[int, int, bool]] = []
        # Lists of (owner, slot) and of (owner, factor, factor), each in the order of its owners.
        self._reads = [np.zeros((0, 2), dtype=np.int32)]
        self._terms = [np.zeros((0, 3), dtype=np.int32)]

        self._known(np.zeros(size + 1))
        self._plus, self._minus, self._period = self._known([1.0, -1.0, inputs.period])
        constants = ex.frontier(rates, VARYING)
        found = VectorProgram(constants).run(inputs)
        self._places = {each: self._known(np.ravel(value)) for each, value in zip(constants, found, strict=True)}
        self._term_lists = Terms(self._of, self._plus, self._minus)
        for each in ex.walk(rates, VARYING):
            if each not in self._inlined:
                self._places[each] = self._place(each)
        for rate, origin in zip(rates, origins, strict=True):
            # A flow stops when its origin is empty, so it reads that too, whatever its formula.
            self._formula(rate, len(origin), also=[origin])

        timed = [each for each in ex.frontier(rates, ex.ON_STATE) if each.depends & ex.ON_TIME]
        self.seasons = list(dict.fromkeys(each.args[0] if _is_gather(each) else each for each in timed))
        self.values = np.concatenate(self._values)
        self.tables = self._tables(size)
        self.value_source, self.bound_source = sources(list(self._formulas))

    def _new(self, kind: int, values: Array) -> Array:
        self._values.append(values)
        self._kinds.append(np.full(len(values), kind, dtype=np.int32))
        self._count += len(values)
        return np.arange(self._count - len(values), self._count, dtype=np.int32)

    def _known(self, values: Any) -> Array:
        return self._new(KNOWN, np.asarray(values, dtype=float))

    def _stage(self, kind: int, size: int, bounded: bool) -> Array:
        self._stages.append((self._count, self._count + size, bounded))
        return self._new(kind, np.full(size, np.nan))

    def _of(self, each: Expr, size: int) -> Array:
        """The slots of a node, where one may stand for all of `size`."""
        return np.broadcast_to(self._places[each], size)

    def _place(self, each: Expr) -> Array:
        """The slot of each entry of a node, whose arguments have theirs."""
        if (states := vectors.places_of(each, "state")) is not None:
            return states
        if (series := vectors.places_of(each, "series")) is not None:
            return self._series(series, each.args[0])
        if _is_gather(each):
            return self._places[each.args[0]][each.value.places.array]
        if is_sum(each):
            return self._sum(each, *self._term_lists.of(each))
        return self._formula(each, each.size)

    def _formula(self, root: Expr, size: int, also: Sequence[Array] = ()) -> Array:
        """The rates are the formulas with an `also`. They have bounds even where they do not depend on the state."""
        inside = [] if root in self._places else [root]
        for each in inside:
            inside.extend(arg for arg in dict.fromkeys(each.args) if arg in self._inlined)
        arguments = list(dict.fromkeys(arg for each in inside for arg in each.args if arg not in self._inlined))
        arguments = arguments if inside else [root]
        bounded = bool(also or root.depends & ex.ON_STATE)
        columns = [*(self._of(each, size) for each in arguments), *also]
        return self._reading(formula_of(root, arguments, len(columns), bounded), columns, size)

    def _reading(self, formula: Formula, columns: Sequence[Array], size: int) -> Array:
        slots = self._stage(self._formulas.setdefault(formula, len(self._formulas)), size, bool(formula.bounds))
        if columns:
            pairs = np.column_stack([np.repeat(slots, len(columns)), np.column_stack(columns).ravel()])
            self._reads.append(pairs.astype(np.int32))
        return slots

    def _series(self, places: Array, time: Expr) -> Array:
        """Each member reads where its coefficients are, and how they are laid out, as constants."""
        layouts = []
        for place in places.tolist():
            series = self._inputs.series[place]
            first = self._known(series.table)[0]
            offset = NO_OFFSET if isinstance(series, UnevenSeries) else series.offset
            layouts.append(self._known([first, *series.coefficients.shape, offset]))
        size = len(places)
        return self._reading(SERIES, [*np.transpose(layouts), np.full(size, self._period), self._of(time, size)], size)

    def _sum(self, each: Expr, entries: Array, first: Array, second: Array) -> Array:
        slots = self._stage(SUM, each.size, bool(each.depends & ex.ON_STATE))
        terms = np.column_stack([slots[entries], first, second]).astype(np.int32)
        # A table that is typed in full may still be mostly zeros.
        is_zero = np.concatenate(self._values) == 0
        is_zero[: len(self._values[0])] = False
        terms = terms[~(is_zero[first] | is_zero[second])]
        self._terms.append(terms[np.argsort(terms[:, 0], kind="stable")])
        return slots

    def _tables(self, size: int) -> Tables:
        count, kinds = self._count, np.concatenate(self._kinds)
        reads, terms = np.concatenate(self._reads), np.concatenate(self._terms)
        # Rows of (reader, slot, partner). A square has no partner that stays as it is.
        squares = terms[:, 1] == terms[:, 2]
        links = np.concatenate([np.insert(reads, 2, NO_PARTNER, axis=1), terms, terms[:, [0, 2, 1]]])
        links[len(reads) :, 2][np.tile(squares, 2)] = NO_PARTNER
        needs = links[kinds[links[:, 1]] != KNOWN, :2]

        # The bounds of these slots follow the state.
        moving = np.arange(count) < size
        for first, last, bounded in self._stages:
            moving[first:last] = bounded
        uses = links[moving[links[:, 1]]]
        seasonal = [self._places[each] for each in self.seasons]
        return Tables(
            kinds=kinds,
            stages=np.array(self._stages, dtype=np.int64),
            read_starts=starts_of(reads[:, 0], count),
            reads=reads[:, 1].astype(float),
            term_starts=starts_of(terms[:, 0], count),
            terms=np.ascontiguousarray(terms[:, 1:], dtype=np.uint32),
            need_starts=starts_of(needs[:, 0], count),
            needs=needs[np.argsort(needs[:, 0], kind="stable"), 1],
            use_starts=starts_of(uses[:, 1], count),
            uses=np.ascontiguousarray(uses[np.argsort(uses[:, 1], kind="stable")][:, [0, 2]]),
            seasonal=np.concatenate([np.zeros(0, dtype=np.int32), *seasonal]),
        )
