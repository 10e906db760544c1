"""Vector instructions for numba's kernels. They are LLVM's portable ones.

A vector is 64 bytes, a line of cache. Each function takes contiguous arrays, and the position of a
vector's first number in the flattened array. Nothing is checked.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from bigridge.arrays import Block

VECTOR_BYTES = 64

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)


class _Code:
    """Writes the instructions of one call, on vectors of so many `lanes`. An array is a pointer."""

    def __init__(self, builder: Any, lanes: int) -> None:
        self.builder, self.lanes = builder, lanes

    def number(self, array: Any, position: Any) -> Any:
        return self.builder.load(self.builder.gep(array, [position]))

    def load(self, array: Any, position: Any) -> Any:
        return self.builder.load(self._vector(array, position), align=4)

    def store(self, vector: Any, array: Any, position: Any) -> None:
        self.builder.store(vector, self._vector(array, position), align=4)

    def add(self, first: Any, second: Any) -> Any:
        is_whole = isinstance(first.type.element, ir.IntType)
        return (self.builder.add if is_whole else self.builder.fadd)(first, second)

    def splat(self, number: Any) -> Any:
        empty = ir.Constant(ir.VectorType(number.type, self.lanes), None)
        first = self.builder.insert_element(empty, number, _LANE(0))
        lane_zero = ir.Constant(ir.VectorType(_LANE, self.lanes), None)
        return self.builder.shuffle_vector(first, empty, lane_zero)

    def _vector(self, array: Any, position: Any) -> Any:
        kind = ir.VectorType(array.type.pointee, self.lanes)
        return self.builder.bitcast(self.builder.gep(array, [position]), kind.as_pointer())


def _generator(write: Callable[..., None], like: Any) -> Callable[..., None]:
    """Have numba call `write(code, *arguments)`, on vectors of the type of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def plain(kind: Any, value: Any) -> Any:
            is_array = isinstance(kind, numba.types.Array)
            return context.make_array(kind)(context, builder, value).data if is_array else value

        write(_Code(builder, _lanes(like)), *map(plain, signature.args, arguments))

    return generate


def _lanes(array_type: Any) -> int:
    return 8 * VECTOR_BYTES // array_type.dtype.bitwidth


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """How many of the array's numbers make a vector, as a constant for the compiler."""
    return numba.int64(array), lambda *_: _INDEX(_lanes(array))


@register_jitable
def zero_vectors(count: int, like: Block) -> Block:
    """So many vectors end to end, of this array's type, and each on a line of cache."""
    spare = np.zeros((count + 1) * lanes_of(like), like.dtype)
    start = -np.int64(spare.ctypes.data) % VECTOR_BYTES // like.itemsize
    return spare[start : start + count * lanes_of(like)]


@intrinsic
def set_sum(_: Any, out: Any, at: Any, terms: Any, first: Any, second: Any) -> Any:
    """out[at] = terms[first] + terms[second]"""

    def write(code: _Code, out: Any, at: Any, terms: Any, first: Any, second: Any) -> None:
        code.store(code.add(code.load(terms, first), code.load(terms, second)), out, at)

    return numba.void(out, numba.int64, terms, numba.int64, numba.int64), _generator(write, out)


@intrinsic
def add_multiple(_: Any, out: Any, at: Any, terms: Any, term: Any, factor: Any) -> Any:
    """out[at] += factor * terms[term], for a vector of `terms` and in the floats of `out`."""

    def write(code: _Code, out: Any, at: Any, terms: Any, term: Any, factor: Any) -> None:
        builder, total, vector = code.builder, code.load(out, at), code.load(terms, term)
        if vector.type != total.type:
            is_whole = isinstance(vector.type.element, ir.IntType)
            vector = (builder.sitofp if is_whole else builder.fpext)(vector, total.type)
        code.store(builder.fadd(total, builder.fmul(vector, code.splat(factor))), out, at)

    return numba.void(out, numba.int64, terms, numba.int64, out.dtype), _generator(write, terms)


@intrinsic
def add_entries(_: Any, out: Any, at: Any, tables: Any, stride: Any, word: Any) -> Any:
    """out[at] += an entry of each of eight tables, `stride` vectors apart, by a word's bytes."""

    def write(code: _Code, out: Any, at: Any, tables: Any, stride: Any, word: Any) -> None:
        builder, total = code.builder, code.load(out, at)
        for table in range(8):
            byte = builder.and_(builder.lshr(word, _INDEX(8 * table)), _INDEX(255))
            entry = builder.add(byte, builder.mul(stride, _INDEX(table)))
            total = code.add(total, code.load(tables, builder.mul(entry, _INDEX(code.lanes))))
        code.store(total, out, at)

    return numba.void(out, numba.int64, tables, numba.int64, word), _generator(write, out)


@intrinsic
def set_choices(_: Any, out: Any, at: Any, square: Any, first: Any, words: Any, line: Any) -> Any:
    """Four vectors from out[at] on, one for each row of the 4 x 4 numbers from `first` on.

    Each lane takes the number of that row for the code which its own word has in this line.
    """

    def write(
        code: _Code, out: Any, at: Any, square: Any, first: Any, words: Any, line: Any
    ) -> None:
        builder = code.builder
        codes = builder.lshr(code.load(words, _INDEX(0)), code.splat(builder.add(line, line)))
        is_odd, is_high = (
            builder.icmp_unsigned("!=", builder.and_(codes, code.splat(bit)), code.splat(_INDEX(0)))
            for bit in map(_INDEX, (1, 2))
        )
        for row in range(4):
            cells = (builder.add(first, _INDEX(4 * row + column)) for column in range(4))
            a, b, c, d = (code.splat(code.number(square, cell)) for cell in cells)
            low, high = builder.select(is_odd, b, a), builder.select(is_odd, d, c)
            position = builder.add(at, _INDEX(row * code.lanes))
            code.store(builder.select(is_high, high, low), out, position)

    signature = numba.void(out, numba.int64, square, numba.int64, words, numba.int64)
    return signature, _generator(write, out)


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    """How many of a word's lowest bits are 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(numba.boolean, False))

    return numba.int64(word), generate
