"""Look at the start of y for patterns of missing responses, so that the plan has room for them."""

import numpy as np

from bigridge.arrays import spans, whole_chunks
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import ROWS
from bigridge.blocks.views import stored_parts
from bigridge.routes.cohort import group_responses

_MOST_BYTES = 64 * 2**20
_BYTES_AT_ONCE = 2**20


def first_patterns(dataset: Dataset) -> int:
    """How many the first rows show. It is 1 where to look would be to read X."""
    y, weights, (n, q) = dataset.y, dataset.weights, dataset.y.shape
    costly = [each for each in (y, weights) if each and not each.is_at_hand]
    is_in_x = any(stored_parts(each) & stored_parts(dataset.x) for each in costly)
    if q == 1 or y.dtype.kind != "f" or is_in_x:
        return 1
    line = q * y.dtype.itemsize
    length = whole_chunks(_BYTES_AT_ONCE // line, y.chunks[ROWS])
    if y.read_bytes(length, q) > _MOST_BYTES:
        return 1
    groups = [np.arange(q)]
    for rows in spans(min(n, max(length, _MOST_BYTES // line)), length):
        present = ~np.isnan(y.read(rows))
        if weights and not present.all():
            present &= weights.read(rows) > 0
        groups = [group[part] for group in groups for part in group_responses(present[:, group])]
        if len(groups) == q:
            break
    return len(groups)
