"""Which expressions are zero whenever some compartments are empty, whatever the other values."""

from __future__ import annotations

import math
import random
from collections.abc import Collection, Sequence

import numpy as np

from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import ARITHMETIC, OPERATIONS

_ROUNDING = 1e-12
"""A difference this small beside its terms is zero."""


def vanishing(roots: Sequence[Expr], empty: Collection[Expr]) -> set[Expr]:
    """The nodes under `roots` that are zero when the compartments `empty` are.

    Rules on symbols would miss 1 - K / (K + B) or min(b * I, cap), so each node is evaluated with
    arbitrary positive numbers for all else. A function that does not see the empty compartments
    gets such a number too: a window that happens to be shut must not pass for zero.
    """
    arbitrary = random.Random(0)
    values: dict[Expr, float] = {}
    touched = set(empty)
    with np.errstate(all="ignore"):
        for each in ex.walk(roots):
            args = [values[arg] for arg in each.args]
            if not touched.isdisjoint(each.args):
                touched.add(each)
            if each.op == "number":
                value = each.value
            elif each in touched and not args:
                value = 0.0
            elif each in touched and isinstance(each.value, vectors.Operation):
                # One number stands for a vector. Other entries of it would have given another.
                value = (math.prod(args) if each.op == "matmul" else sum(map(abs, args))) * arbitrary.uniform(0.5, 1.0)
            elif each in touched or each.op in ARITHMETIC or each.op == "div":
                value = float(OPERATIONS[each.op].on_arrays(*args))
            else:
                value = arbitrary.uniform(0.5, 1.0)
            if each.op in ("add", "sub") and abs(value) < _ROUNDING * abs(args[0]):
                value = 0.0
            values[each] = value
    return {each for each, value in values.items() if value == 0}
