"""BGEN 1.1 to 1.3. Its variants are found by a walk through it, so no index is needed or made."""

from __future__ import annotations

import os
import struct
from array import array
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from bigridge.arrays import Block, Indices, span_length
from bigridge.blocks.source import ROWS, Key, Source
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.format import Context, Format, LocalFile
from bigridge.formats.table import as_strings
from bigridge.formats.variants import Variants
from bigridge.genotypes.bgen_dosages import BadVariant, Encoding, first_allele_dosages
from bigridge.genotypes.panels import by_prefix, named, panel_of
from bigridge.genotypes.variants import NO_ID, listed_variants
from bigridge.storage.locations import Location
from bigridge.storage.watching import OpenedFiles

_MAGIC, _MAGIC_AT = b"bgen", 16
_LISTED_AT_ONCE = 2**12


class Bgen(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        path = named(file, ".bgen")
        is_marked = b"\0" in file.head and file.bytes_at(_MAGIC_AT).startswith(_MAGIC)
        return file.as_matrix(path) if path.suffix == ".bgen" or is_marked else []

    def in_folder(self, folder: Path, inner: str) -> list[Location]:
        return by_prefix(folder, inner, ".bgen")

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        from bigridge.genotypes.sample_sheets import (  # pyarrow is slow to import
            read_oxford_samples,
        )

        path = Path(location.container)
        with path.open("rb") as file:
            walk = _Walk(file, path)
            names, variants, extents = walk.variants()
        source = BgenSource(path, walk.encoding, extents)
        source.column_names, sheet_path = names, path.with_suffix(".sample")
        if not sheet_path.is_file():
            if walk.samples:
                return panel_of(source, Ids(as_strings(walk.samples), heading="IID"), variants)
            note = f"{path} names no samples, and there is no {sheet_path.name} beside it"
            numbers = Ids(as_strings(np.arange(source.shape[ROWS])), named=False)
            return replace(panel_of(source, numbers, variants), notes=(note,))
        with OpenedFiles([sheet_path]).reading():
            sheet = read_oxford_samples(sheet_path)
        _require_same_samples(sheet.ids, sheet_path, walk)
        source.paths = [path, sheet_path]
        return sheet.annotating(panel_of(source, sheet.ids, variants))


class BgenSource(Source):
    """float32 dosages of each variant's first allele.

    Args:
        extents: For each variant, where its probabilities start and stop in the file.
    """

    read_copies = 2

    def __init__(self, path: Path, encoding: Encoding, extents: Indices) -> None:
        n_samples = encoding.n_samples
        super().__init__(str(path), (n_samples, len(extents)), np.dtype("f4"), (n_samples, 1))
        self._path, self._encoding, self._extents = path, encoding, extents
        self._address, self.paths = str(path), [path]

    def _read(self, key: Key) -> Block:
        rows, columns = key
        block = np.empty((span_length(columns), span_length(rows)), "f4")
        with self._path.open("rb") as file:
            for index, (start, stop) in enumerate(self._extents[columns].tolist()):
                file.seek(start)
                try:
                    dosages = first_allele_dosages(file.read(stop - start), self._encoding)
                except BadVariant as bad:
                    raise BigridgeError(
                        f"The variant in {self.describe_column(columns.start + index)} {bad}"
                    ) from None
                block[index] = dosages[rows]
        return block.T

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        return super().read_bytes(n_rows, n_columns) + 64 * self.shape[ROWS]  # decoding a variant


class _Walk:
    """Reads the header, and then each variant but for its probabilities."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        self._file, self.path, self._size = file, path, os.fstat(file.fileno()).st_size
        start, header_bytes, self._n_variants, n_samples, magic = struct.unpack(
            "<4I4s", self._bytes(20)
        )
        if magic not in (_MAGIC, bytes(4)) or not 20 <= header_bytes <= start:
            raise BigridgeError(f"{path} is not a BGEN file. Check that it is what it is named.")
        file.seek(header_bytes)
        flags = self._number(4)
        self.encoding = Encoding(n_samples, layout=flags >> 2 & 15, compression=flags & 3)
        if self.encoding.layout not in (1, 2) or self.encoding.compression == 3:
            raise BigridgeError(
                f"{path} is not of BGEN's versions 1.1 to 1.3. Rewrite it with qctool or plink2."
            )
        if not (n_samples and self._n_variants):
            raise BigridgeError(
                f"{path} has {n_samples:,} samples and {self._n_variants:,} variants. Check that "
                "it was written to its end."
            )
        self.samples: list[str] = []
        if flags >> 31:
            file.seek(8, os.SEEK_CUR)
            self.samples = [self._text(2) for _ in range(n_samples)]
        file.seek(start + 4)

    def variants(self) -> tuple[tuple[str, ...], Variants, Indices]:
        """Their names, the rest that is known of them, and where their probabilities lie."""
        names: list[str] = []
        parts, extents = [], array("q")
        while count := min(_LISTED_AT_ONCE, self._n_variants - len(names)):
            sites = []
            for _ in range(count):
                sites.append(self._site())
                extents.extend(self._skip_probabilities())
            own, part = listed_variants(*zip(*sites, strict=True))
            names += own
            parts.append(part)
        if surplus := self._size - self._file.tell():
            raise BigridgeError(
                f"{self.path} has {surplus:,} bytes after the {len(names):,} variants that it "
                "declares. Restore it; to join files, use cat-bgen, or pass a glob."
            )
        return tuple(names), Variants.end_to_end(parts), np.array(extents, np.intp).reshape(-1, 2)

    def _site(self) -> tuple[str, str, int, str, str]:
        is_first_layout = self.encoding.layout == 1
        if is_first_layout:
            self._bytes(4)  # the number of samples again
        own_id, rsid, chromosome = self._text(2), self._text(2), self._text(2)
        position, n_alleles = self._number(4), 2 if is_first_layout else self._number(2)
        first, *others = [self._text(4) for _ in range(n_alleles)] or ["."]
        name = own_id if rsid in NO_ID else rsid
        return name, chromosome, position, first, ",".join(others) or "."

    def _skip_probabilities(self) -> tuple[int, int]:
        is_fixed = self.encoding.layout == 1 and not self.encoding.compression
        size = 6 * self.encoding.n_samples if is_fixed else self._number(4)
        stop = self._file.seek(size, os.SEEK_CUR)
        if stop > self._size:
            raise self._cut_short()
        return stop - size, stop

    def _text(self, length_bytes: int) -> str:
        return self._bytes(self._number(length_bytes)).decode(errors="replace")

    def _number(self, n_bytes: int) -> int:
        return int.from_bytes(self._bytes(n_bytes), "little")

    def _bytes(self, count: int) -> bytes:
        if count > self._size or len(found := self._file.read(count)) < count:
            raise self._cut_short()
        return found

    def _cut_short(self) -> BigridgeError:
        return BigridgeError(
            f"{self.path} ends after {self._size:,} bytes, before all that it declares. It was "
            "cut short or is damaged: restore it."
        )


def _require_same_samples(ids: Ids, path: Path, walk: _Walk) -> None:
    """A .sample may rename the samples, as a biobank's does, but not put them in another order."""
    individuals, n_samples = ids.individual.to_pylist(), walk.encoding.n_samples
    if len(individuals) != n_samples:
        raise BigridgeError(
            f"{path} lists {len(individuals):,} samples, but {walk.path} has {n_samples:,}. Check "
            "that they belong together."
        )
    spellings = [individuals]
    if ids.family is not None:
        families = ids.family.to_pylist()
        spellings += [families, list(map("_".join, zip(families, individuals, strict=True)))]
    embedded = sorted(walk.samples)
    if walk.samples not in spellings and embedded in map(sorted, spellings):
        raise BigridgeError(
            f"{path} lists the samples of {walk.path} in another order. Restore its order, or "
            "move it away to use the names in the .bgen."
        )
