"""The search for each response's variances, where the likelihood is exact."""

import math
from collections.abc import Iterator

import numpy as np

from bigridge.arrays import Floats
from bigridge.mixed.estimates import TermEstimates
from bigridge.mixed.grams import GramTerms, Likelihoods
from bigridge.numerics.reml import Likelihood, Point, maximise
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.rounding import batch_error
from bigridge.spectrum.doubts import doubt_of_choice
from bigridge.spectrum.observations import for_evidence
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.spectrum.rules import choose
from bigridge.spectrum.spectrum import Spectrum

_FEW_ROWS, _FEW_GROUPS = 50, 8  # so few rows can give several optima, and searches cost little
_FEW_ROWS_A_GROUP = 10
_TIE = 1e-7


def estimate_each(terms: GramTerms) -> Iterator[tuple[TermEstimates, Floats]]:
    """Yield each response's estimates, and the dual that gives its coefficients.

    Ordinary ridge on the pooled terms comes first. Its one eigensolve shows which dimensions
    count, and its optimum, which is global, is where each search starts.
    """
    pooled = terms.eigensolver(terms.pooling)
    likelihoods = terms.likelihoods(pooled)
    for index, spectrum in enumerate(pooled.spectrum().one_by_one()):
        posterior = BatchPosterior(spectrum, choose(spectrum, "mml"))
        y_squares = pooled.standardisation.y_squares[index]
        found, dual = _as_pooled(terms, pooled, posterior, y_squares), None
        if not spectrum.is_empty:
            found, dual = _searched(terms, likelihoods, posterior, found, y_squares)
        yield found, terms.held_dual(pooled, dual)


def _as_pooled(
    terms: GramTerms, pooled: EigenSolver, posterior: BatchPosterior, y_squares: Floats
) -> TermEstimates:
    """The estimates if there is no signal. What the search cannot change is final."""
    spectrum, choice = posterior.spectrum, posterior.choice
    if spectrum.is_empty:
        rounding = 0.0
    elif choice.status == "interpolating":
        rounding = float(pooled.bounds.solve_error(0.0))
    else:
        rounding = batch_error(terms.regression.route, pooled, posterior, y_squares)
    return TermEstimates.without_signal(
        terms,
        rank=pooled.rank,
        sigma2=posterior.sigma2.item(),
        r2=(y_squares - posterior.rss.item()) / (y_squares or 1),
        log_evidence=posterior.log_evidence.item(),
        converged=choice.converged.item(),
        redundant_rows=choice.detail("redundant_rows", 0).item(),
        is_suspect=bool(doubt_of_choice(posterior, by_evidence=True)[0]),
        rounding=rounding,
    )


def _searched(
    terms: GramTerms,
    likelihoods: Likelihoods,
    posterior: BatchPosterior,
    blank: TermEstimates,
    y_squares: Floats,
) -> tuple[TermEstimates, Floats]:
    spectrum = for_evidence(posterior.observed, posterior.choice)
    m, scale = spectrum.dimension, math.sqrt(spectrum.total.item() / spectrum.dimension)
    likelihood = likelihoods(spectrum.z[0] / scale, spectrum.rho.item() / scale**2, m)
    count = int(terms.has_content.sum())
    point, converged, is_interpolating = _optimum(likelihood, spectrum, posterior, count)
    noise, expected = point.variances[0], likelihood.expected_curvature(point)
    squares = scale**2 * (likelihood.rho + noise * (likelihood.z @ point.dual))
    complexity = point.deviance - m * math.log(noise) - squares / scale**2 / noise
    constant = math.lgamma(m / 2) + spectrum.log_weight / 2
    found = blank.at_optimum(
        *(terms, point, 2 * point.average - expected, expected, scale),
        likelihood=likelihood if 0 < terms.has_content[terms.is_of_x].sum() < count else None,
        sigma2=squares / m,
        r2=1 - (scale * noise) ** 2 * point.forms[0] / y_squares,
        log_evidence=constant - complexity / 2 - m / 2 * math.log(math.pi * squares),
        converged=blank.converged.item() and converged,
        is_interpolating=is_interpolating,
    )
    return found, scale * noise * point.dual


def _optimum(
    likelihood: Likelihood, spectrum: Spectrum, pooled: BatchPosterior, count: int
) -> tuple[Point, bool, bool]:
    """The best point, whether the search converged, and whether the noise is at its bound."""
    status, noise = (
        pooled.choice.status.item(),
        (pooled.sigma2 * spectrum.dimension / spectrum.total).item(),
    )
    signal = 0.0 if status == "no signal" else noise / pooled.choice.penalty.item()
    ordinary = np.append(noise, np.full(count, signal))
    if count == 1 and (point := likelihood.at(ordinary)):
        return point, True, status == "interpolating"
    ordinary[0] = max(noise, likelihood.least_noise)
    starts, half = [ordinary], 0.5 * spectrum.dimension / spectrum.eigenvalues.sum()
    if status != "interior":  # a boundary may be only a local optimum
        starts.append(np.append(0.5, np.full(count, half)))
    if spectrum.dimension <= max(_FEW_ROWS, _FEW_ROWS_A_GROUP * count):
        starts += [np.append(1 - h, np.full(count, 2 * h * half)) for h in (0.1, 0.9)]
    if spectrum.dimension <= _FEW_ROWS:
        starts += [np.append(0.5, alone) for alone in count * half * np.eye(count)[:_FEW_GROUPS]]
    ends = [maximise(likelihood, start) for start in map(likelihood.at, starts) if start]
    least = min(end.deviance for end, _ in ends)
    # Where groups are alike their optimum is a ridge, and the first start shares it evenly.
    point, converged = next(end for end in ends if end[0].deviance <= least + _TIE)
    return point, converged, point.variances[0] <= likelihood.least_noise
