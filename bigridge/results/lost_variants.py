"""What a score loses in a panel that lacks some of its variants."""

import logging
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from bigridge.arrays import Mask, reciprocal
from bigridge.errors import BigridgeError, DataWarning
from bigridge.formats.genotypes.alignment import Alignment
from bigridge.results.means import Plane

MOST_LOST = 1 / 3


logger = logging.getLogger(__name__)


def require_enough(alignment: Alignment | None, planes: Callable[[], Sequence[Plane]]) -> float:
    """Warn of variants that are absent or in doubt, or refuse them. Return the share lost.

    The `planes` may cost a pass, and are asked for only if they are needed.
    """
    if alignment is None:
        return 0.0
    logger.info(alignment.note)
    absent, inferred = alignment.is_absent, alignment.is_inferred
    if not (absent.any() or inferred.any()):
        return 0.0
    parts = planes()
    lost, sentences = _share(absent, parts), []
    if lost > MOST_LOST:
        raise BigridgeError(
            f"{alignment.absences} They hold {lost:.0%} of the score's variance, and at most "
            f"{MOST_LOST:.0%} may be lost. Impute them, or fit again on the variants that both "
            "panels have (--extract)."
        )
    if absent.any():
        sentences.append(
            f"{alignment.absences} They take their training means, which loses {lost:.2%} of the "
            "score's variance."
        )
    if inferred.any():
        sentences.append(
            f"{alignment.inferences} They hold {_share(inferred, parts):.2%} of the score's "
            "variance. Put both panels on one strand to be sure of them."
        )
    warnings.warn(" ".join(sentences), DataWarning, stacklevel=2)
    return lost


def _share(chosen: Mask, planes: Sequence[Plane]) -> float:
    """Their share of Σ β² Var x for the worst response, at Hardy-Weinberg and with no linkage.

    Where the coefficients are those of other columns, as of products, all variants count alike.
    """
    if len(planes[0].coef) != len(chosen):
        return float(chosen.mean())
    pairs = ((each.standardisation.x_mean, each.coef) for each in planes)
    squares = np.hstack([coef**2 * np.abs(mean * (2 - mean))[:, None] for mean, coef in pairs])
    return float((chosen @ squares * reciprocal(squares.sum(axis=0))).max())
