"""Views that change how a source's values are read, one cell at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigridge.arrays import Indices
from bigridge.blocks.source import COLUMNS, Address, Source
from bigridge.blocks.views import View

MISSING_CALL = -127
"""Stands for NaN in int8 genotypes, as in bed-reader."""


class SameShape(View):
    def __init__(self, source: Source, dtype: Any) -> None:
        self.parts = [source]
        super().__init__(source.label, source.shape[: 2 - source.is_vector], dtype, source.chunks)
        self.column_names, self.read_copies = source.column_names, source.read_copies + 1

    def cut(self, axis: int, length: int) -> list[slice]:
        return self.parts[0].cut(axis, length)

    def describe_cell(self, row: int, column: int) -> str:
        return self.parts[0].describe_cell(row, column)


class Calls(SameShape):
    """int8 genotypes. A block with a missing call is read as float32, with NaN."""

    def __init__(self, source: Source) -> None:
        super().__init__(source, np.dtype("f4"))
        self.read_copies = 2

    def _read(self, key: tuple[slice, ...]) -> Any:
        block = self.parts[0].read(*key)
        if block.min(initial=0) != MISSING_CALL:
            return block
        values = block.astype("f4")
        np.copyto(values, np.nan, where=block == MISSING_CALL)
        return values

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"calls": inner}


class Swapped(SameShape):
    """Diploid genotypes with the other allele counted in some columns."""

    def __init__(self, source: Source, columns: Indices) -> None:
        super().__init__(source, source.dtype)
        self._swapped = np.zeros(source.shape[COLUMNS], bool)
        self._swapped[columns] = True

    def _read(self, key: tuple[slice, ...]) -> Any:
        block = self.parts[0].read(*key)
        return np.where(self._swapped[key[COLUMNS]], 2 - block, block)

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"swap": inner, "columns": np.flatnonzero(self._swapped).tolist()}


class Vector(SameShape):
    """A matrix of one column, as the vector that it stands for."""

    def __init__(self, source: Source) -> None:
        super().__init__(source, source.dtype)
        self.is_vector = True

    def _read(self, key: tuple[slice, ...]) -> Any:
        return self.parts[0].read(*key)[:, 0]

    def address(self) -> Address | None:
        return self.parts[0].address()


class Transposed(View):
    """A matrix stored the other way round, as MATLAB stores them. One line is a vector."""

    def __init__(self, source: Source) -> None:
        self.parts = [source]
        self._line = source.shape.index(1) if 1 in source.shape else None
        sides = (1, 0) if self._line is None else (1 - self._line,)
        super().__init__(
            source.label,
            tuple(source.shape[side] for side in sides),
            source.dtype,
            tuple(source.chunks[side] for side in sides),
        )
        self.read_copies = source.read_copies

    def _read(self, key: tuple[slice, ...]) -> Any:
        if self._line is None:
            return self.parts[0].read(*key[::-1]).T
        return self.parts[0].read_along(1 - self._line, key[0]).ravel()

    def address(self) -> Address | None:
        return self.parts[0].address()
