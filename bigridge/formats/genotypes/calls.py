"""Counts of alleles, as a matrix of numbers."""

import numpy as np

from bigridge.arrays import Block, Indices
from bigridge.blocks.source import COLUMNS, MISSING_CALL, Address, Key, Source
from bigridge.blocks.views import SameShape


class Calls(SameShape):
    """int8 genotypes. A block with a missing call is read as float32, with NaN."""

    def __init__(self, source: Source) -> None:
        super().__init__(source, np.dtype("f4"))
        self.read_copies = 2

    def _read(self, key: Key) -> Block:
        block = self.parts[0].read(*key)
        if block.min(initial=0) != MISSING_CALL:
            return block
        values = block.astype("f4")
        np.copyto(values, np.nan, where=block == MISSING_CALL)
        return values

    def calls(self) -> Source:
        return self.parts[0]

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"calls": inner}


class Swapped(SameShape):
    """Diploid genotypes with the other allele counted in some columns."""

    def __init__(self, source: Source, columns: Indices) -> None:
        super().__init__(source, source.dtype)
        self._swapped = np.zeros(source.shape[COLUMNS], bool)
        self._swapped[columns] = True

    def _read(self, key: Key) -> Block:
        block = self.parts[0].read(*key)
        return np.where(self._swapped[key[COLUMNS]], 2 - block, block)

    def calls(self) -> Source | None:
        return self._over_calls()

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"swap": inner, "columns": np.flatnonzero(self._swapped).tolist()}
