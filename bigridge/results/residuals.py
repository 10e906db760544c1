"""What the training rows' leave-one-out residuals say of a fit, where they are cheap to see."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.special import stdtrit

from bigridge.arrays import Floats, reciprocal
from bigridge.blocks.source import ROWS
from bigridge.errors import BigridgeError
from bigridge.results.posterior import Posterior
from bigridge.results.smoother import Smoother, rows_of
from bigridge.results.solution import Solution
from bigridge.solvers.cholesky.solver import CholeskySolver
from bigridge.solvers.rotated_rows import glance_blocks
from bigridge.solvers.rows import RowsBySolver
from bigridge.solvers.training_rows import glance_positions, left_out_by_solves
from bigridge.spectrum.doubts import Doubt, Doubts, Verdict, first_verdicts, is_noiseless
from bigridge.spectrum.posterior import BatchPosterior

N_SUMS = 5
"""Of standardised residuals: how many are in the 50% interval, and their powers 0 to 3."""

# A departure must be so large, and so many standard errors, that normal noise all but never has it.
_CENTRAL_SHARE, _CENTRAL_ERRORS = 0.03, 4
_SKEWNESS, _SKEWNESS_ERRORS = 0.5, 5
_NOT_NORMAL = Doubt(
    "not normal",
    "The residuals do not follow the normal model: its 50% interval holds {:.0%} of {:,.0f} "
    "training rows, each left out in turn, and their skewness is {:.1f}. Use "
    'method="conformal" (--method conformal), whose intervals come from the residuals.',
)


def residual_sums(posterior: Posterior) -> Floats | None:
    """The `N_SUMS` of each response, (q, 5); None if the training rows are out of reach.

    It takes a glance at those rows. Only a store whose chunks are too large for that takes a pass.
    """
    # Nothing that the caller asked for needs the training data, so its absence is no error.
    with suppress(BigridgeError):
        is_pass = posterior.data.route.axis == ROWS and posterior.known("residual_sums") is None
        is_pass = is_pass and not glance_blocks(posterior.reduction)
        find = partial(posterior.collect, partial(_sums, is_pass), whole=is_pass)
        return posterior.once("residual_sums", find)
    return None


def doubts_of_residuals(posterior: Posterior) -> Doubts:
    """Whether each response's residuals are clearly too peaked, flat or skewed to be normal."""
    doubts = np.full(len(posterior.choice), None)
    if (sums := residual_sums(posterior)) is not None:
        for responses, spectral in posterior.spectral():
            for at, batch in spectral.batches():
                verdicts = _on_residuals(batch, sums[responses[at]])
                doubts[responses[at]] = first_verdicts(batch, verdicts)
    return doubts


def _sums(is_pass: bool, solutions: Sequence[Solution]) -> list[Floats]:
    if isinstance(solutions[0].solver, CholeskySolver):
        return list(map(_sums_by_solves, solutions))
    job, rows = partial(_tile_sums, list(map(Smoother.of, solutions))), rows_of(solutions)
    total = sum(rows.map(job, 0, "Checking the residuals") if is_pass else map(job, rows.glance()))
    return np.split(total, np.cumsum([len(each.responses) for each in solutions])[:-1])


def _tile_sums(smoothers: Sequence[Smoother], tile: RowsBySolver) -> Floats:
    parts = []
    for smoother, rows in zip(smoothers, tile[1], strict=True):
        residuals = smoother.standardised(*smoother.residuals(rows))
        parts.append(_sums_of(residuals, smoother.uncertainty.dof))
    return np.vstack(parts)


def _sums_by_solves(solution: Solution) -> Floats:
    rows = left_out_by_solves(*solution, glance_positions(solution.reduction))
    uncertainty = solution.spectral.uncertainty()
    errors = np.sqrt(uncertainty.noise_variance * rows.slack)
    return _sums_of(rows.residuals / errors, uncertainty.dof)


def _sums_of(residuals: Floats, dof: Floats) -> Floats:
    """The `N_SUMS` (q, 5) of standardised residuals (b, q), less any that are not finite."""
    is_seen = np.isfinite(residuals)
    is_central, values = np.abs(residuals) <= stdtrit(dof, 0.75), np.where(is_seen, residuals, 0)
    terms = is_central, is_seen, values, values**2, values**2 * values
    return np.column_stack([each.sum(axis=0) for each in terms])


def _on_residuals(posterior: BatchPosterior, sums: Floats) -> Iterator[Verdict]:
    yield Verdict(is_noiseless(posterior), None)
    seen = sums[:, 1]
    central, _, mean, square, cube = sums.T / seen
    skewness = (cube - 3 * mean * square + 2 * mean**3) / (square - mean**2) ** 1.5
    count = np.minimum(seen, _independent_residuals(posterior))
    is_far = abs(central - 0.5) > np.maximum(
        _CENTRAL_SHARE, _CENTRAL_ERRORS * np.sqrt(0.25 / count)
    )
    is_skewed = abs(skewness) > np.maximum(_SKEWNESS, _SKEWNESS_ERRORS * np.sqrt(6 / count))
    yield Verdict(is_far | is_skewed, _NOT_NORMAL, (central, seen, skewness))


def _independent_residuals(posterior: BatchPosterior) -> Floats:
    """tr(I - H)² / tr((I - H)²). It is small where a few components hold all that is left."""
    spectrum, shrunk = posterior.spectrum, posterior.shrunk
    unreached = spectrum.dimension - spectrum.rank
    squares = unreached + spectrum.trace(shrunk**2)
    return (unreached + spectrum.trace(shrunk)) ** 2 * reciprocal(np.asarray(squares))
