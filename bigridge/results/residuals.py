"""What the training rows' leave-one-out residuals say of a fit, where they are cheap to see."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.special import stdtrit

from bigridge.arrays import Floats, Record, reciprocal
from bigridge.errors import BigridgeError
from bigridge.results.cohort_fit import CohortFit
from bigridge.results.smoother import Smoother
from bigridge.routes.rows import Tile
from bigridge.spectrum.doubts import is_noiseless
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.spectrum import PerResponse
from bigridge.spectrum.verdicts import Doubt, Verdict, first_verdicts

# How far from a half, beyond three standard errors, the share in the 50% interval may be.
_TOLERATED = 0.1
_NOT_NORMAL = Doubt(
    "not normal",
    "The residuals do not follow the normal model: its 50% interval holds {:.0%} of {:,.0f} "
    'training rows, each left out in turn. Use method="conformal" (--method conformal), whose '
    "intervals come from the residuals.",
)


def count_central_residuals(fits: Sequence[CohortFit]) -> None:
    """Give each fit its `central_residuals` (2, q): rows within the 50% interval, and rows seen.

    It takes a glance at the training rows, and no pass. If there is none to be had, they stay None.
    """
    if fits[0].central_residuals is not None:
        return
    limits = [stdtrit(fit.posteriors.gather(lambda each: each.dof), 0.75) for fit in fits]
    counts = [np.zeros((2, len(fit.posteriors))) for fit in fits]
    # Nothing that the caller asked for needs the training data, so its absence is no error.
    with suppress(BigridgeError):
        for index, sizes in _glance_at_sizes(fits):
            counts[index] += [(sizes <= limits[index]).sum(axis=0), np.isfinite(sizes).sum(axis=0)]
        for fit, count in zip(fits, counts, strict=True):
            fit.central_residuals = count


def count_before_parting(fits: Sequence[CohortFit]) -> None:
    """For a fit that is saved or pickled, and may never see the training rows again."""
    if fits[0].basis.row_passes or not fits[0].reduction.pending:  # a kernel can tell it later
        count_central_residuals(fits)


def _glance_at_sizes(fits: Sequence[CohortFit]) -> Iterator[tuple[int, Floats]]:
    """Yield a cohort's place, and some of its |standardised residuals| (b, q)."""
    reduction = fits[0].reduction
    if fits[0].has_own_basis:
        for index, fit in enumerate(fits):
            yield index, fit.basis.left_out_sizes(reduction, fit.posteriors[0])[:, None]
        return
    rows = reduction.training_rows("Checking residuals")
    smoothers = [fit.smoother for fit in fits]
    for _, parts in rows.glance():
        for index, (smoother, own) in enumerate(zip(smoothers, parts, strict=True)):
            yield index, np.abs(smoother.standardised(*smoother.residuals(own)))


def record_counts(fits: Sequence[CohortFit]) -> Record | None:
    """Their `central_residuals`, if counted, for other fits of the same summary."""
    if fits[0].central_residuals is None:
        return None
    return {f"cohort_{index}": fit.central_residuals for index, fit in enumerate(fits)}


def recall_counts(fits: Sequence[CohortFit], record: Record) -> None:
    for index, fit in enumerate(fits):
        fit.central_residuals = record[f"cohort_{index}"]


def doubts_of_residuals(fit: CohortFit) -> list[Doubt | None]:
    """Whether the middle of each predictive distribution holds far from half of the rows."""
    doubts = np.full(len(fit.posteriors), None)
    if fit.central_residuals is not None:
        for at, posterior in fit.posteriors.slabs():
            verdicts = _on_residuals(posterior, *fit.central_residuals[:, at])
            doubts[at] = first_verdicts(posterior, verdicts)
    return doubts.tolist()


def leave_one_out_errors(fits: Sequence[CohortFit]) -> Floats:
    """Σ w (residual / (1 - h))² / Σ w for each response, cohort by cohort. A pass if tall.

    NaN for a penalty on each component, since those components were found with the row left in.
    """
    squares_of = partial(_left_out_squares, [fit.smoother for fit in fits])
    rows = fits[0].reduction.training_rows("Leaving one out")
    squares, weights = np.sum(list(rows.map(squares_of, 0, "Leaving one out")), axis=0)
    by_component = np.hstack([fit.posteriors.choices.has("component_penalties") for fit in fits])
    return squares / np.where(~by_component & (weights > 0), weights, np.nan)


def _on_residuals(posterior: Posterior, central: Floats, seen: Floats) -> Iterator[Verdict]:
    yield Verdict(is_noiseless(posterior), None)
    share, independent = central / seen, np.minimum(seen, _independent_residuals(posterior))
    is_far = abs(share - 0.5) > _TOLERATED + 1.5 / np.sqrt(independent)
    yield Verdict(is_far, _NOT_NORMAL, (share, seen))


def _independent_residuals(posterior: Posterior) -> PerResponse:
    """tr(I - H)² / tr((I - H)²). It is small where a few components hold all that is left."""
    spectrum, shrunk = posterior.spectrum, posterior.shrunk
    unreached = spectrum.dimension - spectrum.rank
    squares = unreached + spectrum.trace(shrunk**2)
    return (unreached + spectrum.trace(shrunk)) ** 2 * reciprocal(np.asarray(squares))


def _left_out_squares(smoothers: Sequence[Smoother], tile: Tile) -> Floats:
    """The two sums over one tile, (2, q)."""
    sums = []
    for smoother, rows in zip(smoothers, tile[1], strict=True):
        weighted, slack = smoother.residuals(rows)
        squares = ((weighted / slack)[rows.predictable] ** 2).sum(axis=0)
        sums.append([squares, np.full(len(squares), rows.predictable_weight)])
    return np.hstack(sums)
