"""PLINK 2 file sets, which pgenlib decodes."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bigridge.arrays import Block, Record, shifted, span_length, spans
from bigridge.blocks.source import COLUMNS, MISSING_CALL, ROWS, Key, Source
from bigridge.errors import BigridgeError, needing_extra
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, LocalFile
from bigridge.genotypes.bed import MAGIC
from bigridge.genotypes.calls import as_numbers, panel_address
from bigridge.genotypes.panels import by_prefix, companion, named, panel_of
from bigridge.storage.locations import Location
from bigridge.storage.watching import OpenedFiles
from bigridge.thresholds import thresholds

_CALLS_ONLY_MODES, _VARIABLE_MODES = (0x01, 0x02), (0x10, 0x11)
_HEADER_BYTES, _INDEX_BLOCK, _DOSAGE_BITS = 12, 2**16, 0x60


class Pgen(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        path = named(file, ".pgen")
        return file.as_matrix(path) if path.suffix == ".pgen" else []

    def in_folder(self, folder: Path, inner: str) -> list[Location]:
        return by_prefix(folder, inner, ".pgen")

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        from bigridge.genotypes.plink_text import read_variants  # pyarrow is slow to import
        from bigridge.genotypes.sample_sheets import read_plink_samples

        pgen = Path(location.container)
        pvar, psam = companion(pgen, ".pvar", ".pvar.zst", ".bim"), companion(pgen, ".psam", ".fam")
        with OpenedFiles([pvar, psam]).reading():
            samples, (names, variants) = read_plink_samples(psam), read_variants(pvar)
        source = PgenSource(pgen, samples.n_samples, variants.counted, context.hard_calls)
        source.column_names, source.paths = names, [pgen, pvar, psam]
        panel = samples.annotating(panel_of(as_numbers(source), samples.ids, variants))
        note = "Dosages were read where the .pgen has them; --hard-calls reads its calls"
        return panel if source.holds_integers else replace(panel, notes=(note,))


class PgenSource(Source):
    """Counts of the alleles that are not the reference: int8 calls, or float32 dosages."""

    read_copies = 2

    def __init__(
        self, path: Path, n_samples: int, alternates: Sequence[str], hard_calls: bool
    ) -> None:
        shape = n_samples, len(alternates)
        super().__init__(str(path), shape, np.dtype("i1"), (n_samples, 1))
        self._path, self._address = path, panel_address(str(path), hard_calls)
        self._idle: list[tuple[object, Any]] = []
        self._allele_starts = None
        if any("," in each for each in alternates):
            counts = [0, *(each.count(",") + 2 for each in alternates)]
            self._allele_starts = np.cumsum(counts).astype(np.uintp)
        self._require_last_variant()
        if not hard_calls and _may_have_dosages(path, len(alternates)):
            self.dtype, self.holds_integers = np.dtype("f4"), False

    def _read(self, key: Key) -> Block:
        (rows, columns), n_samples = key, self.shape[ROWS]
        block = np.empty((span_length(columns), span_length(rows)), self.dtype)
        missing = MISSING_CALL if self.holds_integers else np.nan
        with self._reader() as reader:
            read = reader.read_range if self.holds_integers else reader.read_dosages_range
            for piece in spans(len(block), max(1, thresholds.pgen_cells // n_samples)):
                variants = shifted(piece, columns.start)
                references = np.empty((span_length(piece), n_samples), self.dtype)
                read(variants.start, variants.stop, references, allele_idx=0)
                np.subtract(2, references[:, rows], out=block[piece])
                np.copyto(block[piece], missing, where=references[:, rows] < 0)
        return block.T

    @contextmanager
    def _reader(self) -> Iterator[Any]:
        """One that no other thread has. They are kept, since each loads the file's whole index."""
        try:
            status = self._path.stat()
        except OSError as error:
            raise BigridgeError(
                f"Cannot read {self._path}: {error.strerror}. Check the path."
            ) from error
        state = os.getpid(), status.st_ino, status.st_size, status.st_mtime_ns
        try:
            opened_in, reader = self._idle.pop()
        except IndexError:
            opened_in = reader = None
        reader = reader if opened_in == state else self._open()
        yield reader
        if (
            self.shape[COLUMNS] >= thresholds.pgen_many_variants
        ):  # thousands of small files must not all stay open
            self._idle.append((state, reader))

    def _open(self) -> Any:
        with needing_extra("genomics", f"Reading {self._path} needs pgenlib"):
            from pgenlib import PgenReader
        n_samples, n_variants = self.shape
        try:
            return PgenReader(
                os.fsencode(self._path),
                raw_sample_ct=n_samples,
                variant_ct=n_variants,
                allele_idx_offsets=self._allele_starts,
            )
        except RuntimeError as error:
            (said,) = error.args
            reason = said.decode(errors="replace") if isinstance(said, bytes) else said
            raise BigridgeError(
                f"{self._path} cannot be read as {n_samples:,} samples and {n_variants:,} variants "
                f"({reason.strip()}) Check that the .pgen, .pvar and .psam are complete and "
                "belong together."
            ) from error

    def _require_last_variant(self) -> None:
        """Otherwise a file that was cut short would fail only at the end of the pass."""
        with self._reader() as reader:
            try:
                reader.read(self.shape[COLUMNS] - 1, np.empty(self.shape[ROWS], "i1"))
            except RuntimeError as error:
                raise BigridgeError(
                    f"The last variant of {self._path} cannot be read, so it was probably cut "
                    "short. Restore it."
                ) from error

    def __getstate__(self) -> Record:
        return {**vars(self), "_idle": []}


def _may_have_dosages(path: Path, n_variants: int) -> bool:
    """Whether the header lists any record with dosages, which pgenlib does not tell."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        mode, control = header[len(MAGIC) - 1], header[-1]
        if mode not in _VARIABLE_MODES:
            return mode not in _CALLS_ONLY_MODES
        if not 4 <= control & 15 < 8:  # a type then has four bits or fewer, and none for dosages
            return False
        length_bytes, allele_count_bytes = 1 + (control & 3), control >> 4 & 3
        file.seek(8 * math.ceil(n_variants / _INDEX_BLOCK), os.SEEK_CUR)
        for count in map(span_length, spans(n_variants, _INDEX_BLOCK)):
            if (np.frombuffer(file.read(count), "u1") & _DOSAGE_BITS).any():
                return True
            flag_bytes = math.ceil(count / 8) if control >> 6 == 3 else 0
            file.seek(count * (length_bytes + allele_count_bytes) + flag_bytes, os.SEEK_CUR)
    return False
