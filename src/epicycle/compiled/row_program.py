"""Expressions as a table of instructions, which one compiled function runs for a block of particles.

Each entry of each node has a *row* of floats, one for each particle, and an instruction fills one row from up to three
others. Reading the table costs little beside the work on a whole row. So a model needs no compiling of its own, however
many members its groups have.

What does not depend on the state is the same for all particles. NumPy computes it ahead, and it is *shared*. An
*operand* is the number of a row or, for the shared value k, −1 − k.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.cache import called, from_source, inlined
from epicycle.compiled.pack_logic import Row, absolute, all_of, floats_of, new_row, row_of, where
from epicycle.compiled.pack_math import exp, log
from epicycle.compiled.packs import WIDTH, Pack, filled
from epicycle.compiled.source import function_source
from epicycle.compiled.terms import Terms, is_sum
from epicycle.errors import InputError
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import OPERATIONS
from epicycle.expressions.vector_program import VectorProgram

_CODES = {name: code for code, name in enumerate(OPERATIONS)}
_ADD, _SUB, _MUL, _DIV, _POW, _WHERE = (_CODES[name] for name in ("add", "sub", "mul", "div", "pow", "where"))
_ADD_PRODUCT = len(_CODES)
"""a × b + c, for the terms of a sum."""
_ARGUMENTS = 3

_ALWAYS_SHARED = (ex.ZERO, ex.ONE, ex.number(-1))
_ZERO, _PLUS, _MINUS = -1, -2, -3

_LEAST_BASE, _LARGEST_BASE, _LARGEST_LOG = 1e-300, 1e300, 700.0
"""Within these, a power can be had from the `exp` and `log` of packs."""


class RowProgram:
    """The first `columns` rows hold the state, and `rows` are needed in all. An instruction is (code, row, a, b, c).

    The shared values are the outputs of `constant`, and then those of `timed`.
    """

    def __init__(self, outputs: Sequence[Expr], columns: int) -> None:
        shared = list(dict.fromkeys([*_ALWAYS_SHARED, *ex.frontier(outputs, ex.ON_STATE)]))
        self.constant = VectorProgram([each for each in shared if not each.depends & ex.ON_TIME])
        self.timed = VectorProgram([each for each in shared if each.depends & ex.ON_TIME])
        self.rows = columns
        self._operands: dict[Expr, Array] = {}
        self._instructions = [np.zeros((0, 2 + _ARGUMENTS), dtype=np.int32)]
        self._terms = Terms(self.operands, _PLUS, _MINUS)
        count = 0
        for each in self.constant.outputs + self.timed.outputs:
            self._operands[each] = -1 - np.arange(count, count + each.size)
            count += each.size
        for each in ex.walk(outputs, ex.ON_STATE):
            self._operands[each] = self._place(each)
        self.instructions = np.concatenate(self._instructions)
        self._instructions.clear()

    def operands(self, each: Expr, size: int) -> Array:
        """Where the entries of a node are, of which one may stand for all of `size`."""
        return np.broadcast_to(self._operands[each], size)

    def _place(self, each: Expr) -> Array:
        """The operands of a node, whose arguments have theirs."""
        if (states := vectors.places_of(each, "state")) is not None:
            return states
        if isinstance(each.value, vectors.Gather):
            return self._operands[each.args[0]][each.value.places.array]
        rows = np.arange(self.rows, self.rows + each.size)
        self.rows += each.size
        if is_sum(each):
            entries, first, second = self._terms.of(each)
            self._add(_ADD, rows)
            self._add(_ADD_PRODUCT, rows[entries], first, second, rows[entries])
        elif each.op in OPERATIONS:
            self._add(_CODES[each.op], rows, *(self.operands(arg, each.size) for arg in each.args))
        else:
            raise InputError("a run by steps must read each series at one time for all its particles")
        return rows

    def _add(self, code: int, rows: Array, *arguments: Array) -> None:
        unused = [_ZERO] * (_ARGUMENTS - len(arguments))
        self._instructions.append(
            np.column_stack(np.broadcast_arrays(code, rows, *arguments, *unused)).astype(np.int32)
        )


def _source_of_any_operation() -> str:
    lines = []
    for name, code in _CODES.items():
        lines += [f"if code == {code}:", f"    return {OPERATIONS[name].code.format('a', 'b', 'c')}"]
    return function_source("code, a, b, c", [*lines, "return np.nan"])


_any_operation = called(from_source(_source_of_any_operation()))


@inlined
def row_at(work: Array, shared: Array, operand: int, room: Row) -> tuple[Row, int]:
    """A row and a stride, such that pack k of an operand is row[k * stride]. A shared value is put in the `room`."""
    if operand >= 0:
        return row_of(work, operand), 1
    room[0] = filled(shared[-1 - operand])
    return room, 0


@inlined
def _on_packs(code: int, a: Pack, b: Pack, c: Pack) -> tuple[Pack, bool]:
    """The result of one of the other common operations, and whether it could be had."""
    if code == _ADD_PRODUCT:
        return a * b + c, True
    if code == _ADD:
        return a + b, True
    if code == _SUB:
        return a - b, True
    if code == _DIV:
        return a / b, True
    if code == _WHERE:
        return where(absolute(a) <= 0.0, c, b), True
    if code == _POW:
        exponent = b * log(a)
        usual = (a > _LEAST_BASE) & (a < _LARGEST_BASE) & (absolute(exponent) < _LARGEST_LOG)
        return exp(exponent), all_of(usual)
    return a, False


@called
def run_rows(instructions: Array, work: Array, shared: Array, packs: int) -> None:
    """Compute so many `packs` of each row of `work`."""
    for line in range(len(instructions)):
        code, row = instructions[line, 0], row_of(work, instructions[line, 1])
        a, a_stride = row_at(work, shared, instructions[line, 2], new_row())
        b, b_stride = row_at(work, shared, instructions[line, 3], new_row())
        c, c_stride = row_at(work, shared, instructions[line, 4], new_row())
        if code == _MUL:
            # By far the commonest.
            for k in range(packs):
                row[k] = a[k * a_stride] * b[k * b_stride]
            continue
        for k in range(packs):
            row[k], done = _on_packs(code, a[k * a_stride], b[k * b_stride], c[k * c_stride])
            if done:
                continue
            for i in range(k * WIDTH, (k + 1) * WIDTH):
                floats_of(row)[i] = _any_operation(
                    code, floats_of(a)[i * a_stride], floats_of(b)[i * b_stride], floats_of(c)[i * c_stride]
                )
