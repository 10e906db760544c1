"""One warning for all of a fit's responses, when something that was asked for is in doubt."""

import inspect
import warnings
from pathlib import Path

import numpy as np

from bigridge.arrays import Mask
from bigridge.design.layout import Layout
from bigridge.errors import StatisticalWarning, listing
from bigridge.results.posterior import Posterior
from bigridge.results.residuals import doubts_of_residuals
from bigridge.spectrum.doubts import Doubts

_PACKAGE = Path(__file__).parents[1]


def warn(layout: Layout, doubts: Doubts) -> None:
    if message := describe(layout, doubts):
        warn_caller(message)


def warn_caller(message: str) -> None:
    warnings.warn(message, StatisticalWarning, stacklevel=_depth_of_caller())


def describe(layout: Layout, doubts: Doubts) -> str | None:
    """The first doubt in full, and which other responses have one."""
    if not any(doubts):
        return None
    named = zip(layout.response_labels(), doubts, strict=True)
    (name, doubt), *others = ((name, doubt) for name, doubt in named if doubt)
    if layout.single_response:
        return doubt.message
    also = f" Also in doubt: {listing((name for name, _ in others), limit=5)}." if others else ""
    return f"Response {name!r}: {doubt.message}{also}"


def warn_of_coefficients(posterior: Posterior) -> None:
    warn(posterior.data.layout, posterior.coefficient_doubts())


def warn_of_predictions(posterior: Posterior, noise: bool, by_student: Mask | bool = False) -> None:
    """Warn of doubts about predictions. Without `noise`, they are those about the coefficients.

    A standard error holds whatever the shape of the residuals. That shape matters only for the
    responses whose intervals are `by_student`.
    """
    if not noise:
        warn_of_coefficients(posterior)
        return
    doubts = posterior.prediction_doubts()
    if np.any(by_student):
        doubts = np.where(by_student & ~doubts.astype(bool), doubts_of_residuals(posterior), doubts)
    warn(posterior.data.layout, doubts)


def _depth_of_caller() -> int:
    """The `stacklevel` of the first frame outside bigridge, so that each use is warned once."""
    depth, frame = 0, inspect.currentframe()
    while frame and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        depth, frame = depth + 1, frame.f_back
    return depth
