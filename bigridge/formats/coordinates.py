"""Text coordinates: the first dimension's are the rows' ids, and the second's name the columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.table import MatrixTable, as_strings


def labelled(source: Source, coordinates: Sequence[Any]) -> AnnotatedTable:
    """`coordinates` has an array, or None, for each of the leading dimensions."""
    pairs = zip(coordinates, source.stored_shape, strict=False)
    labels = dict(enumerate(_labels(coordinate, length) for coordinate, length in pairs))
    source.column_names = source.column_names or labels.get(COLUMNS)
    rows = labels.get(ROWS)
    # Labels that repeat are groups, and identify nothing.
    ids = Ids(as_strings(rows)) if rows and len(set(rows)) == len(rows) else None
    return AnnotatedTable(MatrixTable(source), ids=ids)


def _labels(coordinate: Any, length: int) -> tuple[str, ...] | None:
    if coordinate is None or coordinate.dtype.kind not in "OSUT":
        return None
    values = np.asarray(coordinate[...])
    if values.ndim == 2 and values.dtype == "S1":  # classic NetCDF has only letters
        values = np.array([row.tobytes().rstrip(b"\0 ") for row in values], object)
    if values.shape != (length,) or not all(isinstance(each, str | bytes) for each in values):
        return None
    return tuple(
        each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in values
    )
