"""The contract between storage formats and everything that reads them."""

from __future__ import annotations

import bisect
import itertools
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block, Indices, Item, round_up, shifted, spans, whole_chunks
from bigridge.blocks.compressed import ENTRY_BYTES, along, value_dtype
from bigridge.errors import BigridgeError, DataWarning
from bigridge.limits import Limit

if TYPE_CHECKING:
    from scipy.sparse import sparray

Address: TypeAlias = str | dict[str, Any]
"""Where a source lives, as JSON from which `Opener.reopen` opens it again."""

Key: TypeAlias = tuple[slice, ...]
"""One bounded slice for each dimension of a stored array."""

ROWS, COLUMNS = 0, 1

MISSING_CALL = -127
"""Stands for NaN in int8 genotypes. Counting the other allele keeps it: 2 - (-127) wraps round."""

_SPARSE_DENSITY = 1 / 3  # beyond it, indices cost more time and room than zeros do


class PackedCalls(NamedTuple):
    """Some variants' calls, coded as in a PLINK .bed: four samples to a byte, from its low bits up.

    Attributes:
        codes: (variants, bytes). The two bits 0, 1, 2 and 3 mean 2 copies, no call, 1 copy and 0.
        rows: Which of the samples in `codes` were asked for, in that order.
    """

    codes: Block
    rows: Indices


class Source(ABC):
    """A picklable, read-only matrix. A stored vector is a matrix of one column.

    Attributes:
        label: How messages name it.
        chunks: The unit of decoding; (1, 1) where any slice costs only its own size.
        read_copies: Peak memory during a read, in multiples of the chunks that it touches.
        density: The share of cells that are stored; below 1, `read_sparse` is the cheaper read.
        compressed_axis: That whose lines, rows or columns, `read_sparse` reads most cheaply.
        portable: Whether a pickled copy can be read in another process.
        paths: The local files and folders that it depends on, which no output may replace.
        reads_its_paths: False if those are only where its values came from.
        is_computed: Whether the caller's own program makes it, and may read those paths or not.
        saved_by_copy: Whether a saved summary that needs it must hold a copy, as of an array.
        holds_integers: Whether its blocks usually have an integer dtype.
        is_unpacked: Whether its values are the stored ones scaled as their file declares.
    """

    read_copies = 1
    density = 1.0
    compressed_axis = ROWS
    portable = True
    paths: Sequence[Path] = ()
    reads_its_paths = True
    is_computed = False
    saved_by_copy = False
    is_unpacked = False
    column_names: Sequence[str] | None = None
    _address: Address | None = None

    def __init__(
        self, label: str, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int] = (1, 1)
    ) -> None:
        if len(shape) not in (1, 2):
            raise BigridgeError(
                f"{label} has shape {tuple(shape)}, but a matrix or a vector is needed. Reshape "
                "it to (rows, columns)."
            )
        if getattr(dtype, "kind", None) not in ("b", "i", "u", "f"):
            raise BigridgeError(
                f"{label} has dtype {dtype}, but real numbers or bools are needed. Convert it, "
                "coding any categories as numbers."
            )
        check_shape(shape, label)
        self.label = label
        self.dtype = np.dtype(dtype)
        self.holds_integers = self.dtype.kind in "biu"
        self.is_vector = len(shape) == 1
        self.shape = _pair(shape)
        sizes = zip(chunks, shape, strict=False)
        self.chunks = _pair([max(1, min(chunk, length)) for chunk, length in sizes])

    @abstractmethod
    def _read(self, key: Key) -> Block:
        """Index the stored array."""

    def read(self, rows: slice = slice(None), columns: slice = slice(None)) -> Block:
        """The block `[rows, columns]`, in the stored dtype."""
        rows = slice(*rows.indices(self.shape[ROWS])[:2])
        columns = slice(*columns.indices(self.shape[COLUMNS])[:2])
        try:
            block = np.asarray(self._read((rows,) if self.is_vector else (rows, columns)))
        except (BigridgeError, MemoryError):
            raise
        except Exception as error:  # each codec and file system has exceptions of its own
            raise BigridgeError(
                f"Could not read rows {rows.start:,} to {rows.stop - 1:,}, columns "
                f"{columns.start:,} to {columns.stop - 1:,} of {self.label} "
                f"({type(error).__name__}: {error}). A chunk there is corrupt or unreachable: "
                "restore the data or write it again."
            ) from error
        return block[:, None][:, columns] if self.is_vector else block

    def read_sparse(self, rows: slice, columns: slice) -> sparray:
        """The block as a new CSR or CSC array, with each cell once. The slices must be bounded."""
        from scipy.sparse import csr_array

        block = self.read(rows, columns)
        return csr_array(block.astype(value_dtype(block.dtype), copy=False))

    def line_sizes(self, axis: int) -> Indices:
        """How many entries a sparse read finds in each row or column: the mean, if not known."""
        return np.broadcast_to(math.ceil(self.density * self.shape[1 - axis]), self.shape[axis])

    def calls(self) -> Source | None:
        """If it holds genotypes, the same matrix as int8, with `MISSING_CALL` in place of NaN."""
        return None

    @property
    def is_packed(self) -> bool:
        """Whether it stores int8 calls at two bits each, and so has `read_packed`."""
        return False

    def read_packed(self, rows: Indices, columns: Indices) -> Iterator[PackedCalls]:
        """Yield these calls as they are stored, in pieces of consecutive `columns`."""
        raise NotImplementedError

    def read_along(self, axis: int, span: slice) -> Block:
        """Whole rows (axis 0) or whole columns (axis 1)."""
        return self.read(rows=span) if axis == ROWS else self.read(columns=span)

    def cut(self, axis: int, length: int) -> list[slice]:
        """Cover `axis` with runs of whole chunks, each at most `length` long, or one chunk."""
        return spans(self.shape[axis], whole_chunks(length, self.chunks[axis]))

    def read_sparse_along(self, axis: int, span: slice) -> sparray:
        """Whole rows as CSR (axis 0), or whole columns as CSC (axis 1)."""
        whole = slice(0, self.shape[1 - axis])
        return along(self.read_sparse(*oriented(axis, span, whole)), axis)

    def cut_sparse(self, axis: int, entries: int) -> list[slice]:
        """Cover `axis` with runs of whole chunks, each of at most so many `entries`, or of one."""
        sizes = self.line_sizes(axis) + 1  # an empty line still has a pointer
        return cut_by_size(slice(0, len(sizes)), sizes, entries, self.chunks[axis])

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        """Peak memory while reading a block of this shape that starts on a chunk's edge."""
        touched = map(round_up, (n_rows, n_columns), self.chunks)
        return math.prod(touched) * self.dtype.itemsize * self.read_copies

    def sparse_bytes(self, n_rows: int, n_columns: int) -> int:
        """The size of a block of this shape and the mean density, as a float64 compressed array."""
        entries = math.ceil(self.density * n_rows * n_columns)
        return ENTRY_BYTES * entries + 4 * (max(n_rows, n_columns) + 1)

    def sparse_read_bytes(self, n_rows: int, n_columns: int) -> int:
        """Peak memory while `read_sparse` reads such a block, and it is cast to float64."""
        return self.read_bytes(n_rows, n_columns) + 4 * self.sparse_bytes(n_rows, n_columns)

    def thinner_axis(self, n_rows: int, n_columns: int) -> int:
        """The axis of which a block of this shape covers the smaller share."""
        return COLUMNS if n_columns * self.shape[ROWS] < n_rows * self.shape[COLUMNS] else ROWS

    @property
    def is_sparse(self) -> bool:
        """Whether so few cells are stored that it is best kept, and multiplied, as those."""
        return self.density <= _SPARSE_DENSITY

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """`shape`, less the column of a vector."""
        return self.shape[:1] if self.is_vector else self.shape

    @property
    def is_at_hand(self) -> bool:
        """Whether a few rows cost next to nothing to read: it is in memory, or a plain file."""
        return self.saved_by_copy

    @property
    def long_axis(self) -> int:
        return COLUMNS if self.shape[COLUMNS] > self.shape[ROWS] else ROWS

    def address(self) -> Address | None:
        """Where to find it again; None if it lives only in this process."""
        return self._address

    def version(self) -> str:
        """What tells its values from others at the same address, if no local file shows that."""
        return ""

    def inspect(self) -> Iterator[str]:
        """Look for damage without reading values: raise if it is certain, yield a note if not."""
        return iter(())

    def describe_cell(self, row: int, column: int) -> str:
        """Say where a value is, for a message."""
        where = f" of {self.label}" if self.is_vector else f", {self.describe_column(column)}"
        return f"row {row}{where} (counting from 0)"

    def describe_column(self, column: int) -> str:
        name = f" ({self.column_names[column]!r})" if self.column_names else ""
        return self.label if self.is_vector else f"column {column}{name} of {self.label}"

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.label} {self.shape} {self.dtype}>"


def check_shape(shape: Sequence[int], label: object) -> None:
    """Refuse more rows or columns than the limits."""
    for limit, count in zip((Limit.ROWS, Limit.COLUMNS), shape, strict=False):
        limit.check(count, label)


def cut_between(sizes: Iterable[int], length: int) -> list[slice]:
    """Cover chunks of unequal `sizes` with runs at most `length` long, or of one chunk."""
    edges, stop = [0], 0
    for start, stop in itertools.pairwise(itertools.accumulate(sizes, initial=0)):
        if stop - edges[-1] > length and edges[-1] < start < stop:
            edges.append(start)
    return [slice(*pair) for pair in itertools.pairwise([*edges, stop])]


def cut_by_size(span: slice, sizes: Block, most: int, chunk: int = 1) -> list[slice]:
    """Cover `span` with runs of whole chunks whose `sizes` add up to at most `most`, or of one."""
    ends, edges = np.cumsum(sizes[span]), [0]
    while (start := edges[-1]) < len(ends):
        stop = int(ends.searchsorted(most + (ends[start - 1] if start else 0), side="right"))
        stop = stop if stop == len(ends) else start + whole_chunks(stop - start, chunk)
        edges.append(min(stop, len(ends)))
    return [shifted(slice(*pair), span.start) for pair in itertools.pairwise(edges)]


def oriented(axis: int, own: Item, other: Item) -> tuple[Item, Item]:
    """What goes with `axis` and with the other, as (rows, columns). It is its own inverse."""
    return (own, other) if axis == ROWS else (other, own)


def overlaps(edges: Sequence[int], span: slice) -> Iterator[tuple[int, slice]]:
    """The chunks between `edges` that `span` touches, each with the part of it touched."""
    for index in range(max(0, bisect.bisect_right(edges, span.start) - 1), len(edges) - 1):
        start, stop = edges[index], edges[index + 1]
        if start >= span.stop:
            return
        if stop > start:
            yield index, slice(max(span.start, start) - start, min(span.stop, stop) - start)


def inspect_sources(*sources: Source) -> tuple[str, ...]:
    """Warn of anything suspect in how the sources are stored, and return those notes."""
    notes = tuple(dict.fromkeys(note for source in sources for note in source.inspect()))
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    return notes


def _pair(sizes: Sequence[int]) -> tuple[int, int]:
    n_columns = int(sizes[1]) if len(sizes) > 1 else 1
    return int(sizes[0]), n_columns
