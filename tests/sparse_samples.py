"""Sparse matrices, of shapes that could never be made dense."""

import numpy as np
import scipy.sparse

from bigridge.blocks.memory import ArraySource
from bigridge.formats.sparse import ARRAYS, StoredSparse


def scattered(shape, count, seed=0, power=1):
    """A high `power` crowds the entries into the first rows and columns."""
    rng = np.random.default_rng(seed)
    cells = [(length * rng.random(count) ** power).astype("i4") for length in shape]
    return scipy.sparse.csr_array((rng.normal(size=count), cells), shape=shape)


def stored(matrix):
    arrays = [ArraySource(getattr(matrix, name), name) for name in ARRAYS]
    return StoredSparse("X", matrix.shape, int(matrix.format == "csc"), arrays)
