"""Put a block together from whole chunks that are decoded one at a time."""

import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block, shifted, span_length
from bigridge.blocks.source import Key


def from_chunks(
    key: Key, sizes: tuple[int, ...], dtype: DTypeLike, decode: Callable[[tuple[int, ...]], Block]
) -> Block:
    """`decode` takes a chunk's place in the grid. A block within one chunk is not copied."""
    ranges = [
        range(span.start // size, math.ceil(span.stop / size))
        for span, size in zip(key, sizes, strict=True)
    ]
    cells = list(itertools.product(*ranges))
    if len(cells) == 1:
        return decode(cells[0])[_relative(key, np.multiply(cells[0], sizes))]
    block = np.empty([span_length(span) for span in key], dtype)
    for cell in cells:
        corner = np.multiply(cell, sizes)
        overlap = tuple(
            slice(max(span.start, start), min(span.stop, start + size))
            for span, start, size in zip(key, corner, sizes, strict=True)
        )
        in_block = _relative(overlap, (span.start for span in key))
        block[in_block] = decode(cell)[_relative(overlap, corner)]
    return block


def _relative(key: Key, corner: Iterable[int]) -> Key:
    return tuple(shifted(span, -int(start)) for span, start in zip(key, corner, strict=True))
