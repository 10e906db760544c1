"""One warning for all of a fit's responses, when something that was asked for is in doubt."""

import inspect
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from bigridge.errors import StatisticalWarning, listing
from bigridge.results.cohort_fit import CohortFit
from bigridge.results.residuals import count_central_residuals, doubts_of_residuals
from bigridge.spectrum.verdicts import Doubt

_PACKAGE = Path(__file__).parents[1]


def warn(fits: Sequence[CohortFit], doubts: Iterable[Doubt | None]) -> None:
    """`doubts` has an entry for each response, cohort by cohort."""
    if message := describe(fits, doubts):
        warn_caller(message)


def warn_caller(message: str) -> None:
    warnings.warn(message, StatisticalWarning, stacklevel=_depth_of_caller())


def describe(fits: Sequence[CohortFit], doubts: Iterable[Doubt | None]) -> str | None:
    """The first doubt in full, and which other responses have one."""
    layout, order = fits[0].reduction.layout, fits[0].reduction.order
    listed = list(doubts)
    if not any(listed):
        return None
    named = zip(layout.response_labels(), (listed[at] for at in order), strict=True)
    found = [(name, doubt) for name, doubt in named if doubt]
    (name, doubt), others = found[0], [name for name, _ in found[1:]]
    if layout.single_response:
        return doubt.message
    also = f" Also in doubt: {listing(others, limit=5)}." if others else ""
    return f"Response {name!r}: {doubt.message}{also}"


def warn_of_coefficients(fits: Sequence[CohortFit]) -> None:
    warn(fits, (doubt for fit in fits for doubt in fit.coefficient_doubts))


def warn_of_predictions(fits: Sequence[CohortFit], noise: bool, as_intervals: bool) -> None:
    """Without the `noise`, a prediction is as uncertain as the coefficients are.

    A standard error holds whatever the shape of the residuals; a Student interval does not.
    """
    if not noise:
        warn_of_coefficients(fits)
        return
    doubts = [doubt for fit in fits for doubt in fit.prediction_doubts]
    if as_intervals:
        count_central_residuals(fits)
        of_shape = (doubt for fit in fits for doubt in doubts_of_residuals(fit))
        doubts = [first or second for first, second in zip(doubts, of_shape, strict=True)]
    warn(fits, doubts)


def _depth_of_caller() -> int:
    """The `stacklevel` of the first frame outside bigridge, so that each use is warned once."""
    depth, frame = 0, inspect.currentframe()
    while frame and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        depth, frame = depth + 1, frame.f_back
    return depth
