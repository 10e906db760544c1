"""PLINK 1 .bed files, read through bed-reader."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from bigridge.blocks.source import Address, Source
from bigridge.errors import BigridgeError

_MAGIC = b"\x6c\x1b\x01"
_THREADS = min(CPU_COUNT, 8)  # bed-reader holds the GIL, so the other tasks' cores would wait


class BedSource(Source):
    """int8 counts of each variant's first .bim allele; -127 for a missing call."""

    read_copies = 2

    def __init__(self, path: Path, n_samples: int, n_variants: int) -> None:
        super().__init__(str(path), (n_samples, n_variants), np.dtype("i1"), (n_samples, 1))
        self._path = path
        try:
            import bed_reader  # noqa: F401
        except ImportError as error:
            raise BigridgeError(
                f"Reading {path} needs bed-reader. Install bigridge's `genomics` extra."
            ) from error
        try:
            with path.open("rb") as file:
                magic, size = file.read(3), path.stat().st_size
        except OSError as error:
            raise BigridgeError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        if magic != _MAGIC:
            raise BigridgeError(
                f"{path} is not a variant-major PLINK 1 file. Rewrite it with plink2 --make-bed."
            )
        if size != (expected := 3 + -(-n_samples // 4) * n_variants):
            raise BigridgeError(
                f"{path} has {size:,} bytes, but {n_samples:,} samples and {n_variants:,} "
                f"variants take {expected:,}. Check that the .bed, .bim and .fam are complete and "
                "belong together."
            )

    def _read(self, key: tuple[slice, ...]) -> Any:
        from bed_reader import open_bed

        # With the counts given, bed-reader never parses the .fam and .bim, whose habits vary.
        with open_bed(self._path, *self.shape, num_threads=_THREADS, skip_format_check=True) as bed:
            return bed.read(
                tuple(np.arange(span.start, span.stop) for span in key), dtype="int8", order="F"
            )

    def address(self) -> Address:
        return {"bed": str(self._path), "shape": self.shape}

    def paths(self) -> Iterator[Path]:
        return (self._path.with_suffix(suffix) for suffix in (".bed", ".bim", ".fam"))
