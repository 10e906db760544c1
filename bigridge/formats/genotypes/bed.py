"""Decode a PLINK 1 .bed: each variant in turn, four samples to a byte, from its low bits up."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path

import numpy as np

from bigridge.arrays import Block, span_length, spans
from bigridge.blocks.source import MISSING_CALL, Key, Source
from bigridge.errors import BigridgeError

MAGIC = b"\x6c\x1b\x01"

_COUNTS = np.array([2, MISSING_CALL, 1, 0], "i1")  # by the two bits of a call
_FOUR_CALLS = _COUNTS[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3].view("u4")[:, 0]
_PIECE_BYTES = 2**15  # `take` widens each to an index of eight, and those should stay in cache


class BedSource(Source):
    """int8 counts of each variant's first .bim allele, or `MISSING_CALL`, in column-major order."""

    read_copies = 2

    def __init__(self, path: Path, n_samples: int, n_variants: int) -> None:
        super().__init__(str(path), (n_samples, n_variants), np.dtype("i1"), (n_samples, 1))
        self._path, self._address = path, {"bed": str(path), "shape": self.shape}
        self._variant_bytes = math.ceil(n_samples / 4)
        self.paths = [path.with_suffix(suffix) for suffix in (".bed", ".bim", ".fam")]
        with self._opened():
            pass

    def _read(self, key: Key) -> Block:
        rows, columns = key
        wanted = slice(rows.start // 4, math.ceil(rows.stop / 4))
        words = np.empty((span_length(columns), span_length(wanted)), "u4")
        with self._opened() as file:
            file.seek(len(MAGIC) + columns.start * self._variant_bytes)
            for piece in spans(len(words), max(1, _PIECE_BYTES // max(1, self._variant_bytes))):
                packed = np.empty((span_length(piece), self._variant_bytes), "u1")
                if file.readinto(packed.data) < packed.size:
                    raise BigridgeError(f"{self._path} was cut short as it was read. Restore it.")
                # No byte is out of range, and any mode but "raise" spares a copy of the output.
                _FOUR_CALLS.take(packed[:, wanted], out=words[piece], mode="wrap")
        first = rows.start % 4
        return words.view("i1")[:, first : first + span_length(rows)].T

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
