"""Reasons not to trust a choice, its predictive intervals or its coefficients' intervals.

Each check asks what would follow if the data came from the ridge model that the restricted
evidence supports. It needs only the spectrum.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bigridge.arrays import Floats
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.evidence import Evidence
from bigridge.spectrum.observations import may_have_redundant_rows
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.search import interpolating, no_signal
from bigridge.spectrum.spectrum import Spectrum

_LEVEL = 0.95
_LEAST_COVERAGE = 0.85  # of coefficients, at the worst penalty that the evidence allows
_LEAST_PREDICTIVE_COVERAGE = 0.91  # stricter, since it is an average and not a worst case
_NOISE_FACTOR, _ERROR_FACTOR, _WIDTH_FACTOR = 3.0, 2.0, 2.0
_MOST_INFLATION = 3.0  # a mean leverage of two thirds
_KNOTS = 32
_NO_NOISE = 1e-8  # as a share of ‖ỹ‖²


class Doubt(NamedTuple):
    """`label` names the kind in a word or two; `message` gives the cause and the remedy."""

    label: str
    message: str


_FLAGGED = {
    "unbounded": Doubt(
        "unbounded",
        "This criterion has no minimum when X can fit any y, so the fit interpolates and its "
        'sigma2 means nothing. Use "mml" or "gcv".',
    ),
    "undetermined": Doubt(
        "undetermined",
        "This prior cannot tell signal from noise when X can fit any y, so the penalty is "
        'arbitrary. Use "mml".',
    ),
    "prior_decided": Doubt(
        "prior decided",
        "The half-Cauchy prior, not the data, decided this penalty: the evidence alone gives quite "
        'another noise variance or heritability. Use "mml" or "bayes".',
    ),
}
_EXACT_FIT = Doubt(
    "exact fit",
    "X has dependent rows and columns, and fits y exactly. If y has noise, then rows are repeated "
    "or the data was adjusted beforehand, and sigma2 is far too small: keep one of each row, and "
    "pass the unadjusted data with its covariates.",
)
_ROW_SPACE = Doubt(
    "row space",
    "This rule's prior allows no variance outside the span of the training rows, which on wide "
    'data is most of it. So its errors and intervals are too narrow. Use "mml" or "bayes".',
)
_FEW_LEFT = Doubt(
    "few rows left",
    "This rule chose its components by the few rows that it left to measure the noise, so its "
    'predictive intervals may be far too narrow. Use "mml" or "bayes".',
)


def doubt_of_choice(posterior: Posterior, by_evidence: bool) -> Doubt | None:
    """`by_evidence` says that the choice rests on the restricted evidence itself."""
    choice, spectrum = posterior.choice, posterior.spectrum
    if choice.status == "fixed" or spectrum.is_empty:
        return None
    for name, doubt in _FLAGGED.items():
        if name in choice.details:
            return doubt
    if _is_exact(posterior) and may_have_redundant_rows(spectrum):
        return _EXACT_FIT
    if by_evidence or not (evidence := _evidence(posterior)):
        return None
    best = evidence.best
    if _NOISE_FACTOR * posterior.sigma2 < best.sigma2 and not is_noiseless(best):
        return Doubt(
            "overfits",
            f"This rule fits the noise: its sigma2 is {posterior.sigma2:.3g}, and the evidence "
            f'gives {best.sigma2:.3g}. Use "mml" or "bayes", with restricted=True.',
        )
    excess = _prediction_error(posterior, best) / _prediction_error(best, best)
    if excess > _ERROR_FACTOR and not is_noiseless(posterior):
        return Doubt(
            "predicts badly",
            f"By the evidence, this fit's squared error on new rows is {excess:.2g} times that of "
            '"mml". Use "mml", or compare the two by cross-validation.',
        )
    return None


def doubt_of_predictions(posterior: Posterior) -> Doubt | None:
    """Of the errors and intervals of new responses."""
    if _lacks_null_space(posterior):
        return _ROW_SPACE
    if posterior.choice.nodes is not None or not (evidence := _evidence(posterior)):
        return None
    if is_noiseless(posterior) and is_noiseless(evidence.best):
        return None
    choice, inflation = posterior.choice, _inflation(posterior, evidence.spectrum)
    is_selected = choice.component_penalties is not None and choice.status != "fixed"
    if is_selected and inflation > _MOST_INFLATION:
        return _FEW_LEFT
    error = _prediction_error(posterior, evidence.best)
    coverage = _coverage(posterior.sigma2 * inflation / error) if posterior.sigma2 else 0.0
    if coverage < _LEAST_PREDICTIVE_COVERAGE:
        return Doubt(
            "narrow predictions",
            f"At this penalty, 95% predictive intervals are likely to cover {coverage:.0%} of new "
            'responses. Use "mml" or "bayes".',
        )
    return None


def doubt_of_coefficients(posterior: Posterior) -> Doubt | None:
    """Of errors and intervals that take a tuned λ as known. A given λ is the caller's prior."""
    if _lacks_null_space(posterior):
        return _ROW_SPACE
    choice = posterior.choice
    is_given = posterior.is_ordinary and choice.status == "fixed"
    if is_given or choice.nodes is not None or not (evidence := _evidence(posterior)):
        return None
    spectrum, best = evidence.spectrum, evidence.best
    if is_noiseless(posterior) and is_noiseless(best):
        return None
    low, high = evidence.penalty_interval(_LEVEL)
    ends = low or interpolating(spectrum).penalty, min(high, no_signal(spectrum).penalty)
    truths = [best, *(Posterior(spectrum, Choice(end, "fixed")) for end in ends)]
    mean = posterior.mean[: len(spectrum.eigenvalues)]
    errors = [_total_variance(each) + ((each.mean - mean) ** 2).sum() for each in truths]
    claimed = _total_variance(posterior)
    if (coverage := _coverage(claimed / max(errors))) < _LEAST_COVERAGE:
        effect = f"95% intervals may cover as few as {coverage:.0%} of the true values"
    elif claimed > _WIDTH_FACTOR**2 * min(errors):
        effect = f"they may be {math.sqrt(claimed / min(errors)):.2g} times too large"
    else:
        return None
    least, most = spectrum.heritability_at(np.array([high, low]))
    return Doubt(
        "uncertain penalty",
        "These errors and intervals take the penalty as known, but the evidence allows a "
        f"heritability from {least:.2g} to {most:.2g}. In that range, {effect}. Use "
        'penalty="bayes", which allows for that.',
    )


def is_noiseless(posterior: Posterior) -> bool:
    """Whether X gives y exactly, and not merely because it can fit any y."""
    return _is_exact(posterior) and posterior.spectrum.rank < posterior.spectrum.dimension


def _is_exact(posterior: Posterior) -> bool:
    return bool(posterior.sums.penalised <= _NO_NOISE * posterior.spectrum.total)


def _evidence(posterior: Posterior) -> Evidence | None:
    """None where it has nothing to say, or lies below what a quadrature resolves."""
    spectrum = posterior.spectrum
    if spectrum.is_empty or spectrum.dimension < 2:
        return None
    evidence = Evidence(posterior)
    return evidence if evidence.best.choice.penalty >= spectrum.least_penalty else None


def _lacks_null_space(posterior: Posterior) -> bool:
    """Whether a new row may have a part outside V, to which the prior gives no variance.

    In tall data it has none if the rank is short by collinearity, but has if rows are replicates.
    """
    spectrum, choice = posterior.spectrum, posterior.choice
    is_wide = spectrum.n_columns > min(spectrum.dimension, 3 * spectrum.rank)
    return is_wide and choice.component_penalties is not None


def _inflation(posterior: Posterior, spectrum: Spectrum) -> float:
    """1 / (1 - h) at the mean leverage h: the variance of a new response, in units of σ²."""
    shrunk = posterior.shrunk[: len(spectrum.eigenvalues)]
    slack = spectrum.dimension - spectrum.rank + float(spectrum.trace(shrunk))
    return spectrum.dimension / slack if slack > 0 else math.inf


def _prediction_error(posterior: Posterior, truth: Posterior) -> float:
    """The mean squared error on new rows, if y came from the prior and noise of `truth`."""
    spectrum = truth.spectrum
    shrunk = posterior.shrunk[: len(spectrum.eigenvalues)]
    if posterior.choice.component_penalties is not None:
        # These penalties depend on z, so what counts is the distance between the two fits.
        distance = float(spectrum.form(_spread(spectrum) * (shrunk - truth.shrunk) ** 2))
        return truth.sigma2 * _inflation(truth, spectrum) + distance / spectrum.dimension
    # Generalised cross-validation, with the expected RSS: z² has mean σ² / s under the truth.
    unreached = spectrum.dimension - spectrum.rank
    rss = truth.sigma2 * (unreached + float(spectrum.trace(shrunk**2 / truth.shrunk)))
    return rss / spectrum.dimension * _inflation(posterior, spectrum) ** 2


def _spread(spectrum: Spectrum) -> Floats:
    """About how many times more new rows vary along each component than the training rows did.

    With nearly as many columns as rows, the least eigenvalues are small by chance. The factor is
    that of generalised cross-validation at λ = e.
    """
    values = spectrum.eigenvalues
    if spectrum.n_columns > spectrum.dimension:
        return np.ones(len(values))
    knots = np.geomspace(values.min(), values.max(), _KNOTS)
    factors = (spectrum.m / spectrum.at(knots).residual_df) ** 2
    return np.exp(np.interp(np.log(values), np.log(knots), np.log(factors)))


def _total_variance(posterior: Posterior) -> float:
    """σ² tr A⁻¹."""
    spectrum, variances = posterior.spectrum, posterior.variances
    outside = spectrum.n_columns - spectrum.rank
    return float(spectrum.trace(variances[:-2]) + outside * variances[-2])


def _coverage(ratio: float) -> float:
    """Of a normal interval whose variance is `ratio` times the error's; 1 if that is NaN."""
    if math.isnan(ratio):
        return 1.0
    return float(2 * ndtr(ndtri((1 + _LEVEL) / 2) * math.sqrt(max(ratio, 0))) - 1)
