"""Several records for one individual: each is a row of the fit, with the individual's row of X."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Index, Indices
from bigridge.blocks.source import ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.inputs.join import Join
from bigridge.inputs.position import namesakes
from bigridge.inputs.roles import RoleColumns


class Records(NamedTuple):
    """The rows of the fit. They follow X, so that a pass still reads it from end to end.

    Attributes:
        x_rows: For each, the row of X. An individual with no record has one, with no response.
        side_rows: For each table that goes with X, by its `id()`: the table's row, or -1.
    """

    x_rows: Indices
    side_rows: dict[int, Indices]


def by_record(
    x: AnnotatedTable,
    sides: Sequence[AnnotatedTable],
    joins: Mapping[int, Join],
    y: AnnotatedTable | None,
    notes: list[str],
) -> Records | None:
    """The records are the rows of y's table; or, with no y, of the first that repeats an id.

    None if they are X's own rows.
    """
    n_rows, repeating = x.table.count_rows(), [side for side in sides if joins[id(side)].repeats]
    leader = y or next(iter(repeating), x)
    joined = joins.get(id(leader), Join((), ()))
    if joined.x_repeats:
        raise _unpaired(x, leader)
    if joined.owners is None or not joined.repeats:
        if repeating:
            raise _unpaired(leader, repeating[0])
        _require_ids(leader, joined, n_rows)
        return None
    owners = joined.owners[joined.owners >= 0]
    without = np.setdiff1d(np.arange(n_rows), owners)
    unsorted = np.r_[owners, without]
    order = np.argsort(unsorted, kind="stable")

    def in_order(side: AnnotatedTable) -> Indices:
        rows: Indices = np.r_[_records_in(joins[id(side)]), np.full(len(without), -1)][order]
        return rows

    x_rows, side_rows = unsorted[order], {}
    for side in sides:
        its = joins[id(side)]
        if its.repeats:
            _require_paired(leader, joined, side, its)
            side_rows[id(side)] = in_order(side)
        elif its.x_ids is None and _has_a_row_for_each_record(side, its, leader, n_rows):
            side_rows[id(side)] = in_order(leader)
        else:
            side_rows[id(side)] = x_rows if its.rows is None else its.rows[x_rows]
    notes.append(
        f"{leader.table.label} has {len(owners):,} records of {n_rows - len(without):,} "
        "individuals, taken in the order of X"
    )
    notes += [
        f"{side.table.label} repeats its ids alike, and was paired with it row by row"
        for side in repeating
        if side.table.label != leader.table.label
    ]
    return Records(x_rows, side_rows)


def for_each_record(
    x_rows: Indices | None, x: Source, ids: Ids | None = None, index: Index | None = None
) -> tuple[Source, Ids | None, Index | None]:
    """X and the labels of its rows, repeated; unless X has not one row for each individual."""
    if x_rows is None or x.shape[ROWS] != x_rows[-1] + 1:
        return x, ids, index
    index = None if index is None else index.take(x_rows)
    return Selection(x, ROWS, x_rows), ids and ids.take(x_rows), index


def require_a_record_each(covariates: Sequence[RoleColumns]) -> None:
    """Of rows to predict, which are not left out for want of a covariate as rows to fit are."""
    for part in covariates:
        if part.rows is not None and (count := (part.rows < 0).sum()):
            raise BigridgeError(
                f"{part.table.label} has no covariates for {count:,} of the rows to predict. Leave "
                "those individuals out of X (for a panel, pass that file to --keep), or add them."
            )


def _records_in(joined: Join) -> Indices:
    """The joined table's rows that belong to an individual of X."""
    return np.flatnonzero(joined.owners >= 0) if joined.owners is not None else np.arange(0)


def _require_ids(leader: AnnotatedTable, joined: Join, n_rows: int) -> None:
    if joined.rows is None and (count := leader.table.count_rows()) != n_rows:
        raise BigridgeError(
            f"{leader.table.label} has {count:,} records for the {n_rows:,} rows of X, but no ids "
            "to say whose they are. Name the ids of both with --id (bigridge.Table(..., id=))."
        )


def _require_paired(
    leader: AnnotatedTable, first: Join, side: AnnotatedTable, second: Join
) -> None:
    """Refuse records of other individuals, in another order, or with a column that disagrees."""
    own, others = _records_in(first), _records_in(second)
    if side is leader or first.owners is None or second.owners is None:
        return
    if not np.array_equal(first.owners[own], second.owners[others]):
        raise _unpaired(leader, side)
    one, other = leader.table, side.table
    for at, other_at in namesakes(one, other) if one.label != other.label else ():
        if at in first.keys or other_at in second.keys:
            continue
        if one.text(at).take(own).to_pylist() != other.text(other_at).take(others).to_pylist():
            raise _unpaired(leader, side, f", since they differ in {one.name(at)!r}")


def _has_a_row_for_each_record(
    side: AnnotatedTable, its: Join, leader: AnnotatedTable, n_rows: int
) -> bool:
    """Of a table with no ids, whose length must tell. It has `rows` if it fits X unfiltered."""
    count, n_records = side.table.count_rows(), leader.table.count_rows()
    if (count == n_records) == (count == n_rows or its.rows is not None):
        raise BigridgeError(
            f"{side.table.label} has {count:,} rows and no ids, X has {n_rows:,} individuals, and "
            f"{leader.table.label} has {n_records:,} records. Give it ids, or make it columns of "
            "the table of records."
        )
    return count == n_records


def _unpaired(first: AnnotatedTable, second: AnnotatedTable, reason: str = "") -> BigridgeError:
    return BigridgeError(
        f"The rows of {second.table.label} cannot be paired with those of {first.table.label}"
        f"{reason}. Under --repeated the response has a row for each record. Put what varies by "
        "record in its table, and give any other table one row for each individual."
    )
