"""MatrixMarket files, sparse or dense.

SciPy's parser stops silently at the first character that it does not expect: it reads 1,5 and
1.5D+3 as 1 and 1.5. So the lines are checked first.
"""

from __future__ import annotations

import codecs
import inspect
import math
import re
from typing import IO, TYPE_CHECKING

import numpy as np

from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import COLUMNS, check_shape
from bigridge.engine.allowances import memory_allowance
from bigridge.engine.progress import phase
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, LocalFile
from bigridge.formats.sparse import SparseSource, as_loaded_from
from bigridge.storage.lines import whole_lines
from bigridge.storage.locations import Location
from bigridge.storage.unpacking import unpacked

if TYPE_CHECKING:
    from scipy.sparse import sparray

_BLOCK_BYTES = 2**22
_REAL = rb"[-+]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+|(?i:nan|infinity|inf))"
_VALUES = {b"integer": [rb"[-+]?+\d++"], b"pattern": [], b"complex": [_REAL, _REAL]}


class MatrixMarket(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        return file.holding(
            lambda sample: sample.removeprefix(codecs.BOM_UTF8).startswith(b"%%MatrixMarket")
        )

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        label = str(location)
        try:
            with phase(f"Parsing {label}"):
                matrix = _load(location)
        except BigridgeError:
            raise
        except (ValueError, OverflowError) as error:
            raise BigridgeError(
                f"Could not read {label} as MatrixMarket ({error}). Correct it, or write it again "
                "with scipy.io.mmwrite."
            ) from error
        is_dense = isinstance(matrix, np.ndarray)
        source = ArraySource(matrix, label) if is_dense else SparseSource(matrix, label)
        opened = AnnotatedTable.of(as_loaded_from(source, [location.container], label))
        opened.table.is_vector = source.shape[COLUMNS] == 1
        return opened


def _load(location: Location) -> sparray:
    from scipy.io import mmread

    with unpacked(location.container, location.inner) as file:
        banner = whole_lines(file, 0, location).lower().split()
        if len(banner) < 5:
            raise ValueError("its first line must give the layout, the type and the symmetry")
        layout, field, symmetry = banner[2:5]
        n_values = _check_lines(file, layout, field, location)
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(mmread).parameters else {}
    with unpacked(location.container, location.inner) as file:
        matrix = mmread(_Stream(file), **options)
    if symmetry == b"general":
        return matrix
    if layout == b"array":
        side = len(matrix) - (symmetry == b"skew-symmetric")
        if n_values != (needed := side * (side + 1) // 2):
            raise ValueError(f"it has {n_values:,} values, and its triangle needs {needed:,}")
    elif matrix.tocsr().nnz < matrix.nnz:
        raise ValueError("it is symmetric, but lists a cell twice, or on both sides")
    return matrix


def _check_lines(file: IO[bytes], layout: bytes, field: bytes, location: Location) -> int:
    """Check each line after the first, and count the values if the matrix is dense."""
    cells = [rb"\d++"] * (2 if layout == b"coordinate" else 0) + _VALUES.get(field, [_REAL])
    valid = re.compile(rb"(?:[ \t]*+(?:%b[ \t]*+)?+\r?+\n)*+" % rb"[ \t]++".join(cells))
    line, n_values = 2, 0
    # Comments and blank lines may come before the shape.
    while (text := whole_lines(file, 0, location)) and text.lstrip()[:1] in (b"%", b""):
        line += 1
    _check_declared(list(map(int, text.split())), location)
    while block := whole_lines(file, _BLOCK_BYTES, location):
        found = valid.match(block + b"\n")
        if found and (stop := found.end()) < len(block):
            line += block.count(b"\n", 0, stop) + 1
            bad = block[stop : stop + 60].splitlines()[0].decode(errors="replace")
            raise ValueError(f"Line {line:,}, {bad!r}, is no {field.decode()} entry")
        line += block.count(b"\n")
        n_values += len(block.split()) if layout == b"array" else 0
    return n_values


def _check_declared(sizes: list[int], location: Location) -> None:
    """SciPy allocates for the rows, columns and entries that are declared, before it reads any."""
    check_shape(sizes, location)
    n_values = sum(sizes) if len(sizes) > 2 else math.prod(sizes)
    if 8 * n_values > memory_allowance():
        raise ValueError(f"it declares the sizes {sizes}, which do not fit in memory")


class _Stream:
    """A file as SciPy's parser needs it: with no byte-order mark, and a newline at the end.

    It offers no `seek`, which the parser may call after the file is closed.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._last = file, b""

    def read(self, size: int = -1) -> bytes:
        piece = self._file.read(size)
        piece = piece if self._last else piece.removeprefix(codecs.BOM_UTF8)
        piece = piece or (b"" if self._last == b"\n" else b"\n")
        self._last = piece[-1:] or self._last
        return piece
