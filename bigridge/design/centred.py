"""A source whose columns are centred and scaled as they are read."""

import numpy as np

from bigridge.arrays import Block, Floats
from bigridge.blocks.source import COLUMNS, Key, Source
from bigridge.blocks.views import SameShape
from bigridge.kernels.dense import DenseTile


class Centred(SameShape):
    """(x - centre) · scale, column by column. What is not imputed is left for its user to refuse.

    Args:
        fill: What stands for NaN; None passes NaN on.
    """

    def __init__(self, source: Source, centre: Floats, scale: Floats, fill: Floats | None) -> None:
        super().__init__(source, np.dtype(float))
        self._centre, self._scale = centre, scale
        self._fill = np.full_like(centre, np.nan) if fill is None else fill
        self.is_vector, self.holds_integers, self.column_names = False, False, None

    def _read(self, key: Key) -> Block:
        tile, columns = DenseTile(self.parts[0].read(*key)), key[COLUMNS]
        centred = tile.centred(self._centre[columns], self._fill[columns])
        block = centred.scaled(np.ones(tile.shape[0]), self._scale[columns])
        if tile.gaps is not None:
            np.copyto(block, tile.values, where=np.isinf(tile.values))
        return block
