"""What the training rows' leave-one-out residuals say of a fit, where they are cheap to see."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.special import stdtrit

from bigridge.arrays import Floats, reciprocal
from bigridge.errors import BigridgeError
from bigridge.results.posterior import Posterior, Solution
from bigridge.results.smoother import Smoother, rows_of
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.limits import has_spectrum
from bigridge.solvers.training_rows import glance_positions, left_out_by_solves
from bigridge.spectrum.doubts import Doubt, Doubts, Verdict, first_verdicts, is_noiseless
from bigridge.spectrum.posterior import BatchPosterior

# How far from a half, beyond three standard errors, the share in the 50% interval may be.
_TOLERATED = 0.1
_NOT_NORMAL = Doubt(
    "not normal",
    "The residuals do not follow the normal model: its 50% interval holds {:.0%} of {:,.0f} "
    'training rows, each left out in turn. Use method="conformal" (--method conformal), whose '
    "intervals come from the residuals.",
)


def central_residuals(posterior: Posterior) -> Floats | None:
    """Count, for each response, the rows within the 50% interval and the rows seen: (q, 2).

    It takes a glance at the training rows, and no pass. It is None if there is none to be had.
    """
    # Nothing that the caller asked for needs the training data, so its absence is no error.
    with suppress(BigridgeError):
        if has_spectrum(posterior.data):
            return posterior.once("central_residuals", partial(posterior.collect, _counts))
    return None


def doubts_of_residuals(posterior: Posterior) -> Doubts:
    """Whether the middle of each predictive distribution holds far from half of the rows."""
    doubts = np.full(len(posterior.choice), None)
    if (counts := central_residuals(posterior)) is not None:
        for responses, spectral in posterior.spectral():
            for at, batch in spectral.batches():
                verdicts = _on_residuals(batch, *counts[responses[at]].T)
                doubts[responses[at]] = first_verdicts(batch, verdicts)
    return doubts


def _counts(solutions: Sequence[Solution]) -> list[Floats]:
    limits = [stdtrit(each.spectral.uncertainty().dof, 0.75) for each in solutions]
    counts = [np.zeros((len(each.responses), 2)) for each in solutions]
    for index, sizes in _glance_at_sizes(solutions):
        within, seen = (sizes <= limits[index]).sum(axis=0), np.isfinite(sizes).sum(axis=0)
        counts[index] += np.column_stack([within, seen])
    return counts


def _glance_at_sizes(solutions: Sequence[Solution]) -> Iterator[tuple[int, Floats]]:
    """Yield a solution's place, and some of its |standardised residuals| (b, q)."""
    if isinstance(solutions[0].solver, EigenSolver):
        smoothers = list(map(Smoother.of, solutions))
        for _, parts in rows_of(solutions).glance():
            for index, (smoother, own) in enumerate(zip(smoothers, parts, strict=True)):
                yield index, np.abs(smoother.standardised(*smoother.residuals(own)))
    elif len(positions := glance_positions(solutions[0].reduction)):
        for index, each in enumerate(solutions):
            rows = left_out_by_solves(*each, positions)
            variances = each.spectral.uncertainty().noise_variance * rows.slack
            yield index, np.abs(rows.residuals) / np.sqrt(variances)


def _on_residuals(posterior: BatchPosterior, central: Floats, seen: Floats) -> Iterator[Verdict]:
    yield Verdict(is_noiseless(posterior), None)
    share, independent = central / seen, np.minimum(seen, _independent_residuals(posterior))
    is_far = abs(share - 0.5) > _TOLERATED + 1.5 / np.sqrt(independent)
    yield Verdict(is_far, _NOT_NORMAL, (share, seen))


def _independent_residuals(posterior: BatchPosterior) -> Floats:
    """tr(I - H)² / tr((I - H)²). It is small where a few components hold all that is left."""
    spectrum, shrunk = posterior.spectrum, posterior.shrunk
    unreached = spectrum.dimension - spectrum.rank
    squares = unreached + spectrum.trace(shrunk**2)
    return (unreached + spectrum.trace(shrunk)) ** 2 * reciprocal(np.asarray(squares))
