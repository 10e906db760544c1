"""Vector instructions for numba's kernels. They are LLVM's portable ones.

A vector is 64 bytes, a line of cache. Each function takes contiguous arrays, and the position of a
vector's first number in the flattened array. Nothing is checked.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from bigridge.arrays import Block

VECTOR_BYTES = 64

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)


class _Code:
    """Writes the instructions of one call, on vectors as long as those of the array `like`."""

    def __init__(self, context: Any, builder: Any, types: Any, arguments: Any, like: int) -> None:
        self.context, self.builder, self.types, self.arguments = context, builder, types, arguments
        self.lanes = 8 * VECTOR_BYTES // types[like].dtype.bitwidth

    def number(self, array: int, position: Any) -> Any:
        """The address of one number, in the argument at this place."""
        struct = self.context.make_array(self.types[array])
        data = struct(self.context, self.builder, self.arguments[array]).data
        return self.builder.gep(data, [position])

    def load(self, array: int, position: Any) -> Any:
        return self.builder.load(self._vector(array, position), align=4)

    def store(self, vector: Any, array: int, position: Any) -> None:
        self.builder.store(vector, self._vector(array, position), align=4)

    def add(self, first: Any, second: Any) -> Any:
        is_whole = isinstance(first.type.element, ir.IntType)
        return (self.builder.add if is_whole else self.builder.fadd)(first, second)

    def splat(self, number: Any) -> Any:
        empty = ir.Constant(ir.VectorType(number.type, self.lanes), None)
        first = self.builder.insert_element(empty, number, _LANE(0))
        lane_zero = ir.Constant(ir.VectorType(_LANE, self.lanes), None)
        return self.builder.shuffle_vector(first, empty, lane_zero)

    def _vector(self, array: int, position: Any) -> Any:
        kind = ir.VectorType(self.context.get_value_type(self.types[array].dtype), self.lanes)
        return self.builder.bitcast(self.number(array, position), kind.as_pointer())


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """How many of the array's numbers make a vector, as a constant for the compiler."""
    return numba.int64(array), lambda *_: _INDEX(8 * VECTOR_BYTES // array.dtype.bitwidth)


@register_jitable
def zero_vectors(count: int, like: Block) -> Block:
    """So many vectors end to end, of this array's type, and each on a line of cache."""
    spare = np.zeros((count + 1) * lanes_of(like), like.dtype)
    start = -np.int64(spare.ctypes.data) % VECTOR_BYTES // like.itemsize
    return spare[start : start + count * lanes_of(like)]


@intrinsic
def set_sum(_: Any, out: Any, at: Any, terms: Any, first: Any, second: Any) -> Any:
    """out[at] = terms[first] + terms[second]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, (_, at, _, first, second) = (
            _Code(context, builder, signature.args, arguments, 0),
            arguments,
        )
        code.store(code.add(code.load(2, first), code.load(2, second)), 0, at)

    return numba.void(out, numba.int64, terms, numba.int64, numba.int64), generate


@intrinsic
def add_multiple(_: Any, out: Any, at: Any, terms: Any, term: Any, factor: Any) -> Any:
    """out[at] += factor * terms[term], for a vector of `terms` and in the floats of `out`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, (_, at, _, term, factor) = (
            _Code(context, builder, signature.args, arguments, 2),
            arguments,
        )
        total, vector = code.load(0, at), code.load(2, term)
        if vector.type != total.type:
            is_whole = isinstance(vector.type.element, ir.IntType)
            vector = (builder.sitofp if is_whole else builder.fpext)(vector, total.type)
        code.store(builder.fadd(total, builder.fmul(vector, code.splat(factor))), 0, at)

    return numba.void(out, numba.int64, terms, numba.int64, out.dtype), generate


@intrinsic
def add_entries(_: Any, out: Any, tables: Any, stride: Any, words: Any, place: Any) -> Any:
    """To a place's vector of `out`, add an entry of each of eight tables, by its word's bytes.

    The tables are `stride` vectors apart.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Code(context, builder, signature.args, arguments, like=0)
        _, _, stride, _, place = arguments
        at, word = builder.mul(place, _INDEX(code.lanes)), builder.load(code.number(3, place))
        total = code.load(0, at)
        for table in range(8):
            byte = builder.and_(builder.lshr(word, _INDEX(8 * table)), _INDEX(255))
            entry = builder.add(byte, builder.mul(stride, _INDEX(table)))
            total = code.add(total, code.load(1, builder.mul(entry, _INDEX(code.lanes))))
        code.store(total, 0, at)

    return numba.void(out, tables, numba.int64, words, numba.int64), generate


@intrinsic
def set_choices(_: Any, out: Any, at: Any, four: Any, first: Any, words: Any, line: Any) -> Any:
    """out[at] = one of `four` numbers from `first` on, by the code of this line in each word."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, (_, at, _, first, _, line) = (
            _Code(context, builder, signature.args, arguments, 0),
            arguments,
        )
        codes = builder.lshr(code.load(4, _INDEX(0)), code.splat(builder.add(line, line)))
        codes = builder.and_(codes, code.splat(_INDEX(3)))
        choices = [
            code.splat(builder.load(code.number(2, builder.add(first, _INDEX(k)))))
            for k in range(4)
        ]
        chosen = choices[0]
        for k in range(1, 4):
            is_this = builder.icmp_unsigned("==", codes, code.splat(_INDEX(k)))
            chosen = builder.select(is_this, choices[k], chosen)
        code.store(chosen, 0, at)

    return numba.void(out, numba.int64, four, numba.int64, words, numba.int64), generate


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    """How many of a word's lowest bits are 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(numba.boolean, False))

    return numba.int64(word), generate
