"""A fit's hat matrices, applied to training rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Floats, Indices
from bigridge.routes.cohort import Cohort
from bigridge.routes.rows import Rows
from bigridge.spectrum.posteriors import Posteriors
from bigridge.spectrum.projection import Projection
from bigridge.spectrum.uncertainty import Uncertainty

FIELDS = ("fitted", "fitted_se", "residual", "leverage", "standardized_residual", "loo_residual")


@dataclass(frozen=True)
class Smoother:
    """A cohort's hat matrices, one for each response."""

    responses: Indices
    root_eigenvalues: Floats  # (r,)
    shrunk: Floats  # (q, r)
    z: Floats  # (q, r)
    uncertainty: Uncertainty

    @classmethod
    def of(cls, cohort: Cohort, posteriors: Posteriors) -> Smoother:
        shrunk = posteriors.gather(lambda posterior: posterior.shrunk)
        roots = np.sqrt(cohort.eigenvalues)
        return cls(cohort.responses, roots, shrunk, cohort.z, Uncertainty(posteriors))

    def residuals(self, rows: Rows) -> tuple[Floats, Floats]:
        """√w · residual and 1 - leverage, each (b, q); the latter NaN where it may be 0."""
        return rows.remainder + rows.left @ (self.shrunk * self.z).T, rows.slack(self.shrunk)

    def standardised(self, weighted: Floats, slack: Floats) -> Floats:
        """The residuals over their standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return weighted / np.sqrt(self.uncertainty.noise_variances * slack)

    def diagnose(self, rows: Rows) -> Floats:
        """The FIELDS, (b, q, 6)."""
        weighted, slack = self.residuals(rows)
        root = np.sqrt(rows.weights)[:, None]
        fixed = np.einsum("ij,ij->i", rows.fixed, rows.fixed)
        projection = Projection(rows.left * self.root_eigenvalues, np.zeros(len(fixed)), fixed)
        fitted_se = self.uncertainty.standard_errors(projection) / root
        residual, standardized = weighted / root, self.standardised(weighted, slack)
        fitted, leverage = rows.y - residual, 1 - np.nan_to_num(slack)
        columns = (fitted, fitted_se, residual, leverage, standardized, residual / slack)
        return np.stack(columns, axis=-1)
