"""Expressions as a graph in which equal parts are one object.

Sharing keeps every pass linear in the length of the text, however often a definition is reused.
No pass recurses, so depth is no limit. A node is one number or, in a model with groups, a vector: see `vectors`.
"""

from __future__ import annotations

import math
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from graphlib import TopologicalSorter
from typing import Any

import numpy as np

from epicycle.expressions.operations import OPERATIONS

# What a node depends on, as bits. They are plain integers, as an IntFlag is many times slower to combine.
ON_TIME = 1
ON_AGE = 2
ON_STATE = 4
ON_PARAMETER = 8
ON_NAME = 16
ON_VECTOR = 32
ON_GIVEN = 64
_LEAF_FLAGS = {
    "time": ON_TIME,
    "age": ON_AGE,
    "state": ON_STATE,
    "parameter": ON_PARAMETER,
    "period": ON_PARAMETER,
    "name": ON_NAME,
    "member": ON_NAME,
    "place": ON_NAME,
    "sum": ON_NAME,
    "count": ON_NAME,
    "states": ON_STATE,
    "parameters": ON_PARAMETER,
    "given": ON_GIVEN,
}


class Shaped(ABC):
    """The value of a node that makes a vector, or that moves and adds up the entries of others."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The length of the result."""

    @abstractmethod
    def on(self, *args: Expr) -> Expr:
        """The node for these arguments, or a simpler one that means the same."""


class Expr:
    """A node: an operation on `args`, or a leaf. `depends` holds the ON_ flags of the leaves below.

    `size` is the length of a vector. A node of size 1 stands for that same number in every entry of any vector.
    """

    __slots__ = ("__weakref__", "args", "depends", "op", "size", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any
    depends: int
    size: int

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
    new.size = 1
    if value is not None and isinstance(value, Shaped):
        new.depends |= ON_VECTOR
        new.size = value.size
    elif args and new.depends & ON_VECTOR:
        new.size = max(arg.size for arg in args)
    # Other threads see a node only once it is whole. Of two that made the same one, the first wins.
    with _PUBLISHING:
        return _NODES.setdefault(key, new)


def number(value: float) -> Expr:
    # Equal numbers must be one node: there is one NaN, and adding 0.0 turns -0.0 into 0.0.
    return node("number", math.nan if math.isnan(value) else float(value) + 0.0)


def state(index: int) -> Expr:
    return node("state", index)


def parameter(index: int) -> Expr:
    return node("parameter", index)


ZERO, ONE, UNDEFINED = number(0), number(1), number(math.nan)
TIME, AGE, PERIOD, PI = node("time"), node("age"), node("period"), node("pi", math.pi)


def _shortcut(op: str, a: Expr, b: Expr) -> Expr | None:
    """The result of an operation where it needs no node of its own. These keep derivatives small."""
    match op:
        case "add" if a is ZERO:
            return b
        case "add" | "sub" if b is ZERO:
            return a
        case "sub" if a is ZERO:
            return -b
        case "sub" if a is b:
            return ZERO
        case "mul" | "div" if a is ZERO:
            return ZERO
        case "mul" | "gate" if b is ZERO:
            return ZERO
        case "mul" if a is ONE:
            return b
        case "mul" | "div" | "pow" if b is ONE:
            return a
        case "pow" if b is ZERO:
            return ONE
        case "pow" if b.op == "number" and b.value == 2:
            return a * a
    return None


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
    if len(args) == 2 and (simpler := _shortcut(op, *args)) is not None:
        return simpler
    return node(op, None, args)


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


def frontier(outputs: Sequence[Expr], flags: int) -> list[Expr]:
    """The largest parts that have none of `flags`. They can be computed ahead."""
    parts = [*outputs, *(arg for each in walk(outputs, flags) for arg in each.args)]
    return list(dict.fromkeys(each for each in parts if not each.depends & flags))


def rebuild(original: Expr, args: Sequence[Expr]) -> Expr:
    """The same operation on other arguments."""
    if all(new is old for new, old in zip(args, original.args, strict=True)):
        return original
    if original.op in OPERATIONS:
        return apply(original.op, *args)
    if isinstance(original.value, Shaped):
        return original.value.on(*args)
    return node(original.op, original.value, args)


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    """`roots` with some nodes replaced. What a replacement brings in is not searched again."""
    if not replacements:
        return list(roots)
    within = 0
    for replaced in replacements:
        within |= replaced.depends
    new: dict[Expr, Expr] = {}
    for each in walk(roots, within):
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
