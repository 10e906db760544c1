"""Compiled products of packed calls, which take only additions. Words are as in `bits.py`.

A byte holds a call of four lines. For a panel of columns of the other matrix, one vector wide, a
table holds the sum of those lines' terms under each of the 256 bytes. One vector addition then does
the work of 64 multiplications in 32 bits, or of 32 in float64.

Each kernel does one `share` `of` so many, which write to different cells of the same result.
"""

import numpy as np
from numba.extending import register_jitable

from bigridge.arrays import Block, Floats
from bigridge.kernels.bits import list_gaps
from bigridge.kernels.compiling import compiled
from bigridge.kernels.vectors import (
    add_entries,
    add_multiple,
    lanes_of,
    set_choices,
    set_sum,
    zero_vectors,
)

SUMMED_WORDS = 16
"""So many words' integers are summed in int32. More would need a coarser unit."""

_SUMMED_FLOATS = 64  # words, which then round no worse than BLAS's sums do
_TABLES = 8  # a word's bytes, all applied between one load and one store of the sums
_STRIDE = 257  # between tables, so that their commonest entries fall in different sets of the cache
_MOST_PLACES = 8192  # whose sums stay in cache beside the tables
_TURNED_PLACES = 128  # whose sums stay in the nearest cache while they are read across


@register_jitable
def _bytes_in_use(words: Block) -> tuple[Block, Block]:
    """For each row of words and each table, the bytes that occur; and how many those are."""
    found = np.empty((len(words), _TABLES, 256), np.uint8)
    counts, occurs = np.zeros((len(words), _TABLES), np.intp), np.empty((_TABLES, 256), np.uint8)
    for index in range(len(words)):
        occurs[:] = 0
        for word in words[index]:
            for table in range(_TABLES):
                occurs[table, (word >> np.uint64(8 * table)) & np.uint64(255)] = 1
        for table in range(_TABLES):
            count = 0
            for byte in range(256):
                found[index, table, count] = byte
                count += occurs[table, byte]
            counts[index, table] = count
    return found, counts


@register_jitable
def _set_pairs(pairs: Block, terms: Block, table: int) -> None:
    """Sum the terms of a table's first two lines under their 16 codes, and then of the others."""
    lanes = lanes_of(terms)
    for half in range(2):
        first = 16 * table + 8 * half
        for codes in range(16):
            low, high = first + codes % 4, first + 4 + codes // 4
            set_sum(pairs, lanes * (16 * half + codes), terms, lanes * low, lanes * high)


@register_jitable
def _set_entry(tables: Block, pairs: Block, table: int, byte: int) -> None:
    lanes, low, high = lanes_of(pairs), byte & 15, 16 + (byte >> 4)
    set_sum(tables, lanes * (table * _STRIDE + byte), pairs, lanes * low, lanes * high)


@register_jitable
def _look_up(words: Block, tables: Block, sums: Block) -> None:
    """Add to each place's sum the entries of its word's bytes."""
    for place in range(len(words)):
        add_entries(sums, lanes_of(sums) * place, tables, _STRIDE, words[place])


@register_jitable
def _gather(panel: Block, root: Floats, lines: Block) -> None:
    """Fill `lines` with a vector for each row of diag(root) · `panel`, and then with zeros."""
    lanes = lanes_of(lines)
    lines[:] = 0
    for line in range(len(panel)):
        for lane in range(panel.shape[1]):
            lines[np.uint64(lanes * line + lane)] = root[line] * panel[line, lane]


@register_jitable
def _set_terms(terms: Block, lines: Block, meanings: Block) -> None:
    """Multiply each of the first 32 lines by its four `meanings`."""
    lanes = lanes_of(terms)
    terms[:] = 0
    for line in range(min(32, len(meanings))):
        for code in range(4):
            add_multiple(
                terms, lanes * (4 * line + code), lines, lanes * line, meanings[line, code]
            )


@compiled
def add_product(
    words: Block,
    meanings: Block,
    strided: Block,
    root: Floats,
    gaps: Block,
    in_gaps: Floats,
    totals: Floats,
    share: int,
    of: int,
) -> None:
    """Add to `totals` the transpose of the calls' values, times diag(root) · `strided`.

    Args:
        meanings: (lines, 4), the value of each code in each line. The tables have their type.
        strided: (lines, k), in any layout. Any further lines of the words are left out.
        gaps: Words whose missing calls each add their place's `in_gaps`; or no words.
        totals: (m, k), with further columns up to a whole number of vectors.
    """
    (n_lines, k), n_places, lanes = strided.shape, words.shape[1], lanes_of(meanings)
    terms, pairs = zero_vectors(128, meanings), zero_vectors(32, meanings)
    n_words, n_runs = (n_lines + 31) // 32, (n_places + _MOST_PLACES - 1) // _MOST_PLACES
    tables = zero_vectors(_TABLES * _STRIDE, meanings)
    lines = zero_vectors(32 * min(n_words, _SUMMED_FLOATS), meanings)
    sums = zero_vectors(min(n_places, _MOST_PLACES), meanings)
    for run in range(n_runs):
        start, stop = n_places * run // n_runs, n_places * (run + 1) // n_runs
        for first in range(0, n_words, _SUMMED_FLOATS):
            count = min(_SUMMED_FLOATS, n_words - first)
            cells, edges = list_gaps(gaps[first : first + count], start, stop)
            rows = slice(32 * first, 32 * (first + count))
            for panel in range(share * lanes, k, of * lanes):
                _gather(strided[rows, panel : panel + lanes], root[rows], lines)
                for index in range(count):
                    _set_terms(terms, lines[32 * lanes * index :], meanings[32 * (first + index) :])
                    for table in range(_TABLES):
                        _set_pairs(pairs, terms, table)
                        for byte in range(256):
                            _set_entry(tables, pairs, table, byte)
                    _look_up(words[first + index, start:stop], tables, sums)
                    for cell in cells[edges[index] : edges[index + 1]] if len(gaps) else cells:
                        place, line = cell >> 5, 32 * index + (cell & 31)
                        add_multiple(
                            sums, lanes * place, lines, lanes * line, in_gaps[start + place]
                        )
                for place in range(stop - start):
                    cell = (start + place) * totals.shape[1] + panel
                    add_multiple(totals, cell, sums, lanes * place, 1.0)
                sums[:] = 0


@register_jitable
def _add_turned(
    rows: Floats, sums: Floats, root: Floats, panel: int, start: int, stop: int
) -> None:
    """Add the `sums` of the places from `start` to `stop` to a panel's rows, up to the diagonal."""
    for first in range(start, stop, _TURNED_PLACES):
        for lane in range(len(rows)):
            cells = rows[lane, first : min(first + _TURNED_PLACES, stop, panel + lane + 1)]
            own, roots, factor = sums[first - start :], root[first:], root[panel + lane]
            for place in range(len(cells)):
                cells[place] += factor * roots[place] * own[place, lane]


@compiled
def add_gram(
    words: Block,
    products: Block,
    units: Floats,
    root: Floats,
    strided_total: Floats,
    share: int,
    of: int,
) -> None:
    """Add to the lower triangle of `strided_total` (m, m) the Gram matrix of the places.

    Args:
        products: (32w, 4, 4): what a line adds for two places that have these codes.
        units: What the products are multiples of, in each run of `SUMMED_WORDS`.
        root: (m,), which multiplies each row and each column.
    """
    n_places, lanes = words.shape[1], lanes_of(products)
    terms, pairs = zero_vectors(128, products), zero_vectors(32, products)
    tables, own = zero_vectors(_TABLES * _STRIDE, products), np.zeros(lanes, words.dtype)
    sums = zero_vectors(min(n_places, _MOST_PLACES), products)
    doubles = zero_vectors(len(sums) // lanes_of(root), root)
    in_use, counts = _bytes_in_use(words)  # seldom half of them, and every panel builds them anew
    for panel in range(share * lanes, n_places, of * lanes):  # of rows, up to the diagonal
        end = min(panel + lanes, n_places)
        n_runs = (end + _MOST_PLACES - 1) // _MOST_PLACES
        for run in range(n_runs):
            start, stop = end * run // n_runs, end * (run + 1) // n_runs
            for index in range(len(words)):
                for lane in range(end - panel):
                    own[lane] = words[index, panel + lane]
                for line in range(32):
                    first = 16 * (32 * index + line)
                    set_choices(terms, 4 * lanes * line, products, first, own, line)
                for table in range(_TABLES):
                    _set_pairs(pairs, terms, table)
                    for byte in in_use[index, table, : counts[index, table]]:
                        _set_entry(tables, pairs, table, np.intp(byte))
                _look_up(words[index, start:stop], tables, sums)
                if index % SUMMED_WORDS == SUMMED_WORDS - 1 or index == len(words) - 1:
                    for at in range(0, lanes * (stop - start), lanes):
                        add_multiple(doubles, at, sums, at, units[index // SUMMED_WORDS])
                    sums[: lanes * (stop - start)] = 0
            _add_turned(
                strided_total[panel:end], doubles.reshape(-1, lanes), root, panel, start, stop
            )
            doubles[: lanes * (stop - start)] = 0
