"""PLINK 1 file sets. The .bed is read through bed-reader."""

import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from bigridge.arrays import Block, Record
from bigridge.blocks.source import Key, Source
from bigridge.engine.resources import core_allowance
from bigridge.errors import BigridgeError, needing_extra
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, LocalFile, Location
from bigridge.formats.genotypes.calls import Calls, Swapped
from bigridge.formats.genotypes.panels import panel_of
from bigridge.formats.watching import OpenedFiles

_MAGIC = b"\x6c\x1b\x01"
_MAX_THREADS = 8  # bed-reader holds the GIL, so the other tasks' cores would wait


class Plink(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        # A link to a .bed keeps its own name, since the .bim and .fam lie beside the link.
        path = file.link if file.link.suffix == ".bed" else file.path
        is_bed = path.suffix == ".bed" or file.head.startswith(_MAGIC[:2])
        return file.as_matrix(path) if is_bed and file.members is None else []

    def in_folder(self, folder: Path, inner: str) -> list[Location]:
        """PLINK's users name a file set by its prefix."""
        bed = folder / f"{inner}.bed"
        return [Location(str(bed))] if inner and os.path.exists(bed) else []

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        """Every variant is kept, also at a negative position, which PLINK reads as excluded."""
        from bigridge.formats.genotypes.plink_text import Fam, read_bim  # pyarrow is slow to import

        bed = Path(location.container)
        with OpenedFiles(map(bed.with_suffix, (".fam", ".bim"))).reading():
            fam = Fam(bed.with_suffix(".fam"))
            names, alleles = read_bim(bed.with_suffix(".bim"))
        source = BedSource(bed, fam.n_samples, len(names))
        source.column_names = names
        panel = panel_of(Calls(source), fam.ids, alleles)
        return replace(panel, annotations=fam.phenotypes, stored={"y": 0} if fam.n_traits else {})

    def reopen(self, address: Record, context: Context) -> Source | None:
        match address:
            case {"bed": path, "shape": shape}:
                return BedSource(Path(path), *shape)
            case {"calls": str(inner)}:
                return context.reopen(inner)  # the store says so itself
            case {"calls": inner}:
                return Calls(context.reopen(inner))
            case {"swap": inner, "columns": columns}:
                return Swapped(context.reopen(inner), np.array(columns, np.intp))
        return None


class BedSource(Source):
    """int8 counts of each variant's first .bim allele; -127 for a missing call."""

    read_copies = 2

    def __init__(self, path: Path, n_samples: int, n_variants: int) -> None:
        super().__init__(str(path), (n_samples, n_variants), np.dtype("i1"), (n_samples, 1))
        self._path, self._address = path, {"bed": str(path), "shape": self.shape}
        self.paths = [path.with_suffix(suffix) for suffix in (".bed", ".bim", ".fam")]
        with needing_extra("genomics", f"Reading {path} needs bed-reader"):
            import bed_reader  # noqa: F401
        try:
            with path.open("rb") as file:
                magic, size = file.read(3), path.stat().st_size
        except OSError as error:
            raise BigridgeError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        if magic != _MAGIC:
            raise BigridgeError(
                f"{path} is not a variant-major PLINK 1 file. Rewrite it with plink2 --make-bed."
            )
        expected = len(_MAGIC) + math.ceil(n_samples / 4) * n_variants
        if size != expected:
            raise BigridgeError(
                f"{path} has {size:,} bytes, but {n_samples:,} samples and {n_variants:,} "
                f"variants take {expected:,}. Check that the .bed, .bim and .fam are complete and "
                "belong together."
            )

    def _read(self, key: Key) -> Block:
        from bed_reader import open_bed

        threads = min(core_allowance(), _MAX_THREADS)
        # With the counts given, bed-reader never parses the .fam and .bim, whose habits vary.
        with open_bed(self._path, *self.shape, num_threads=threads, skip_format_check=True) as bed:
            indices = tuple(np.arange(span.start, span.stop) for span in key)
            return bed.read(indices, dtype="int8", order="F")
