"""Counts of alleles, as a matrix of numbers."""

from collections.abc import Iterator

import numpy as np

from bigridge.arrays import Block, Indices, Mask
from bigridge.blocks.calls import Calls, as_calls, as_dosages
from bigridge.blocks.source import COLUMNS, MISSING_CALL, Address, Key, PackedCalls, Source
from bigridge.blocks.views import SameShape

MISSING_ALLELE, ABSENT_ALLELE = -1, -2
"""As htslib and VCF Zarr number a ".", and the second allele of a haploid call."""

CALL_THRESHOLD = 0.1
"""How far a dosage may be from a whole number to be called as that, as in plink2."""


def count_alternates(alleles: Block) -> Block:
    """Twice the share of alleles that are not the reference, from their numbers, (ploidy, ...).

    So a haploid call counts twice, and a polyploid one is a float32 dosage from 0 to 2. Otherwise
    the counts are int8. A call that is partly missing is missing.
    """
    if len(alleles) > 2 and (alleles[2] != ABSENT_ALLELE).any():
        ploidy = np.maximum((alleles != ABSENT_ALLELE).sum(axis=0), 1)
        is_missing = (alleles == MISSING_ALLELE).any(axis=0) | (alleles[0] == ABSENT_ALLELE)
        return np.where(is_missing, np.nan, 2 * (alleles > 0).sum(axis=0) / ploidy).astype("f4")
    first, second = alleles[0], alleles[:2][-1]
    second = np.where(second == ABSENT_ALLELE, first, second)
    counts = (first > 0).astype("i1") + (second > 0)
    counts[(first <= MISSING_ALLELE) | (second <= MISSING_ALLELE)] = MISSING_CALL
    return counts


def ploidy_of(alleles: Block, may_be_haploid: Mask | bool) -> Block:
    """Each call's ploidy, from (ploidy, ..., samples). A lone "." may stand for any ploidy."""
    ploidy = np.maximum((alleles != ABSENT_ALLELE).sum(axis=0), 1)
    is_lone = (ploidy == 1) & (alleles[0] <= MISSING_ALLELE)
    has_haploid = may_be_haploid | ((ploidy == 1) & ~is_lone).any(axis=-1, keepdims=True)
    return np.where(
        is_lone & ~has_haploid, np.maximum(ploidy.max(axis=-1, keepdims=True), 2), ploidy
    )


def with_dosages(counts: Block, dosages: Block) -> Block:
    """The `dosages`, and the `counts` of the calls wherever those are NaN."""
    return np.where(np.isnan(dosages), as_dosages(counts), dosages)


def as_numbers(genotypes: Source) -> Source:
    """What a reader gives, whether int8 calls or dosages, with NaN for what is missing."""
    return Calls(genotypes) if genotypes.dtype.kind == "i" else genotypes


def panel_address(path: str, hard_calls: bool) -> Address:
    """The address of a file that may have both calls and dosages."""
    return {"hard_calls": path} if hard_calls else path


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
