"""Decode one variant of a BGEN: from its probabilities to the dosages of its first allele."""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Block

_ZLIB = 1
_MISSING_BIT, _PLOIDY_BITS = 128, 63
_MOST_DOSAGE = 2.02  # some writers round each probability on its own


class Encoding(NamedTuple):
    """What the file's header says of every variant."""

    n_samples: int
    layout: int
    compression: int


class BadVariant(Exception):
    """A variant that cannot be decoded. The message goes on from the variant's name."""


def first_allele_dosages(stored: bytes, encoding: Encoding) -> Block:
    """NaN where missing. A haploid sample's counts twice."""
    data = _decompressed(stored, encoding)
    decode = _first_layout if encoding.layout == 1 else _second_layout
    return decode(data, encoding.n_samples)


def _decompressed(stored: bytes, encoding: Encoding) -> bytes:
    import pyarrow as pa

    if not encoding.compression:
        return stored
    if encoding.layout == 1:
        size = 6 * encoding.n_samples
    else:
        size, stored = int.from_bytes(stored[:4], "little"), stored[4:]
    try:
        if encoding.compression == _ZLIB:
            return zlib.decompress(stored)
        return pa.decompress(stored, size, "zstd", asbytes=True)
    except (zlib.error, OSError, pa.ArrowException) as error:
        raise _damaged(str(error)) from error


def _first_layout(data: bytes, n_samples: int) -> Block:
    """Three probabilities, which need not add up to 1, and are all 0 where they are missing."""
    if len(data) != 6 * n_samples:
        raise _damaged("it has the wrong size")
    both, one, neither = np.frombuffer(data, "<u2").reshape(-1, 3).T.astype("f4", order="C")
    with np.errstate(invalid="ignore"):
        return (2 * both + one) / (both + one + neither)


def _second_layout(data: bytes, n_samples: int) -> Block:
    if len(data) < n_samples + 10:
        raise _damaged("it is too short")
    listed, n_alleles, least_ploidy, most_ploidy = struct.unpack_from("<IHBB", data)
    flags = np.frombuffer(data, "u1", n_samples, 8)
    is_phased, bits = data[8 + n_samples : 10 + n_samples]
    if listed != n_samples or not n_alleles or is_phased > 1 or not 1 <= bits <= 32:
        raise _damaged("its header is not valid")
    packed = memoryview(data)[10 + n_samples :]
    if (n_alleles, least_ploidy, most_ploidy) == (2, 2, 2):
        values = _unpacked(packed, bits, 2 * n_samples)
        copies = (values[::2] if is_phased else 2 * values[::2]) + values[1::2]
    else:
        copies = _any_copies(packed, bits, flags & _PLOIDY_BITS, n_alleles, bool(is_phased))
    copies /= 2**bits - 1
    copies[flags >= _MISSING_BIT] = np.nan
    if (copies > 2).any():
        if (copies > max(_MOST_DOSAGE, 2 + 2 / (2**bits - 1))).any():
            raise _damaged("its probabilities add up to more than 1")
        return np.minimum(copies, 2)
    return copies


def _any_copies(
    packed: memoryview, bits: int, ploidy: Block, n_alleles: int, phased: bool
) -> Block:
    """The last of each haplotype's, or each genotype's, probabilities is left out of the file."""
    if (most := ploidy.max()) > 2:
        raise BadVariant(
            f"has a sample of ploidy {most}, but only haploid and diploid ones are read. Pass "
            "polyploid dosages as a table of numbers."
        )
    copies = np.where(ploidy > 0, 2.0 * (2**bits - 1), np.nan)
    if n_alleles == 1:
        return copies
    per_haplotype, per_genotype = n_alleles - 1, n_alleles * (n_alleles + 1) // 2 - 1
    counts = np.array([0, per_haplotype, 2 * per_haplotype if phased else per_genotype])[ploidy]
    values, starts = _unpacked(packed, bits, int(counts.sum())), np.cumsum(counts) - counts
    haploid, diploid = starts[ploidy == 1], starts[ploidy == 2]
    copies[ploidy == 1] = 2 * values[haploid]
    # Unphased genotypes come in the order 11, 12, 22, 13, 23, 33 and so on.
    heterozygous = [other * (other + 1) // 2 for other in range(1, n_alleles)]
    places = [0, per_haplotype] if phased else [0, 0, *heterozygous]
    copies[ploidy == 2] = sum(values[diploid + place] for place in places)
    return copies


def _unpacked(packed: memoryview, bits: int, count: int) -> Block:
    """Whole numbers of so many bits each, as floats that hold them and their sums exactly."""
    if len(packed) != (count * bits + 7) // 8:
        raise _damaged("it has the wrong size")
    dtype = "f4" if bits <= 16 else "f8"
    if bits in (8, 16, 32):
        return np.frombuffer(packed, f"<u{bits // 8}").astype(dtype)
    # Each number lies within the eight bytes from that in which it starts.
    words = np.ndarray(len(packed), "<u8", bytes(packed) + bytes(7), strides=(1,))
    starts = np.arange(count, dtype="u8") * bits
    return (words[starts >> 3] >> (starts & 7) & 2**bits - 1).astype(dtype)


def _damaged(reason: str) -> BadVariant:
    return BadVariant(f"is damaged: {reason}. Restore the file.")
