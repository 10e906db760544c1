"""Reasons not to trust a fit with several variances."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from bigridge.arrays import Mask
from bigridge.design.options import Options
from bigridge.errors import listing
from bigridge.mixed.estimates import TermEstimates
from bigridge.spectrum.doubts import Doubt, Doubts

_NOT_CONVERGED = (
    "The search for the variances did not converge, so they and the heritabilities may be off. "
    "Merge or drop terms that are small or alike; if y has next to no noise, use an exact method."
)
_CONFOUNDED = (
    "The data can hardly tell the terms {} apart, so how they share their variance means "
    "little. Its total and the predictions hold. Merge those that are groups of columns."
)
_EXACT_FIT = (
    "X has dependent rows and columns, and fits y exactly. If y has noise, keep one of each "
    "repeated row, and pass unadjusted data with its covariates."
)
_CERTAINLY_ZERO = (
    "These errors take the penalties as known, and so are 0 in the groups {}, whose penalty is "
    "infinite. The data does not show that their coefficients are 0. This fit was saved by an "
    "earlier version: for errors there, make it again."
)


def doubts_of_fit(found: TermEstimates, labels: Sequence[object]) -> Doubts:
    doubts = np.full(len(found.ratios), None)
    for response, is_confounded in enumerate(found.is_confounded):
        messages = [_NOT_CONVERGED] * (not found.converged[response])
        messages += [_CONFOUNDED.format(_some(labels, is_confounded))] * bool(is_confounded.any())
        messages += [_EXACT_FIT] * bool(found.is_suspect[response])
        doubts[response] = Doubt("groups", " ".join(messages)) if messages else None
    return doubts


def doubts_of_errors(found: TermEstimates, labels: Sequence[object]) -> Doubts:
    """Each response's doubt about groups whose columns vary but whose penalty is infinite."""
    doubts = np.full(len(found.ratios), None)
    for response, is_dropped in enumerate(
        found.has_content
        & (found.open_ratios == 0)
        & ~found.is_interpolating[:, None]
        & (found.sigma2[:, None] > 0)
    ):
        if is_dropped.any():
            doubts[response] = Doubt("zero", _CERTAINLY_ZERO.format(_some(labels, is_dropped)))
    return doubts


def doubt_of_rounding(found: TermEstimates, options: Options) -> str | None:
    if (error := found.rounding.max()) <= options.rounding_tolerance:
        return None
    remedy = (
        'Use precision="double"'
        if options.precision == "single"
        else "Drop any that follow from others"
    )
    return (
        f"Rounding may have changed this fit by {min(error, 1):.0e}, relatively: y is nearly "
        f"noiseless, or the columns are nearly collinear. {remedy}."
    )


def _some(labels: Sequence[object], chosen: Mask) -> str:
    return listing(compress(labels, chosen), limit=6)
