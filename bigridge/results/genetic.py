"""Genetic values g = (x - x̄)ᵀβ, with their prediction errors and reliabilities."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bigridge.arrays import Floats, reciprocal
from bigridge.design.centred import Centred
from bigridge.errors import BigridgeError
from bigridge.inputs.new_rows import NewRows
from bigridge.results.accuracy import warn_if_variances_cancel
from bigridge.results.cautions import warn_of_coefficients
from bigridge.results.cohort_fit import CohortFit
from bigridge.results.intervals import stream_reports
from bigridge.spectrum.projection import Projection
from bigridge.spectrum.uncertainty import Uncertainty

GENETIC = ("genetic_value", "se", "reliability")


def stream_genetic(
    fits: Sequence[CohortFit], new: NewRows, level: float | None
) -> Iterator[Floats]:
    """Yield the GENETIC fields, and at a `level` its interval, (b, q, k) for blocks of rows.

    `new` has no covariates, and so stands at their centre.
    """
    new = _about_the_mean(fits, new)
    warn_of_coefficients(fits)
    warn_if_variances_cancel(fits)
    reports = [
        partial(_report, level, fit.uncertainty, fit.cohort.frame.y_centre, _prior_variances(fit))
        for fit in fits
    ]
    order = fits[0].reduction.order
    return (block[:, order] for block in stream_reports(fits, new, reports))


def _about_the_mean(fits: Sequence[CohortFit], new: NewRows) -> NewRows:
    """A frame with an intercept centres the rows by itself."""
    frame = fits[0].cohort.frame
    if frame.intercept:
        return new
    if len(fits) > 1:
        raise BigridgeError(
            "Without an intercept, responses that miss different rows have no common mean to "
            "measure genetic values from. Fit with an intercept, or fit each response apart."
        )
    fill = frame.fill if new.missing == "mean" else None
    return replace(new, x=Centred(new.x, frame.x_mean, np.ones(len(frame.x_mean)), fill))


def _prior_variances(fit: CohortFit) -> Floats:
    """σ²/λ, (q,); 0 where no one variance describes the prior."""
    return fit.posteriors.gather(lambda posterior: posterior.variances[..., -2])


def _report(
    level: float | None,
    uncertainty: Uncertainty,
    centre: Floats,
    prior_variances: Floats,
    means: Floats,
    projection: Projection,
    squared_norms: Floats,
) -> Floats:
    """With u the centred, scaled row, PEV = σ²uᵀA⁻¹u and the reliability is 1 - PEV/(σ²/λ·‖u‖²)."""
    projection = projection._replace(noise=np.zeros(len(means)))
    values, errors = means - centre, uncertainty.standard_errors(projection)
    prior = np.outer(squared_norms, prior_variances)
    reliability = np.maximum(prior - errors**2, 0) * reciprocal(prior)  # 0 for a row of only gaps
    fields = [values, errors, np.where(prior_variances > 0, reliability, np.nan)]
    if level is not None:
        fields += list(values + np.moveaxis(uncertainty.margins(projection, level), -1, 0))
    return np.stack(fields, axis=-1)
