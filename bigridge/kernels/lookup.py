"""Compiled products of packed calls, which take only additions. Words are as in `bits.py`.

A byte holds a call of four lines. For a panel of columns of the other matrix, a table holds the
sum of those lines' terms under each of the 256 bytes. One vector addition then does the work of 64
multiplications in 32 bits, or of 32 in float64. The vectors are LLVM's portable ones.

numba's cache notices a change only to this file, so all that these kernels call is here.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from bigridge.arrays import Block, Floats
from bigridge.kernels.compiling import compiled

PANEL_BYTES = 64
"""Of a vector, and so of a row of a panel. It is a line of cache."""

SUMMED_WORDS = 16
"""So many words' terms are summed in the tables' own type, before they are added in float64."""

_TABLES = 8  # a word's bytes, all applied between one load and one store of the sums
_STRIDE = 257  # between tables, so that their commonest entries fall in different sets of the cache
_MOST_PLACES = 8192  # whose sums stay in cache beside the tables
_INDEX = ir.IntType(64)
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class _Vectors:
    """Writes LLVM's instructions for arrays of one type, whose rows are vectors."""

    def __init__(self, context: Any, builder: Any, array_type: Any) -> None:
        self._context, self._builder, self._array_type = context, builder, array_type
        self._is_float = isinstance(array_type.dtype, numba.types.Float)
        lanes = 8 * PANEL_BYTES // array_type.dtype.bitwidth
        self.type = ir.VectorType(context.get_value_type(array_type.dtype), lanes)

    def load(self, array: Any, row: Any) -> Any:
        return self._builder.load(self._address(array, row), align=PANEL_BYTES)

    def store(self, vector: Any, array: Any, row: Any) -> None:
        self._builder.store(vector, self._address(array, row), align=PANEL_BYTES)

    def add(self, first: Any, second: Any) -> Any:
        return (self._builder.fadd if self._is_float else self._builder.add)(first, second)

    def _address(self, array: Any, row: Any) -> Any:
        builder = self._builder
        data = self._context.make_array(self._array_type)(self._context, builder, array).data
        return builder.gep(builder.bitcast(data, self.type.as_pointer()), [row])


@_intrinsic
def _add_rows(_: Any, out: Any, row: Any, terms: Any, first: Any, second: Any) -> Any:
    """out[row] = terms[first] + terms[second]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vectors = _Vectors(context, builder, signature.args[0])
        out, row, terms, first, second = arguments
        vectors.store(
            vectors.add(vectors.load(terms, first), vectors.load(terms, second)), out, row
        )

    return numba.void(out, numba.int64, terms, numba.int64, numba.int64), generate


@_intrinsic
def _add_entries(_: Any, sums: Any, row: Any, tables: Any, word: Any) -> Any:
    """sums[row] += each table's entry for its byte of the word"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vectors = _Vectors(context, builder, signature.args[0])
        sums, row, tables, word = arguments
        total = vectors.load(sums, row)
        for table in range(_TABLES):
            byte = builder.and_(builder.lshr(word, _INDEX(8 * table)), _INDEX(255))
            entry = vectors.load(tables, builder.add(byte, _INDEX(table * _STRIDE)))
            total = vectors.add(total, entry)
        vectors.store(total, sums, row)

    return numba.void(sums, numba.int64, tables, word), generate


@_intrinsic
def _lanes(_: Any, array: Any) -> Any:
    """How many of the array's numbers make a vector, as a constant for the compiler."""
    count = 8 * PANEL_BYTES // array.dtype.bitwidth
    return numba.int64(array), lambda *_: _INDEX(count)


@register_jitable
def _vectors(count: int, like: Block) -> Block:
    """So many vectors of zeros, each on a line of cache."""
    lanes = _lanes(like)
    spare = np.zeros((count + 1) * lanes, like.dtype)
    start = -np.int64(spare.ctypes.data) % PANEL_BYTES // like.itemsize
    return spare[start : start + count * lanes].reshape(count, lanes)


@register_jitable
def _add_terms(words: Block, terms: Block, pairs: Block, tables: Block, sums: Block) -> None:
    """Add to each place's sum the term of each of 32 lines: `terms[4 * line + code]`."""
    for table in range(_TABLES):
        first = 16 * table
        for high in range(4):
            for low in range(4):
                _add_rows(pairs, 4 * high + low, terms, first + low, first + 4 + high)
                _add_rows(pairs, 16 + 4 * high + low, terms, first + 8 + low, first + 12 + high)
        for high in range(16):
            for low in range(16):
                _add_rows(tables, table * _STRIDE + 16 * high + low, pairs, low, 16 + high)
    for place in range(len(words)):
        _add_entries(sums, place, tables, words[place])


@compiled
def add_product(words: Block, meanings: Floats, vectors: Block, totals: Floats) -> None:
    """Add to `totals` (m, k) the calls' transpose times `vectors` (lines, k), in their type.

    Code c in line i means `meanings[i, c]`. Any further lines of the words are left out.
    """
    (n_lines, k), n_places, lanes = vectors.shape, words.shape[1], _lanes(vectors)
    terms, pairs = _vectors(128, vectors), _vectors(32, vectors)
    tables, n_words = _vectors(_TABLES * _STRIDE, vectors), (n_lines + 31) // 32
    n_runs = (n_places + _MOST_PLACES - 1) // _MOST_PLACES
    sums = _vectors(min(n_places, _MOST_PLACES), vectors)
    for run in range(n_runs):
        start, stop = n_places * run // n_runs, n_places * (run + 1) // n_runs
        for panel in range(0, k, lanes):
            width = min(lanes, k - panel)
            for index in range(n_words):
                count = min(32, n_lines - 32 * index)
                terms[4 * count :] = 0
                for line in range(count):
                    vector = vectors[32 * index + line, panel : panel + width]
                    for code in range(4):
                        meaning, term = meanings[32 * index + line, code], terms[4 * line + code]
                        for lane in range(width):
                            term[lane] = meaning * vector[lane]
                _add_terms(words[index, start:stop], terms, pairs, tables, sums)
                if index % SUMMED_WORDS == SUMMED_WORDS - 1 or index == n_words - 1:
                    for place in range(stop - start):
                        total, own = totals[start + place, panel : panel + width], sums[place]
                        for lane in range(width):
                            total[lane] += own[lane]
                    sums[:] = 0


@compiled
def add_gram(
    words: Block, products: Block, units: Floats, root: Floats, total: Floats, share: int, of: int
) -> None:
    """Add one `share` `of` so many to the lower triangle of the places' Gram matrix.

    Args:
        products: (32w, 4, 4): what a line adds for two places that have these codes.
        units: What the products are multiples of, in each run of `SUMMED_WORDS`.
        root: (m,), which multiplies each row and each column.
        total: (m, m). No two shares write to the same cell.
    """
    n_places, lanes = words.shape[1], _lanes(products)
    terms, pairs = _vectors(128, products), _vectors(32, products)
    tables, sums = _vectors(_TABLES * _STRIDE, products), _vectors(_MOST_PLACES, products)
    for panel in range(share * lanes, n_places, of * lanes):
        width = min(lanes, n_places - panel)
        across = root[panel : panel + width]
        for start in range(panel, n_places, _MOST_PLACES):
            stop = min(start + _MOST_PLACES, n_places)
            for index in range(len(words)):
                for lane in range(width):
                    word = words[index, panel + lane]
                    for line in range(32):
                        own = products[32 * index + line, (word >> np.uint64(2 * line)) & 3]
                        for code in range(4):
                            terms[4 * line + code, lane] = own[code]
                _add_terms(words[index, start:stop], terms, pairs, tables, sums)
                if index % SUMMED_WORDS == SUMMED_WORDS - 1 or index == len(words) - 1:
                    for place in range(start, stop):
                        unit = units[index // SUMMED_WORDS] * root[place]
                        target, own = total[place, panel : panel + width], sums[place - start]
                        for lane in range(min(width, place - panel + 1)):
                            target[lane] += unit * across[lane] * own[lane]
                    sums[: stop - start] = 0
