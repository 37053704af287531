"""What packs need in order to draw random numbers: comparisons, choices, bits, and rows of packs on the stack.

A comparison of packs gives a *mask*, with one truth for each lane. *Words* are a pack of unsigned integers of 64 bits.
A *row* points at packs that follow one another, so row[k] is a pack. All exist only in compiled code.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from epicycle.compiled.packs import FLOAT_BYTES, PACK, WIDTH

Mask = Any
Words = Any
Row = Any

ROW_LENGTH = 512
"""The floats in a `new_row`. Longer rows spread the cost of the last rejections, but leave the cache. Empirical."""

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):
    def __init__(self, bits: int) -> None:
        self.bits = bits
        super().__init__(name=f"Lanes{bits}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(kind.bits), WIDTH))


class _RowType(types.Type):
    """Numba's own pointers would require an address that is a multiple of the size of a pack."""

    def __init__(self) -> None:
        super().__init__(name="Row")


@register_model(_RowType)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS.as_pointer())


_MASK, _WORDS, _ROW = _Lanes(1), _Lanes(64), _RowType()


@type_callable(operator.getitem)
def _type_of_entry(context: Any) -> Any:
    return lambda row, k: PACK if row is _ROW else None


@lower_builtin(operator.getitem, _RowType, types.Integer)
def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row, k = arguments
    return builder.load(builder.gep(row, [k]), align=FLOAT_BYTES)


@type_callable(operator.setitem)
def _type_of_setting(context: Any) -> Any:
    return lambda row, k, pack: types.none if row is _ROW else None


@lower_builtin(operator.setitem, _RowType, types.Integer, PACK)
def _set_entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row, k, pack = arguments
    builder.store(pack, builder.gep(row, [k]), align=FLOAT_BYTES)
    return context.get_dummy_value()


def _spread(builder: Any, value: Any) -> Any:
    """A vector as it is, or one number in every lane."""
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, WIDTH), None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def _lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's form of `emit(builder, *vectors)`."""
    return lambda context, builder, signature, arguments: emit(builder, *(_spread(builder, a) for a in arguments))


def _define(function: Any, result: Any, operands: list[tuple[Any, Any]], emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda first, second: result if (first, second) in operands else None)
    for pair in operands:
        lower_builtin(function, *pair)(_lowered(emit))


def _comparison(sign: str) -> Callable[..., Any]:
    """As in Python, it is false where either side is NaN."""
    return lambda builder, first, second: builder.fcmp_ordered(sign, first, second)


for _function, _sign in ((operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.ge, ">=")):
    _define(_function, _MASK, [(PACK, PACK), (PACK, types.float64)], _comparison(_sign))
for _function, _emit in ((operator.and_, ir.IRBuilder.and_), (operator.or_, ir.IRBuilder.or_)):
    _define(_function, _MASK, [(_MASK, _MASK)], _emit)
for _function, _emit in (
    (operator.add, ir.IRBuilder.add),
    (operator.and_, ir.IRBuilder.and_),
    (operator.or_, ir.IRBuilder.or_),
    (operator.xor, ir.IRBuilder.xor),
    (operator.lshift, ir.IRBuilder.shl),
    (operator.rshift, ir.IRBuilder.lshr),
):
    _define(_function, _WORDS, [(_WORDS, _WORDS), (_WORDS, types.int64)], _emit)


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """As NumPy's. Either choice may be a pack or a float."""
    choices = [PACK if each is PACK else types.float64 for each in (chosen, other)]
    return PACK(_MASK, *choices), _lowered(ir.IRBuilder.select)


def _mask_is(sign: str, value: int) -> Callable[..., Any]:
    bits = ir.IntType(WIDTH)
    return _lowered(lambda builder, mask: builder.icmp_unsigned(sign, builder.bitcast(mask, bits), bits(value)))


@intrinsic
def any_of(typing: Any, mask: Any) -> Any:
    return types.boolean(_MASK), _mask_is("!=", 0)


@intrinsic
def all_of(typing: Any, mask: Any) -> Any:
    return types.boolean(_MASK), _mask_is("==", -1)


def _from_llvm(name: str) -> Any:
    """One of LLVM's own functions of a pack."""

    def emit(builder: Any, pack: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), [pack])

    def typed(typing: Any, pack: Any) -> Any:
        return PACK(PACK), _lowered(emit)

    return intrinsic(typed)


absolute, floor, sqrt = _from_llvm("fabs"), _from_llvm("floor"), _from_llvm("sqrt")


def _recast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def bits_of(typing: Any, pack: Any) -> Any:
    """The words that hold these floats."""
    return _WORDS(PACK), _recast


@intrinsic
def from_bits(typing: Any, words: Any) -> Any:
    """The floats that these words hold."""
    return PACK(_WORDS), _recast


@intrinsic
def floats_of(typing: Any, row: Any) -> Any:
    """The memory of a row, to be read and written one float at a time."""
    return types.CPointer(types.float64)(_ROW), _recast


@intrinsic
def new_row(typing: Any) -> Any:
    """Room for ROW_LENGTH floats until the function returns. They are not set."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, _FLOATS, size=ROW_LENGTH // WIDTH)

    return _ROW(), code


@intrinsic
def new_places(typing: Any) -> Any:
    """As `new_row`, for integers that are read and written one at a time."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, ir.IntType(64), size=ROW_LENGTH)

    return types.CPointer(types.int64)(), code


@intrinsic
def row_of(typing: Any, table: Any, index: Any) -> Any:
    """table[index], of a contiguous array with two axes."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        start = builder.mul(arguments[1], builder.extract_value(array.shape, 1))
        return builder.bitcast(builder.gep(array.data, [start]), _FLOATS.as_pointer())

    return _ROW(table, types.int64), code
