"""Joint posterior covariances, of some coefficients or of some predictions."""

import numpy as np

from bigridge.arrays import Floats
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.kernels.dense import DenseTile
from bigridge.results.cohort_fit import CohortFit
from bigridge.routes.reduction import Reduction


def require_room(reduction: Reduction, count: int, what: str) -> None:
    """Refuse the covariance of `count` quantities if the route or the budget cannot give it."""
    reduction.require_complete("A joint covariance")
    layout = reduction.layout
    needed = 8 * count * (3 * layout.n_columns + (3 * layout.n_responses + 3) * count)
    job = f"The covariance of {count:,} {what}"
    reduction.require_room_with_v(job, needed, ". Ask for fewer to need less")


def of_coefficients(fit: CohortFit, columns: list[int]) -> Floats:
    """σ² A⁻¹ at these columns and in the data's units, (q, k, k)."""
    multiplier = fit.cohort.frame.multiplier
    vectors = np.zeros((len(multiplier), len(columns)))
    vectors[columns, np.arange(len(columns))] = multiplier[columns]
    return _covariance(fit, vectors, np.zeros((len(columns), len(columns))))


def of_predictions(fit: CohortFit, new: NewRows) -> Floats:
    """σ² (X̃A⁻¹X̃ᵀ + F₀(FᵀWF)⁻¹F₀ᵀ + diag(1/w)) at the new rows, (q, b, b)."""
    frame, reader, rows = fit.cohort.frame, NewRowReader(new), slice(0, new.x.shape[0])
    centred = frame.centred_new(new.x, DenseTile(new.x.read()), (0, 0), new.missing)
    whitened = frame.whiten(reader.covariates(rows))
    x = frame.standardise(centred, whitened)
    noise = frame.centre_leverage + whitened @ whitened.T + np.diag(reader.noise(rows))
    return _covariance(fit, x.T, noise)


def _covariance(fit: CohortFit, vectors: Floats, noise: Floats) -> Floats:
    """Of aᵀβ̃ for the k columns a of `vectors`, plus `noise` (k, k) times σ². A pass if wide."""
    scores = fit.basis.coordinates_of(fit.reduction, vectors).T
    outside = 0.0 if fit.cohort.spans_everything else vectors.T @ vectors - scores @ scores.T
    matrices = np.empty((len(fit.posteriors), *noise.shape))
    for matrix, posterior in zip(matrices, fit.posteriors, strict=True):
        variances = posterior.variances
        along = scores * np.sqrt(variances[:-2])
        matrix[:] = along @ along.T + variances[-2] * outside + variances[-1] * noise
    for index, mixture in fit.uncertainty.mixtures.items():
        deviations = mixture.deviations(scores)
        matrices[index] += deviations @ deviations.T
    return matrices
