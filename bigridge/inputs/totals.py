"""A row of totals that its format has not left out: in a frame, say, or at the top of a sheet."""

import warnings
from collections.abc import Iterable

import numpy as np

from bigridge.blocks.source import Source
from bigridge.errors import DataWarning
from bigridge.formats.summary_rows import STATISTIC, TOTAL
from bigridge.formats.table import BaseTable
from bigridge.inputs.incomplete import without_rows

_SLACK = 0.05  # a sheet's total may be older than some of its rows


def without_totals(
    sources: dict[str, Source], table: BaseTable, labels: Iterable[int], notes: list[str]
) -> dict[str, Source]:
    """Leave out a row that the columns `labels` call a total, if its y is the others' sum."""
    found = _labelled_row(table, labels) if "y" in sources else None
    if found is None or sources["y"].shape[0] != table.n_rows:
        return sources
    (row, label), y = found, sources["y"].read().astype(float)
    is_row = np.arange(len(y)) == row
    total = np.nansum(y[~is_row], axis=0)
    note = f"Row {row} (counting from 0) of {table.label} is labelled {label!r}"
    if np.isnan(y[row]).all():
        return sources
    if len(y) > 3 and (np.abs(y[row] - total) < _SLACK * np.abs(total)).any():
        sources, note = without_rows(sources, is_row)[0], f"{note}, and was left out"
    else:
        note += ", and was fitted. Remove it if it is no observation"
    warnings.warn(note, DataWarning, stacklevel=2)
    notes.append(note)
    return sources


def _labelled_row(table: BaseTable, columns: Iterable[int]) -> tuple[int, str] | None:
    """A label that recurs is a category."""
    for values in map(table.text, columns):
        import pyarrow.compute as pc

        for rows, pattern in ((values, TOTAL), (values[-1:], STATISTIC)):
            for label in rows.filter(pc.match_substring_regex(rows, pattern)).unique():
                if pc.sum(pc.equal(values, label)).as_py() == 1:
                    return pc.index(values, label).as_py(), label.as_py()
    return None
