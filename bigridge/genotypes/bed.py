"""PLINK 1 file sets. A .bed has each variant in turn, four samples to a byte, from its low bits."""

import itertools
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from io import BufferedReader
from pathlib import Path

import numpy as np

from bigridge.arrays import Block, Indices, Record, round_up, span_length, spans
from bigridge.blocks.calls import Calls
from bigridge.blocks.source import MISSING_CALL, Key, PackedCalls, Source
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, LocalFile
from bigridge.genotypes.calls import Rounded, Swapped
from bigridge.genotypes.panels import by_prefix, companion, named, panel_of
from bigridge.storage.locations import Location
from bigridge.storage.watching import OpenedFiles
from bigridge.thresholds import thresholds

MAGIC = b"\x6c\x1b\x01"

_COUNTS = np.array([2, MISSING_CALL, 1, 0], "i1")  # by the two bits of a call
_FOUR_CALLS = _COUNTS[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3].view("u4")[:, 0]
_UNPACKED_BYTES = 2**15  # `take` widens each to an index of eight, and those should stay in cache


class Plink(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        path = named(file, ".bed")
        is_bed = path.suffix == ".bed" or file.head.startswith(MAGIC[:2])
        return file.as_matrix(path) if is_bed and file.members is None else []

    def in_folder(self, folder: Path, inner: str) -> list[Location]:
        return by_prefix(folder, inner, ".bed")

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        """Every variant is kept, also at a negative position, which PLINK reads as excluded."""
        from bigridge.genotypes.plink_text import read_variants  # pyarrow is slow to import
        from bigridge.genotypes.sample_sheets import read_plink_samples

        bed = Path(location.container)
        fam, bim = companion(bed, ".fam"), companion(bed, ".bim")
        with OpenedFiles([fam, bim]).reading():
            samples, (names, variants) = read_plink_samples(fam), read_variants(bim)
        source = BedSource(bed, samples.n_samples, len(names))
        source.column_names = names
        return samples.annotating(panel_of(Calls(source), samples.ids, variants))

    def reopen(self, address: Record, context: Context) -> Source | None:
        match address:
            case {"bed": path, "shape": shape}:
                return BedSource(Path(path), *shape)
            case {"calls": str(inner)}:
                return context.reopen(inner)  # the store says so itself
            case {"calls": inner}:
                return Calls(context.reopen(inner))
            case {"hard_calls": path}:
                matrix = replace(context, hard_calls=True).open(path).matrix()
                return matrix.calls() or matrix
            case {"round": inner}:
                return Rounded(context.reopen(inner))
            case {"swap": inner, "columns": columns}:
                return Swapped(context.reopen(inner), np.array(columns, np.intp))
        return None


class BedSource(Source):
    """int8 counts of each variant's first .bim allele, or `MISSING_CALL`, in column-major order."""

    read_copies = 2

    def __init__(self, path: Path, n_samples: int, n_variants: int) -> None:
        n_bands = math.ceil(n_samples / (4 * thresholds.least_bed_read_bytes))
        chunks = round_up(math.ceil(n_samples / max(1, n_bands)), 32), 1
        super().__init__(str(path), (n_samples, n_variants), np.dtype("i1"), chunks)
        self._path, self._address = path, {"bed": str(path), "shape": self.shape}
        self._variant_bytes = math.ceil(n_samples / 4)
        self.paths = [path.with_suffix(suffix) for suffix in (".bed", ".bim", ".fam")]
        with self._opened():
            pass

    @property
    def is_packed(self) -> bool:
        return True

    def read_packed(self, rows: Indices, columns: Indices) -> Iterator[PackedCalls]:
        wanted = self._bytes_to_read(int(rows.min()), int(rows.max()) + 1)
        for codes in self._pieces(wanted, columns, thresholds.bed_piece_bytes):
            yield PackedCalls(codes, rows - 4 * wanted.start)

    def _read(self, key: Key) -> Block:
        rows, columns = key
        wanted, start = self._bytes_to_read(rows.start, rows.stop), 0
        needed = slice(rows.start // 4 - wanted.start, math.ceil(rows.stop / 4) - wanted.start)
        words = np.empty((span_length(columns), span_length(needed)), "u4")
        for codes in self._pieces(wanted, np.arange(columns.start, columns.stop), _UNPACKED_BYTES):
            # No byte is out of range, and any mode but "raise" spares a copy of the output.
            _FOUR_CALLS.take(codes[:, needed], out=words[start : start + len(codes)], mode="wrap")
            start += len(codes)
        first = rows.start % 4
        return words.view("i1")[:, first : first + span_length(rows)].T

    def _bytes_to_read(self, first_row: int, stop_row: int) -> slice:
        """Of each variant: those that hold these rows, or all if few would be skipped."""
        needed = slice(first_row // 4, math.ceil(stop_row / 4))
        is_short = self._variant_bytes - span_length(needed) < thresholds.least_bed_read_bytes // 2
        return slice(0, self._variant_bytes) if is_short else needed

    def _pieces(self, wanted: slice, columns: Indices, size: int) -> Iterator[Block]:
        """Yield the `wanted` bytes of these variants, about `size` bytes at a time."""
        width = span_length(wanted)
        with self._opened() as file:
            for piece in spans(len(columns), max(1, size // max(1, width))):
                own, codes = columns[piece], np.empty((span_length(piece), width), "u1")
                is_apart = np.diff(own) * self._variant_bytes != width
                for start, stop in itertools.pairwise([0, *np.flatnonzero(is_apart) + 1, len(own)]):
                    file.seek(len(MAGIC) + int(own[start]) * self._variant_bytes + wanted.start)
                    if file.readinto(codes[start:stop].data) < codes[start:stop].size:
                        raise BigridgeError(
                            f"{self._path} was cut short as it was read. Restore it."
                        )
                yield codes

    @contextmanager
    def _opened(self) -> Iterator[BufferedReader]:
        """The file, if it has the form and the size that it should."""
        path, (n_samples, n_variants) = self._path, self.shape
        try:
            with path.open("rb") as file:
                if file.read(len(MAGIC)) != MAGIC:
                    raise BigridgeError(
                        f"{path} is not a variant-major PLINK 1 file. Rewrite it with plink2 "
                        "--make-bed."
                    )
                size = os.fstat(file.fileno()).st_size
                if size != (expected := len(MAGIC) + self._variant_bytes * n_variants):
                    raise BigridgeError(
                        f"{path} has {size:,} bytes, but {n_samples:,} samples and {n_variants:,} "
                        f"variants take {expected:,}. Check that the .bed, .bim and .fam are "
                        "complete and belong together."
                    )
                yield file
        except OSError as error:
            raise BigridgeError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
