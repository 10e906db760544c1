"""A pattern's covariates and responses, which for wide data are short enough to hold in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bigridge.arrays import EPS, Floats, Indices
from bigridge.blocks.dataset import RowValues
from bigridge.design.by_columns import ColumnDesign
from bigridge.design.gram import GramMoments
from bigridge.design.moments import ColumnMoments, centre_columns
from bigridge.design.patterns import group_responses
from bigridge.design.regression import Regression
from bigridge.design.standardisation import explained_by_covariates
from bigridge.design.wide.statistics import PatternRows, WideStatistics
from bigridge.kernels.dense import DenseTile


@dataclass(frozen=True)
class HeldColumns:
    """Over the n rows that the pattern keeps.

    Attributes:
        responses: Their positions in y, (q,).
        covariates: (n, c), centred.
        y: (n, q), centred.
        moments: Of those c + q columns.
    """

    responses: Indices
    rows: PatternRows
    covariates: Floats
    y: Floats
    moments: ColumnMoments

    @classmethod
    def select(cls, everything: RowValues, responses: Indices) -> HeldColumns:
        kept = everything.observed[:, responses[0]]
        weights = everything.weights[kept]
        parts = everything.covariates[kept], everything.responses[np.ix_(kept, responses)]
        moments = GramMoments(everything.covariates.shape[1], len(responses))
        with np.errstate(over="ignore", invalid="ignore"):
            moments.add(DenseTile(parts[0]), parts[1], weights)
            covariates, y = (centre_columns(part, weights)[0] for part in parts)
            factors = np.column_stack([_probe(weights), covariates * weights[:, None]])
        rows = PatternRows(kept, weights, factors)
        return cls(responses, rows, covariates, y, moments.column_moments(0))

    def standardised(
        self, regression: Regression, statistics: WideStatistics, pattern: int
    ) -> tuple[ColumnDesign, Floats]:
        """X̃, and ỹ (n, q), once the pass has given the moments of X."""
        options, x = regression.options, statistics.x_moments(pattern)
        own, weights, probe = self.moments, self.rows.weights, self.rows.factors[:, 0].copy()
        all_columns = own._replace(
            mean=np.append(x.mean, own.mean),
            variance=np.append(x.variance, own.variance),
            covariate_cross=np.hstack([x.products[1:], own.covariate_cross]),
        )
        standard = regression.standardise(self.responses, all_columns)
        # The statistics have the moments already, and a view would keep a second copy of them.
        centres = {name: vars(standard)[name].copy() for name in ("covariate_centre", "y_centre")}
        standard = replace(standard, x_mean=x.mean, x_variance=x.variance, **centres)
        if options.shared_scaling:
            _, mean, variance, _ = statistics.x_moments(-1)
            multiplier = regression.scaling.multipliers(mean, variance, options.intercept)
            standard = standard.scaled_as(mean, multiplier)
        covariates, y = self.covariates, self.y
        if not standard.intercept:
            covariate_mean, y_mean = np.split(own.mean, [covariates.shape[1]])
            covariates, y = covariates + covariate_mean, y + y_mean
        cell_error = statistics.moment_error * np.sqrt(np.abs(x.variance)) + 4 * EPS * np.abs(
            x.mean
        )
        design = ColumnDesign(
            standard,
            kept=self.rows.kept,
            weights=weights,
            whitened=covariates @ standard.whitener,
            probe=probe,
            fingerprint=x.products[0],
            fingerprint_error=np.abs(probe).sum() * cell_error,
        )
        fixed, y = design.fixed_directions(), design.root * y
        y -= fixed @ (fixed.T @ y)
        y[:, explained_by_covariates((y**2).sum(axis=0), standard.y_squares, squared=False)] = 0
        return design, y


def held_patterns(regression: Regression) -> list[Indices]:
    """The responses of each pattern. One with too few rows is refused."""
    observed = regression.training.row_values().observed
    groups = group_responses(observed)
    for responses in groups:
        count = int(observed[:, responses[0]].sum())
        regression.require_rows(responses, count, int(regression.options.intercept))
    return groups


def held_columns(regression: Regression) -> list[HeldColumns]:
    values = regression.training.row_values()
    return [HeldColumns.select(values, responses) for responses in held_patterns(regression)]


def _probe(weights: Floats) -> Floats:
    """Random and never near 0, so that a change to any one cell shows in its product."""
    generator = np.random.default_rng(len(weights))
    signs = generator.choice([-1.0, 1.0], len(weights))
    return signs * generator.uniform(1, 2, len(weights)) * np.sqrt(weights)
