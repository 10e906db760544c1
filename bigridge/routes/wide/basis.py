"""U is held. V = X̃ᵀU diag(1/√e) is as large as the data, so it is rebuilt from X block by block."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from bigridge.arrays import EPS, Floats, Record, span_length, spans
from bigridge.blocks.cursor import Cursor
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.design.by_columns import ColumnDesign, TrainingColumns
from bigridge.design.joint import joint_products
from bigridge.engine.budget import reserving
from bigridge.engine.footprint import Footprint, tile_line_bytes
from bigridge.engine.schedule import runs_well
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.kernels.dense import DenseTile
from bigridge.routes.basis import HELD_TILE_LENGTH, Basis, Predictor
from bigridge.routes.cohort import Cohort
from bigridge.routes.regression import Regression
from bigridge.routes.rows import (
    GLANCE_ROWS,
    Accumulator,
    Rows,
    RowSums,
    Tile,
    TrainingRows,
    add_tiles,
)
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.posteriors import Posteriors
from bigridge.spectrum.projection import Projection

_COEF = "Coefficients"
_REFINEMENT_SHARE = 1e-9
_LEAST_BATCH = 32  # fewer rows would save little, at the price of many more passes


@dataclass(frozen=True)
class WideBasis(Basis):
    """`vectors` is U, (n, r), and `remainder` is (I - UUᵀ)ỹ, (n, q)."""

    design: ColumnDesign

    row_passes, column_passes = 0, 1
    _cohort_type: ClassVar[type[Cohort]] = Cohort
    _product_copies: ClassVar[int] = 1  # of new rows' products with the training rows

    @classmethod
    def restore(cls, record: Record) -> Self:
        cohort, arrays = cls._cohort_type.restore(record), dict(record["basis"])
        vectors, remainder = arrays.pop("vectors"), arrays.pop("remainder")
        return cls(cohort, vectors, remainder, ColumnDesign(cohort.frame, **arrays))

    def record(self) -> Record:
        record = super().record()
        record["basis"] |= vars(self.design)
        del record["basis"]["frame"]  # the cohort has it
        return record

    def combine(
        self, regression: Regression, coordinates: Floats, null_gains: Floats | None = None
    ) -> Floats:
        dual = self._dual(coordinates, null_gains)
        with reserving(dual.nbytes):
            return self.design.rmatmat(regression, dual, _COEF)

    def coordinates_of(self, regression: Regression, vectors: Floats) -> Floats:
        images = self.design.matmat(regression, vectors)
        return self.vectors.T @ images / np.sqrt(self.cohort.eigenvalues)[:, None]

    def map_columns(
        self,
        regression: Regression,
        function: Callable[[Projection], Floats],
        width: int,
        working_bytes: int = 0,
    ) -> Floats:
        """Its pass has twice the flops of the first."""
        job = partial(_on_scaled, self._on_loadings(function), np.sqrt(self.cohort.eigenvalues))
        title = "Standard errors"
        return self.design.rmatmat(regression, self.vectors, title, job, width, working_bytes)

    def coef(self, regression: Regression, posteriors: Sequence[Posterior]) -> Floats:
        """One pass, and seldom two more."""
        return self._refined(regression, posteriors, super().coef(regression, posteriors))

    @classmethod
    def coefs(
        cls,
        regression: Regression,
        bases: Sequence[Self],
        posteriors: Sequence[Sequence[Posterior]],
    ) -> list[Floats]:
        """One pass for all the cohorts."""
        if len(bases) == 1:
            return super().coefs(regression, bases, posteriors)
        pairs = list(zip(bases, posteriors, strict=True))
        duals = [basis._dual(*basis._means_and_null_gains(regression, own)) for basis, own in pairs]
        found = joint_products(regression, [basis.design for basis in bases], duals, _COEF)
        return [
            basis._refined(regression, own, coef)
            for (basis, own), coef in zip(pairs, found, strict=True)
        ]

    @classmethod
    def training_rows(cls, regression: Regression, bases: Sequence[Self]) -> TrainingRows:
        return _HeldRows(regression, bases)

    @classmethod
    def predict(
        cls, regression: Regression, predictors: Sequence[Predictor[Self]], new: NewRows
    ) -> Iterator[Floats]:
        """A pass over the training data for each cohort, and each batch of rows that fits."""
        reader, working = NewRowReader(new), max(each.working_bytes for each in predictors)
        length = predictors[0].basis._batch_length(regression, new, working)
        for rows in spans(new.x.shape[ROWS], length):
            batch = Selection(new.x, ROWS, np.arange(rows.start, rows.stop))
            covariates, noise = reader.covariates(rows), reader.noise(rows)
            reports = []
            for each in predictors:
                basis, whitened = each.basis, each.basis.cohort.frame.whiten(covariates)
                need = basis._batch_footprint(new.x, span_length(rows), working)
                training, blocks, schedule = basis.design.plan_pass(
                    regression, need, batch.portable
                )
                job = _CrossKernelJob(training, batch, new.missing, whitened, each.coef)
                sums = schedule.executor("Predicting").fold(job, blocks)
                rotated = basis._in_coordinates(regression, sums, each.penalties)
                means, projection = rotated.finish(basis.cohort, whitened, noise)
                reports.append(each.report(means, projection, sums.squared_norms))
            yield np.concatenate(reports, axis=1)

    def _dual(self, coordinates: Floats, null_gains: Floats | None) -> Floats:
        """α (n, k), such that X̃ᵀα is what `combine` gives.

        Any coordinates beyond the vectors are those of a quadrature's nodes, and are 0.
        """
        singular = np.sqrt(self.cohort.eigenvalues)[:, None]
        dual = self.vectors @ (coordinates[: len(singular)] / singular)
        if null_gains is not None and self.cohort.resolution.deficient:  # else the remainder is 0
            dual += self.remainder * null_gains
        return dual

    def _refined(
        self, regression: Regression, posteriors: Sequence[Posterior], coef: Floats
    ) -> Floats:
        """Two more passes, if a decomposition by TSQR has digits that the first one lost."""
        if not self.cohort.resolution.root_floor:
            return coef
        gather = Posteriors.of(posteriors).gather
        if self._cancels(means := gather(lambda each: each.mean).T):
            # Along a component that the penalty suppresses, the measured error is mostly rounding.
            kept = (gather(lambda each: each.gains) * self.cohort.eigenvalues).T
            error = means - self.coordinates_of(regression, coef)
            coef += self.combine(regression, kept * error)
        return coef

    def _in_coordinates(self, regression: Regression, sums: RowSums, penalties: Floats) -> RowSums:
        """From new rows' products with the training rows to those with V."""
        with_v = (sums.products * self.design.root.T) @ self.vectors
        with_v /= np.sqrt(self.cohort.eigenvalues)
        return replace(sums, products=with_v)

    def _cancels(self, means: Floats) -> bool:
        """Whether β = X̃ᵀα cancels so much that, though near in norm, it would predict badly."""
        values = self.cohort.eigenvalues
        dual = np.linalg.norm(means / np.sqrt(values)[:, None], axis=0)
        rounding = EPS * values.max(initial=0) * dual
        return bool((rounding > _REFINEMENT_SHARE * np.sqrt(self.cohort.frame.y_squares)).any())

    def rows(self, span: slice) -> Rows:
        cohort, design, kept = self.cohort, self.design, self.design.kept
        here = slice(int(kept[: span.start].sum()), int(kept[: span.stop].sum()))
        weights, whitened = design.weights[here], design.whitened[here]
        left, remainder = self.vectors[here], self.remainder[here]
        projected = remainder + left @ cohort.z.T
        y = cohort.frame.baseline(whitened) + projected / np.sqrt(weights)[:, None]
        positions = span.start + np.flatnonzero(kept[span])
        return Rows.of(cohort, positions, weights, y, whitened, left, remainder)

    def _batch_footprint(self, x: Source, n_rows: int, working_bytes: int) -> Footprint:
        def reading(length: int) -> int:
            width = min(x.shape[COLUMNS], length + x.chunks[COLUMNS])
            # The batch's own lines, old and new, and the chunks that they are picked from.
            return 2 * n_rows * width * x.dtype.itemsize + x.read_bytes(n_rows, width)

        products = 8 * n_rows * len(self.vectors)
        return Footprint(
            shared=self._product_copies * products + n_rows * working_bytes,
            per_task=2 * products,
            per_tile_line=tile_line_bytes(n_rows, impute=False),
            per_block=reading,
            n_vectors=n_rows,
        )

    def _batch_length(self, regression: Regression, new: NewRows, working_bytes: int) -> int:
        """As many new rows as leave room for fast tiles, since each batch costs a training pass."""
        x, length = regression.training.source("x"), max(1, new.x.shape[ROWS])
        resources = regression.resources(new.portable and x.portable)
        while length > _LEAST_BATCH:
            need = self.design.with_tiles(x, self._batch_footprint(new.x, length, working_bytes))
            if runs_well(x, COLUMNS, need, resources):
                break
            length = (length + 1) // 2
        return length


def _on_scaled(function: Callable[[Floats], Floats], singular: Floats, products: Floats) -> Floats:
    """From rows of X̃ᵀU to those of V in place, which spares a scaled copy of U."""
    products /= singular
    return function(products)


@dataclass(frozen=True)
class _HeldRows:
    """The rows of U are in memory, so none of this reads any data."""

    regression: Regression
    bases: Sequence[WideBasis]

    def fold(
        self, start: Callable[[], Accumulator], footprint: Footprint, title: str
    ) -> Accumulator:
        self._require_room(footprint, title)
        return add_tiles(start(), self._tiles())

    def map(
        self, function: Callable[[Tile], Floats], row_bytes: int, title: str
    ) -> Iterator[Floats]:
        self._require_room(Footprint(per_tile_line=4 * row_bytes), title)
        return map(function, self._tiles())

    def one(self, position: int) -> list[Rows]:
        return [basis.rows(slice(position, position + 1)) for basis in self.bases]

    def glance(self) -> Iterator[Tile]:
        return itertools.islice(self._tiles(), 0, None, 1 + self._n_rows // GLANCE_ROWS)

    @property
    def _n_rows(self) -> int:
        return len(self.bases[0].design.kept)

    def _require_room(self, footprint: Footprint, title: str) -> None:
        line = footprint.per_tile_line + 16 * max(basis.cohort.rank for basis in self.bases)
        tile = min(self._n_rows, HELD_TILE_LENGTH) * line
        self.regression.require_room(title, footprint.shared + footprint.per_task + tile)

    def _tiles(self) -> Iterator[Tile]:
        for span in spans(self._n_rows, HELD_TILE_LENGTH):
            yield span, [basis.rows(span) for basis in self.bases]


@dataclass(frozen=True)
class _CrossKernelJob:
    """Inner products of new rows with the training rows, over a run of column blocks."""

    training: TrainingColumns
    x: Source
    missing: str
    whitened: Floats
    coef: Floats

    def __call__(self, blocks: Iterable[slice]) -> RowSums:
        frame, b, q = self.training.design.frame, len(self.whitened), self.coef.shape[1]
        sums = RowSums(np.zeros((b, frame.n_rows)), np.zeros(b), np.zeros((b, q)))
        cursor = Cursor(self.x, COLUMNS)
        for columns, known in self.training.tiles(blocks):
            tile = DenseTile(cursor.read(columns))
            centred = frame.centred_new(self.x, tile, (0, columns.start), self.missing)
            x = frame.standardise(centred, self.whitened, columns)
            squared_norms, signal = np.einsum("ij,ij->i", x, x), x @ self.coef[columns]
            x *= frame.multiplier[columns]
            sums.absorb(RowSums(known.matmat(x.T).T, squared_norms, signal))
        return sums
