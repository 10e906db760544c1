"""Cut responses into batches that are alike, and small enough to work on at once."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Indices, spans
from bigridge.spectrum.spectrum import Positions
from bigridge.thresholds import thresholds

MOST_COPIES = 20
"""Of a number for each component: a doubt compares several posteriors, with their fractions."""

_SCAN_BYTES = 8 * 2000  # for each response: a few arrays over a grid of penalties


def batch_length(rank: int, copies: int) -> int:
    """How many responses fit, if the work holds `copies` of a number for each component."""
    return max(1, thresholds.batch_bytes // _response_bytes(rank, copies))


def batch_bytes(count: int, rank: int) -> int:
    """The most that any work on the batches of `count` responses takes."""
    each = _response_bytes(rank, MOST_COPIES)
    return min(count * each, max(thresholds.batch_bytes, each))


def alike_in(*keys: ArrayLike) -> list[Indices]:
    """The positions of the responses that agree in every key (q,), for each such kind."""
    table = np.array(keys, dtype=float)
    if (table == table[:, :1]).all():
        return [np.arange(table.shape[1])]
    kinds = np.unique(table, axis=1, return_inverse=True)[1].ravel()
    return [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]


def batches(positions: Indices, length: int) -> Iterator[Positions]:
    """Runs of `positions`; as slices where they have no gaps, so as to copy nothing."""
    for span in spans(len(positions), length):
        run = np.sort(positions[span])
        first, last = int(run[0]), int(run[-1])
        yield slice(first, last + 1) if last - first < len(run) else run


def _response_bytes(rank: int, copies: int) -> int:
    return 8 * copies * rank + _SCAN_BYTES
