"""Expressions as a graph in which equal parts are one object.

Sharing keeps every pass linear in the length of the text, however often a definition is reused.
No pass recurses, so depth is no limit.
"""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from graphlib import TopologicalSorter
from typing import Any

import numpy as np

from epicycle.expressions.operations import OPERATIONS

ON_TIME, ON_AGE, ON_STATE, ON_PARAMETER, ON_NAME = 1, 2, 4, 8, 16
_LEAF_FLAGS = {
    "time": ON_TIME,
    "age": ON_AGE,
    "state": ON_STATE,
    "parameter": ON_PARAMETER,
    "period": ON_PARAMETER,
    "name": ON_NAME,
}


class Expr:
    """A node: an operation on `args`, or a leaf. `depends` holds the ON_ flags of the leaves below."""

    __slots__ = ("__weakref__", "args", "depends", "op", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any
    depends: int

    def __add__(self, other: Expr | float) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return apply("div", other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return apply("pow", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __reduce__(self) -> tuple[Any, ...]:
        return node, (self.op, self.value, self.args)


_NODES: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()
_PUBLISHING = threading.Lock()


def node(op: str, value: Any = None, args: Sequence[Expr] = ()) -> Expr:
    """The one node with these parts, whichever thread asks for it."""
    key = (op, value, *map(id, args))
    found = _NODES.get(key)
    if found is not None:
        return found
    new = Expr()
    new.op, new.value, new.args = op, value, tuple(args)
    new.depends = _LEAF_FLAGS.get(op, 0)
    for arg in args:
        new.depends |= arg.depends
    # Other threads see a node only once it is whole. Of two that made the same one, the first wins.
    with _PUBLISHING:
        return _NODES.setdefault(key, new)


def number(value: float) -> Expr:
    return node("number", math.nan if math.isnan(value) else float(value) + 0.0)


def state(index: int) -> Expr:
    return node("state", index)


def parameter(index: int) -> Expr:
    return node("parameter", index)


ZERO, ONE, UNDEFINED = number(0), number(1), number(math.nan)
TIME, AGE, PERIOD, PI = node("time"), node("age"), node("period"), node("pi", math.pi)


def _shortcut(op: str, a: Expr, b: Expr) -> Expr | None:
    if op == "add":
        return b if a is ZERO else a if b is ZERO else None
    if op == "sub":
        return a if b is ZERO else -b if a is ZERO else ZERO if a is b else None
    if op == "mul":
        return ZERO if a is ZERO or b is ZERO else b if a is ONE else a if b is ONE else None
    if op == "div":
        return ZERO if a is ZERO else a if b is ONE else None
    if op == "pow":
        return a if b is ONE else ONE if b is ZERO else a * a if b.op == "number" and b.value == 2 else None
    return ZERO if op == "gate" and b is ZERO else None


def apply(op: str, *operands: Expr | float) -> Expr:
    """The node for an operation, with numbers folded and the plainest identities used."""
    args = [each if isinstance(each, Expr) else number(each) for each in operands]
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(float(OPERATIONS[op].on_arrays(*(arg.value for arg in args))))
    if op == "where" and (args[0].op == "number" or args[1] is args[2]):
        return args[2] if args[0] is ZERO else args[1]
    if op == "neg" and args[0].op == "neg":
        return args[0].args[0]
    return (_shortcut(op, *args) if len(args) == 2 else None) or node(op, None, args)


def total(terms: Iterable[Expr]) -> Expr:
    return sum(terms, ZERO)


def walk(roots: Iterable[Expr], within: int = 0, stop: Container[Expr] = ()) -> list[Expr]:
    """Every node once, each after its arguments. With `within`, only those that have such a flag.

    The nodes in `stop`, and what lies below them alone, are left out.
    """
    order, seen = [], set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        current, ready = stack.pop()
        if ready:
            order.append(current)
        elif current not in seen and current not in stop and (not within or current.depends & within):
            seen.add(current)
            stack.append((current, True))
            stack.extend((arg, False) for arg in current.args[::-1])
    return order


def leaves(roots: Iterable[Expr], op: str) -> list[Any]:
    """The values of the leaves of one kind: the indices of the states used, for example."""
    return [each.value for each in walk(roots, _LEAF_FLAGS.get(op, 0)) if each.op == op]


def rebuild(original: Expr, args: Sequence[Expr]) -> Expr:
    if all(new is old for new, old in zip(args, original.args, strict=True)):
        return original
    return apply(original.op, *args) if original.op in OPERATIONS else node(original.op, original.value, args)


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    within = 0
    for replaced in replacements:
        within |= replaced.depends
    new: dict[Expr, Expr] = {}
    for each in walk(roots, within) if replacements else ():
        new[each] = replacements.get(each) or rebuild(each, [new.get(arg, arg) for arg in each.args])
    return [new.get(root, root) for root in roots]


def dependency_order(definitions: Mapping[Expr, Expr]) -> list[tuple[Expr, list[Expr]]]:
    """The defined leaves, each after those that it uses, and with them. Raises graphlib.CycleError."""
    uses = {
        leaf: [each for each in walk([body], leaf.depends) if each in definitions] for leaf, body in definitions.items()
    }
    return [(leaf, uses[leaf]) for leaf in TopologicalSorter(uses).static_order()]


def inline(definitions: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    """Definitions of leaves, rewritten so that none uses another."""
    closed: dict[Expr, Expr] = {}
    for leaf, used in dependency_order(definitions):
        [closed[leaf]] = substitute([definitions[leaf]], {each: closed[each] for each in used})
    return closed


def fold(roots: Sequence[Expr], visit: Callable[[Expr, list[Any]], Any]) -> list[Any]:
    """Give each node the value `visit(node, the values of its arguments)`."""
    values: dict[Expr, Any] = {}
    for each in walk(roots):
        values[each] = visit(each, [values[arg] for arg in each.args])
    return [values[root] for root in roots]
