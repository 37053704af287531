"""A rate divided by the compartment that it drains, in a form that still holds when that is empty.

Most rates have their source as a factor of every term, and it is struck out. Any other, such as min(doses, S), is
divided as it stands, and its slope is taken where the source is 0.

A rate may be a vector. `sources` then has the compartment of each entry, or `ANY` for one that does not matter.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.derivative import gradients
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import ARITHMETIC
from epicycle.expressions.program import Inputs
from epicycle.expressions.vector_program import VectorProgram
from epicycle.expressions.vectors import Fixed

ANY = -1
_ROUNDING = 1e-12
"""A rate that falls to this share of itself when its source is emptied is 0."""

_SCALING = {"add": (0, 1), "sub": (0, 1), "min": (0, 1), "max": (0, 1), "neg": (0,), "abs": (0,), "div": (0,)}
_SCALING |= {"where": (1, 2), "gate": (1,), "gather": (0,)}
"""Multiplying these arguments by a positive number multiplies the result by it."""


def _sources_of_argument(each: Expr, which: int, sources: Array) -> Fixed | None:
    """What each entry of an argument must be divided by. None if one entry serves two sources."""
    size = each.args[which].size
    entries = np.arange(len(sources))
    if isinstance(each.value, vectors.Gather):
        entries = each.value.places.array
    elif isinstance(each.value, vectors.Assemble):
        sources = sources[each.value.places[which].array]
        entries = np.arange(len(sources))
    entries, sources = entries[sources != ANY] % size, sources[sources != ANY]
    found = np.full(size, ANY)
    found[entries] = sources
    return Fixed(found) if (found[entries] == sources).all() else None


def _to_divide(each: Expr) -> tuple[int, ...]:
    return tuple(range(len(each.args))) if each.op in ("mul", "assemble") else _SCALING.get(each.op, ())


def _struck_out(rate: Expr, sources: Array) -> Expr | None:
    """The rate without its source, if that is a factor of every term."""
    if rate.size < len(sources):
        distinct = np.unique(sources[sources != ANY])
        return _struck_out(rate, distinct) if len(distinct) == 1 else None
    nodes = ex.walk([rate])
    # Downwards, to learn what each node would have to be divided by.
    asked: dict[Expr, dict[Fixed, dict[int, Fixed | None]]] = defaultdict(dict)
    asked[rate][Fixed(sources)] = {}
    for each in reversed(nodes):
        for own, of_arguments in asked[each].items():
            for which in _to_divide(each) if each.depends & ex.ON_STATE else ():
                of_arguments[which] = wanted = _sources_of_argument(each, which, own.array)
                if wanted is not None:
                    asked[each.args[which]].setdefault(wanted, {})

    quotients: dict[tuple[Expr, Fixed | None], Expr | None] = {}

    def quotient(each: Expr, own: Fixed) -> Expr | None:
        matters = own.array != ANY
        if each is ex.ZERO or not matters.any():
            return ex.ZERO
        if (places := vectors.places_of(each, "state")) is not None:
            return ex.ONE if (places == own.array)[matters].all() else None
        divided = {which: quotients.get((each.args[which], wanted)) for which, wanted in asked[each][own].items()}
        if each.op == "mul":
            divided = dict([(which, arg) for which, arg in divided.items() if arg is not None][:1])
        if not divided or None in divided.values():
            return None
        return ex.rebuild(each, [divided.get(which) or arg for which, arg in enumerate(each.args)])

    for each in nodes:
        for own in asked[each]:
            quotients[each, own] = quotient(each, own)
    return quotients[rate, Fixed(sources)]


def _slope(rate: Expr, sources: Array) -> Expr:
    """As all the sources grow together. Where an entry's own is empty, only that one makes it grow."""
    states = [(each, vectors.places_of(each, "state")) for each in ex.walk([rate], ex.ON_STATE)]
    moved = [each for each, places in states if places is not None and np.isin(places, sources).any()]
    return ex.total(gradients([rate], moved)[0].values())


def per_head(rate: Expr, sources: Array) -> Expr:
    """What `rate` is for each one in its source, given that it `is_per_head`."""
    if (plain := _struck_out(rate, sources)) is not None:
        return plain
    held = vectors.leaves("state", np.where(sources == ANY, sources.max(), sources))
    return ex.apply("where", held, rate / held, _slope(rate, sources))


def is_per_head(rate: Expr, sources: Array) -> bool:
    """Whether `rate` is 0, with a finite slope, whenever its source is empty.

    Rules on symbols would miss K * (1 - exp(-I / K)), so it is tried with arbitrary positive numbers. Each function of
    time or of parameters gets such a number too: a window that happens to be shut must not pass for zero.
    """
    if _struck_out(rate, sources) is not None:
        return True
    arbitrary = np.random.default_rng(0)
    outputs = [rate, _slope(rate, sources)]
    kept = {*ARITHMETIC, "div", "parameter", "parameters", "gather", "assemble", "matmul"}
    varying = ex.walk(outputs, ex.ON_TIME | ex.ON_PARAMETER)
    functions = [each for each in varying if not each.depends & ex.ON_STATE and each.op not in kept]
    given = [arbitrary.uniform(0.5, 1.0, each.size) for each in functions]
    inputs = Inputs(arbitrary.uniform(0.5, 1.0, 1 + vectors.places_used(outputs, "parameter").max(initial=0)), 1.0)
    full = arbitrary.uniform(0.5, 1.0, 1 + vectors.places_used(outputs, "state").max(initial=sources.max()))
    program = VectorProgram(outputs, given=functions)
    usual = np.nan_to_num(np.abs(program.run(inputs, 0.0, full, given=given)[0]))
    # By the binary digits of their places, so that of any two sources each is once empty while the other is not.
    distinct = np.unique(sources[sources != ANY])
    digits = np.arange(len(distinct)) >> np.arange(len(distinct).bit_length())[:, None] & 1
    for emptied in (distinct[row == digit] for row in digits for digit in (0, 1)):
        state = full.copy()
        state[emptied] = 0.0
        value, slope = program.run(inputs, 0.0, state, given=given)
        if (np.isin(sources, emptied) & ~((np.abs(value) <= _ROUNDING * usual) & np.isfinite(slope))).any():
            return False
    return True
