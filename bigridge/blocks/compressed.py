"""Blocks as SciPy's compressed arrays, whose lines are rows (CSR) or columns (CSC)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bigridge.arrays import Block, Indices, Mask

if TYPE_CHECKING:
    from scipy.sparse import sparray

ENTRY_BYTES = 12
"""A float64 value and its int32 index."""


def index_dtype(*sizes: int) -> np.dtype[Any]:
    return np.dtype("i4" if max(sizes) < 2**31 else "i8")


def value_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """SciPy has neither half precision nor the other byte order."""
    return np.dtype("f4") if dtype.str[1:] == "f2" else dtype.newbyteorder("=")


def along(block: sparray, axis: int) -> sparray:
    """The block with its rows (axis 0) or its columns (axis 1) as lines, copied only if need be."""
    return block.tocsc() if axis else block.tocsr()


def from_lines(values: Block, places: Block, edges: Block, breadth: int, axis: int) -> sparray:
    """A copy of the lines whose entries lie between `edges`, with each cell once and in order."""
    from scipy.sparse import csr_array

    index = index_dtype(breadth, len(edges), len(values))
    values, pointers = values.astype(value_dtype(values.dtype)), (edges - edges[0]).astype(index)
    block = csr_array((values, places.astype(index), pointers), shape=(len(edges) - 1, breadth))
    block.sum_duplicates()
    return block.T if axis else block


def with_values(block: sparray, values: Block) -> sparray:
    """The same cells with other values, one for each entry."""
    return type(block)((values, block.indices, block.indptr), shape=block.shape)


def cells_of(block: sparray, entries: Mask) -> tuple[Indices, Indices]:
    """The rows and the columns of the chosen entries."""
    chosen = np.flatnonzero(entries)
    lines = block.indptr.searchsorted(chosen.astype(block.indptr.dtype), side="right") - 1
    places = block.indices[chosen]
    return (places, lines) if block.format == "csc" else (lines, places)


def rows_with(block: sparray, entries: Mask) -> Mask:
    """Which rows have any of the chosen entries."""
    found = np.zeros(block.shape[0], bool)
    found[cells_of(block, entries)[0]] = True
    return found


def in_double(block: sparray) -> sparray:
    """SciPy's own cast would sort and copy the indices as well."""
    return with_values(block, block.data.astype(float, copy=False))


def stacked(blocks: Sequence[sparray], axis: int) -> sparray:
    """Blocks end to end along `axis`."""
    from scipy.sparse import hstack, vstack

    if len(blocks) == 1:
        return blocks[0]
    # SciPy joins blocks of one layout directly, and any others through their coordinates.
    layout = int(max(blocks, key=lambda block: block.nnz).format == "csc")
    return (hstack if axis else vstack)([along(block, layout) for block in blocks])
