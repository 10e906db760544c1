"""Reasons not to trust a choice, its predictive intervals or its coefficients' intervals.

Each check asks what would follow if the data came from the ridge model that the restricted
evidence supports. It needs only the spectrum.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from bigridge.arrays import Floats, Mask
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.evidence import Evidence
from bigridge.spectrum.observations import may_have_redundant_rows
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.spectrum.search import interpolating, no_signal
from bigridge.spectrum.spectrum import Spectrum

_LEVEL = 0.95
_LEAST_COVERAGE = 0.85  # of coefficients, at the worst penalty that the evidence allows
_LEAST_PREDICTIVE_COVERAGE = 0.91  # stricter, since it is an average and not a worst case
_NOISE_FACTOR, _ERROR_FACTOR, _WIDTH_FACTOR = 3.0, 2.0, 2.0
_MOST_INFLATION = 3.0  # a mean leverage of two thirds
_KNOTS = 32
_NO_NOISE = 1e-8  # as a share of ‖ỹ‖²


@dataclass(frozen=True)
class Doubt:
    """`label` names the kind in a word or two; `message` gives the cause and the remedy."""

    label: str
    message: str


Doubts: TypeAlias = NDArray[np.object_]
"""A `Doubt` or None for each response."""


class Verdict(NamedTuple):
    """A doubt, or none, for each response where it `holds`. `numbers` fill in the message."""

    holds: Mask | bool
    doubt: Doubt | None
    numbers: tuple[Floats, ...] = ()


def first_verdicts(posterior: BatchPosterior, verdicts: Iterable[Verdict]) -> Doubts:
    """Each response's doubt, by the first verdict that holds. No more are drawn than are needed."""
    count = len(posterior.choice)
    doubts, undecided = np.full(count, None), np.ones(count, bool)
    # A check is worked out for responses that an earlier one has decided too, on any numbers.
    with np.errstate(all="ignore"):
        for holds, doubt, numbers in verdicts:
            decided = undecided & holds
            if doubt and numbers:
                rows = zip(*(each[decided].tolist() for each in numbers), strict=True)
                doubts[decided] = [Doubt(doubt.label, doubt.message.format(*row)) for row in rows]
            else:
                doubts[decided] = doubt
            undecided &= ~decided
            if not undecided.any():
                break
    return doubts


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
_OVERFITS = Doubt(
    "overfits",
    "This rule fits the noise: its sigma2 is {:.3g}, and the evidence gives {:.3g}. Use "
    '"mml" or "bayes", with restricted=True.',
)
_PREDICTS_BADLY = Doubt(
    "predicts badly",
    "By the evidence, this fit's squared error on new rows is {:.2g} times that of "
    '"mml". Use "mml", or compare the two by cross-validation.',
)
_NARROW_PREDICTIONS = Doubt(
    "narrow predictions",
    "At this penalty, 95% predictive intervals are likely to cover {:.0%} of new responses. Use "
    '"mml" or "bayes".',
)
_NARROW_COEFFICIENTS, _WIDE_COEFFICIENTS = (
    Doubt(
        "uncertain penalty",
        "These errors and intervals take the penalty as known, but the evidence allows a "
        "heritability from {:.2g} to {:.2g}. In that range, " + effect + '. Use penalty="bayes", '
        "which allows for that.",
    )
    for effect in (
        "95% intervals may cover as few as {:.0%} of the true values",
        "they may be {:.2g} times too large",
    )
)


def doubt_of_choice(posterior: BatchPosterior, by_evidence: bool) -> Doubts:
    """Reasons not to trust the choice. `by_evidence`: it rests on the restricted evidence."""
    return first_verdicts(posterior, _on_choice(posterior, by_evidence))


def doubt_of_predictions(posterior: BatchPosterior) -> Doubts:
    """Each response's reason not to trust the errors and intervals of new responses."""
    return first_verdicts(posterior, _on_predictions(posterior))


def doubt_of_coefficients(posterior: BatchPosterior) -> Doubts:
    """Reasons not to take a tuned λ as known in errors. A given λ is the caller's prior."""
    return first_verdicts(posterior, _on_coefficients(posterior))


def is_noiseless(posterior: BatchPosterior) -> Mask:
    """Whether X gives y exactly, and not merely because it can fit any y."""
    return _is_exact(posterior) & (posterior.spectrum.rank < posterior.spectrum.dimension)


def _on_choice(posterior: BatchPosterior, by_evidence: bool) -> Iterator[Verdict]:
    choice, spectrum = posterior.choice, posterior.spectrum
    yield Verdict(spectrum.empty | (choice.status == "fixed"), None)
    for name, doubt in _FLAGGED.items():
        if name in choice.details:
            yield Verdict(~np.isnan(choice.details[name]), doubt)
    if np.any(suspect := may_have_redundant_rows(spectrum)):
        yield Verdict(suspect & _is_exact(posterior), _EXACT_FIT)
    if by_evidence or not (evidence := _evidence(posterior)):
        return
    best = evidence.best
    overfits = (_NOISE_FACTOR * posterior.sigma2 < best.sigma2) & ~is_noiseless(best)
    yield Verdict(overfits, _OVERFITS, (posterior.sigma2, best.sigma2))
    excess = _prediction_error(posterior, best) / _prediction_error(best, best)
    yield Verdict((excess > _ERROR_FACTOR) & ~is_noiseless(posterior), _PREDICTS_BADLY, (excess,))


def _on_predictions(posterior: BatchPosterior) -> Iterator[Verdict]:
    choice = posterior.choice
    yield Verdict(_lacks_null_space(posterior), _ROW_SPACE)
    if choice.nodes is not None or not (evidence := _evidence(posterior)):
        return
    yield Verdict(is_noiseless(posterior) & is_noiseless(evidence.best), None)
    inflation = _inflation(posterior, evidence.spectrum)
    if choice.component_penalties is not None:
        yield Verdict((choice.status != "fixed") & (inflation > _MOST_INFLATION), _FEW_LEFT)
    ratio = posterior.sigma2 * inflation / _prediction_error(posterior, evidence.best)
    coverage = np.where(posterior.sigma2, _coverage(ratio), 0.0)
    yield Verdict(coverage < _LEAST_PREDICTIVE_COVERAGE, _NARROW_PREDICTIONS, (coverage,))


def _on_coefficients(posterior: BatchPosterior) -> Iterator[Verdict]:
    choice = posterior.choice
    yield Verdict(_lacks_null_space(posterior), _ROW_SPACE)
    yield Verdict(posterior.is_ordinary & (choice.status == "fixed"), None)
    if choice.nodes is not None or not (evidence := _evidence(posterior)):
        return
    spectrum, best = evidence.spectrum, evidence.best
    yield Verdict(is_noiseless(posterior) & is_noiseless(best), None)
    low, high = evidence.penalty_interval(_LEVEL)
    lowest = np.where(low, low, interpolating(spectrum).penalty)
    ends = lowest, np.minimum(high, no_signal(spectrum).penalty)
    mean, errors = posterior.mean[..., : len(spectrum.eigenvalues)], []
    for truth in (best, *(BatchPosterior(spectrum, Choice.of(end, "fixed")) for end in ends)):
        squares = (truth.mean - mean) ** 2
        biases = np.array([squares.sum(axis=-1), squares @ spectrum.eigenvalues])
        errors.append(_total_variances(truth) + biases)
    ratios = _total_variances(posterior) / np.array(errors)
    shares = spectrum.heritability_at(np.array([high, low]))
    coverage, width = _coverage(ratios.min(axis=(0, 1))), np.sqrt(ratios[:, 0].max(axis=0))
    yield Verdict(coverage < _LEAST_COVERAGE, _NARROW_COEFFICIENTS, (*shares, coverage))
    yield Verdict(width > _WIDTH_FACTOR, _WIDE_COEFFICIENTS, (*shares, width))


def _is_exact(posterior: BatchPosterior) -> Mask:
    return posterior.sums.penalised <= _NO_NOISE * posterior.spectrum.total


def _evidence(posterior: BatchPosterior) -> Evidence | None:
    """The evidence; None where it says nothing, or lies below what a quadrature resolves."""
    spectrum = posterior.spectrum
    if spectrum.is_empty or spectrum.dimension < 2:
        return None
    evidence = Evidence(posterior)
    return evidence if np.all(evidence.best.choice.penalty >= spectrum.least_penalty) else None


def _lacks_null_space(posterior: BatchPosterior) -> bool:
    """Whether a new row may have a part outside V, to which the prior gives no variance.

    In tall data it has none if the rank is short by collinearity, but has if rows are replicates.
    """
    spectrum, choice = posterior.spectrum, posterior.choice
    is_wide = spectrum.n_columns > min(spectrum.dimension, 3 * spectrum.rank)
    return is_wide and choice.component_penalties is not None


def _inflation(posterior: BatchPosterior, spectrum: Spectrum) -> Floats:
    """1 / (1 - h) at the mean leverage h: the variance of a new response, in units of σ²."""
    shrunk = posterior.shrunk[..., : len(spectrum.eigenvalues)]
    slack = spectrum.dimension - spectrum.rank + spectrum.trace(shrunk)
    return np.where(slack > 0, spectrum.dimension / slack, math.inf)


def _prediction_error(posterior: BatchPosterior, truth: BatchPosterior) -> Floats:
    """The mean squared error on new rows, if y came from the prior and noise of `truth`."""
    spectrum = truth.spectrum
    shrunk = posterior.shrunk[..., : len(spectrum.eigenvalues)]
    if posterior.choice.component_penalties is not None:
        # These penalties depend on z, so what counts is the distance between the two fits.
        distance = spectrum.form(_spread(spectrum) * (shrunk - truth.shrunk) ** 2)
        return truth.sigma2 * _inflation(truth, spectrum) + distance / spectrum.dimension
    # Generalised cross-validation, with the expected RSS: z² has mean σ² / s under the truth.
    unreached = spectrum.dimension - spectrum.rank
    rss = truth.sigma2 * (unreached + spectrum.trace(shrunk**2 / truth.shrunk))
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


def _total_variances(posterior: BatchPosterior) -> Floats:
    """Those of the coefficients, σ² tr A⁻¹, and of the fitted values, σ² edf: (2, q)."""
    spectrum, variances = posterior.spectrum, posterior.variances
    outside = spectrum.n_columns - spectrum.rank
    of_coefficients = spectrum.trace(variances[..., :-2]) + outside * variances[..., -2]
    return np.array([of_coefficients, posterior.sigma2 * posterior.edf])


def _coverage(ratio: Floats) -> Floats:
    """The coverage of a normal interval whose variance is `ratio` times the error's."""
    return 2 * ndtr(ndtri((1 + _LEVEL) / 2) * np.sqrt(np.maximum(ratio, 0))) - 1
