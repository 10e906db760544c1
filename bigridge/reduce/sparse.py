"""Products of sparse blocks, which are centred afterwards without losing digits.

A column that is mostly zero has a mean no larger than its spread, so subtracting the mean from
its products is harmless. The few other columns are first measured from a value of their own.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bigridge.arrays import Floats, spans
from bigridge.sources.base import Source

_WORTHWHILE_DENSITY = 0.03  # SciPy's product beats a dense syrk below about this


def read_compact(source: Source, rows: slice, columns: slice) -> Any:
    """The block as a float64 CSR array if that multiplies faster and it is finite; else dense."""
    if source.density > _WORTHWHILE_DENSITY:
        return source.read(rows, columns)
    block = source.read_sparse(rows, columns)
    return block.tocsr().astype(float) if np.isfinite(block.data).all() else block.toarray()


def is_sparse(block: Any) -> bool:
    return hasattr(block, "nnz")


def sparse_origin(block: Any, weights: Floats) -> Floats:
    """0 for a column that is mostly zero, and for the others their value in the heaviest row."""
    filled = weights @ (block != 0) > weights.sum() / 2
    return block[[int(weights.argmax())]].toarray()[0] * filled


def measured_from(block: Any, origin: Floats) -> Any:
    from scipy.sparse import csr_array

    return (
        block - csr_array(np.ones((block.shape[0], 1))) @ csr_array(origin[None])
        if origin.any()
        else block
    )


def add_sparse_gram(total: Floats, block: Any) -> None:
    """Add `block.T @ block` to the lower triangle of `total`, a band at a time to bound memory."""
    by_rows, by_columns = block.tocsr(), block.T.tocsr()
    for band in spans(len(total), max(1, len(total) // 8, 2**16 // len(total))):
        product = (by_columns[band] @ by_rows).tocoo()
        total[band][product.row, product.col] += product.data
