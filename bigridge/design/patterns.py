"""Patterns of missing responses. The responses of one pattern share a decomposition."""

import numpy as np

from bigridge.arrays import Indices, Mask, spans, whole_chunks
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import COLUMNS, ROWS

_CELLS_AT_ONCE = 2**17


def patterns_are_at_hand(dataset: Dataset) -> bool:
    """Whether counting them costs next to nothing. A stored y is read once, by the summary."""
    sources = filter(None, (dataset.y, dataset.weights))
    return _has_one_pattern(dataset) or all(each.is_at_hand for each in sources)


def patterns_at_hand(dataset: Dataset) -> int | None:
    """The count of patterns, if they are at hand."""
    if _has_one_pattern(dataset):
        return 1
    return count_patterns(dataset) if patterns_are_at_hand(dataset) else None


def count_patterns(dataset: Dataset) -> int:
    return len(find_patterns(dataset))


def find_patterns(dataset: Dataset) -> list[Indices]:
    """The responses of each pattern. It reads y until no two are left together."""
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


def group_responses(observed: Mask) -> list[Indices]:
    """Partition the q columns of `observed` (b, q) into groups present in the same rows."""
    if observed.all():
        return [np.arange(observed.shape[1])]
    groups: dict[bytes, list[int]] = {}
    for response, pattern in enumerate(np.packbits(observed, axis=0).T):
        groups.setdefault(pattern.tobytes(), []).append(response)
    return [np.array(group, np.intp) for group in groups.values()]


def _has_one_pattern(dataset: Dataset) -> bool:
    return dataset.y.shape[COLUMNS] == 1 or dataset.y.dtype.kind != "f"
