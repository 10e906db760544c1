"""Files of one matrix, usually sparse: SciPy's .npz, and MatrixMarket."""

import codecs
import inspect
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse

from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import COLUMNS, ROWS, Address, Source
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, LocalFile, Location
from bigridge.formats.numpy_array import NpzSource
from bigridge.formats.sparse import SparseSource, StoredSparse
from bigridge.formats.unpacking import unpacked

_DAMAGE = (ValueError, TypeError, LookupError, NotImplementedError, zipfile.BadZipFile, zlib.error)


class SparseNpz(Format):
    """What `scipy.sparse.save_npz` writes. A path to one of its members is a NumPy array."""

    def in_file(self, file: LocalFile) -> list[Location]:
        members = {name.removesuffix(".npy") for name in file.members or ()}
        has_layout = {"format", "shape", "data"} <= members
        is_sparse = has_layout and members & {"indptr", "row", "coords", "offsets"}
        return file.as_matrix() if is_sparse and not file.inner else []

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        path = Path(location.container)
        try:
            return AnnotatedTable.of(_in_blocks(path) or _in_memory(path))
        except BigridgeError:
            raise
        except _DAMAGE as error:
            raise BigridgeError(
                f"Could not open {path} as a SciPy sparse matrix ({error}). Write it again with "
                "scipy.sparse.save_npz."
            ) from error


class MatrixMarket(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        return file.holding(
            lambda sample: sample.removeprefix(codecs.BOM_UTF8)[:14].lower() == b"%%matrixmarket"
        )

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        from scipy.io import mmread

        label = str(location)
        options = {"spmatrix": False} if "spmatrix" in inspect.signature(mmread).parameters else {}
        with unpacked(location.container, location.inner) as file:
            try:
                matrix = mmread(_Lines(file), **options)
            except (ValueError, OverflowError) as error:
                raise BigridgeError(
                    f"Could not read {label} as MatrixMarket ({error}). Correct it, or write it "
                    "again with scipy.io.mmwrite."
                ) from error
        is_dense = isinstance(matrix, np.ndarray)
        source = ArraySource(matrix, label) if is_dense else SparseSource(matrix, label)
        opened = AnnotatedTable.of(as_loaded_from(source, [location.container], label))
        opened.table.is_vector = source.shape[COLUMNS] == 1
        return opened


class _Lines:
    """A stream as SciPy's parser needs it: with no byte-order mark, and a newline at the end.

    It offers no `seek`, which the parser would call after the file is closed, and abort.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._last = file, b""

    def read(self, size: int = -1) -> bytes:
        piece = self._file.read(size)
        piece = piece if self._last else piece.removeprefix(codecs.BOM_UTF8)
        piece = piece or (b"" if self._last == b"\n" else b"\n")
        self._last = piece[-1:] or self._last
        return piece


def as_loaded_from(source: Source, paths: Iterable[str], address: Address) -> Source:
    """Mark a source in memory as one that can be read again from its files."""
    source.paths, source._address = [Path(path) for path in paths], address
    source.saved_by_copy = source.reads_its_paths = False
    return source


def _in_blocks(path: Path) -> Source | None:
    """A matrix that is compressed along its long axis need not be loaded."""
    with np.load(path) as archive:
        layout, shape = archive["format"].astype(str).item(), tuple(archive["shape"].tolist())
    axis = COLUMNS if shape[-1] > shape[0] else ROWS
    if len(shape) != 2 or layout != ("csr", "csc")[axis]:
        return None
    arrays = [NpzSource(path, name) for name in ("data", "indices", "indptr")]
    return StoredSparse(str(path), shape, axis, arrays)


def _in_memory(path: Path) -> Source:
    matrix = scipy.sparse.load_npz(path)
    if hasattr(matrix, "check_format"):  # SciPy trusts the indices, and a wrong one crashes it
        matrix.check_format(full_check=True)
    return as_loaded_from(SparseSource(matrix, str(path)), [str(path)], str(path))
