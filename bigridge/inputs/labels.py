"""Columns of labels: the classes of a response, and the folds of the rows."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Block
from bigridge.blocks.source import Key, Source
from bigridge.blocks.views import Vector
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, listing
from bigridge.formats.ids import has_repeats
from bigridge.formats.specs import as_keys
from bigridge.formats.table import BaseTable, as_strings
from bigridge.inputs.categories import Indicators, codes_of, levels_of, warn_of_lookalikes
from bigridge.inputs.id_columns import Samples, possible_columns
from bigridge.inputs.join import Join, join
from bigridge.inputs.opener import Opener
from bigridge.inputs.roles import RoleColumns
from bigridge.limits import Limit

Label: TypeAlias = str | float
"""A class, as y spells it."""
_HEADINGS = ("fold", "folds")


class _Signs(Indicators):
    def _read(self, key: Key) -> Block:
        return 2 * super()._read(key) - 1


def coded_classes(y: RoleColumns) -> tuple[Source, Sequence[Label]]:
    """±1 for each class, or for the second of two; and the classes, sorted."""
    if len(y.columns) != 1:
        raise BigridgeError(
            f"{y.table.label} gives {len(y.columns)} columns of labels. Name one (--target)."
        )
    (column,) = y.columns
    text = y.text(column)
    levels = levels_of(text, f"y, from {y.table.label},", Limit.CLASSES)
    if len(levels) < 2:
        raise BigridgeError(
            f"y has only one class, {listing(levels)}. Classification needs two or more."
        )
    classes = _in_their_own_type(y.table, column, levels)
    if len(set(classes)) < len(classes):
        raise BigridgeError(f"y spells a class in two ways: {listing(levels)}. Make them the same.")
    classes, ordered = zip(*sorted(zip(classes, levels, strict=True)), strict=True)
    skipped = 1 if len(ordered) == 2 else 0
    signs = _Signs(codes_of(text, ordered, "y"), ordered, skipped, "y", y.table.label)
    signs.column_names = tuple(ordered[skipped:])
    return Vector(signs) if skipped else signs, classes


def _in_their_own_type(table: BaseTable, column: int, levels: Sequence[str]) -> Sequence[Label]:
    import pyarrow as pa

    stored = table.values(column).unique()
    if pa.types.is_primitive(stored.type) and not pa.types.is_temporal(stored.type):
        spelled = dict(zip(as_strings(stored).to_pylist(), stored.to_pylist(), strict=True))
        return [spelled[level] for level in levels]
    # A text file stores everything as text.
    numbers = [_as_number(level) for level in levels]
    is_text = table.is_text(column) or any(isinstance(each, str) for each in numbers)
    return levels if is_text else numbers


def _as_number(text: str) -> Label:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text, text)


def joined_labels(data: object, x: Samples, runtime: Runtime) -> Block:
    """Each row's label, or None or NaN. Of several columns, it is the one headed "fold"."""
    opened = Opener(runtime, "folds", names=("IID", *_HEADINGS)).open(data)
    table = opened.table
    if opened.spec.columns is None and (named := list(filter(table.has_name, _HEADINGS))):
        opened = replace(opened, spec=replace(opened.spec, columns=named))
    chosen = table.find(filter(table.has_name, as_keys(opened.spec.columns)))
    possible = possible_columns(opened, chosen)
    table.prepare([], [*possible, *chosen])
    repeated = any(has_repeats(each.ids) for each in x.columns)
    joined = join(x, opened, possible, possible if chosen else (), repeated)
    columns = opened.free_columns(among=[at for at in table.columns if at not in joined.keys])
    if len(columns) != 1:
        raise BigridgeError(
            f"{table.label} has the columns {listing(map(table.name, columns))} besides any ids. "
            "Head the labels 'fold', or name them with bigridge.Table(..., columns=)."
        )
    if joined.repeats:
        _require_one_label_each(table.text(columns[0]).to_pylist(), joined, table.label)
    part = RoleColumns("folds", opened, columns, rows=joined.rows)
    if not table.is_text(columns[0]):  # a stray word among numbers is then refused
        return part.numbers(columns).read()[:, 0]
    labels = part.text(columns[0])
    warn_of_lookalikes("The column of folds", labels.drop_null().unique().to_pylist())
    return np.array(labels.to_pylist(), object)


def _require_one_label_each(labels: Sequence[str | None], joined: Join, file: str) -> None:
    """Nothing says which of an individual's records is which."""
    seen: dict[int, str | None] = {}
    for owner, label in zip(() if joined.owners is None else joined.owners, labels, strict=True):
        if owner >= 0 and seen.setdefault(owner, label) != label:
            raise BigridgeError(
                f"{file} puts one individual in the folds {listing([seen[owner], label])}. Give "
                "all its records one fold."
            )
