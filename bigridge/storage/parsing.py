"""Parse the blocks of a text file in several threads, and show how far that has come."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from bigridge.arrays import Item
from bigridge.engine.progress import Advance, progress_bar
from bigridge.engine.resources import Resources
from bigridge.storage.locations import Location, label_of
from bigridge.storage.unpacking import stored_size
from bigridge.thresholds import thresholds

Piece = TypeVar("Piece")

_LEAST_BLOCK_BYTES = 2**14
_BYTES_PER_BYTE_PARSED = 64  # short cells cost this much as strings, indices and floats


def in_parallel(
    function: Callable[[Piece], Item], pieces: Iterable[Piece], threads: int
) -> Iterator[Item]:
    """Yield the results in order, without reading far ahead."""
    if threads == 1:
        yield from map(function, pieces)
        return
    pending: deque[Future[Item]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for piece in pieces:
            pending.append(pool.submit(function, piece))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


@contextmanager
def parsing_progress(files: Sequence[Location], size: int, show: bool | None) -> Iterator[Advance]:
    """Yield a function that counts the stored bytes that have been read, in blocks of `size`."""
    total = sum(stored_size(file.container, file.inner) for file in files)
    title = f"Parsing {label_of([Path(str(file)).name for file in files])}"
    n_bytes = n_blocks = 0
    with progress_bar(title, math.ceil(total / size), show) as advance:

        def count(more: int) -> None:
            nonlocal n_bytes, n_blocks
            n_bytes += more
            if (reached := math.ceil(n_bytes / size)) > n_blocks:
                advance(reached - n_blocks)
                n_blocks = reached

        yield count


def block_bytes(resources: Resources) -> int:
    """How much text each thread should parse at a time."""
    affordable = resources.memory // resources.threads // _BYTES_PER_BYTE_PARSED
    return min(thresholds.text_block_bytes, max(_LEAST_BLOCK_BYTES, affordable))
