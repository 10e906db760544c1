"""A response that holds classes."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from bigridge.blocks.recoded import Vector
from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError, listing
from bigridge.inputs.categories import Indicators, codes_of, levels_of
from bigridge.inputs.roles import RoleColumns


class _Signs(Indicators):
    def _read(self, key: tuple[slice, ...]) -> Any:
        return 2 * super()._read(key) - 1


def as_label_table(data: Any) -> Any:
    """Labels in a list or a NumPy array may be strings, which a matrix cannot hold."""
    if (
        not isinstance(data, list | tuple | np.ndarray)
        or np.ndim(data) != 1
        or (len(data) and isinstance(data[0], os.PathLike))
    ):
        return data
    import pandas as pd

    return pd.Series(data)


def coded_classes(side: RoleColumns) -> tuple[Source, Sequence[Any]]:
    """±1 for each class, or for the second of two; and the classes, sorted."""
    if len(side.columns) != 1:
        raise BigridgeError(
            f"{side.table.label} gives {len(side.columns)} columns of labels. Name one (--target)."
        )
    (column,) = side.columns
    text = side.text(column)
    levels = levels_of(text, "y")
    if len(levels) < 2:
        raise BigridgeError(
            f"y has only one class, {listing(levels)}. Classification needs two or more."
        )
    classes: list[Any] = levels if side.table.is_text(column) else list(map(_as_number, levels))
    if len(set(map(type, classes))) > 1 and any(isinstance(each, str) for each in classes):
        classes = levels
    if len(set(classes)) < len(classes):
        raise BigridgeError(f"y spells a class in two ways: {listing(levels)}. Make them the same.")
    classes, ordered = zip(*sorted(zip(classes, levels, strict=True)), strict=True)
    signs = _Signs(
        codes_of(text, ordered, "y"), ordered, int(len(ordered) == 2), "y", side.table.label
    )
    signs.column_names = tuple(ordered[-signs.shape[1] :])
    return Vector(signs) if len(ordered) == 2 else signs, classes


def _as_number(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text, text)
