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


@register_jitable
def _add_terms(words: Block, terms: Block, pairs: Block, tables: Block, sums: Block) -> None:
    """Add to each place's sum the term of each of 32 lines, which is vector 4 · line + code."""
    lanes = lanes_of(terms)
    for table in range(_TABLES):
        for half in range(2):
            first = 16 * table + 8 * half
            for codes in range(16):
                low, high = first + codes % 4, first + 4 + codes // 4
                set_sum(pairs, lanes * (16 * half + codes), terms, lanes * low, lanes * high)
        for high in range(16):
            for low in range(16):
                entry = table * _STRIDE + 16 * high + low
                set_sum(tables, lanes * entry, pairs, lanes * low, lanes * (16 + high))
    for place in range(len(words)):
        add_entries(sums, lanes * place, tables, _STRIDE, words[place])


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
                    _add_terms(words[first + index, start:stop], terms, pairs, tables, sums)
                    for cell in cells[edges[index] : edges[index + 1]] if len(gaps) else cells:
                        place, line = cell >> 5, 32 * index + (cell & 31)
                        add_multiple(
                            sums, lanes * place, lines, lanes * line, in_gaps[start + place]
                        )
                for place in range(stop - start):
                    cell = (start + place) * totals.shape[1] + panel
                    add_multiple(totals, cell, sums, lanes * place, 1.0)
                sums[:] = 0


@compiled
def add_gram(
    words: Block, products: Block, units: Floats, root: Floats, total: Floats, share: int, of: int
) -> None:
    """Add to the lower triangle of `total` (m, m) the Gram matrix of the places.

    Args:
        products: (32w, 4, 4): what a line adds for two places that have these codes.
        units: What the products are multiples of, in each run of `SUMMED_WORDS`.
        root: (m,), which multiplies each row and each column.
    """
    n_places, lanes, is_weighted = words.shape[1], lanes_of(products), (root != 1).any()
    terms, pairs = zero_vectors(128, products), zero_vectors(32, products)
    tables, own = zero_vectors(_TABLES * _STRIDE, products), np.zeros(lanes, words.dtype)
    sums = zero_vectors(min(n_places, _MOST_PLACES), products)
    for panel in range(share * lanes, n_places, of * lanes):
        width = min(lanes, n_places - panel)
        for start in range(panel, n_places, _MOST_PLACES):
            stop = min(start + _MOST_PLACES, n_places)
            for index in range(len(words)):
                for lane in range(width):
                    own[lane] = words[index, panel + lane]
                for term in range(128):
                    four = 4 * (128 * index + term)
                    set_choices(terms, lanes * term, products, four, own, term // 4)
                _add_terms(words[index, start:stop], terms, pairs, tables, sums)
                if index % SUMMED_WORDS < SUMMED_WORDS - 1 and index < len(words) - 1:
                    continue
                unit = units[index // SUMMED_WORDS]
                for place in range(start, stop):
                    at = lanes * (place - start)
                    if place >= panel + lanes and not is_weighted:
                        add_multiple(total, place * n_places + panel, sums, at, unit)
                        continue
                    for lane in range(min(width, place - panel + 1)):
                        weight = root[place] * root[panel + lane]
                        total[place, panel + lane] += unit * weight * sums[at + lane]
                sums[: lanes * (stop - start)] = 0
