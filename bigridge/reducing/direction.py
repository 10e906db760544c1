"""Whether two summaries have other rows or other columns."""

from contextlib import suppress
from typing import Literal, TypeAlias

import numpy as np

from bigridge.arrays import Floats
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.training import TrainingData
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import Ids
from bigridge.formats.ids import are_more_than_counts, are_same_rows
from bigridge.solvers.reduction import Reduction

Direction: TypeAlias = Literal["rows", "columns"]

AXES: dict[str, int] = {"rows": ROWS, "columns": COLUMNS}


def merging_axis(first: Reduction, second: Reduction) -> int:
    """The axis along which they differ: by their shapes, names, ids or responses, in that order."""
    one, other = first.layout, second.layout
    if one.n_input_rows != other.n_input_rows:
        return ROWS
    if one.n_columns != other.n_columns:
        return COLUMNS
    if one.column_names and other.column_names:
        return ROWS if set(one.column_names) == set(other.column_names) else COLUMNS
    if (ids := known_ids(first.training)) and (others := known_ids(second.training)):
        return COLUMNS if are_same_rows(ids, others) else ROWS
    if not _have_like_responses(first, second):
        return ROWS
    with suppress(BigridgeError):  # y is out of reach
        y, other_y = (_responses(part) for part in (first, second))
        if not np.array_equal(y, other_y, equal_nan=True):
            return ROWS
        if _tells_rows_apart(y[:, 0]):
            return COLUMNS
    raise BigridgeError(
        "These summaries have one shape and like responses, and no names or ids to say whether "
        'they have other rows or other columns. Pass by="rows" or by="columns" (--by).'
    )


def known_ids(training: TrainingData) -> Ids | None:
    """The ids of the rows, if they can be had and are more than a writer's count of them."""
    with suppress(BigridgeError):
        ids = training.row_ids()
        return ids if ids and are_more_than_counts(ids) else None
    return None


def _have_like_responses(first: Reduction, second: Reduction) -> bool:
    def moments(part: Reduction) -> Floats:
        each = [side.standardisation for side in part.sides]
        return np.concatenate([np.r_[at.weight, at.y_centre, at.y_squares] for at in each])

    own, others = moments(first), moments(second)
    return len(own) == len(others) and np.allclose(own, others, 1e-6, 1e-13 * np.abs(own).max())


def _responses(part: Reduction) -> Floats:
    return part.training.row_sources(single_response=False)["y"].read().astype(float)


def _tells_rows_apart(y: Floats) -> bool:
    """Whether it is a measurement. Labels, or doses in order, may be the same for other rows."""
    steps = np.diff(y := y[~np.isnan(y)])
    return 2 * len(np.unique(y)) > len(y) and bool((steps > 0).any() and (steps < 0).any())
