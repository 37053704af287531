"""From expressions with names and indices to flat vectors.

Each node is computed only for the combinations of its own indices that are needed. A sum of products becomes a
product of matrices, so that the combinations of all its indices are never made.

The steps are generators, which yield each part that they need and are sent its vector. So a chain of thousands of
definitions needs no recursion.
"""

from __future__ import annotations

from collections.abc import Generator, Mapping, Sequence
from functools import cached_property

import numpy as np

from epicycle.arrays import Array
from epicycle.data.axes import Axis
from epicycle.errors import listing
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.vectors import Fixed
from epicycle.model.groups import Family, Pick, axis_name
from epicycle.model.reading.counts import Tallies
from epicycle.model.reading.domains import POINT, Domain, find, require_room
from epicycle.model.reading.entries import Part
from epicycle.model.reading.faults import Fault, label_of
from epicycle.model.reading.names import COMPARTMENT, PARAMETER, SERIES, Names, indices_in
from epicycle.model.reading.source import Place
from epicycle.model.reading.support import support_of

_Task = tuple[Expr, Domain]
_Steps = Generator[_Task, Expr, Expr]
_Factor = tuple[Expr, int]
"""A factor of a product, with the power 1 or -1."""

_LEAVES = {COMPARTMENT: "state", PARAMETER: "parameter", SERIES: "series"}


def circle_fault(places: Sequence[Place]) -> Fault:
    """For entries of which each uses the next, and the last is the first again."""
    path = listing((place[-1].replace(",", "\0") for place in places), 12).replace(",", " ->").replace("\0", ",")
    return Fault(f"definitions in a circle: {path}", "One of them must do without the others.", places[0])


def spread(root: Expr, joining: str, inverting: str) -> list[_Factor]:
    """The terms of a sum with their signs, or the factors of a product with their powers."""
    found, waiting = [], [(root, 1)]
    while waiting:
        each, sign = waiting.pop()
        # A square stays whole, or squares of squares would give a list of any length.
        if each.op in (joining, inverting) and each.args[0] is not each.args[1]:
            waiting += [(each.args[1], sign if each.op == joining else -sign), (each.args[0], sign)]
        else:
            found.append((each, sign))
    return found


def product_of(factors: Sequence[_Factor]) -> Expr:
    product = ex.ONE
    for factor, power in sorted(factors, key=lambda each: -each[1]):
        product = product * factor if power > 0 else product / factor
    return product


class Defined:
    """A name under [define]. Its members are computed where they are used, part by part."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts

    @cached_property
    def owners(self) -> tuple[Array, Array]:
        """For each member in order: which part has it, and in which row."""
        order = np.argsort(np.concatenate([part.places for part in self.parts]))
        sizes = [len(part.places) for part in self.parts]
        return np.repeat(np.arange(len(sizes)), sizes)[order], np.concatenate([np.arange(n) for n in sizes])[order]


class Lowering:
    def __init__(self, names: Names, families: Mapping[str, Family], definitions: Mapping[str, Sequence[Part]]) -> None:
        self.names = names
        self.axes = names.axes
        self.families = families
        self.definitions = {name: Defined(parts) for name, parts in definitions.items()}
        self.tallies = Tallies(sum(len(families[name].members) for name in names.having(COMPARTMENT)), self.axes)
        self._known: dict[_Task, Expr] = {}
        self._free: dict[Expr, frozenset[str]] = {}
        self._within: list[Place] = []
        """The definitions that are being computed, each for the one before."""

    def vector(self, expr: Expr, domain: Domain, place: Place) -> Expr:
        """`expr` for each combination of `domain`. A fault is told, at `place` or in a definition, and gives 1."""
        if not expr.depends & ex.ON_NAME:
            return expr
        self._within = [place]
        waiting = {(expr, domain): self._steps(expr, domain)}
        value = None
        try:
            while waiting:
                task = next(reversed(waiting))
                try:
                    needed = waiting[task].send(value)  # type: ignore[arg-type]
                except StopIteration as done:
                    value = self._known[task] = done.value
                    del waiting[task]
                    continue
                value = self._known.get(needed) if needed[0].depends & ex.ON_NAME else needed[0]
                if value is None and needed in waiting:
                    raise self._circle()
                if value is None:
                    waiting[needed] = self._steps(*needed)
        except Fault as fault:
            message = fault.message if fault.place else f"{fault.message} in {label_of(self._within[-1])}"
            self.names.document.complain(message, fault.place or self._within[-1], fault.hint)
            self._known |= dict.fromkeys(waiting, ex.ONE)
            return ex.ONE
        assert value is not None
        return value

    def _circle(self) -> Fault:
        path = [place for place in self._within if place[0] == "define"]
        return circle_fault(path[path.index(path[-1]) :] if path.count(path[-1]) > 1 else [*path, path[0]])

    def indices_of(self, expr: Expr) -> frozenset[str]:
        """Those on which an expression depends."""
        if expr not in self._free:
            for each in ex.walk([expr], stop=self._free):
                found = frozenset[str]().union(*(self._free[arg] for arg in each.args))
                if each.op == "member":
                    found = frozenset(indices_in(each.value[1]))
                elif each.op == "count":
                    found = frozenset(indices_in(each.value.picks))
                elif each.op == "place":
                    found = frozenset([each.value])
                self._free[each] = found - {each.value} if each.op == "sum" else found
        return self._free[expr]

    def _steps(self, expr: Expr, domain: Domain) -> _Steps:
        if (expr, domain) in self._known:
            return self._known[expr, domain]
        own = domain.own(self.indices_of(expr)) if domain.indices else []
        if len(own) < len(domain.indices):
            smaller, inverse = domain.projected(own) if own else (POINT, None)
            found = yield expr, smaller
            return found if inverse is None else vectors.gather(found, inverse)
        if expr.op == "member":
            name, picks = expr.value
            return (yield from self._member(name, picks, domain))
        if expr.op == "count":
            return self.tallies.vector(expr.value, domain)
        if expr.op == "place":
            return vectors.numbers(domain.along(expr.value) + 1)
        if expr.op == "sum":
            simpler = self._taken_apart(expr)
            if simpler is not expr:
                return (yield simpler, domain)
            return (yield from self._contraction(expr.value, spread(expr.args[0], "mul", "div"), domain))
        args = []
        for arg in expr.args:
            args.append((yield arg, domain))
        return ex.rebuild(expr, args)

    def _member(self, name: str, picks: Sequence[Pick], domain: Domain) -> _Steps:
        family, kind = self.families.get(name), _LEAVES.get(self.names.roles[name])
        if family is None:
            # Its own entries were at fault, and that has been told.
            return ex.ONE
        if not picks and kind is not None:
            return ex.node(kind, int(family.members[0]), [ex.TIME] if kind == "series" else [])
        if not picks:
            return (yield from self._part(self.definitions[name].parts[0]))
        _require_on_the_axes(name, picks, family.axes, domain)
        present, rows = find(domain.members(picks, family.shape), family.places)
        places = np.flatnonzero(present)
        if not len(rows):
            return ex.ZERO
        if kind is not None:
            return vectors.assemble(len(domain), [(places, vectors.leaves(kind, family.members[rows]))])
        defined = self.definitions[name]
        owners, own_rows = (each[rows] for each in defined.owners)
        pieces = []
        for owner in np.unique(owners).tolist():
            whole = yield from self._part(defined.parts[owner])
            pieces.append((places[owners == owner], vectors.gather(whole, own_rows[owners == owner])))
        return vectors.assemble(len(domain), pieces)

    def _part(self, part: Part) -> _Steps:
        self._within.append(part.place)
        value = yield part.body, part.domain
        self._within.pop()
        return value

    def _taken_apart(self, expr: Expr) -> Expr:
        """With each sum split into its terms, and the factors that lack its index put before it."""

        def visit(each: Expr, args: list[Expr]) -> Expr:
            if each.op != "sum":
                return ex.rebuild(each, args)
            index, total = each.value, ex.ZERO
            for term, sign in spread(args[0], "add", "sub"):
                factors = spread(term, "mul", "div")
                inside = [factor for factor in factors if index in self.indices_of(factor[0])]
                outside = [factor for factor in factors if factor not in inside]
                count = ex.number(len(self.axes[axis_name(index)]))
                summed = ex.node("sum", index, [product_of(inside) if outside else term]) if inside else count
                term = product_of([*outside, (summed, 1)])
                total = total + term if sign > 0 else total - term
            return total

        return ex.fold([expr], visit)[0]

    def _contraction(self, index: str, factors: list[_Factor], domain: Domain) -> _Steps:
        """Σ over `index` of a product, as a matrix times a full matrix.

        The sparsest factor, or else the largest, leads. Its other indices number the rows. Those that only other
        factors have number the columns of the result. An index that both sides have makes the matrix block diagonal.
        """
        supports = {each: support_of(each, self.families, self.axes) if power > 0 else None for each, power in factors}

        def merit(factor: _Factor) -> tuple[float, float]:
            support = supports[factor[0]]
            lengths = [len(self.axes[axis_name(each)]) for each in self.indices_of(factor[0])]
            return (-1.0 if support is None else -support.density), float(np.prod(lengths, dtype=float))

        leader = max(factors, key=merit)
        leading = self.indices_of(leader[0])
        left = [each for each in factors if each is leader or {index} < self.indices_of(each[0]) <= leading]
        right = [each for each in factors if not any(each is other for other in left)]
        trailing = self.indices_of(product_of(right))

        rows, row_of = domain.projected(domain.own(leading))
        columns, column_of = domain.projected(domain.own(trailing - leading))
        support = supports[leader[0]]
        if support is None:
            stored = rows.times(Domain.full([index], self.axes))
        else:
            stored = support.widened([*rows.indices, index], self.axes)
        wanted, stored_rows = find(stored.seen_by(rows.indices)[0], rows.places.array)
        stored = stored.only(wanted)
        if not len(stored):
            return ex.ZERO
        entries = yield product_of(left), stored
        if not right:
            return vectors.gather(vectors.assemble(len(rows), [(stored_rows, entries)]), row_of)
        inner, stored_cols = stored.projected([*rows.own(trailing), index])
        require_room(len(rows) * len(columns))
        operand = yield product_of(right), inner.times(columns)
        pattern = vectors.Pattern(Fixed(stored_rows), Fixed(stored_cols), (len(rows), len(inner)), len(columns))
        return vectors.gather(vectors.Matmul(pattern).on(entries, operand), row_of * len(columns) + column_of)


def _require_on_the_axes(name: str, picks: Sequence[Pick], axes: Sequence[Axis], domain: Domain) -> None:
    for pick, axis in zip(picks, axes, strict=True):
        if pick.index is None or not pick.offset:
            continue
        off = ~domain.on_the_axes([pick], [len(axis)])
        if off.any():
            label = axis.labels[domain.along(pick.index)[off][0]]
            message = f"'{name}' has no member at {pick.index}{pick.offset:+} where {pick.index} is '{label}',"
            hint = "Give that member a line of its own. Only a flow whose end steps off the axis is left out."
            raise Fault(message, hint)
