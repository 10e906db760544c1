"""Put a block together from whole chunks that are decoded one at a time."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block, span_length
from bigridge.blocks.source import Key


def from_chunks(
    key: Key, sizes: tuple[int, ...], dtype: DTypeLike, decode: Callable[[tuple[int, ...]], Block]
) -> Block:
    """`decode` takes a chunk's place in the grid. A block within one chunk is not copied."""
    overlaps = _overlaps(key, sizes)
    if all(len(_places(span, size)) == 1 for span, size in zip(key, sizes, strict=True)):
        cell, in_chunk, _ = next(overlaps)
        return decode(cell)[in_chunk]
    block = np.empty([span_length(span) for span in key], dtype)
    for cell, in_chunk, in_block in overlaps:
        block[in_block] = decode(cell)[in_chunk]
    return block


def _overlaps(key: Key, sizes: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Key, Key]]:
    """Each chunk that the block touches; and what they share, in the chunk and in the block."""
    span, size = key[0], sizes[0]
    across = list(_overlaps(key[1:], sizes[1:])) if key[1:] else [((), (), ())]
    for place in _places(span, size):
        corner = place * size
        start, stop = max(span.start, corner), min(span.stop, corner + size)
        of_chunk = slice(start - corner, stop - corner)
        of_block = slice(start - span.start, stop - span.start)
        for cell, in_chunk, in_block in across:
            yield (place, *cell), (of_chunk, *in_chunk), (of_block, *in_block)


def _places(span: slice, size: int) -> range:
    return range(span.start // size, math.ceil(span.stop / size))
