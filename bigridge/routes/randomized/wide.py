"""The rows' side: vectors have length n, and X is read by columns.

For any a, λ·aᵀA⁻¹a = ‖a‖² - kᵀ(X̃X̃ᵀ + λI)⁻¹k, with k = X̃a.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bigridge.arrays import Floats, spans
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.by_columns import ColumnDesign
from bigridge.engine.budget import reserving
from bigridge.engine.tiles import read_lines
from bigridge.routes.basis import Basis
from bigridge.routes.options import Options
from bigridge.routes.randomized.basis import (
    ESTIMATE_TOLERANCE,
    EXACT_TOLERANCE,
    PROBES,
    SolvingBasis,
    mean_and_error,
)
from bigridge.routes.randomized.cohort import QuadratureCohort
from bigridge.routes.randomized.operator import Operator
from bigridge.routes.randomized.problem import Problem
from bigridge.routes.randomized.route import RandomizedRoute
from bigridge.routes.regression import Regression
from bigridge.routes.rows import RowSums
from bigridge.routes.wide.basis import WideBasis
from bigridge.routes.wide.held import held_columns
from bigridge.routes.wide.route import WideRoute
from bigridge.routes.wide.statistics import WideStatistics


class WideSolvingBasis(SolvingBasis, WideBasis):
    _cohort_type = QuadratureCohort
    _product_copies = 8  # conjugate gradients work on them

    def _operator(self, regression: Regression) -> Operator:
        return Operator(regression, self.design)

    def _estimated_shares(
        self, regression: Regression, penalty: float, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """E[(x̃ᵀv)(x̃ᵀ(K + λI)⁻¹v)] over the probes v is x̃ᵀ(K + λI)⁻¹x̃."""
        with reserving(32 * self.cohort.frame.n_rows * PROBES):
            operator, at_once = self._solver(regression, PROBES)
        probes = self.design.project(generator.choice([-1.0, 1.0], (self.design.order, PROBES)))
        both = np.hstack([probes, operator.solve(probes, penalty, ESTIMATE_TOLERANCE, at_once)])
        operator.release()
        title = "Standard errors"
        explained, error = self.design.rmatmat(regression, both, title, _explained, 2).T
        return 1 - explained, error

    def _exact_shares(
        self, regression: Regression, penalty: float, columns: Sequence[int]
    ) -> Floats:
        frame, x = self.cohort.frame, regression.training.source("x")

        def scaled(column: int) -> Floats:
            one = slice(column, column + 1)
            tile = self.design.centred(read_lines(x, COLUMNS, "dense", one), one)
            return tile.to_array() * frame.multiplier[column]

        operator, at_once = self._solver(regression, len(columns), further_copies=3)
        explained = [
            self._explained(operator, penalty, np.hstack(list(map(scaled, columns[some]))), at_once)
            for some in spans(len(columns), at_once)
        ]
        return np.maximum(1 - np.concatenate(explained), 0)

    def _in_coordinates(self, regression: Regression, sums: RowSums, penalties: Floats) -> RowSums:
        """With no V to project on, all of λ·aᵀA⁻¹a counts as lying outside it."""
        outside = sums.squared_norms
        if np.isfinite(penalty := penalties[0]):
            with reserving(3 * sums.products.nbytes):
                operator, at_once = self._solver(regression, len(outside))
            explained = self._explained(operator, penalty, sums.products.T, at_once)
            outside = np.maximum(outside - explained, 0)
        return RowSums(sums.products[:, :0], outside, sums.signal)

    def _explained(
        self, operator: Operator, penalty: float, products: Floats, at_once: int
    ) -> Floats:
        """kᵀ(X̃X̃ᵀ + λI)⁻¹k for b vectors a, whose `products` are (X - x̄) diag(multiplier) a."""
        right = operator.design.project(products * self.design.root)
        return np.einsum(
            "ij,ij->j", right, operator.solve(right, penalty, EXACT_TOLERANCE, at_once)
        )


def _explained(products: Floats) -> Floats:
    return np.column_stack(mean_and_error(products[:, :PROBES] * products[:, PROBES:]))


class WideRandomizedRoute(RandomizedRoute[WideStatistics], WideRoute):
    """Its first pass is the wide one, without the kernel."""

    basis = WideSolvingBasis

    def problems(self, regression: Regression, statistics: WideStatistics) -> Iterator[Problem]:
        for index, held in enumerate(held_columns(regression)):
            design, y = held.standardised(regression, statistics, index)
            variance, totals = statistics.x_moments(index).variance, np.einsum("ij,ij->j", y, y)
            yield Problem(Operator(regression, design), held.responses, variance, y, totals)

    def basis_of(self, problem: Problem, cohort: QuadratureCohort, vectors: Floats) -> Basis:
        assert isinstance(problem.operator.design, ColumnDesign)
        y = problem.starts[:, problem.responses == cohort.responses[0]]
        remainder = y - vectors @ cohort.z.T if cohort.rho.any() else np.zeros_like(y)
        return WideSolvingBasis(cohort, vectors, remainder, problem.operator.design)

    def standing_bytes(self, dataset: Dataset) -> int:
        return self._column_bytes(dataset) + sum(dataset.row_values_bytes(dataset.x.shape[ROWS]))

    def _n_kernels(self, dataset: Dataset, options: Options) -> int:
        return 0

    @property
    def _kernel(self) -> None:
        return None
