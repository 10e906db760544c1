"""X̃, which is never held: each product with it is a pass over the rows or the columns of X."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from bigridge.arrays import Floats, Indices, spans
from bigridge.blocks.source import Source, oriented
from bigridge.design.regression import Regression
from bigridge.design.standardisation import Standardisation
from bigridge.engine.executor import Total
from bigridge.engine.footprint import Footprint, Form, with_tiles
from bigridge.engine.repeated import Loader, RepeatedPass
from bigridge.engine.resources import Resources
from bigridge.engine.schedule import schedule_pass
from bigridge.engine.tiles import product_form
from bigridge.formats.rechunk import arrange
from bigridge.kernels.sparse import CENTRING_COPIES, sparse_width
from bigridge.kernels.tile import CentredTile
from bigridge.thresholds import thresholds

PASS_COPIES = 3
"""Of the vectors of a product, on their way to the tasks and back."""

_ENTRIES_PER_CELL = 8  # of a sparse block, for each cell of a vector that it adds to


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


class GroupFactors(NamedTuple):
    """Each line's group; and what multiplies each group's part of M for each vector, (G, k)."""

    groups: Indices
    factors: Floats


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

    def plan_gram_passes(self, regression: Regression, count: int) -> RepeatedPass[WeightedTile]:
        """Plan the passes of `gram_times` for up to `count` vectors. Blocks that fit are kept."""
        x = regression.open_x()
        resources = regression.resources(self._is_portable(regression))
        footprint = self._with_reading(regression, gram_footprint(x, self.axis, count))
        schedule = schedule_pass(x, self.axis, footprint, resources)
        x, blocks = arrange(x, schedule)
        loader, size = self._loader(regression, x, schedule.form), keepable_bytes(x, resources)
        return RepeatedPass(loader, blocks, schedule, size)

    def gram_times(
        self,
        passes: RepeatedPass[WeightedTile],
        vectors: Floats,
        single: bool,
        title: str,
        by_group: GroupFactors | None = None,
    ) -> Floats:
        """M times `vectors` (order, k), in one pass. With `single`, products may be in 32 bits."""
        scaled, count = self._before(vectors), vectors.shape[1]
        width = sparse_width(self.order, count) if passes.form == "sparse" else count
        shipped = np.asfortranarray(scaled) if width == 1 else scaled
        total = passes.fold(partial(_gram_times, shipped, width, single, by_group), title)
        return self._after(total.value, scaled)

    @abstractmethod
    def _loader(self, regression: Regression, x: Source, form: Form) -> Loader[WeightedTile]:
        """What loads the lines of X, or of its scratch copy."""

    @abstractmethod
    def _before(self, vectors: Floats) -> Floats:
        """What the lines' Gram matrix is to multiply."""

    @abstractmethod
    def _after(self, products: Floats, scaled: Floats) -> Floats:
        """M times the vectors, from that product with them as they were `scaled`."""

    def _is_portable(self, regression: Regression) -> bool:
        return regression.open_x().portable

    def _with_reading(self, regression: Regression, footprint: Footprint) -> Footprint:
        """The footprint, with that of what is read beside X."""
        return footprint


def gram_footprint(x: Source, axis: int, count: int) -> Footprint:
    """The memory of a pass that multiplies `count` vectors by M, a whole block at a time."""
    order, form = x.shape[1 - axis], product_form(x)
    vectors = 8 * order * count
    if form == "sparse":
        width = max(sparse_width(order, each) for each in range(1, count + 1))
        return Footprint(
            shared=PASS_COPIES * vectors,
            per_task=vectors + 8 * order * width,
            per_tile_line=16 * (width + 2),
            best_tile=math.ceil(_ENTRIES_PER_CELL / max(x.density, 1 / x.shape[axis])),
            form=form,
            sparse_copies=CENTRING_COPIES,
        )
    pieces = 16 * min(thresholds.piece_cells, math.prod(x.shape))
    bare = Footprint(
        shared=PASS_COPIES * vectors, per_task=2 * vectors + pieces, form=form, n_vectors=count
    )
    # A dense block has a mask of its gaps, and copies of that and of the rows that count.
    tiled = with_tiles(bare, x, axis, dense_line=order * (2 + x.dtype.itemsize))
    line = tiled.per_tile_line + 16 * count
    return replace(tiled, per_tile_line=0, per_block=lambda length: length * line)


def keepable_bytes(x: Source, resources: Resources) -> int:
    """About what all the blocks of X take once loaded; 0 if they are as quickly read again."""
    form, cells = product_form(x), math.prod(x.shape)
    if form == "sparse":
        return x.sparse_bytes(*x.shape) + 32 * sum(x.shape)
    if form == "packed" and x.calls():
        return cells // 4 + 32 * sum(x.shape)
    if form == "dense" and x.is_at_hand and not resources.client:
        return 0
    return cells * (2 if x.calls() else x.dtype.itemsize + (x.dtype.kind == "f")) + 8 * sum(x.shape)


def _gram_times(
    vectors: Floats,
    width: int,
    single: bool,
    by_group: GroupFactors | None,
    blocks: Iterable[WeightedTile],
) -> Total:
    total = Total(np.zeros_like(vectors))
    for block in blocks:
        for some in spans(vectors.shape[1], max(1, width)):
            factors = by_group and by_group.factors[by_group.groups[block.lines], some]
            total.value[:, some] += block.gram_times(vectors[:, some], single, factors)
    return total
