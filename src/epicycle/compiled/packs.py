"""A pack: one float for each of WIDTH problems, which compiled code treats as a single number.

Packs add, subtract, multiply and divide, with each other and with floats, by the processor's vector instructions.
A kernel that is driven by tables needs them, as its loops over problems are too short and too many for the compiler
to vectorise well. They exist only in compiled code, and nothing here checks an index.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
"""Enough to hide the time taken to read the tables, and few enough for a large matrix to stay in cache. Empirical."""

Pack = Any
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
FLOAT_BYTES = 8


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Pack")


PACK = _PackType()


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of the place that the second argument names in the first, a contiguous array."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


@intrinsic
def read(typing: Any, array: Any, place: Any) -> Any:
    """array.flat[place : place + WIDTH]"""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=FLOAT_BYTES)

    return PACK(array, types.int64), code


@intrinsic
def write(typing: Any, array: Any, place: Any, pack: Any) -> Any:
    """array.flat[place : place + WIDTH] = pack"""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=FLOAT_BYTES)
        return context.get_dummy_value()

    return types.none(array, types.int64, PACK), code


@intrinsic
def filled(typing: Any, value: Any) -> Any:
    """The pack with one value for all problems."""
    return PACK(types.float64), lambda context, builder, signature, arguments: _as_vector(builder, arguments[0])


@intrinsic
def same(typing: Any, first: Any, second: Any) -> Any:
    """Whether two packs are equal for every problem."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("==", builder.bitcast(builder.fcmp_unordered("!=", *arguments), bits), bits(0))

    return types.boolean(PACK, PACK), code


@intrinsic
def least(typing: Any, first: Any, second: Any) -> Any:
    """The smaller of two values, for each problem."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments), *arguments)

    return PACK(PACK, PACK), code


def _define(instruction: str, *operators: Any) -> None:
    """Let `operators` act on packs by one of LLVM's instructions."""

    def result_type(context: Any) -> Any:
        return lambda first, second: PACK if (first, second) in _OPERANDS else None

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # "contract" lets a product and a sum become one instruction.
        return getattr(builder, instruction)(*(_as_vector(builder, each) for each in arguments), flags=["contract"])

    for each in operators:
        type_callable(each)(result_type)
        for operands in _OPERANDS:
            lower_builtin(each, *operands)(code)


_OPERANDS = [(PACK, PACK), (PACK, types.float64), (types.float64, PACK)]
_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
