"""A wide fit without eigenvectors. With k = X̃a, λ·aᵀA⁻¹a = ‖a‖² - kᵀ(X̃X̃ᵀ + λI)⁻¹k."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigridge.arrays import EPS, Block, Floats, joined, span_length, spans
from bigridge.design.by_columns import TrainingColumns
from bigridge.engine.budget import reserving
from bigridge.engine.footprint import Footprint
from bigridge.numerics.cholesky import inverse_forms, invert_factor
from bigridge.routes.factored.basis import SOLVE_TILE_LENGTH, FactoredBasis
from bigridge.routes.factored.system import suits_single
from bigridge.routes.regression import Regression
from bigridge.routes.rows import GLANCE_ROWS, LeftOut, RowSums
from bigridge.routes.wide.basis import WideBasis
from bigridge.spectrum.posterior import Posterior

_ROWS_AT_ONCE = 256


@dataclass(frozen=True, kw_only=True)
class WideFactoredBasis(FactoredBasis, WideBasis):
    _product_copies = 3

    def se_and_explained(
        self, regression: Regression, posteriors: Sequence[Posterior]
    ) -> tuple[Floats, Floats]:
        """One pass, with the flops and the precision of the first."""
        (posterior,), p = posteriors, len(self.cohort.frame.multiplier)
        penalty = posterior.choice.penalty
        size = penalty + self.solution.traces.nodes.max()
        in_single = self.system.eps > EPS and suits_single(size)
        factor = self.system.factor(regression, penalty, np.float32 if in_single else float)
        with regression.on_all_threads():
            invert_factor(factor)
        footprint = Footprint(
            borrowed=factor.nbytes,
            per_tile_line=len(factor) * factor.itemsize * (not regression.open_x().calls()),
            best_tile=SOLVE_TILE_LENGTH,
            n_vectors=len(factor),
        )
        with reserving(factor.nbytes + 16 * p):
            reader, blocks, schedule = self.design.plan_pass(regression, footprint)
        job = partial(_explained, reader, factor)
        explained = joined(schedule.stream("Standard errors", job, blocks, 8), p)
        return self._errors(posterior, 1 - explained), explained.astype(float).reshape(-1, 1)

    def left_out_sizes(self, regression: Regression, posterior: Posterior) -> Floats:
        rows = self.left_out(regression, posterior, GLANCE_ROWS)
        return self._standardised(posterior, rows.residuals[:, 0], rows.slack[:, 0])

    def left_out(self, regression: Regression, posterior: Posterior, most: int) -> LeftOut:
        """The residuals are λ(K + λI)⁻¹ỹ, and 1 - leverage is the diagonal of that operator."""
        penalty, cohort, design = posterior.choice.penalty, self.cohort, self.design
        rows = np.arange(0, len(self.vectors), 1 + (len(self.vectors) - 1) // most)
        fixed, left, whitened = design.fixed_directions(), self.vectors[rows], design.whitened[rows]
        residuals = left @ (cohort.z * penalty / (cohort.eigenvalues + penalty)).T
        y = cohort.frame.baseline(whitened) + left @ cohort.z.T / design.root[rows]
        factor, slack = self.system.factor(regression, penalty), np.empty(len(rows))
        for batch in spans(len(rows), _ROWS_AT_ONCE):
            units = -fixed @ fixed[rows[batch]].T
            units[rows[batch], np.arange(span_length(batch))] += 1
            with regression.on_all_threads():
                slack[batch] = penalty * inverse_forms(factor, units)
        return LeftOut.of(design.weights[rows], whitened, y, residuals, slack[:, None])

    def _in_coordinates(self, regression: Regression, sums: RowSums, penalties: Floats) -> RowSums:
        images, fixed = sums.products.T * self.design.root, self.design.fixed_directions()
        images -= fixed @ (fixed.T @ images)
        with reserving(2 * images.nbytes):
            factor = self.system.factor(regression, float(penalties[0]))
        with regression.on_all_threads():
            outside = sums.squared_norms - inverse_forms(factor, images)
        return RowSums(sums.products[:, :0], outside, sums.signal)


def _explained(reader: TrainingColumns, inverse: Block, blocks: Iterable[slice]) -> list[Floats]:
    """x̃ᵀ(K + λI)⁻¹x̃ = ‖L⁻¹x̃‖² for each column of a run of blocks, given the `inverse` L⁻¹."""
    design, frame, results = reader.design, reader.design.frame, []
    covariates = inverse @ (design.whitened * design.root).astype(inverse.dtype)
    for columns, tile in reader.tiles(blocks):
        scales = frame.multiplier[columns]
        loadings = (frame.x_loadings[:, columns] * scales).astype(inverse.dtype)
        results.append(explained := np.zeros(len(scales)))
        for rows, images in tile.lower_products(inverse, design.root[:, 0], scales):
            if covariates.size:
                images -= covariates[rows] @ loadings
            explained += np.square(images, out=images).sum(axis=0, dtype=float)
            del images  # or it would stay while the next are made
    return results
