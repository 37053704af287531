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
_BYTE, _PLACE = ir.IntType(8), ir.IntType(32)
_SET_BITS = b"".join(bytes(bit for bit in range(8) if byte >> bit & 1).ljust(8, b"\0") for byte in range(256))
"""For each byte, the numbers of its bits that are set, filled up to eight."""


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


def _spread(builder: Any, value: Any, lanes: int = WIDTH) -> Any:
    """A vector as it is, or one number in every lane."""
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, lanes), None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), lanes), None))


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
def most(typing: Any, first: Any, second: Any) -> Any:
    """The larger of two values in each lane, and the second if either is NaN."""
    return PACK(PACK, PACK), _lowered(lambda builder, *two: builder.select(builder.fcmp_ordered(">", *two), *two))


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
    """As `new_row`, for integers that are read and written one at a time. It has a pack to spare."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, _PLACE, size=ROW_LENGTH + WIDTH)

    return types.CPointer(types.int32)(), code


@intrinsic
def listed(typing: Any, mask: Any, pack: Any, places: Any, count: Any) -> Any:
    """After `count` of the `places`, list those in a row at which the mask of this `pack` is true. Gives the new count.

    Eight lanes at a time are looked up in a table, as a branch for each could not be predicted. So the places just
    past the new count are overwritten too, but none beyond `count` + WIDTH.
    """
    eight_bytes, eight_places = ir.VectorType(_BYTE, 8), ir.VectorType(_PLACE, 8)

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask, pack, places, count = arguments
        table = builder.bitcast(context.insert_const_bytes(builder.module, _SET_BITS), eight_bytes.as_pointer())
        truths = builder.bitcast(mask, ir.IntType(WIDTH))
        for lane in range(0, WIDTH, 8):
            byte = builder.zext(builder.trunc(builder.lshr(truths, truths.type(lane)), _BYTE), count.type)
            bits = builder.zext(builder.load(builder.gep(table, [byte]), align=1), eight_places)
            first = builder.trunc(builder.add(builder.mul(pack, pack.type(WIDTH)), pack.type(lane)), _PLACE)
            end = builder.bitcast(builder.gep(places, [count]), eight_places.as_pointer())
            builder.store(builder.add(bits, _spread(builder, first, 8)), end, align=1)
            count = builder.add(count, builder.ctpop(byte))
        return count

    return types.int64(_MASK, types.int64, places, types.int64), code


@intrinsic
def picked(typing: Any, row: Any, places: Any, pack: Any) -> Any:
    """The floats of a row at one `pack` of the `places`."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row, places, pack = arguments
        floats = builder.bitcast(row, ir.DoubleType().as_pointer())
        places, found = builder.gep(places, [builder.mul(pack, pack.type(WIDTH))]), ir.Constant(_FLOATS, None)
        for lane in map(_PLACE, range(WIDTH)):
            place = builder.load(builder.gep(places, [lane]))
            found = builder.insert_element(found, builder.load(builder.gep(floats, [place])), lane)
        return found

    return PACK(_ROW, places, types.int64), code


@intrinsic
def row_of(typing: Any, table: Any, index: Any) -> Any:
    """table[index], of a contiguous array with two axes."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        start = builder.mul(arguments[1], builder.extract_value(array.shape, 1))
        return builder.bitcast(builder.gep(array.data, [start]), _FLOATS.as_pointer())

    return _ROW(table, types.int64), code
