"""Loops for Numba over the members of each formula of a model with groups: one for values, and one for bounds.

Both are f(t, job, reads, v). The `job` is a kind of formula, a range of slots, and the place in `reads` of the first
slot's arguments: see `slots`. A value is v[slot], and its bounds are v[2 * slot] and v[2 * slot + 1]. The source
holds no size, index, constant or name from the model, so it is the same for 2 ages and for 16.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from epicycle.compiled.source import VARYING, bound_lines, function_source, statements
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr


class Formula(NamedTuple):
    """The lines for one slot, which `reads` so many others. What depends on time alone needs no `bounds`."""

    reads: int
    values: tuple[str, ...]
    bounds: tuple[str, ...] = ()


def _slot_read(position: int) -> str:
    return f"int(reads[at + {position}])"


NO_OFFSET = -1.0
"""In place of the offset, it marks a series whose pieces are uneven."""

SERIES = Formula(
    reads=6,
    values=(
        *(
            f"{name} = v[{_slot_read(k)}]"
            for k, name in enumerate(("start", "count", "powers", "offset", "period", "when"))
        ),
        f"if offset == {NO_OFFSET}:",
        "    v[slot] = uneven_series(v, int(start), int(count), int(powers), when / period)",
        "else:",
        "    v[slot] = series(v, int(start), int(count), int(powers), when * count / period - offset)",
    ),
)


def _values(root: Expr, arguments: Sequence[Expr]) -> tuple[str, ...]:
    if root is ex.TIME and not arguments:
        return ("v[slot] = t",)
    names = {each: f"a{k}" for k, each in enumerate(arguments)}
    lines = [f"a{k} = v[{_slot_read(k)}]" for k in range(len(arguments))]
    lines += statements([root], names)
    return (*lines, f"v[slot] = {names[root]}")


def _bounds(root: Expr, arguments: Sequence[Expr]) -> tuple[str, ...]:
    ends: dict[Expr, tuple[str, str]] = {}
    lines = []
    for k, each in enumerate(arguments):
        lines += [f"at{k} = 2 * {_slot_read(k)}", f"a{k}_lo = v[at{k}]"]
        # One name for both ends of a constant halves the corners.
        ends[each] = f"a{k}_lo", f"a{k}_lo"
        if each.depends & VARYING:
            lines.append(f"a{k}_hi = v[at{k} + 1]")
            ends[each] = f"a{k}_lo", f"a{k}_hi"
    for each in ex.walk([root], stop=ends):
        name = f"b{len(ends)}"
        lines += bound_lines(each.op, name, [ends[arg] for arg in each.args])
        ends[each] = f"{name}_lo", f"{name}_hi"
    low, high = ends[root]
    return (*lines, f"v[2 * slot] = {low}", f"v[2 * slot + 1] = {high}")


def formula_of(root: Expr, arguments: Sequence[Expr], count: int, bounded: bool) -> Formula:
    """`root` in terms of its `arguments`, which are the first of the `count` slots that it reads."""
    return Formula(count, _values(root, arguments), _bounds(root, arguments) if bounded else ())


def _loops(bodies: Sequence[tuple[int, Sequence[str]]]) -> str:
    lines = ["kind = job[0]", "at = int(job[3])", "for slot in range(int(job[1]), int(job[2])):"]
    keyword = "if"
    for kind, (count, body) in enumerate(bodies):
        if body:
            lines += [f"    {keyword} kind == {kind}:", *(f"        {line}" for line in (*body, f"at += {count}"))]
            keyword = "elif"
    return function_source("t, job, reads, v", lines)


def sources(formulas: Sequence[Formula]) -> tuple[str, str]:
    """Those of the values and of the bounds. The kind of a formula is its place in the list."""
    return _loops([(f.reads, f.values) for f in formulas]), _loops([(f.reads, f.bounds) for f in formulas])
