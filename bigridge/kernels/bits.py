"""Compiled loops that move calls of two bits about.

An array of words (w, m) holds a matrix of up to 32w lines, each of m calls. Word [i, j] has call j
of the lines from 32i on, from its low bits up. The codes are those of a PLINK .bed.
"""

import numpy as np
from numba.extending import register_jitable

from bigridge.arrays import Block, Floats, Mask
from bigridge.blocks.source import MISSING_CALL
from bigridge.kernels.compiling import compiled
from bigridge.kernels.vectors import trailing_zeros

CALLS_IN_WORD = 32
COUNTS = np.array([2.0, np.nan, 1.0, 0.0])
"""What each code stands for."""

OFFSETS = np.array([0.0, 1.0, 2.0, -1.0])
"""What each code stands for after `recode`."""

LOW_BITS = np.uint64(0x5555_5555_5555_5555)

_CACHED_PLACES = 64
_ONE, _TWO = np.uint64(1), np.uint64(2)
# The low half of every run of 32, 16, 8, 4 and 2 calls.
_LOW_HALVES = tuple(np.uint64((2**64 - 1) // (2 ** (32 >> step) + 1)) for step in range(5))


@compiled
def pack(calls: Block, words: Block) -> bool:
    """Fill `words` from int8 `calls` (m, lines). Say whether all were 0, 1, 2 or missing."""
    strangers = 0
    for place in range(calls.shape[0]):
        for index in range(words.shape[0]):
            some, word = calls[place, 32 * index : 32 * index + 32], np.uint64(0)
            for line in range(len(some)):
                call = some[line]
                is_missing = call == MISSING_CALL
                code = 3 * (call == 0) + 2 * (call == 1) + is_missing
                strangers |= ((call < 0) | (call > 2)) & ~is_missing
                word |= np.uint64(code) << np.uint64(2 * line)
            words[index, place] = word
    return strangers == 0


@compiled
def unpack(words: Block, meanings: Floats, values: Floats) -> None:
    """Fill `values` (lines, m), where code c at place j means `meanings[c, j]`."""
    first, second, third, fourth = meanings[0], meanings[1], meanings[2], meanings[3]
    for line in range(len(values)):
        own, shift, target = words[line // 32], np.uint64(2 * (line % 32)), values[line]
        for place in range(len(own)):
            # Choices, unlike an index, become vector instructions.
            code = own[place] >> shift
            a, b, c, d = first[place], second[place], third[place], fourth[place]
            target[place] = (d if code & _ONE else c) if code & _TWO else (b if code & _ONE else a)


@compiled
def transpose(words: Block, turned: Block) -> None:
    """Fill `turned` (⌈m / 32⌉, lines) with the same calls, so that places become lines."""
    squares = np.empty((32, 32), np.uint64)  # 32 of them side by side, to be turned together
    for group in range(len(turned)):
        width = min(32, words.shape[1] - 32 * group)
        for start in range(0, len(words), 32):
            count = min(32, len(words) - start)
            squares[width:] = 0
            for index in range(count):
                for place in range(width):
                    squares[place, index] = words[start + index, 32 * group + place]
            for step in range(5):  # swap the corners of ever smaller squares
                half = 16 >> step
                shift, mask = np.uint64(2 * half), _LOW_HALVES[step]
                for upper in range(32):
                    if not upper & half:
                        above, below = squares[upper], squares[upper + half]
                        for index in range(32):
                            change = ((above[index] >> shift) ^ below[index]) & mask
                            above[index] ^= change << shift
                            below[index] ^= change
            for index in range(count):
                target = turned[group, 32 * (start + index) : 32 * (start + index + 1)]
                for line in range(len(target)):
                    target[line] = squares[line, index]


@compiled
def recode(words: Block, typical: Floats, offsets: Block) -> Mask:
    """Fill `offsets` with the codes of `OFFSETS`, for each call less its place's `typical` count.

    Where that count is 2 the sign is turned. A missing call becomes 0, and the places that have
    any are returned.
    """
    missing = np.zeros(words.shape[1], np.uint64)
    for index in range(len(words)):
        own, target = words[index], offsets[index]
        for place in range(len(own)):
            low, high = own[place] & LOW_BITS, (own[place] >> _ONE) & LOW_BITS
            zeros, ones, twos = high & low, high & ~low, LOW_BITS ^ (high | low)
            missing[place] |= low & ~high
            count = typical[place]
            low = zeros | twos if count == 1 else ones
            high = twos if count == 0 else zeros
            target[place] = low | (high << _ONE)
    return missing != 0


@register_jitable
def list_gaps(words: Block, start: int, stop: int) -> tuple[Block, Block]:
    """The missing calls of some places, each as 32 · (place - start) + its line in its word.

    Those of word i lie between the edges i and i + 1, which come second.
    """
    marks = np.empty((len(words), stop - start), np.uint64)
    places, edges = np.empty(stop - start + 1, np.intp), np.zeros(len(words) + 1, np.intp)
    for index in range(len(words)):
        own, count = words[index, start:stop], 0
        for place in range(len(own)):
            marks[index, place] = rest = own[place] & ~(own[place] >> _ONE) & LOW_BITS
            while rest:  # LLVM knows this loop as one instruction
                rest, count = rest & (rest - _ONE), count + 1
        edges[index + 1] = edges[index] + count
    cells, end = np.empty(edges[-1], np.int32), 0
    for index in range(len(words)):
        count = 0
        for place in range(stop - start):  # with no branch, which would seldom be foreseen
            places[count] = place
            count += marks[index, place] != 0
        for place in places[:count]:
            rest = marks[index, place]
            while rest:
                cells[end] = 32 * place + trailing_zeros(rest) // 2
                rest, end = rest & (rest - _ONE), end + 1
    return cells, edges


@compiled
def add_at_gaps(words: Block, vectors: Floats, totals: Floats) -> None:
    """For each missing call, add its line's row of `vectors` to its place's row of `totals`."""
    for start in range(0, words.shape[1], _CACHED_PLACES):
        cells, edges = list_gaps(words, start, min(start + _CACHED_PLACES, words.shape[1]))
        for index in range(len(words)):
            for cell in cells[edges[index] : edges[index + 1]]:
                total, vector = totals[start + (cell >> 5)], vectors[32 * index + (cell & 31)]
                for column in range(len(total)):
                    total[column] += vector[column]
