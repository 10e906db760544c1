"""A cohort's X̃, read by rows together with y and the weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from bigridge.arrays import Floats
from bigridge.blocks.dataset import Dataset, RowReader
from bigridge.blocks.source import ROWS, Source
from bigridge.design.design import Design, Lines
from bigridge.design.frame import Frame
from bigridge.engine.footprint import Footprint, Form
from bigridge.engine.repeated import Loader
from bigridge.engine.tiles import RowTile, read_lines


@dataclass(frozen=True)
class RowDesign(Design):
    """Over the rows that have `response`. The covariates go by their Schur complement."""

    frame: Frame
    dataset: Dataset
    missing: str
    response: int

    axis = ROWS

    @property
    def order(self) -> int:
        return len(self.frame.multiplier)

    @property
    def dimension(self) -> int:
        return int(self.frame.varying.sum())

    def project(self, vectors: Floats) -> Floats:
        return vectors * self.frame.varying[:, None]

    def _loader(self, x: Source, form: Form) -> Loader[Lines]:
        return partial(replace(self, dataset=replace(self.dataset, x=x).preloaded())._reader, form)

    def _reader(self, form: Form) -> Callable[[slice], Lines]:
        x, reader = self.dataset.x, RowReader(self.dataset)

        def read(rows: slice) -> Lines:
            tile, values = read_lines(x, ROWS, form, rows), reader.read(rows)
            whole = RowTile.checked(x, rows.start, tile, values, self.missing)
            own = whole.with_response(self.response)
            return Lines(self.frame.centred(own.x), ROWS, own.values.weights)

        return read

    def _before(self, vectors: Floats) -> Floats:
        return vectors * self.frame.multiplier[:, None]

    def _after(self, products: Floats, scaled: Floats) -> Floats:
        if len(loadings := self.frame.x_loadings):
            products -= loadings.T @ (loadings @ scaled)
        products *= self.frame.multiplier[:, None]
        return products

    def _is_portable(self, x: Source) -> bool:
        return self.dataset.portable

    def _with_reading(self, footprint: Footprint) -> Footprint:
        return with_row_values(footprint, self.dataset)


def with_row_values(footprint: Footprint, dataset: Dataset) -> Footprint:
    """With the responses, covariates and weights of each block."""

    def per_block(length: int) -> int:
        return footprint.per_block(length) + 3 * dataset.row_values_bytes(length)[1]

    shared = footprint.shared + dataset.row_values_bytes(0)[0]
    return replace(footprint, shared=shared, per_block=per_block)
