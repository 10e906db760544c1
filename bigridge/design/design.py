"""X̃, which is never held: each product with it is a pass over the rows or the columns of X."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from bigridge.arrays import Floats
from bigridge.blocks.dataset import RowValues
from bigridge.blocks.source import Source, oriented
from bigridge.design.regression import Regression
from bigridge.design.standardisation import Standardisation
from bigridge.engine.footprint import Footprint, Form
from bigridge.kernels.tile import CentredTile, Tile


class StoredLines(NamedTuple):
    """Some rows or columns of X as they are stored. Rows come with their other `values`."""

    tile: Tile
    lines: slice
    values: RowValues | None = None


class WeightedTile(NamedTuple):
    """Some centred rows (axis 0) or columns (axis 1) of X, from its `lines`; and their weights."""

    tile: CentredTile
    axis: int
    weights: Floats
    lines: slice

    @property
    def nbytes(self) -> int:
        return self.tile.nbytes + self.weights.nbytes

    def gram_times(self, vectors: Floats, single: bool, factors: Floats | None = None) -> Floats:
        """The weighted sum of the lines' outer products, times `vectors` (order, k).

        Any `factors` (lines, k) weight each line further, for each vector.
        """
        out, back = oriented(self.axis, self.tile.matmat, self.tile.rmatmat)
        images = out(vectors, single)
        images *= self.weights[:, None]
        if factors is not None:
            images *= factors
        return back(images, single)


class Design(ABC):
    """The X̃ of one pattern. Its Gram matrix M is X̃ᵀX̃ if X is read by rows, and else X̃X̃ᵀ.

    Attributes:
        axis: The one along which X is read.
    """

    axis: ClassVar[int]
    standardisation: Standardisation

    @property
    @abstractmethod
    def order(self) -> int:
        """The order of M."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The dimension of the space on which `project` puts vectors."""

    @abstractmethod
    def project(self, vectors: Floats) -> Floats:
        """Remove from `vectors` (order, k) the directions that the model does not have."""

    @abstractmethod
    def loader(
        self, regression: Regression, x: Source, form: Form
    ) -> Callable[[], Callable[[slice], StoredLines]]:
        """What gives each task its reader of X. It serves every pattern alike."""

    @abstractmethod
    def weighted(self, stored: StoredLines) -> WeightedTile:
        """This pattern's part of those lines."""

    @abstractmethod
    def before(self, vectors: Floats) -> Floats:
        """What the lines' Gram matrix is to multiply, for a product of M with `vectors`."""

    @abstractmethod
    def after(self, products: Floats, scaled: Floats) -> Floats:
        """M times the vectors, from that product with them as they were `scaled`."""

    def is_portable(self, regression: Regression) -> bool:
        return regression.open_x().portable

    def with_reading(self, regression: Regression, footprint: Footprint) -> Footprint:
        """The footprint, with that of what is read beside X."""
        return footprint
