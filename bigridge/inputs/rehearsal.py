"""The filter by allele frequency is a pass, so the inputs are first assembled without it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bigridge.files import is_path
from bigridge.formats.specs import Expanded, Genotypes, Table


def needs_rehearsal(data: object, others: Iterable[object]) -> bool:
    """Whether X has such a filter, and all that goes with it can be read a second time."""
    while isinstance(data, Table | Expanded):
        data = data.data
    has_filter = isinstance(data, Genotypes) and data.maf is not None
    return has_filter and all(map(_can_be_read_twice, others))


def without_pass(data: object) -> object:
    """X with all its variants. An expansion of so many might be refused, and is left out."""
    if isinstance(data, Expanded):
        return without_pass(data.data)
    if isinstance(data, Table):
        return replace(data, data=without_pass(data.data))  # type: ignore[arg-type]
    return replace(data, maf=None) if isinstance(data, Genotypes) else data


def _can_be_read_twice(value: object) -> bool:
    if isinstance(value, Table):
        return _can_be_read_twice(value.data)
    if isinstance(value, list | tuple):
        return all(map(_can_be_read_twice, value))
    is_held = isinstance(value, int | float | np.ndarray) or hasattr(value, "iloc")
    return value is None or is_held or is_path(value)
