"""Make an expression safe to evaluate at the very instant at which it jumps.

A rate is never read at a jump, but the amount of a pulse often is: window(t, 90, 120) at 90. In weeks or after some
periods, the time is then a rounding error to either side. So times that are close enough count as equal.
"""

from __future__ import annotations

from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.derivative import gradients
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import JUMPS

SAME_INSTANT = 1e-11
"""Times that differ by less than this share of the period, or of themselves, are one. Meshes join closer ones."""

JUST_BEFORE = 1e-14
"""The state that a pulse meets is read this share of the period before its instant."""

_WITHIN_A_ROW = 1e-9
"""What may jump is read this share of the period before the end of a row, which is past any rounding."""


def just_before(root: Expr) -> Expr:
    """A formula of the time as a pulse meets it, since it may jump at that very instant."""
    return ex.substitute([root], {ex.TIME: ex.TIME - JUST_BEFORE * ex.PERIOD})[0]


def at_end_of_row(root: Expr) -> Expr:
    """A formula of the time for a row of data that ends then. What jumps just there belongs to the next row.

    So a weekly series gives a week its own value, and a window takes in the rows that lie within it. Only a test such
    as t == 10 is of the end itself.
    """
    earlier = {ex.TIME: ex.TIME - _WITHIN_A_ROW * ex.PERIOD}
    jumps = [each for each in ex.walk([root], ex.ON_TIME) if each.op in JUMPS or each.op == "series"]
    pairs = zip(jumps, ex.substitute(jumps, earlier), strict=True)
    return ex.substitute([root], {each: exact_at_jumps(each) if each.op == "eq" else new for each, new in pairs})[0]


def _slack(value: Expr) -> Expr:
    """How far `value` moves within one instant."""
    [gradient] = gradients([value], [ex.TIME])
    return SAME_INSTANT * ex.PERIOD * ex.apply("abs", gradient.get(ex.TIME, ex.ZERO))


def _follows_the_clock(each: Expr) -> bool:
    """A series looks after its own steps, and a test of the state has no instant of its own."""
    is_timed = each.depends & ex.ON_TIME and not each.depends & ex.ON_STATE
    return bool(is_timed) and not vectors.places_used([each], "series").size


def exact_at_jumps(root: Expr) -> Expr:
    """`root` as exact arithmetic would give it, at times within an instant of its jumps."""

    def visit(each: Expr, args: list[Expr]) -> Expr:
        if each.op not in JUMPS or not _follows_the_clock(each):
            return ex.rebuild(each, args)
        a, b = args[0], args[-1]
        match each.op:
            case "floor":
                return ex.apply("floor", a + _slack(a))
            case "mod":
                return ex.apply("mod", a + _slack(a), b) - _slack(a)
            case "lt":
                return ex.apply("lt", a + _slack(a - b), b)
            case "le":
                return ex.apply("le", a - _slack(a - b), b)
        return ex.apply("le", ex.apply("abs", a - b), _slack(a - b))

    return ex.fold([root], visit)[0]
