"""How far a parse has come, by the files' stored bytes, since their lines are not yet counted."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bigridge.engine.progress import Advance, progress_bar
from bigridge.formats.format import Location, label_of
from bigridge.formats.unpacking import stored_size


@contextmanager
def parsing_progress(
    files: Sequence[Location], block_bytes: int, show: bool | None
) -> Iterator[Advance]:
    """Yield a function that counts the stored bytes that have been read."""
    size = sum(stored_size(file.container, file.inner) for file in files)
    title = f"Parsing {label_of([Path(str(file)).name for file in files])}"
    n_bytes = n_blocks = 0
    with progress_bar(title, math.ceil(size / block_bytes), show) as advance:

        def count(more: int) -> None:
            nonlocal n_bytes, n_blocks
            n_bytes += more
            if (reached := math.ceil(n_bytes / block_bytes)) > n_blocks:
                advance(reached - n_blocks)
                n_blocks = reached

        yield count
