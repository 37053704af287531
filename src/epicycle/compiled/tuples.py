"""Short vectors as tuples of floats, for compiled code.

A compiler turns a loop into vector instructions only if no other loop is inside it. So the loop over the problems
of a batch cannot hold one over the compartments. These four functions stand in for that inner loop: the length of
a tuple is part of its type, so each writes out its instructions once for every entry. Only compiled code can call
them. As Numba's intrinsics, they get the types of their arguments, and return a signature and a writer of LLVM code.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.extending import intrinsic

Vector = tuple[float, ...]


def _vector_type(size: int) -> Any:
    return types.Tuple([types.float64] * size)


def _on_floats(context: Any, function: Any, count: int) -> Any:
    """The writer of a call to `function` with `count` floats."""
    signature = context.typing_context.resolve_function_type(function, (types.float64,) * count, {})
    return context.get_function(function, signature)


def _addresses(context: Any, builder: Any, kinds: Any, values: Any, size: int) -> list[Any]:
    """Of `size` entries, given an array, a start and a stride. Indexing would test each for a negative index."""
    data = context.make_array(kinds[0])(context, builder, values[0]).data
    start, stride = values[1:3]
    first = builder.gep(data, [start], inbounds=True)
    return [builder.gep(first, [builder.mul(stride, stride.type(k))], inbounds=True) for k in range(size)]


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, start: Any, stride: Any, size: Any) -> Any:
    """`tuple(array[start::stride][:size])`, of a contiguous array of floats. `size` must be a constant."""
    if not isinstance(size, types.IntegerLiteral):
        return None

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, signature.args, values, size.literal_value)
        return context.make_tuple(builder, signature.return_type, [builder.load(address) for address in addresses])

    return _vector_type(size.literal_value)(array, types.intp, types.intp, size), write


@intrinsic
def store(typing: Any, array: Any, start: Any, stride: Any, vector: Any) -> Any:
    """`array[start::stride][:len(vector)] = vector`, for a contiguous array of floats."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for k, address in enumerate(_addresses(context, builder, signature.args, values, len(vector))):
            builder.store(builder.extract_value(values[3], k), address)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp, vector), write


@intrinsic
def each(typing: Any, function: Any, arguments: Any) -> Any:
    """`function` entry by entry, over a tuple of `arguments`. The first is a vector, and others may be floats."""
    size = len(arguments[0])

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        call = _on_floats(context, function, len(arguments))
        given = [(builder.extract_value(values[1], k), kind == types.float64) for k, kind in enumerate(arguments)]
        entries = [
            call(builder, [value if is_float else builder.extract_value(value, k) for value, is_float in given])
            for k in range(size)
        ]
        return context.make_tuple(builder, signature.return_type, entries)

    return _vector_type(size)(function, arguments), write


@intrinsic
def fold(typing: Any, function: Any, vector: Any, start: Any) -> Any:
    """`functools.reduce(function, vector, start)`."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        call = _on_floats(context, function, 2)
        result = values[2]
        for k in range(len(vector)):
            result = call(builder, [result, builder.extract_value(values[1], k)])
        return result

    return types.float64(function, vector, types.float64), write
