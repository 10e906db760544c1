"""Sparse matrices as `scipy.sparse.save_npz` writes them."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, LocalFile, Location
from bigridge.formats.numpy_array import NpzSource
from bigridge.formats.sparse import ARRAYS, SparseSource, StoredSparse, as_loaded_from

_DAMAGE = (ValueError, TypeError, LookupError, NotImplementedError, zipfile.BadZipFile, zlib.error)


class SparseNpz(Format):
    """A path to one of its members is a NumPy array."""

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


def _in_blocks(path: Path) -> Source | None:
    """A matrix that is compressed by rows or by columns need not be loaded."""
    with np.load(path) as archive:
        layout, shape = archive["format"].astype(str).item(), tuple(archive["shape"].tolist())
    axis = {"csr": ROWS, "csc": COLUMNS}.get(layout)
    if len(shape) != 2 or axis is None:
        return None
    arrays = [NpzSource(path, name) for name in ARRAYS]
    return StoredSparse(str(path), shape, axis, arrays)


def _in_memory(path: Path) -> Source:
    from scipy.sparse import load_npz

    matrix = load_npz(path)
    if hasattr(matrix, "check_format"):  # SciPy trusts the indices, and a wrong one crashes it
        matrix.check_format(full_check=True)
    return as_loaded_from(SparseSource(matrix, str(path)), [str(path)], str(path))
