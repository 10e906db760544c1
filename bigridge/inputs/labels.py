"""A response that holds classes."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Block
from bigridge.blocks.source import Key, Source
from bigridge.blocks.views import Vector
from bigridge.errors import BigridgeError, listing
from bigridge.formats.table import BaseTable, as_strings
from bigridge.inputs.categories import Indicators, codes_of, levels_of
from bigridge.inputs.roles import RoleColumns

Label: TypeAlias = str | float
"""A class, as y spells it."""


class _Signs(Indicators):
    def _read(self, key: Key) -> Block:
        return 2 * super()._read(key) - 1


def as_label_table(data: object) -> object:
    """Labels in a list or a NumPy array may be strings, which a matrix cannot hold."""
    if not isinstance(data, list | tuple | np.ndarray) or np.ndim(data) != 1:
        return data
    if len(data) and isinstance(data[0], os.PathLike):
        return data
    import pandas as pd

    return pd.Series(data)


def coded_classes(y: RoleColumns) -> tuple[Source, Sequence[Label]]:
    """±1 for each class, or for the second of two; and the classes, sorted."""
    if len(y.columns) != 1:
        raise BigridgeError(
            f"{y.table.label} gives {len(y.columns)} columns of labels. Name one (--target)."
        )
    (column,) = y.columns
    text = y.text(column)
    levels = levels_of(text, "y")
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
