"""NumPy's arrays, in memory or in its files; and SciPy's sparse matrices in a .npz."""

import math
import mmap
import zipfile
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bigridge.arrays import Block, Record, shifted, span_length, spans
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import COLUMNS, ROWS, Key, Source
from bigridge.errors import BigridgeError
from bigridge.files import Scratch
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, LocalFile, converting
from bigridge.formats.sparse import ARRAYS, SparseSource, StoredSparse, as_loaded_from
from bigridge.formats.tree import no_such_array
from bigridge.storage.locations import Location

_SIGNATURE = b"\x93NUMPY"
# Mapped pages count as resident memory, so a read maps this much at a time and lets it go.
_WINDOW_BYTES = 8 * 2**20
_DAMAGE = (ValueError, TypeError, LookupError, NotImplementedError, zipfile.BadZipFile, zlib.error)


class NumPyFile(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        if file.members is not None and all(name.endswith(".npy") for name in file.members):
            return file.as_container()
        return file.as_matrix() if file.head.startswith(_SIGNATURE) else []

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        path = Path(location.container)
        if LocalFile(path, location.inner).head.startswith(_SIGNATURE):
            return AnnotatedTable.of(NpySource(path))
        return AnnotatedTable.of(NpzSource(path, location.inner))


class InMemory(Format):
    """Anything that NumPy can make an array of."""

    def holds(self, data: object) -> bool:
        return True

    def wrap(self, data: object, context: Context) -> AnnotatedTable:
        if isinstance(data, Source):
            return AnnotatedTable.of(data)
        mapped = _file_behind(data) if isinstance(data, np.memmap) else None
        with converting(data, context.label, "Convert it to a NumPy array or a DataFrame."):
            return AnnotatedTable.of(mapped or ArraySource(data, context.label))

    def reopen(self, address: Record, context: Context) -> Source | None:
        return RawSource(RawLayout(**address["raw"])) if "raw" in address else None


@dataclass(frozen=True)
class RawLayout:
    """Where an array's bytes lie in a file."""

    path: str
    offset: int
    shape: tuple[int, ...]
    dtype: str
    order: Literal["C", "F"]


class RawSource(Source):
    """An array stored as plain bytes, by rows or by columns."""

    is_at_hand = True

    def __init__(self, layout: RawLayout, label: str | None = None) -> None:
        super().__init__(label or layout.path, tuple(layout.shape), np.dtype(layout.dtype))
        self._layout, self._address = layout, {"raw": asdict(layout)}
        self.paths = [Path(layout.path)]

    def _read(self, key: Key) -> Block:
        by_columns = self._layout.order == "F" and not self.is_vector
        lines, within = key[::-1] if by_columns else (*key, slice(0, 1))[:2]
        line_length = self.shape[0 if by_columns else 1]
        line_bytes = line_length * self.dtype.itemsize
        block = np.empty((span_length(lines), span_length(within)), self.dtype)
        if block.size:
            with open(self._layout.path, "rb") as file:
                for part in spans(lines.stop, max(1, _WINDOW_BYTES // line_bytes), lines.start):
                    start = self._layout.offset + part.start * line_bytes
                    shape = (span_length(part), line_length)
                    window = np.memmap(file, self.dtype, "r", start, shape)
                    block[shifted(part, -lines.start)] = window[:, within]
        if self.is_vector:
            return block[:, 0]
        return block.T if by_columns else block

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        block = super().read_bytes(n_rows, n_columns)
        return block + min(_WINDOW_BYTES, math.prod(self.shape) * self.dtype.itemsize, 8 * block)


class NpySource(RawSource):
    """A .npy file."""

    def __init__(self, path: Path, label: str | None = None) -> None:
        try:
            mapped = np.load(path, mmap_mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise BigridgeError(
                f"{label or path} is cut short or does not hold plain numbers ({error}). Write it "
                "again with numpy.save."
            ) from error
        super().__init__(_layout_of(mapped), label)
        self._address = self.label


class NpzSource(NpySource):
    """One array of a .npz archive, unpacked to scratch so that it can be read in blocks."""

    reads_its_paths = False

    def __init__(self, path: Path, member: str) -> None:
        self._scratch = Scratch()
        with zipfile.ZipFile(path) as archive, self._scratch.writing() as folder:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            if member not in names:
                raise no_such_array(path, member, names)
            self._scratch.require_room(archive.getinfo(f"{member}.npy").file_size, path)
            try:
                unpacked = Path(archive.extract(f"{member}.npy", folder))
            except (zipfile.BadZipFile, zlib.error) as error:
                raise BigridgeError(f"{path} is corrupt ({error}). Restore it.") from error
        super().__init__(unpacked, f"{path}/{member}")
        self.paths = [path]


def _file_behind(mapped: np.memmap[Any, Any]) -> RawSource | None:
    """The file behind a memmap; None for a view or a private copy, which the file does not show."""
    whole = isinstance(mapped.base, mmap.mmap)
    if not whole or mapped.mode == "c" or not mapped.filename or not Path(mapped.filename).exists():
        return None
    mapped.flush()
    return RawSource(_layout_of(mapped))


def _layout_of(mapped: np.memmap[Any, Any]) -> RawLayout:
    order: Literal["C", "F"] = "C" if mapped.flags.c_contiguous else "F"
    path = str(Path(str(mapped.filename)).resolve())
    return RawLayout(path, mapped.offset, mapped.shape, mapped.dtype.str, order)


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
