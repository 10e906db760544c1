"""A pattern's X̃, read by rows together with y and the weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from bigridge.arrays import Floats
from bigridge.blocks.dataset import Dataset, RowReader
from bigridge.blocks.source import ROWS, Source
from bigridge.design.design import Design, StoredLines, WeightedTile
from bigridge.design.regression import Regression
from bigridge.design.standardisation import Standardisation
from bigridge.engine.footprint import Footprint, Form
from bigridge.engine.tiles import RowTile, read_lines


@dataclass(frozen=True)
class RowDesign(Design):
    """Over the rows that have `response`. The covariates go by their Schur complement."""

    standardisation: Standardisation
    response: int

    axis = ROWS

    @property
    def order(self) -> int:
        return len(self.standardisation.multiplier)

    @property
    def dimension(self) -> int:
        return int(self.standardisation.varying.sum())

    def project(self, vectors: Floats) -> Floats:
        return vectors * self.standardisation.varying[:, None]

    def loader(
        self, regression: Regression, x: Source, form: Form
    ) -> Callable[[], Callable[[slice], StoredLines]]:
        dataset = replace(regression.training.dataset(), x=x).preloaded()
        return partial(_row_reader, dataset, regression.options.missing, form)

    def weighted(self, stored: StoredLines) -> WeightedTile:
        tile, rows, values = stored
        assert values is not None
        kept = values.observed[:, self.response]
        centred = self.standardisation.centred(tile.where(kept))
        return WeightedTile(centred, ROWS, values.weights[kept], rows)

    def before(self, vectors: Floats) -> Floats:
        return vectors * self.standardisation.multiplier[:, None]

    def after(self, products: Floats, scaled: Floats) -> Floats:
        if len(loadings := self.standardisation.x_loadings):
            products -= loadings.T @ (loadings @ scaled)
        products *= self.standardisation.multiplier[:, None]
        return products

    def is_portable(self, regression: Regression) -> bool:
        return regression.training.dataset().portable

    def with_reading(self, regression: Regression, footprint: Footprint) -> Footprint:
        return with_row_values(footprint, regression.training.dataset())


def with_row_values(footprint: Footprint, dataset: Dataset) -> Footprint:
    """The footprint with each block's responses, covariates and weights added."""

    def per_block(length: int) -> int:
        return footprint.per_block(length) + 3 * dataset.row_values_bytes(length)[1]

    shared = footprint.shared + dataset.row_values_bytes(0)[0]
    return replace(footprint, shared=shared, per_block=per_block)


def _row_reader(dataset: Dataset, missing: str, form: Form) -> Callable[[slice], StoredLines]:
    x, reader = dataset.x, RowReader(dataset)

    def read(rows: slice) -> StoredLines:
        tile = read_lines(x, ROWS, form, rows)
        checked = RowTile.checked(x, rows.start, tile, reader.read(rows), missing)
        return StoredLines(tile, rows, checked.values)

    return read
