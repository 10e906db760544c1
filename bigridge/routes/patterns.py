"""Count y's patterns of missing responses before the pass, so that the plan has room for them."""

import numpy as np

from bigridge.arrays import Indices, spans, whole_chunks
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.routes.cohort import group_responses

_CELLS_AT_ONCE = 2**17


def patterns_at_hand(dataset: Dataset) -> int | None:
    """Their count, if it costs next to nothing. A stored y is read once, by the summary."""
    if dataset.y.shape[COLUMNS] == 1 or dataset.y.dtype.kind != "f":
        return 1
    is_at_hand = all(each.is_at_hand for each in (dataset.y, dataset.weights) if each)
    return count_patterns(dataset) if is_at_hand else None


def count_patterns(dataset: Dataset) -> int:
    return len(find_patterns(dataset))


def find_patterns(dataset: Dataset) -> list[Indices]:
    """The responses of each. It reads y until no two are left together."""
    y, weights, (n, q) = dataset.y, dataset.weights, dataset.y.shape
    groups = [np.arange(q)]
    for rows in spans(n, whole_chunks(_CELLS_AT_ONCE // q, y.chunks[ROWS])):
        if len(groups) == q:
            break
        present = ~np.isnan(y.read(rows))
        if present.all():
            continue
        if weights:
            present &= weights.read(rows) > 0
        groups = [group[part] for group in groups for part in group_responses(present[:, group])]
    return sorted(groups, key=min)
