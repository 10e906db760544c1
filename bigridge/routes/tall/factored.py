"""A tall fit without eigenvectors. With LLᵀ = X̃ᵀX̃ + λI, aᵀA⁻¹a = ‖L⁻¹a‖²."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigridge.arrays import Floats, Mask
from bigridge.engine.tiles import row_tiles
from bigridge.numerics.cholesky import inverse_forms, invert_factor
from bigridge.routes.factored.basis import FactoredBasis
from bigridge.routes.regression import Regression
from bigridge.routes.tall.basis import Projector, TallBasis
from bigridge.routes.tall.rows import glance_blocks
from bigridge.spectrum.posterior import Posterior

_ROWS_AT_ONCE = 256


@dataclass(frozen=True, kw_only=True)
class TallFactoredBasis(FactoredBasis, TallBasis):
    def se_and_explained(
        self, regression: Regression, posteriors: Sequence[Posterior]
    ) -> tuple[Floats, Floats]:
        """What a column explains is here a difference, which loses its digits if it is tiny."""
        (posterior,), varying = posteriors, self.cohort.frame.varying
        penalty = posterior.choice.penalty
        factor = self.system.factor(regression, penalty)
        with regression.on_all_threads():
            invert_factor(factor)
        shares = np.zeros(len(varying))
        shares[varying] = penalty * np.einsum("ij,ij->j", factor, factor)
        return self._errors(posterior, shares), np.where(varying, 1 - shares, 0.0)[:, None]

    def left_out_sizes(self, regression: Regression, posterior: Posterior) -> Floats:
        frame, penalty = self.cohort.frame, posterior.choice.penalty
        blocks = glance_blocks(regression)
        if not blocks:
            return np.empty(0)
        data, missing = regression.training.dataset(), regression.options.missing
        coef, sizes = self.coef(regression, [posterior])[:, 0], []
        project = self._projector(regression, np.array([penalty]))[0]
        for _, tile in row_tiles(data, blocks, _ROWS_AT_ONCE, missing, "dense"):
            own, values, _ = tile.with_response(self.cohort.responses[0])
            whitened = frame.whiten(values.covariates)
            x = frame.standardise(frame.centred(own), whitened)
            y = values.responses[:, self.cohort.responses] - frame.baseline(whitened)
            residuals = np.sqrt(values.weights) * (y[:, 0] - x @ coef)
            leverage = frame.fixed_leverage(whitened) + project(x)[1] / penalty
            sizes.append(self._standardised(posterior, residuals, 1 - values.weights * leverage))
        return np.concatenate(sizes)

    def _projector(self, regression: Regression, penalties: Floats) -> tuple[Projector, int]:
        penalty = float(penalties[0])
        factor = self.system.factor(regression, penalty)
        return partial(_solved_rows, factor, self.cohort.frame.varying, penalty), factor.nbytes


def _solved_rows(factor: Floats, varying: Mask, penalty: float, x: Floats) -> tuple[Floats, Floats]:
    return x[:, :0], penalty * inverse_forms(factor, x[:, varying].T)
