"""Sums as they cross the network: of a symmetric or triangular matrix, only one triangle goes."""

import io
import pickle
from collections.abc import Iterator
from typing import Any, Literal

import cloudpickle
import numpy as np

from bigridge.arrays import Block, Floats, Shape


def packed(sums: object) -> Block:
    """The bytes of `sums`, of whose `triangular` matrices only a half is worth sending.

    That half is the lower one if the matrix is stored by rows, and the upper one if by columns. One
    that is stored by rows may be several square ones, one below another.
    """
    halved = {id(matrix) for matrix in getattr(sums, "triangular", ())}

    class Packer(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> object:
            if id(value) not in halved:
                return super().reducer_override(value)
            order = "C" if value.flags.c_contiguous else "F"
            return _from_triangle, (np.concatenate(list(_triangle(value))), value.shape, order)

    file = io.BytesIO()
    Packer(file, protocol=5).dump(sums)
    return np.frombuffer(file.getbuffer(), np.uint8)


def unpacked(content: Block) -> Any:
    return pickle.loads(content.data)


def _triangle(matrix: Floats) -> Iterator[Floats]:
    """Yield a view of each stored line, as far as the diagonal."""
    lines = matrix if matrix.flags.c_contiguous else matrix.T
    return (line[: at % len(line) + 1] for at, line in enumerate(lines))


def _from_triangle(values: Floats, shape: Shape, order: Literal["C", "F"]) -> Floats:
    matrix, start = np.zeros(shape, order=order), 0
    for line in _triangle(matrix):
        line[:] = values[start : start + len(line)]
        start += len(line)
    return matrix
