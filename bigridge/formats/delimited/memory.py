"""The memory that reading text takes. A line is never cut, so very long ones set a least budget."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from bigridge.engine.allocator import release_freed
from bigridge.engine.budget import require_room
from bigridge.engine.resources import Resources

_LONG_LINE = 2**15  # shorter lines come many to a block, whose size follows the budget
_TELLING_LINES = 7
_HUGE_LINE = 2**18
_BYTES_A_NAME = 60  # a string's and its pointer's, apart from its letters
_BYTES_A_COLUMN = 90  # its entries in the lists and arrays that give it a role
_BYTES_A_CELL = 40  # as offsets, indices, flags and floats, while it is parsed


@dataclass(frozen=True)
class Extent:
    """The size of a file's first lines, which is known before any is split or kept.

    Attributes:
        sample: The bytes in all of them.
        line: The bytes in the longest.
        width: About how many cells a line has; 0 if the lines are not long.
        header: The bytes in the first line that is about that wide.
        quoted: Whether any has quotes, so that its cells pass through Python's strings.
    """

    sample: int
    line: int
    width: int
    header: int
    quoted: bool

    @classmethod
    def of(cls, blocks: Iterable[bytes], delimiter: str | None) -> Extent:
        lengths: list[int] = []
        widths, quoted = [], False
        for block in blocks:
            lines = [line for line in block.split(b"\n") if line.strip()]
            lengths += map(len, lines)
            widths += [_width(line, delimiter) if len(line) > _LONG_LINE else 0 for line in lines]
            quoted |= b'"' in block
        # Going by the last lines, a preamble or one cell of free text does not count.
        last = sorted(widths[-_TELLING_LINES:])
        width = last[len(last) // 2] if last else 0
        header = next((size for size, n in zip(lengths, widths, strict=True) if 2 * n >= width), 0)
        return cls(sum(lengths), max(lengths, default=0), width, header, quoted)

    @property
    def is_wide(self) -> bool:
        return self.width > 0

    def needed(self, threads: int = 1) -> int:
        """To work out the layout, and then to parse in so many threads."""
        names = self.header + _BYTES_A_NAME * self.width
        strings = 2 * self.line + _BYTES_A_NAME * self.width if self.quoted else 0
        sniffing = 2 * self.sample + 2 * _BYTES_A_CELL * self.width + max(names, strings)
        in_thread = 5 * self.line + _BYTES_A_CELL * self.width + strings
        waiting = 4 * self.line  # being read
        parsing = names + _BYTES_A_COLUMN * self.width + waiting + threads * in_thread
        return max(sniffing, parsing)

    def require_room(self, label: str, resources: Resources) -> None:
        if self.is_wide:
            job = f"Reading {label}, whose lines have about {self.width:,} cells,"
            require_room(job, self.needed(self.threads(resources)), resources)

    def threads(self, resources: Resources) -> int:
        """How many threads can parse at once within the budget."""
        counts = range(resources.threads, 1, -1)
        fitting = (n for n in counts if not self.is_wide or self.needed(n) <= resources.memory)
        return next(fitting, 1)


def release_after(line_bytes: int) -> None:
    """Hand freed memory back to the system, if lines are so long that it is much.

    The copies of a line differ slightly in size, so the allocators can seldom use one's room for
    the next, and would keep it all.
    """
    if line_bytes > _HUGE_LINE:
        release_parsed()


def release_parsed() -> None:
    """Hand back what parsing has freed, which the allocators would keep throughout the pass."""
    pa.default_memory_pool().release_unused()
    release_freed()


def _width(line: bytes, delimiter: str | None) -> int:
    """By the commonest delimiter, if none is given. Spaces count only if there is no other."""
    marks = (delimiter or "\t;|,").replace(" ", "").encode()
    if count := max(map(line.count, marks), default=0):
        return count + 1
    is_space = np.frombuffer(line, np.uint8) <= ord(" ")
    return int(np.count_nonzero(is_space[1:] > is_space[:-1])) + 1
