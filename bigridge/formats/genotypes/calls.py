"""Counts of alleles, as a matrix of numbers."""

from collections.abc import Iterator

import numpy as np

from bigridge.arrays import Block, Indices
from bigridge.blocks.source import COLUMNS, MISSING_CALL, Address, Key, PackedCalls, Source
from bigridge.blocks.views import SameShape

MISSING_ALLELE, ABSENT_ALLELE = -1, -2
"""As htslib and VCF Zarr number a ".", and the second allele of a haploid call."""

CALL_THRESHOLD = 0.1
"""How far a dosage may be from a whole number to be called as that, as in plink2."""


def count_alternates(first: Block, second: Block) -> Block:
    """From the alleles' numbers. A haploid call counts twice, and half a call is missing."""
    second = np.where(second == ABSENT_ALLELE, first, second)
    counts = (first > 0).astype("i1") + (second > 0)
    counts[(first <= MISSING_ALLELE) | (second <= MISSING_ALLELE)] = MISSING_CALL
    return counts


def as_dosages(calls: Block) -> Block:
    """float32, with NaN for a missing call."""
    dosages = calls.astype("f4")
    np.copyto(dosages, np.nan, where=calls == MISSING_CALL)
    return dosages


def as_calls(whole_dosages: Block) -> Block:
    """The inverse."""
    return np.fmax(whole_dosages, MISSING_CALL).astype("i1")


def as_numbers(genotypes: Source) -> Source:
    """What a reader gives, whether int8 calls or dosages, with NaN for what is missing."""
    return Calls(genotypes) if genotypes.dtype.kind == "i" else genotypes


def panel_address(path: str, hard_calls: bool) -> Address:
    """For a file that may have both calls and dosages."""
    return {"hard_calls": path} if hard_calls else path


class Calls(SameShape):
    """int8 genotypes. A block with a missing call is read as float32, with NaN."""

    def __init__(self, source: Source) -> None:
        super().__init__(source, np.dtype("f4"))
        self.read_copies = 2

    def _read(self, key: Key) -> Block:
        block = self.parts[0].read(*key)
        return as_dosages(block) if block.min(initial=0) == MISSING_CALL else block

    def calls(self) -> Source:
        return self.parts[0]

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"calls": inner}


class Rounded(SameShape):
    """Dosages as int8 calls. One that is not near a whole number is missing."""

    def __init__(self, source: Source) -> None:
        super().__init__(source, np.dtype("i1"))
        self.holds_integers = True

    def _read(self, key: Key) -> Block:
        dosages = self.parts[0].read(*key).astype("f4", copy=False)
        whole = np.rint(dosages)
        # A dosage that was written as 0.9 is a little less in float32.
        whole[np.abs(dosages - whole) > CALL_THRESHOLD + 1e-6] = np.nan
        return as_calls(whole)

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        return self.parts[0].read_bytes(n_rows, n_columns) + 14 * n_rows * n_columns

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"round": inner}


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

    @property
    def is_packed(self) -> bool:
        return self.parts[0].is_packed

    def read_packed(self, rows: Indices, columns: Indices) -> Iterator[PackedCalls]:
        is_swapped = self._swapped[columns]
        for codes, own_rows in self.parts[0].read_packed(rows, columns):
            own, is_swapped = np.split(is_swapped, [len(codes)])
            homozygous = ~(codes ^ codes >> 1) & 0b01010101  # where a call's two bits are equal
            yield PackedCalls(np.where(own[:, None], codes ^ 3 * homozygous, codes), own_rows)

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"swap": inner, "columns": np.flatnonzero(self._swapped).tolist()}
