"""Turn htslib's records into counts of the alleles that are not the reference."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bigridge.arrays import Block
from bigridge.blocks.calls import as_dosages
from bigridge.formats.variants import Variants
from bigridge.genotypes.calls import (
    ABSENT_ALLELE,
    count_alternates,
    ploidy_of,
    with_dosages,
)
from bigridge.genotypes.spooled import store_genotypes
from bigridge.genotypes.variants import HAPLOID_CHROMOSOMES, listed_variants, plain_chromosome
from bigridge.storage.spool import Spool, StoredBlock

VcfRecord: TypeAlias = Any
"""A `cyvcf2.Variant`."""

_ROUNDING = 0.005  # dosages of several alleles, each printed to three places, may add up to more


class BadRecord(Exception):
    """A problem with a record, counted from 0 among those that are stored together."""

    def __init__(self, index: int, problem: str) -> None:
        self.index, self.problem = int(index), problem

    @classmethod
    def unreadable(cls, index: int) -> BadRecord:
        return cls(index, "is malformed or cut short. Correct it; `bcftools view` says why.")


class Stored(NamedTuple):
    """Some consecutive records, and the FORMAT `fields` that any of them has."""

    block: StoredBlock
    names: tuple[str, ...]
    variants: Variants
    fields: set[str]


Opened: TypeAlias = tuple[Sequence[str], Callable[[Spool, bool], Iterator[Stored]]]
"""A file's samples, and a function that stores its records: as hard calls, if it is told to."""


def stored_records(
    reader: Iterator[VcfRecord],
    most: int,
    spool: Spool,
    hard_calls: bool,
    chromosomes: Sequence[str] = (),
) -> Stored | None:
    """Store the next records, if there are any. Any `chromosomes` replace the records' own."""
    counts, sites, fields = [], [], set()
    for index, record in _numbered(reader, most):
        chromosome = chromosomes[index] if chromosomes else record.CHROM
        counts.append(_counts(record, index, plain_chromosome(chromosome), hard_calls))
        sites.append(
            (record.ID or ".", chromosome, record.POS, ",".join(record.ALT) or ".", record.REF)
        )
        fields.update(record.FORMAT)
    if not sites:
        return None
    if any(each.dtype.kind == "f" for each in counts):
        counts = list(map(as_dosages, counts))
    stored = store_genotypes(spool, np.array(counts).T)
    return Stored(stored, *listed_variants(*zip(*sites, strict=True)), fields)


def _counts(record: VcfRecord, index: int, chromosome: str, hard_calls: bool) -> Block:
    """Each sample's DS if it has one; else what its GP expects; else its GT."""
    own = record.FORMAT
    alleles = _read_alleles(record, index) if "GT" in own else None
    dosages = None
    if alleles is None or not hard_calls:
        if "DS" in own:
            dosages = _read_dosages(record, index, _ploidy(alleles, index, chromosome))
        elif "GP" in own:
            dosages = _expected_dosages(record)
    if alleles is not None:
        counts = count_alternates(alleles)
        return counts if dosages is None else with_dosages(counts, dosages)
    if dosages is None:
        problem = "has neither GT nor DS, nor a GP that adds up to 1. Remove it, or call it."
        raise BadRecord(index, problem)
    return dosages


def _numbered(reader: Iterator[VcfRecord], most: int) -> Iterator[tuple[int, VcfRecord]]:
    for index in range(most):
        try:
            record = next(reader)
        except StopIteration:
            return
        except Exception:  # cyvcf2 raises nothing narrower
            raise BadRecord.unreadable(index) from None
        yield index, record


def _read_alleles(record: VcfRecord, index: int) -> Block:
    """(ploidy, samples)."""
    # BCF's own codes, whose lowest bit is the phase. cyvcf2's `genotype` is many times slower.
    given = np.maximum((record.format("GT", int) >> 1) - 1, ABSENT_ALLELE)
    if (highest := given.max()) > len(record.ALT):
        raise BadRecord(
            index, f"calls allele {highest}, but lists {len(record.ALT)} in ALT. Correct it."
        )
    return given.T.astype("i2", order="C")


def _read_dosages(record: VcfRecord, index: int, ploidy: Block) -> Block:
    given = record.format("DS")
    if given is None or given.dtype.kind != "f":
        raise BadRecord(index, "has a DS that is not declared as a Float. Correct the header.")
    if given.shape[1] > max(1, len(record.ALT)):
        raise BadRecord(index, "has more values in a DS than alleles in ALT. Correct it.")
    with np.errstate(invalid="ignore"):  # htslib's missing value is a signalling NaN
        written = given.sum(axis=1)
    if (wrong := (written < 0) | (written > ploidy + _ROUNDING)).any():
        at = int(wrong.argmax())
        most = np.broadcast_to(ploidy, len(written))[at]
        raise BadRecord(
            index,
            f"has the dosage {written[at]:g} for sample {at + 1}, whose ploidy is {most}, so it "
            f"should lie between 0 and {most}. Correct it, or read GT with --hard-calls.",
        )
    return np.minimum(written * (2 / ploidy).astype("f4"), 2)


def _expected_dosages(record: VcfRecord) -> Block | None:
    """The dosages that GP expects; None if it holds no probabilities, as on the Phred scale."""
    given, n_alleles = record.format("GP"), 1 + max(1, len(record.ALT))
    if given is None or given.dtype.kind != "f":
        return None
    dosages, sizes = np.full(len(given), np.nan, "f4"), np.isfinite(given).sum(axis=1)
    for size in np.unique(sizes[sizes > 1]).tolist():  # a sample's count of them shows its ploidy
        ploidy = next(at for at in itertools.count(1) if math.comb(n_alleles + at - 1, at) >= size)
        genotypes = itertools.combinations_with_replacement(range(n_alleles), ploidy)
        shares = [
            np.count_nonzero(each) / ploidy for each in sorted(genotypes, key=lambda g: g[::-1])
        ]
        chances = given[sizes == size, :size]
        totals = chances.sum(axis=1)  # 0 where a writer has no probabilities
        if len(shares) != size or not ((np.abs(totals - 1) < 0.02) | (totals == 0)).all():
            return None
        dosages[sizes == size] = 2 * (chances @ shares) / np.where(totals, totals, np.nan)
    return dosages


def _ploidy(alleles: Block | None, index: int, chromosome: str) -> Block:
    if alleles is None and chromosome == "X":
        raise BadRecord(
            index,
            "has a DS on X but no GT, so nothing says whose dosage is of one copy. Write GT too, "
            "or leave X out of the file.",
        )
    return np.array(2) if alleles is None else ploidy_of(alleles, chromosome in HAPLOID_CHROMOSOMES)
