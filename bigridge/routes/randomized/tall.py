"""The columns' side: vectors have length p, and X is read by rows, with y and the weights."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from bigridge.arrays import Floats, Record, spans
from bigridge.blocks.cursor import Cursor
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.names import held_name_bytes
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.by_rows import RowDesign, with_row_values
from bigridge.design.design import gram_footprint
from bigridge.design.frame import Frame
from bigridge.engine.budget import reserving
from bigridge.engine.footprint import Footprint
from bigridge.engine.schedule import Schedule
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.kernels.dense import DenseTile
from bigridge.kernels.sparse import CENTRING_COPIES
from bigridge.kernels.tile import PIECE_CELLS
from bigridge.routes.basis import Basis, Predictor
from bigridge.routes.options import Options
from bigridge.routes.patterns import count_patterns, find_patterns, patterns_at_hand
from bigridge.routes.randomized.basis import (
    ESTIMATE_TOLERANCE,
    EXACT_TOLERANCE,
    PROBES,
    SolvingBasis,
    mean_and_error,
)
from bigridge.routes.randomized.cohort import QuadratureCohort
from bigridge.routes.randomized.moments import CohortSums, RowJob, RowStatistics
from bigridge.routes.randomized.operator import Operator
from bigridge.routes.randomized.problem import Problem
from bigridge.routes.randomized.route import RandomizedRoute
from bigridge.routes.regression import Regression
from bigridge.routes.resolution import explained_by_covariates
from bigridge.routes.rows import RowSums
from bigridge.routes.tall.basis import TallBasis
from bigridge.routes.tall.route import TallRoute

_NEW_ROW_COPIES = 5


class TallSolvingBasis(SolvingBasis, TallBasis):
    @classmethod
    def restore(cls, record: Record) -> Self:
        return cls(QuadratureCohort.restore(record), **record["basis"])

    @classmethod
    def predict(
        cls, regression: Regression, predictors: Sequence[Predictor[Self]], new: NewRows
    ) -> Iterator[Floats]:
        """A solve for each response, and each batch of rows that fits."""
        reader, cursor, n_rows = NewRowReader(new), Cursor(new.x), new.x.shape[ROWS]
        length = predictors[0].basis._operator(regression).solves_at_once(n_rows, _NEW_ROW_COPIES)
        for rows in spans(n_rows, length):
            tile, reports = DenseTile(cursor.read(rows)), []
            covariates, noise = reader.covariates(rows), reader.noise(rows)
            for each in predictors:
                cohort = each.basis.cohort
                whitened = cohort.frame.whiten(covariates)
                centred = cohort.frame.centred_new(new.x, tile, (rows.start, 0), new.missing)
                x = cohort.frame.standardise(centred, whitened)
                # With no V to project on, all of λ·x̃ᵀA⁻¹x̃ counts as lying outside it.
                outside = each.basis._unexplained(regression, each.penalties[0], x)
                sums = RowSums(x[:, :0], outside, x @ each.coef)
                reports.append(each.report(*sums.finish(cohort, whitened, noise), np.vecdot(x, x)))
            yield np.concatenate(reports, axis=1)

    def _operator(self, regression: Regression) -> Operator:
        return _operator(regression, self.cohort.frame, int(self.cohort.responses[0]))

    def _estimated_shares(
        self, regression: Regression, penalty: float, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """E[v · A⁻¹v], entry by entry over the probes v, is A⁻¹'s diagonal."""
        with reserving(24 * len(self.vectors) * PROBES):
            operator, at_once = self._solver(regression, PROBES)
        probes = generator.choice([-1.0, 1.0], (operator.design.order, PROBES))
        probes *= operator.solve(probes, penalty, ESTIMATE_TOLERANCE, at_once)
        share, error = mean_and_error(probes)
        return penalty * share, penalty * error

    def _exact_shares(
        self, regression: Regression, penalty: float, columns: Sequence[int]
    ) -> Floats:
        operator, at_once = self._solver(regression, len(columns), further_copies=2)
        shares = []
        for some in spans(len(columns), at_once):
            units = np.equal.outer(np.arange(operator.design.order), columns[some]).astype(float)
            solved = operator.solve(units, penalty, EXACT_TOLERANCE, at_once)
            shares.append(penalty * np.einsum("ij,ij->j", units, solved))
        return np.concatenate(shares)

    def _unexplained(self, regression: Regression, penalty: float, x: Floats) -> Floats:
        """λ·x̃ᵀA⁻¹x̃ for rows x̃ (b, p); NaN for one that has a gap."""
        squares = np.vecdot(x, x)
        if not np.isfinite(penalty):
            return squares
        right = np.ascontiguousarray(np.nan_to_num(x).T)
        operator, at_once = self._solver(regression, len(x), _NEW_ROW_COPIES)
        solved = operator.solve(right, penalty, EXACT_TOLERANCE, at_once)
        return np.where(np.isnan(squares), np.nan, penalty * np.einsum("ij,ij->j", right, solved))


class TallRandomizedRoute(RandomizedRoute[RowStatistics]):
    name, axis, basis = "tall", ROWS, TallSolvingBasis

    def check(self, options: Options) -> None:
        TallRoute("gram").check(options)

    def count_cohorts(self, dataset: Dataset, regression: Regression) -> int:
        return patterns_at_hand(dataset) or count_patterns(dataset)

    def job(self, regression: Regression, dataset: Dataset, schedule: Schedule) -> RowJob:
        everything = [np.arange(dataset.y.shape[COLUMNS])]
        patterns = everything if patterns_at_hand(dataset) == 1 else find_patterns(dataset)
        return RowJob(dataset.preloaded(), regression.options.missing, patterns, schedule.form)

    def restore(self, record: Record) -> RowStatistics:
        return RowStatistics.restore(record)

    def rows_used(self, regression: Regression, statistics: RowStatistics) -> int:
        return statistics.rows_used

    def problems(self, regression: Regression, statistics: RowStatistics) -> Iterator[Problem]:
        for sums in statistics.cohorts:
            responses, intercept = sums.responses, int(regression.options.intercept)
            regression.require_rows(responses, sums.others.count, intercept)
            moments = sums.column_moments()
            frame = regression.frame(responses, moments)
            operator = _operator(regression, frame, int(responses[0]))
            variance = moments.variance[: operator.design.order]
            yield Problem(operator, responses, variance, *_with_y(sums, frame))

    def basis_of(self, problem: Problem, cohort: QuadratureCohort, vectors: Floats) -> Basis:
        return TallSolvingBasis(cohort, vectors, np.zeros((len(vectors), 1)))

    def footprint(self, dataset: Dataset, options: Options) -> Footprint:
        others = dataset.n_covariates + dataset.y.shape[COLUMNS]
        # It reads as the products do. A block's sums, and their merging, take some copies.
        footprint = self.product_footprint(dataset, others)
        working = 24 * min(PIECE_CELLS, dataset.x.shape[ROWS] * dataset.x.shape[COLUMNS])
        sums = self.standing_bytes(dataset) + 48 * dataset.x.shape[COLUMNS] * (others + 2)
        return replace(footprint, per_task=sums + working, sparse_copies=CENTRING_COPIES)

    def product_footprint(self, dataset: Dataset, count: int) -> Footprint:
        return with_row_values(gram_footprint(dataset.x, ROWS, count), dataset)

    def standing_bytes(self, dataset: Dataset) -> int:
        numbers = (8 + 4 * dataset.n_covariates) * self.cohorts + 5 * dataset.y.shape[COLUMNS]
        return 8 * dataset.x.shape[COLUMNS] * numbers + held_name_bytes(dataset.x.column_names)


def _operator(regression: Regression, frame: Frame, response: int) -> Operator:
    dataset, missing = regression.training.dataset(), regression.options.missing
    return Operator(regression, RowDesign(frame, dataset, missing, response))


def _with_y(sums: CohortSums, frame: Frame) -> tuple[Floats, Floats]:
    """X̃ᵀỹ (p, q) and ‖ỹ‖² (q,)."""
    c = sums.others.n_design
    cross = sums.x.cross[c:].T - frame.x_loadings.T @ frame.y_loadings
    if not frame.intercept:
        cross += frame.weight * np.outer(frame.x_mean, sums.others.mean[c:])
    cross *= frame.multiplier[:, None]
    totals = frame.y_squares - (frame.y_loadings**2).sum(axis=0)
    explained = explained_by_covariates(totals, frame.y_squares, squared=True)
    cross[:, explained], totals[explained] = 0, 0
    return cross, totals
