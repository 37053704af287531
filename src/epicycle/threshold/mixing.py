"""Two slips in a force of infection that give a plausible R0: a transposed matrix, and the wrong group's size.

Both are sought only in the plain form Σ_j C[i, j] I[j] / N[k], where group i is infected. The evidence is reciprocity:
the contacts that all of group i have with group j are those that all of j have with i. If a row of C is one person's
contacts, that makes N[i] C[i, j] symmetric, and k must be j. If a column is, N[j] C[i, j] is, and k must be i.
Any formula that is less plain, and any matrix that is reciprocal neither way, passes in silence.

A third slip needs no numbers: I[i] for I[j] within the sum, so that no group infects another.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.model.any_model import AnyModel
from epicycle.model.as_written import AsWritten, Named
from epicycle.model.groups import Pick, axis_name

_RECIPROCAL = 0.02
"""The share of contacts that may go unreturned in a reciprocal matrix, for rounding and another year's census."""
_RECIPROCAL_FOR_TWO = 0.003
"""Two groups give just one equation, which made-up numbers would meet to 2% once in some thirty models."""
_PLAINLY_NOT = 0.08
"""The share from which a matrix is plainly not reciprocal. All three are empirical."""
_SAME_SIZES = 0.1
"""Sizes whose ratios are all within this share of one another count as the same."""
_LARGEST_AXIS = 2000
_DEEPEST = 6
"""Limits on the work: the side of a matrix that is made dense, and the definitions that are followed down."""


@dataclass(frozen=True)
class _Factor:
    """The names in one factor of a product. `sums` are the indices of the sums that it stands in."""

    names: tuple[Named, ...]
    divides: bool
    sums: tuple[str, ...]
    is_plain: bool
    """Whether it has no quotient or sum of its own, which might do what seems to be missing."""

    def having(self, index: str) -> list[Named]:
        return [named for named in self.names if index in named.indices]


class _Products:
    """Takes a rate apart into products of factors, through its definitions. Each sum gets an index of its own."""

    def __init__(self, written: AsWritten) -> None:
        self.written = written
        self.spelling: dict[str, str] = {}
        """What the file calls the index of each sum."""

    def _named(self, leaf: Expr, indices: Mapping[str, Pick]) -> Named:
        named = self.written.leaf(leaf)
        picks = (pick if pick.offset else indices.get(pick.index or "", pick) for pick in named.picks)
        return Named(named.name, tuple(picks))

    def _body(self, named: Named) -> tuple[Expr, dict[str, Pick]] | None:
        """The formula of a definition that has just one, and what its indices stand for."""
        entries = self.written.definitions.get(named.name, [])
        if len(entries) != 1 or entries[0].body is None or len(set(entries[0].key.indices)) < len(named.picks):
            return None
        return entries[0].body, dict(zip(entries[0].key.indices, named.picks, strict=True))

    def _within(self, root: Expr, indices: Mapping[str, Pick], depth: int) -> tuple[list[Named], bool]:
        """The names in an expression, with those behind its tables, and whether it is plain."""
        nodes = ex.walk([root])
        is_plain = not any(each.op == "sum" or (each.op == "div" and _has_members(each.args[1])) for each in nodes)
        names = []
        for named in (self._named(each, indices) for each in nodes if each.op == "member"):
            found = self._body(named) if depth < _DEEPEST else None
            behind, plain_behind = self._within(*found, depth + 1) if found else ([], False)
            names += behind if plain_behind and behind else [named]
            is_plain &= found is None or plain_behind or not self.written.depends(named.name)
        return names, is_plain

    def of(self, root: Expr, indices: Mapping[str, Pick], sums: tuple[str, ...] = (), depth: int = 0) -> list[_Factor]:
        """The factors of one product."""
        if root.op == "mul":
            return [factor for arg in root.args for factor in self.of(arg, indices, sums, depth)]
        if root.op == "div":
            below = [self._named(each, indices) for each in ex.walk([root.args[1]]) if each.op == "member"]
            is_plain = all(each.op in ("member", "add") for each in ex.walk([root.args[1]]))
            return [*self.of(root.args[0], indices, sums, depth), _Factor(tuple(below), True, sums, is_plain)]
        if root.op == "sum":
            # Two definitions may sum over the same index. More primes than any file has keep them apart.
            own = root.value + "'" * (10 * len(self.spelling) + 10)
            self.spelling[own] = root.value
            return self.of(root.args[0], {**indices, root.value: Pick(own)}, (*sums, own), depth)
        if root.op == "member" and depth < _DEEPEST and self.written.depends(root.value[0]) & ex.ON_STATE:
            found = self._body(self._named(root, indices))
            if found is not None:
                return self.of(*found, sums, depth + 1)
        names, is_plain = self._within(root, indices, depth)
        return [_Factor(tuple(names), False, sums, is_plain)]


def _has_members(root: Expr) -> bool:
    return any(each.op == "member" for each in ex.walk([root]))


def _terms(root: Expr) -> Iterator[Expr]:
    waiting = [root]
    while waiting:
        each = waiting.pop()
        if each.op in ("add", "sub"):
            waiting += each.args
        else:
            yield each


def _unreturned(contacts: Array) -> float:
    """The share of the contacts between groups that the other side does not report."""
    between = contacts - np.diag(np.diag(contacts))
    return float(np.abs(between - between.T).sum() / (2 * between.sum())) if between.sum() > 0 else 0.0


def _sizes(written: AsWritten, names: list[Named], index: str) -> Array | None:
    """The sum of some names at the start, by `index`, if it is positive throughout."""
    tables = [(written.at_start(named.name), named) for named in names]
    parts = [table.summed_to(named.picks.index(Pick(index))) for table, named in tables if table is not None]
    total = np.sum(parts, axis=0)
    return total if len(parts) == len(names) and np.isfinite(total).all() and (total > 0).all() else None


def _are_its_hosts(written: AsWritten, sizes: Array, infected: list[Named], axis: str) -> bool:
    """Whether `sizes` are those of the population that the `infected` belong to, and not of a vector's hosts."""
    population = {named.name for named in infected}
    links = [{flow.source.name, flow.target.name} for flow in written.flows if flow.source and flow.target]
    for _ in links:
        population = population.union(*(link for link in links if link & population))
    everyone = [written.key(name) for name in (population if links else written.groups.compartments)]
    hosts = _sizes(written, [named for named in everyone if axis in named.indices], axis)
    return hosts is not None and bool(np.allclose(sizes, hosts, rtol=_SAME_SIZES, atol=0))


def _doubts(written: AsWritten, factors: list[_Factor], i: str, j: str, spelt: str, where: str) -> Iterator[str]:
    """For the sum over `j`, which the file spells as `spelt`, in the infections of group `i`."""
    concerned = [factor for factor in factors if factor.having(i) or factor.having(j)]
    below = [factor for factor in concerned if factor.divides]
    above = [named for factor in concerned if not factor.divides for named in factor.names]
    carriers = {name.partition("[")[0] for name in written.model.infected}
    infected = [named for named in above if named.name in carriers and j in named.indices]
    if not infected or len(below) != 1 or not all(factor.is_plain for factor in concerned):
        return
    k = j if below[0].having(j) else i
    is_size = all(Pick(k) in named.picks and not {i, j} <= set(named.indices) for named in below[0].names)
    sizes = _sizes(written, list(below[0].names), k) if is_size else None
    if sizes is None or len(sizes) > _LARGEST_AXIS:
        return
    size = " + ".join(named.name for named in below[0].names)
    size = size if len(below[0].names) == 1 else f"({size})"
    wrong_size = (
        f"{where} divides the infected of group {spelt} by {size}[{i}], the size of the group that they infect. "
        f"The share of contacts that are infectious is usually found with {size}[{spelt}]"
    )
    matrices = {named for named in above if named.picks in ((Pick(i), Pick(j)), (Pick(j), Pick(i)))}
    tolerance = _RECIPROCAL if len(sizes) > 2 else _RECIPROCAL_FOR_TWO
    # A slip of the pen leaves the size within the sum. One who means it takes it out, as in models of patches.
    looks_a_slip = k == i and j in below[0].sums and np.ptp(sizes) > _SAME_SIZES * sizes.max()
    for named in sorted(matrices, key=lambda each: each.name):
        table = written.constant(named.name)
        if table is None or sum(other.name == named.name for other in matrices) > 1:
            return
        is_turned = named.picks[0].index == j
        used = table.summed_to(1, 0) if is_turned else table.summed_to(0, 1)
        by_rows, by_columns = _unreturned(sizes[:, None] * used), _unreturned(used * sizes)
        as_used, other_way = (by_rows, by_columns) if k == j else (by_columns, by_rows)
        looks_a_slip &= not is_turned and (as_used > tolerance or other_way <= tolerance)
        if other_way > tolerance or as_used < _PLAINLY_NOT:
            continue
        if k == i:
            yield wrong_size
            return
        own, swapped = (f"{named.name}[{a}, {b}]" for a, b in ((i, spelt), (spelt, i))[:: -1 if is_turned else 1])
        yield (
            f"'{named.name}' looks transposed in {where}: with the sizes {size}, {as_used:.0%} of the contacts between "
            f"groups go unreturned, but {other_way:.1%} if rows and columns change places. Here {own} must be the "
            f"contacts that one person of {i} has with all of {spelt}. "
            f"If the table has it the other way, write {swapped}"
        )
    if looks_a_slip and _are_its_hosts(written, sizes, infected, axis_name(i)):
        yield wrong_size


def _unprimed(written: AsWritten, factors: list[_Factor], i: str, j: str, *, is_new: bool) -> tuple[str, str] | None:
    """The infected and the matrix of a sum over `j` that holds the infected of group `i`, and nobody of `j`.

    Infected outside the sum are meant to be there. Unless the term `is_new`, only susceptibles in it show that it
    is an infection, and not a movement such as Σ_j m[i, j] I[i].
    """
    carriers = {name.partition("[")[0] for name in written.model.infected}
    above = [factor for factor in factors if not factor.divides]
    people = [named for factor in above for named in factor.names if written.depends(named.name) & ex.ON_STATE]
    if any(j in named.indices for named in people) or not (is_new or any(each.name not in carriers for each in people)):
        return None
    inside = [named for factor in above if j in factor.sums and factor.is_plain for named in factor.having(i)]
    infected = [named.name for named in inside if named.name in carriers]
    # Two matrices are people of one place who meet in another.
    matrices = [named.name for named in inside if j in named.indices]
    return (infected[0], matrices[0]) if infected and len(matrices) == 1 else None


def mixing_doubts(model: AnyModel) -> list[str]:
    """The warnings about the sums over groups in a model's new infections."""
    if not model.groups or model.kind != "ode":
        return []
    written = AsWritten(model)
    new = {line.name for line in model.structure.lines if line.new}
    carriers = {name.partition("[")[0] for name in model.infected}
    rates = [(f"flow '{flow.name}'", flow.target, flow.rate) for flow in written.flows if flow.name in new]
    rates += [
        (f"the equation of '{entry.key.name}'", entry.key, entry.body)
        for entry in written.entries("equations")
        if entry.key.name in carriers and entry.body is not None
    ]
    found: list[str] = []
    for where, target, rate in rates:
        for term in _terms(rate):
            products = _Products(written)
            factors = products.of(term, {})
            for j, spelt in products.spelling.items():
                same_axis = [i for i in (target.indices if target else ()) if axis_name(i) == axis_name(j)]
                if len(same_axis) == 1:
                    [i] = same_axis
                    other = spelt if spelt != i else f"{i}'"
                    found += _doubts(written, factors, i, j, other, where)
                    if slip := _unprimed(written, factors, i, j, is_new=bool(written.flows)):
                        infected, matrix = slip
                        found.append(
                            f"in {where}, the sum over {other} has '{matrix}' for the contacts with {other}, but "
                            f"'{infected}' has the index {i}, so that each group infects only itself. "
                            f"Give '{infected}' the index {other} or, if this is meant, take it out of the sum"
                        )
    return list(dict.fromkeys(found))
