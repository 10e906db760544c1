"""What a table knows of its columns when they are the variants of a panel."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bigridge.arrays import Indices, Mask

VARIANT_BYTES = 33
"""The memory that `Variants` holds for each variant."""


class Variants(NamedTuple):
    """Each field has an entry for each variant. What an early bigridge wrote has only the alleles.

    Attributes:
        counted: The allele whose copies are counted. Several that count alike are joined by commas.
        chromosomes: As the file spells them.
        positions: 0 where the file gives none.
        has_id: False where the variant is named by its place, or its file repeats its id.
    """

    counted: tuple[str, ...]
    other: tuple[str, ...]
    chromosomes: tuple[str, ...] | None = None
    positions: Indices | None = None
    has_id: Mask | None = None

    @classmethod
    def end_to_end(cls, parts: Sequence[Variants]) -> Variants:
        """A field that any part lacks is left out."""
        return cls._make(map(_end_to_end, zip(*parts, strict=True)))

    def take(self, columns: Sequence[int] | Indices) -> Variants:
        if len(columns) == len(self.counted) and np.array_equal(columns, range(len(columns))):
            return self
        return Variants._make(_taken(values, columns) for values in self)


def _taken(values: Any, columns: Sequence[int] | Indices) -> Any:
    if isinstance(values, np.ndarray):
        return values[np.asarray(columns, np.intp)]
    return values and tuple(values[column] for column in columns)


def _end_to_end(parts: Sequence[Any]) -> Any:
    if any(part is None for part in parts):
        return None
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    return tuple(itertools.chain.from_iterable(parts))
