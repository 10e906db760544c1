"""Numbers like -9 and -999, which are never fitted where they stand far from their column."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from bigridge.arrays import Block, Mask, shifted, spans, whole_chunks
from bigridge.blocks.source import COLUMNS, ROWS, Address, Key, Source
from bigridge.blocks.views import SameShape, stored_parts
from bigridge.errors import BigridgeError, DataWarning
from bigridge.storage.spool import SpoolSource
from bigridge.thresholds import thresholds

_CODES = (
    -9, -99, -999, -9999, -99999, -999999, -99.9, -999.9, -127, -128, -32767, -32768,
    999, 9999, 99999, 999.9, 9999.9, 32767,
)  # fmt: skip
KEEP_CODES = "--keep-codes (bigridge.Table(..., keep_codes=True))"

_LEAST_OTHERS = 10  # values that a code is set against
_FAR = 3  # their standard deviations below the least, or times the greatest
_TILE_CELLS, _TILE_ROWS, _FEW_ROWS = 2**17, 2**10, 100


def screened(source: Source) -> Source:
    """The source, unless a code stands apart in at least half of its columns that have it.

    Parsed text is examined whole, and anything else at its start. That is done now if it is at
    hand, and otherwise as it is read, so that no chunk is read for this alone.
    """
    if source.dtype in (bool, np.uint8) or source.calls():
        return source
    if not source.is_at_hand:
        return _Screened(source) if source.density == 1 else source
    parts = stored_parts(source)
    is_whole = all(isinstance(part, SpoolSource) for part in parts)
    if all(isinstance(part, SpoolSource) and not part.may_hold_codes for part in parts):
        return source
    tiles = _tiles(source.shape, source.chunks[ROWS])
    first = itertools.islice(tiles, None if is_whole else thresholds.screened_cells // _TILE_CELLS)
    _refuse_codes(source, ((tile, source.read(*tile)) for tile in first))
    return source


class _Screened(SameShape):
    """Examines the first blocks of a pass."""

    def __init__(self, source: Source) -> None:
        super().__init__(source, source.dtype)
        self.read_copies = source.read_copies

    def _read(self, key: Key) -> Block:
        p, (rows, columns) = self.shape[COLUMNS], (*key, slice(0, 1))[:2]
        block = self.parts[0].read(rows, columns)
        is_first = rows.start * p + columns.start * len(block) < thresholds.screened_cells
        if is_first:
            tiles = (
                ((shifted(down, rows.start), shifted(across, columns.start)), block[down, across])
                for down, across in _tiles(block.shape)
            )
            _refuse_codes(self, tiles)
        return block[:, 0] if self.is_vector else block

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        return self.parts[0].read_bytes(n_rows, n_columns)

    def address(self) -> Address | None:
        return self.parts[0].address()


def _tiles(shape: Sequence[int], chunk_rows: int = 1) -> Iterator[tuple[slice, slice]]:
    """Rows and columns of pieces that are small, but tall enough to show a column's range."""
    n, p = shape
    height = whole_chunks(max(_TILE_ROWS, _TILE_CELLS // max(1, p)), chunk_rows)
    width = max(1, _TILE_CELLS // max(1, min(n, height)))
    for top in range(0, n, height):
        yield from ((slice(top, top + height), columns) for columns in spans(p, width))


def _refuse_codes(source: Source, tiles: Iterable[tuple[tuple[slice, slice], Block]]) -> None:
    """In a lazy array, a code that begins only beyond its first rows gets a warning instead."""
    is_lazy = all(part.is_computed for part in stored_parts(source))
    refused_rows = max(_TILE_ROWS, source.chunks[ROWS]) if is_lazy else source.shape[ROWS]
    cells: dict[tuple[float, int], tuple[int, int] | None] = {}  # None if ever it is not apart
    for (rows, columns), block in tiles:
        for code, holds, is_apart in codes_in(block):
            if len(block) < _FEW_ROWS:  # too few to show a column's range, so the others tell too
                holds = holds | np.isin(block, code + np.arange(-2, 3)).any(axis=0)
            firsts = rows.start + equals_code(block, code).argmax(axis=0)
            for at in np.flatnonzero(holds).tolist():
                key = code, columns.start + at
                cells[key] = cells.get(key, (int(firsts[at]), key[1])) if is_apart[at] else None
    for code in dict.fromkeys(code for code, _ in cells):
        found = [cell for (each, _), cell in cells.items() if each == code]
        if (apart := list(filter(None, found))) and 2 * len(apart) >= len(found):
            message = (
                f"Found {code} at {source.describe_cell(*apart[0])}, far from the rest of its "
                f"column. If it stands for a missing value, pass --na {code} (bigridge.Table(..., "
                f"na={code})). If it is a value, pass {KEEP_CODES}."
            )
            if min(row for row, _ in apart) < refused_rows:
                raise BigridgeError(message)
            warnings.warn(f"{message} It was fitted as a value.", DataWarning, stacklevel=2)


def codes_in(block: Block) -> Iterator[tuple[float, Mask, Mask]]:
    """Each code that is there, with the columns that hold it, and those in which it stands apart.

    A low code does so if no other value is negative, or if it is several deviations below the
    least. A high one must be several times the greatest, and occur twice: a long tail gives one.
    """
    if not (present := {code: equals_code(block, code) for code in codes_among(block)}):
        return
    is_other = np.isfinite(block) & ~np.logical_or.reduce(list(present.values()))
    counts, others = is_other.sum(axis=0), np.where(is_other, block, 0).astype(float)
    least = others.min(axis=0, where=is_other, initial=np.inf)
    most = others.max(axis=0, where=is_other, initial=-np.inf)
    with np.errstate(all="ignore"):
        variances = (others**2).sum(axis=0) / counts - (others.sum(axis=0) / counts) ** 2
    for code, is_code in present.items():
        holds = is_code.any(axis=0) & (counts >= _LEAST_OTHERS)
        if code < 0:
            is_far = (least >= 0) | (least - code > _FAR * np.sqrt(np.abs(variances)))
        else:
            is_far = np.maximum(most, -least) < code / _FAR
            holds &= ~is_far | (is_code.sum(axis=0) > 1)
        yield code, holds, holds & is_far


def codes_among(block: Block) -> list[float]:
    """The codes that occur anywhere in a block."""
    if not block.size:
        return []
    least, most = (float(each.reduce(block, axis=None)) for each in (np.fmin, np.fmax))
    in_range = (code for code in _CODES if least - 1 < code < most + 1)
    return [code for code in in_range if equals_code(block, code).any()]


def equals_code(values: Block, code: float) -> Mask:
    """A code with a fraction may have been stored as float32."""
    if code % 1 == 0:
        return values == code
    rounding = 1e-7 * abs(code)
    return (values >= code - rounding) & (values <= code + rounding)
