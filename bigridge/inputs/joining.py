"""Match the rows of a phenotype or covariate table to those of X by id."""

from collections import Counter

import numpy as np

from bigridge.arrays import Indices
from bigridge.blocks.names import folded
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.table import MatrixTable

_ID_HEADINGS = ("iid", "sample_id", "sample id", "sampleid", "sample", "eid", "id")


def key_columns(other: AnnotatedTable, ids: Ids, numeric_ids: bool) -> list[int]:
    """The columns of `other` that hold ids like those of X; none if its rows go by position.

    `numeric_ids` lets a column of numbers with no telling name be one, as in PLINK's files.
    """
    table = other.table
    if other.spec.id is not None:
        return other.id_columns()
    if isinstance(table, MatrixTable):
        return []
    if table.names:
        headings = {folded(table.names[column]).lstrip("#"): column for column in table.columns}
        for heading in (*_ID_HEADINGS, folded(ids.heading)):
            if heading in headings:
                return [headings[each] for each in ("fid", heading) if each in headings]
    if table.row_names is not None:
        return [table.row_names]
    # With no such heading, ids show by their values: unique, and mostly those of X.
    leading, known = list(table.columns[:-1][:2]), set(ids.individual.to_pylist())
    if not leading or not (numeric_ids or table.is_text(leading[0])):
        return []
    table.prepare([], leading)
    for count in range(len(leading), 0, -1):
        values = [table.text(column).to_pylist() for column in leading[:count]]
        keys = list(zip(*values, strict=True))
        if 2 * len({key for key in keys if key[-1] in known}) > min(len(keys), len(known)):
            return leading[:count]
    return []


def match_rows(ids: Ids, theirs: Ids, label: str) -> tuple[Indices, str]:
    """For each row of X, its row in the other table or -1; and a note with the counts."""
    by_family = _has_families(ids) and _has_families(theirs)
    mine, others = _keys(ids, by_family), _keys(theirs, by_family)
    for keys, where in ((mine, "X"), (others, label)):
        counts = Counter(key for key in keys if key is not None)
        if repeated := [key for key, count in counts.items() if count > 1]:
            raise BigridgeError(
                f"{where} lists the samples {listing(repeated)} more than once. Keep one row for "
                "each."
            )
    position = {key: row for row, key in enumerate(others)} | {None: -1}
    rows = np.array([position.get(key, -1) for key in mine], np.intp)
    matched = int((rows >= 0).sum())
    if matched == 0:
        raise BigridgeError(
            f"No sample of X is in {label}. X has {listing(mine, 3)}; it has {listing(others, 3)}. "
            "Make the ids agree, or name their columns with bigridge.Table(..., id=)."
        )
    return rows, (
        f"{label}: {matched:,} samples matched by id; {len(mine) - matched:,} of X are not in it, "
        f"and {len(others) - matched:,} of it are not in X"
    )


def refuse_reordered(x: AnnotatedTable, other: AnnotatedTable) -> None:
    """pandas objects go by position, which is a mistake if their labels come in another order."""
    mine, theirs = x.table.index, other.table.index
    if mine is None or theirs is None or len(mine) != len(theirs) or mine.equals(theirs):
        return
    if mine.is_unique and theirs.is_unique and mine.isin(theirs).all():
        raise BigridgeError(
            f"X and {other.table.label} have the same index in another order. Align them with "
            ".loc[X.index], or pass .to_numpy() to match rows by position."
        )


def _has_families(ids: Ids) -> bool:
    return ids.family is not None and set(ids.family.to_pylist()) != {"0"}


def _keys(ids: Ids, with_family: bool) -> list[str | None]:
    individuals = ids.individual.to_pylist()
    if not with_family or ids.family is None:
        return individuals
    pairs = zip(ids.family.to_pylist(), individuals, strict=True)
    return [None if name is None else f"{family} {name}" for family, name in pairs]
