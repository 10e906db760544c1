"""Which columns are scaled to unit variance before they are penalised.

Scaling a rare column up says that its effect is huge, and so drowns the others in its noise.
"""

from typing import NamedTuple, Self

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, reciprocal
from bigridge.design.options import Standardize
from bigridge.inputs.column_kinds import NUMBER
from bigridge.inputs.schema import Schema
from bigridge.numerics.scaling import column_sizes

_SPARSE_SHARE = 0.05  # of the cells
_RARE_VARIANCE = 2 * 0.01 * 0.99  # that of an allele of frequency 1%


class Scaling(NamedTuple):
    """What is left in its own units.

    Attributes:
        is_off: Whether the caller asked for every column to be.
        is_sparse: Whether every column is, because few cells are stored.
        kinds: Those of the columns, if the indicators among them are.
        is_panel: Whether the rare variants are.
        random_from: The first of the columns that always are, since they are a random term's.
    """

    is_off: bool = False
    is_sparse: bool = False
    kinds: Indices | None = None
    is_panel: bool = False
    random_from: int | None = None

    @classmethod
    def of(cls, standardize: Standardize, schema: Schema) -> Self:
        if standardize != "auto":
            return cls(is_off=not standardize, random_from=schema.random_from)
        is_sparse, is_panel = schema.stored_share < _SPARSE_SHARE, bool(schema.counted_alleles)
        return cls(False, is_sparse, schema.column_kinds, is_panel, schema.random_from)

    @property
    def scales_all(self) -> bool:
        is_plain = self.kinds is None and self.random_from is None
        return is_plain and not (self.is_off or self.is_sparse or self.is_panel)

    def multipliers(
        self,
        mean: Floats,
        variance: Floats,
        intercept: bool,
        columns: slice | Indices = slice(None),
    ) -> Floats:
        """What takes each of these `columns` to the scale of the penalty; 0 for a constant one."""
        size = column_sizes(mean, variance, intercept)
        return np.where(self._are_unscaled(variance, columns), np.sign(size), reciprocal(size))

    def note(self, multipliers: Floats, variance: Floats) -> str | None:
        """What a report says of the columns that "auto" has left unscaled, if there are any."""
        if self.is_sparse:
            return f"no column was scaled, since under {_SPARSE_SHARE:.0%} of the cells are stored"
        count = np.count_nonzero(self._are_unscaled(variance, slice(None)) & (multipliers == 1))
        if self.is_off or self.random_from == 0 or not count:
            return None
        which = "variants of frequency under 1%" if self.is_panel else "indicators of categories"
        return f"not scaled: the {which} ({count:,})"

    def _are_unscaled(self, variance: Floats, columns: slice | Indices) -> Mask:
        unscaled = np.full(len(variance), self.is_off or self.is_sparse)
        if isinstance(columns, slice):
            columns = np.arange(len(variance)) + (columns.start or 0)
        if self.kinds is not None:
            unscaled |= self.kinds.take(columns, mode="clip") != NUMBER
        if self.random_from is not None:
            unscaled |= columns >= self.random_from
        if self.is_panel:
            unscaled |= variance < _RARE_VARIANCE
        return unscaled
