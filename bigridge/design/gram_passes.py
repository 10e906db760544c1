"""Products with the Gram matrices of several patterns, which share each pass over X."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from bigridge.arrays import Floats, Indices, bytes_in, spans
from bigridge.blocks.source import Source
from bigridge.design.design import Design, StoredLines, WeightedTile
from bigridge.design.regression import Regression
from bigridge.engine.budget import reserving
from bigridge.engine.executor import Job, Total
from bigridge.engine.footprint import Footprint, with_tiles
from bigridge.engine.repeated import RepeatedPass
from bigridge.engine.resources import Resources
from bigridge.engine.schedule import schedule_pass
from bigridge.engine.tiles import product_form
from bigridge.formats.rechunk import arrange
from bigridge.kernels.sparse import CENTRING_COPIES, sparse_width
from bigridge.thresholds import thresholds

PASS_COPIES = 3
"""Of the vectors of a product, on their way to the tasks and back."""

_ENTRIES_PER_CELL = 8  # of a sparse block, for each cell of a vector that it adds to
_SOLVE_COPIES = 10  # of each vector: seven in conjugate gradients, and three of the caller's


class GroupFactors(NamedTuple):
    """Each line's group; and what multiplies each group's part of M for each vector, (G, k)."""

    groups: Indices
    factors: Floats


class Product(NamedTuple):
    """The M of the design at this `place`, times `vectors` (order, k).

    With `single`, its terms may be rounded to 32 bits.
    """

    place: int
    vectors: Floats
    single: bool = False
    by_group: GroupFactors | None = None


class GramPasses:
    """Passes over X for some designs, or over another `x` that they describe.

    Blocks that fit are kept from one pass to the next.
    """

    def __init__(
        self, regression: Regression, designs: Sequence[Design], x: Source | None = None
    ) -> None:
        self._regression, self._designs, self._x = regression, designs, x
        self._pass: RepeatedPass[_Block] | None = None

    def prepare(self, count: int, held: int) -> None:
        """Plan for passes with up to `count` vectors, beside the `held` bytes of the caller."""
        regression, first = self._regression, self._designs[0]
        x = self._x or regression.open_x()
        footprint = first.with_reading(regression, gram_footprint(x, first.axis, count))
        with reserving(held):
            resources = regression.resources(first.is_portable(regression))
            schedule = schedule_pass(x, first.axis, footprint, resources)
            x, blocks = arrange(x, schedule)
        loader = partial(_block_reader, first.loader(regression, x, schedule.form), self._designs)
        planned = RepeatedPass(loader, blocks, schedule, keepable_bytes(x, resources))
        if self._pass:
            planned.take_over(self._pass)
        self._pass = planned

    def release(self) -> None:
        """Let go of the blocks that were kept."""
        self._pass = None

    def times(self, products: Sequence[Product], title: str) -> list[Floats]:
        """All these products, in one pass."""
        designs = [self._designs[each.place] for each in products]
        scaled = [
            each._replace(vectors=design.before(each.vectors))
            for design, each in zip(designs, products, strict=True)
        ]
        widths = [each.vectors.shape[1] for each in scaled]
        if self._prepared.form == "sparse":
            widths = [sparse_width(*each.vectors.shape) for each in scaled]
        shipped = [
            each._replace(vectors=np.asfortranarray(each.vectors)) if width == 1 else each
            for each, width in zip(scaled, widths, strict=True)
        ]
        totals = self._prepared.fold(partial(_gram_times, shipped, widths), title).values
        return [
            design.after(totals.pop(0), each.vectors)
            for design, each in zip(designs, scaled, strict=True)
        ]

    def fold(self, job: Job[WeightedTile, Total], title: str) -> Floats:
        """Any other sum over the first design's blocks."""
        return self._prepared.fold(partial(_on_first, job), title).value

    @property
    def _prepared(self) -> RepeatedPass["_Block"]:
        assert self._pass, "the passes must be prepared"
        return self._pass


def solve_bytes(order: int, count: int) -> int:
    """What conjugate gradients hold for `count` vectors, beside their passes."""
    return 8 * order * count * _SOLVE_COPIES


def solves_at_once(regression: Regression, order: int, wanted: int) -> int:
    """The number of solves of this `order`, up to `wanted`, that half the budget holds."""
    resources = regression.resources(portable=False)
    copies = _SOLVE_COPIES + PASS_COPIES + 3 * resources.threads
    return max(1, min(wanted, resources.limit // (16 * order * copies)))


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


class _Block:
    """Some lines of X. A lone design's part is made once, and that of one of several each time."""

    def __init__(self, stored: StoredLines, designs: Sequence[Design]) -> None:
        self._designs = designs
        self._held = stored if len(designs) > 1 else designs[0].weighted(stored)

    @property
    def nbytes(self) -> int:
        if isinstance(self._held, WeightedTile):
            return self._held.nbytes
        return self._held.tile.zero_filled().nbytes + bytes_in(self._held.values)

    def part(self, place: int) -> WeightedTile:
        if isinstance(self._held, WeightedTile):
            return self._held
        return self._designs[place].weighted(self._held)


@dataclass
class _Totals:
    values: list[Floats]

    def absorb(self, other: Self) -> None:
        for own, more in zip(self.values, other.values, strict=True):
            own += more


def _block_reader(
    loader: Callable[[], Callable[[slice], StoredLines]], designs: Sequence[Design]
) -> Callable[[slice], _Block]:
    read = loader()
    return lambda lines: _Block(read(lines), designs)


def _on_first(job: Job[WeightedTile, Total], blocks: Iterable[_Block]) -> Total:
    return job(block.part(0) for block in blocks)


def _gram_times(
    products: Sequence[Product], widths: Sequence[int], blocks: Iterable[_Block]
) -> _Totals:
    """Each product takes as many of its vectors at a time as its width."""
    totals = [np.zeros_like(each.vectors) for each in products]
    for block in blocks:
        for (place, vectors, single, by_group), width, total in zip(
            products, widths, totals, strict=True
        ):
            part = block.part(place)
            for some in spans(vectors.shape[1], max(1, width)):
                factors = by_group and by_group.factors[by_group.groups[part.lines], some]
                total[:, some] += part.gram_times(vectors[:, some], single, factors)
            del part  # or it would stay while the next is made
    return _Totals(totals)
