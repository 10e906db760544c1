"""What a pass's job needs of memory, and what each kind of tile adds to that."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from bigridge.blocks.source import Source
from bigridge.kernels.tile import LONG_TILE_LENGTH
from bigridge.thresholds import thresholds

Form: TypeAlias = Literal["dense", "sparse", "packed"]
"""The kind of tile that a pass reads. Sparse blocks are sized by their entries, and taken whole."""

SPARSE_LINE_BYTES = 64
"""For each row and column of a sparse block that is centred: pointers, counts and centres."""

_PACKED_COPIES = 6  # of a tile, as its rows are picked and it is turned and recoded
_PACKED_LINE_BYTES, _PACKED_CROSS_BYTES = 640, 128  # what codes mean, in a line and across it
_STRIP_COPIES = 3
_PACKED_TASK_BYTES = 4 * 2**20  # tables, their sums, and pieces of a file


@dataclass(frozen=True)
class Footprint:
    """A pass's memory in bytes, apart from reading X. A line is a row or a column.

    Attributes:
        shared: Once in each process.
        borrowed: Once in each worker: what the job carries of that which the caller holds.
        per_task: In each running task, such as its accumulators.
        per_tile_line: For each line of a task's float64 tile.
        per_block: In each running task, given the lines in a block.
        best_tile: Lines in a tile, if its product wants more than the cache would hold.
        form: That in which the job reads X.
        n_vectors: About how many it multiplies a packed tile by.
        sparse_copies: How many more copies of a sparse block it makes.
        longest_block: Lines in a sparse block, if more would only take memory.
    """

    shared: int = 0
    per_task: int = 0
    per_tile_line: int = 0
    per_block: Callable[[int], int] = lambda _: 0
    best_tile: int = 0
    borrowed: int = 0
    form: Form = "dense"
    n_vectors: int = 8
    sparse_copies: int = 0
    longest_block: int = sys.maxsize


def tile_line_bytes(breadth: int, impute: bool) -> int:
    """The float64 line, a copy for picking rows, masks, and with gaps their weighted indicator."""
    return breadth * (36 if impute else 18)


def with_tiles(
    footprint: Footprint, source: Source, axis: int, dense_line: int | None = None
) -> Footprint:
    """With the working memory of dense or packed tiles. `dense_line` is for each dense line."""
    breadth = source.shape[1 - axis]
    line = tile_line_bytes(breadth, impute=False) if dense_line is None else dense_line
    if footprint.form == "packed":
        strips = _STRIP_COPIES * 8 * min(footprint.n_vectors, thresholds.packed_strip)
        packed_line = _PACKED_COPIES * breadth // 4 + _PACKED_LINE_BYTES + strips
        # Other integers than calls may turn out not to pack.
        line, longer = (packed_line, 2) if source.calls() else (max(line, packed_line), 1)
        working = _PACKED_TASK_BYTES + (strips + _PACKED_CROSS_BYTES) * breadth
        best_tile = max(footprint.best_tile, longer * LONG_TILE_LENGTH)
        footprint = replace(footprint, per_task=footprint.per_task + working, best_tile=best_tile)
    return replace(footprint, per_tile_line=footprint.per_tile_line + line)
