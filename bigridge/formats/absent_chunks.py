"""Chunks that a store lacks, and reads as its fill value.

A writer may leave out a chunk that holds nothing else. But where whole rows are then blank, and no
stored row is, the write or the copy was cut short.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bigridge.arrays import Block, Indices
from bigridge.blocks.source import Key
from bigridge.errors import BigridgeError
from bigridge.limits import Limit

_MOST_CELLS_SEARCHED = 2**26


def chunk_grid(shape: Sequence[int], chunks: Sequence[int]) -> list[int]:
    """How many chunks there are along each axis."""
    return [math.ceil(size / chunk) for size, chunk in zip(shape, chunks, strict=True)]


def check_chunks(shape: Sequence[int], chunks: Sequence[int], label: str) -> None:
    Limit.CHUNKS.check(math.prod(chunk_grid(shape, chunks)), label)


def absent_note(label: str, absent: int, total: int, fill: object) -> str:
    return (
        f"{absent:,} of the {total:,} chunks of {label} are absent and read as {fill}. That is "
        "right if they held nothing else; if a copy or a write was cut short, redo it."
    )


def refuse_blank_rows(
    label: str,
    shape: Sequence[int],
    chunks: Sequence[int],
    bands: Indices,
    fill: Any,
    read: Callable[[Key], Block],
) -> None:
    """`bands` are the places, along the rows, at which the grid of chunks has any that is stored.

    NaN as the fill marks a missing value, which is dealt with as any other.
    """
    height, n_bands = chunks[0], math.ceil(shape[0] / chunks[0])
    if len(bands) == n_bands or (fill != fill and len(bands)):
        return
    first = int(np.argmax(np.append(bands, -1) != np.arange(len(bands) + 1)))
    nearest = bands[np.argsort(np.abs(bands - first))]
    for band in nearest[: 1 + _MOST_CELLS_SEARCHED // (height * math.prod(shape[1:]))].tolist():
        rows = slice(band * height, min(shape[0], (band + 1) * height))
        if _has_blank_row(rows, shape, chunks, fill, read):
            return
    raise BigridgeError(
        f"No chunk of {label} was stored from row {first * height:,} to "
        f"{min(shape[0], (first + 1) * height) - 1:,}, so {n_bands - len(bands):,} of its "
        f"{n_bands:,} bands of rows would read as {fill} throughout, as no stored row does. Redo "
        "the write or the copy; or, if those rows are right, write their chunks too."
    )


def _has_blank_row(
    rows: slice,
    shape: Sequence[int],
    chunks: Sequence[int],
    fill: Any,
    read: Callable[[Key], Block],
) -> bool:
    """One chunk is read at a time, until no row can be blank."""
    is_blank = np.ones(rows.stop - rows.start, bool)
    for corner in itertools.product(*map(range, [0] * len(shape), shape[1:], chunks[1:])):
        spans = (
            slice(at, min(at + size, end))
            for at, size, end in zip(corner, chunks[1:], shape[1:], strict=True)
        )
        is_blank &= (read((rows, *spans)) == fill).reshape(len(is_blank), -1).all(axis=1)
        if not is_blank.any():
            return False
    return True
