"""Tell what the caller passed without opening it: names of columns, data, or a list of both."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from glob import has_magic

import numpy as np

from bigridge.files import is_path
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.specs import Column, Expanded, Genotypes, Kinship, Table, as_keys
from bigridge.formats.table import BaseTable

_PATH_SIGNS = re.compile(r"[/\\*]|\.\w{2,7}$")


def may_be_keys(data: object) -> bool:
    return isinstance(data, str | int | np.integer | list | tuple)


def looks_like_path(text: str) -> bool:
    return os.path.exists(text) or bool(_PATH_SIGNS.search(text))


def column_keys(data: object, table: BaseTable) -> list[Column] | None:
    """`data` as names or positions of the table's columns; None if it is data or a path."""
    keys = as_keys(data) if may_be_keys(data) else []
    if not keys or not all(isinstance(key, str | int | np.integer) for key in keys):
        return None
    like_values = len(keys) == table.n_rows or len(set(keys)) < len(keys)
    names = [key for key in keys if isinstance(key, str)]
    if len(names) == len(keys) > 1 and like_values:
        return None
    if any(map(looks_like_path, names)):
        return keys if all(map(table.has, keys)) else None
    if len(names) < len(keys) and isinstance(data, list | tuple):
        return None if like_values or len(keys) >= len(table.columns) else keys
    return keys


def in_parts(data: object) -> bool:
    while isinstance(data, Table | Expanded):
        data = data.data
    return isinstance(data, list | tuple) or (is_path(data) and has_magic(str(data)))


def with_defaults(data: object, na: Sequence[str] | None, keep_codes: bool = False) -> object:
    """The same input, read with these instructions unless it has its own."""
    if (na is None and not keep_codes) or isinstance(data, AnnotatedTable):
        return data
    if isinstance(data, Expanded):
        return replace(data, data=with_defaults(data.data, na, keep_codes))  # type: ignore[arg-type]
    spec = data if isinstance(data, Table) else Table(data)  # type: ignore[arg-type]
    return replace(
        spec, na=na if spec.na is None else spec.na, keep_codes=spec.keep_codes or keep_codes
    )


def is_mixed_list(value: object, of_labels: bool = False) -> bool:
    """Whether it lists names, paths or tables, and not just numbers or bare arrays.

    A list `of_labels` may also list arrays and kinships; but if a word repeats, it is the labels.
    """
    items = value[:1000] if isinstance(value, list | tuple) else ()
    if of_labels and any(isinstance(item, Kinship | np.ndarray | list) for item in items):
        return True
    if of_labels and len(set(words := [at for at in items if isinstance(at, str)])) < len(words):
        return False
    return any(is_path(item) or hasattr(item, "columns") or hasattr(item, "iloc") for item in items)


def as_one(items: Sequence[object]) -> object:
    """Files with the same instructions, as one table with them."""
    specs = [item for item in items if isinstance(item, Table)]
    if len(specs) < len(items) or not all(is_path(spec.data) for spec in specs):
        return items
    alike = all(replace(spec, data=None) == replace(specs[0], data=None) for spec in specs)
    return replace(specs[0], data=[spec.data for spec in specs]) if alike else items


def without_counting_filters(data: object) -> object:
    """X without `mind`, `geno`, `maf` or any expansion; None if it has no such filter.

    It is also None if a list among its other filters can be read only once.
    """
    if isinstance(data, Table | Expanded):
        inner = without_counting_filters(data.data)
        return replace(data, data=inner) if inner and isinstance(data, Table) else inner  # type: ignore[arg-type]
    if not isinstance(data, Genotypes) or (data.mind, data.geno, data.maf) == (None, None, None):
        return None
    has_iterator = any(isinstance(each, Iterator) for each in vars(data).values())
    return None if has_iterator else replace(data, mind=None, geno=None, maf=None)


def can_be_read_twice(value: object) -> bool:
    if isinstance(value, Table):
        return can_be_read_twice(value.data)
    if isinstance(value, list | tuple):
        return all(map(can_be_read_twice, value))
    is_held = isinstance(value, int | float | np.ndarray) or hasattr(value, "iloc")
    return value is None or is_held or is_path(value)


def as_label_table(data: object) -> object:
    """Labels in a list or a NumPy array may be strings, which a matrix cannot hold."""
    is_array = isinstance(data, np.ndarray) and data.ndim in (1, 2)
    is_list = isinstance(data, list | tuple) and np.ndim(data) == 1
    if not (is_array or is_list) or (is_list and data and isinstance(data[0], os.PathLike)):  # type: ignore[index]
        return data
    import pandas as pd

    return pd.Series(data) if np.ndim(data) == 1 else pd.DataFrame(data)  # type: ignore[arg-type]
