"""A pattern's X̃, read by rows together with y and the weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from bigridge.arrays import Floats
from bigridge.blocks.dataset import Dataset, RowReader
from bigridge.blocks.source import ROWS, Source
from bigridge.design.design import Design, WeightedTile
from bigridge.design.regression import Regression
from bigridge.design.standardisation import Standardisation
from bigridge.engine.footprint import Footprint, Form
from bigridge.engine.repeated import Loader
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

    def _loader(self, regression: Regression, x: Source, form: Form) -> Loader[WeightedTile]:
        dataset = replace(regression.training.dataset(), x=x).preloaded()
        return partial(self._reader, dataset, regression.options.missing, form)

    def _reader(
        self, dataset: Dataset, missing: str, form: Form
    ) -> Callable[[slice], WeightedTile]:
        x, reader = dataset.x, RowReader(dataset)

        def read(rows: slice) -> WeightedTile:
            tile, values = read_lines(x, ROWS, form, rows), reader.read(rows)
            whole = RowTile.checked(x, rows.start, tile, values, missing)
            own = whole.with_response(self.response)
            return WeightedTile(self.standardisation.centred(own.x), ROWS, own.values.weights, rows)

        return read

    def _before(self, vectors: Floats) -> Floats:
        return vectors * self.standardisation.multiplier[:, None]

    def _after(self, products: Floats, scaled: Floats) -> Floats:
        if len(loadings := self.standardisation.x_loadings):
            products -= loadings.T @ (loadings @ scaled)
        products *= self.standardisation.multiplier[:, None]
        return products

    def _is_portable(self, regression: Regression) -> bool:
        return regression.training.dataset().portable

    def _with_reading(self, regression: Regression, footprint: Footprint) -> Footprint:
        return with_row_values(footprint, regression.training.dataset())


def with_row_values(footprint: Footprint, dataset: Dataset) -> Footprint:
    """The footprint with each block's responses, covariates and weights added."""

    def per_block(length: int) -> int:
        return footprint.per_block(length) + 3 * dataset.row_values_bytes(length)[1]

    shared = footprint.shared + dataset.row_values_bytes(0)[0]
    return replace(footprint, shared=shared, per_block=per_block)
