"""The names of variants and of chromosomes."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bigridge.arrays import Mask
from bigridge.formats.variants import Variants

NO_ID = ("", ".")

PVAR_HEADINGS = ("ID", "CHROM", "POS", "ALT", "REF")
"""Of the columns that `listed_variants` takes, in its order."""

HUMAN_NUMBERS = {"X": "23", "Y": "24", "XY": "25", "MT": "26"}
"""As PLINK 1 writes those chromosomes. In other species the numbers are autosomes."""

HAPLOID_CHROMOSOMES = ("X", "Y", "MT")

_CHROMOSOME_SYNONYMS = {"M": "MT"}


def listed_variants(
    ids: Sequence[str],
    chromosomes: Sequence[str],
    positions: Sequence[object],
    counted: Sequence[str],
    other: Sequence[str],
) -> tuple[tuple[str, ...], Variants]:
    """The names and the rest, from the columns of a file.

    A variant with no id is named by its place and its alleles, in an order that swaps keep.
    """
    names = []
    for name, chromosome, place, *pair in zip(
        ids, chromosomes, positions, counted, other, strict=True
    ):
        if name in NO_ID:
            name = ":".join([chromosome.removeprefix("chr"), str(place), *sorted(pair)])
        names.append(name)
    return tuple(names), Variants(
        _shared(counted),
        _shared(other),
        _shared(chromosomes),
        np.array([_position(place) for place in positions], np.intp),
        np.array([name not in NO_ID for name in ids], bool),
    )


def are_repeated(names: Sequence[str]) -> Mask:
    """By their hashes, since a set of a million would take ten times the room."""
    hashes = np.fromiter(map(hash, names), np.int64, len(names))
    ordered = np.sort(hashes)
    return np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]])


def plain_chromosome(spelled: str) -> str:
    """One spelling for chr1, Chr01 and 1. Whether 23 is X depends on the species, so it stays."""
    name = spelled.upper().removeprefix("CHR")
    return str(int(name)) if name.isdecimal() else _CHROMOSOME_SYNONYMS.get(name, name)


def are_on(chromosomes: Sequence[str], *wanted: str) -> Mask:
    """Which variants are on the `wanted` ones of X, Y and MT, by name or by number in humans."""
    plain = {spelled: plain_chromosome(spelled) for spelled in set(chromosomes)}
    numbered = {int(name) for name in plain.values() if name.isdecimal()}
    is_human = max(numbered, default=0) <= 26 and not set(plain.values()) & set(HUMAN_NUMBERS)
    names = {*wanted, *(HUMAN_NUMBERS[name] for name in wanted if is_human)}
    return np.array([plain[spelled] in names for spelled in chromosomes], bool)


def _shared(texts: Iterable[str]) -> tuple[str, ...]:
    """Most alleles are one of four letters, and there are few chromosomes."""
    return tuple(sys.intern(str(text)) for text in texts)


def _position(spelled: Any) -> int:
    try:
        position = float(spelled)  # R writes 100000 as 1e+05
    except ValueError:
        return 0
    return int(position) if position.is_integer() and abs(position) < 2**53 else 0
