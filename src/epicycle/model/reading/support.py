"""Where an expression with indices is surely 0, because a mostly empty table in it is.

Its *support* is a domain over some of its indices, outside of which it vanishes. None stands for no such knowledge.
With it, 0.7 * (town == town') + 0.3 * trips[town, town'] / workers[town] is computed only on the diagonal and
where there are trips.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from epicycle.data.axes import Axis
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.vectors import Fixed
from epicycle.model.groups import Family, axis_name
from epicycle.model.reading.domains import Domain, domain_of
from epicycle.model.reading.entries import SMALL

_ZERO_AT_ZERO = ("neg", "abs", "sqrt", "sin", "tan", "sinh", "tanh", "floor", "div")
"""Operations that vanish with their first argument."""


def _either(first: Domain | None, second: Domain | None) -> Domain | None:
    if first is None or second is None or set(first.indices) != set(second.indices):
        return None
    return Domain(first.indices, first.shape, Fixed(np.union1d(first.places.array, second.seen_by(first.indices)[0])))


def _sparsest(*supports: Domain | None) -> Domain | None:
    return min((each for each in supports if each is not None), key=lambda each: each.density, default=None)


def _diagonal(args: Sequence[Expr], axes: Mapping[str, Axis]) -> Domain | None:
    """The support of a test such as town == town'."""
    if any(arg.op != "place" for arg in args) or args[0] is args[1]:
        return None
    indices = [arg.value for arg in args]
    rows, columns = (len(axes[axis_name(index)]) for index in indices)
    return Domain.full(indices, axes, np.arange(min(rows, columns)) * (columns + 1))


def support_of(expr: Expr, families: Mapping[str, Family], axes: Mapping[str, Axis]) -> Domain | None:
    """`families` need hold only the names that are mostly empty."""

    def of_node(each: Expr, below: list[Domain | None]) -> Domain | None:
        match each.op:
            case "member":
                name, picks = each.value
                family = families.get(name)
                return None if family is None or family.is_full else domain_of(family.places, family.shape, picks)
            case "eq":
                return _diagonal(each.args, axes)
            case "mul":
                return _sparsest(*below)
            case "add" | "sub" | "min" | "max":
                return _either(*below)
            case "pow" if each.args[1].op == "number" and each.args[1].value > 0:
                return below[0]
            case "lt" if each.args[0] is ex.ZERO:
                return below[1]
            case "where" if each.args[2] is ex.ZERO:
                return _sparsest(*below[:2])
            case "sum" if below[0] is not None:
                return below[0].projected([index for index in below[0].indices if index != each.value])[0]
        return below[0] if each.op in _ZERO_AT_ZERO else None

    def if_worth_keeping(each: Expr, below: list[Domain | None]) -> Domain | None:
        found = of_node(each, below)
        return found if found is not None and len(found.indices) > 1 and math.prod(found.shape) > SMALL else None

    return ex.fold([expr], if_worth_keeping)[0]


def where_not_zero(
    expr: Expr, indices: Sequence[str], families: Mapping[str, Family], axes: Mapping[str, Axis]
) -> Domain:
    """The combinations of `indices` for which `expr` must be computed."""
    if len(indices) < 2:
        return Domain.full(indices, axes)
    if expr is ex.ZERO and math.prod(len(axes[axis_name(index)]) for index in indices) > SMALL:
        return Domain.full(indices, axes, np.zeros(0, dtype=np.intp))
    support = support_of(expr, families, axes)
    return Domain.full(indices, axes) if support is None else support.widened(indices, axes)
