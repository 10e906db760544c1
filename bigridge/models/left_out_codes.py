"""A classifier's leave-one-out codes: for all its rows, or a bounded sample of each class."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigridge.arrays import Floats, Indices
from bigridge.errors import AccuracyWarning, BigridgeError
from bigridge.models.calibration import code_of_each_class
from bigridge.results.cohort_fit import CohortFit
from bigridge.results.summary import Fit
from bigridge.routes.rows import Rows, Tile

_SAMPLE_CODES = 2**18  # 65,536 rows of each of two classes, or 2,621 of each of ten
_LEAST_CLASS_SAMPLE = 16
_VANISHING_PENALTY = 1e-8  # as a share of the least eigenvalue
_LEAST_SLACK = 1e-12  # of 1 - leverage, where that is a difference


def left_out_codes(fit: Fit) -> tuple[Floats, Indices, Floats]:
    """Codes (m, classes), and the rows' classes and weights (m,). No pass if wide; one if tall."""
    if fit.rule == "generalized":
        warnings.warn(
            'penalty="generalized" tunes every component on all the rows, so leaving one out '
            'flatters it, and the probabilities may be overconfident. Use penalty="mml".',
            AccuracyWarning,
            stacklevel=3,
        )
    reduction = fit._reduction
    n_classes = max(2, reduction.layout.n_responses)
    job = partial(_leave_out, [_HatMatrices.of(each) for each in fit._fits], reduction.order)
    # Not `reduction.training_rows`, which refuses a basis that is incomplete.
    rows = reduction.route.basis.training_rows(reduction, reduction.bases)
    tiles = rows.map(job, 8 * (n_classes + 2), "Calibrating")
    sample = _sample(tiles, n_classes, np.random.default_rng(reduction.options.seed))
    if len(sample) == 0:
        raise BigridgeError(
            "No row can be left out to calibrate the probabilities: each determines a coefficient. "
            'Use fewer covariates, or probabilities="student" (--probabilities student).'
        )
    return sample[:, 2:], sample[:, 0].astype(np.intp), sample[:, 1]


@dataclass(frozen=True)
class _HatMatrices:
    """A cohort's, one for each of its q codes.

    Attributes:
        shrunk, z: (q, r).
        mean_slack: (q,), the mean of 1 - leverage. It stands for every row's, as in generalised
            cross-validation, where the basis lacks the eigenvectors that would give them.
    """

    shrunk: Floats
    z: Floats
    mean_slack: Floats | None

    @classmethod
    def of(cls, fit: CohortFit) -> _HatMatrices:
        cohort, values = fit.cohort, fit.cohort.eigenvalues
        shrunk = np.array([each.shrunk[: len(values)] for each in fit.posteriors])
        if not fit.basis.is_complete:
            edf = np.array([each.edf for each in fit.posteriors])
            return cls(shrunk, cohort.z, (cohort.frame.dimension - edf) / cohort.frame.n_rows)
        # Where λ = 0 interpolates, a residual over its slack is 0/0: take the limit.
        least = _VANISHING_PENALTY * values.min(initial=np.inf) / values
        return cls(np.maximum(shrunk, least), cohort.z, None)

    def left_out(self, rows: Rows) -> Floats:
        """y - residual / (1 - leverage), (b, q); NaN in a row that the others cannot predict."""
        residuals = rows.remainder + rows.left @ (self.shrunk * self.z).T
        if self.mean_slack is None:
            slack = rows.unreached[:, None] + rows.left**2 @ self.shrunk.T
        else:
            slack = np.broadcast_to(self.mean_slack, residuals.shape)
        rounding = _LEAST_SLACK * (rows.unreached != 0)
        defined = (slack > rounding[:, None]) & rows.predictable[:, None]
        return (
            rows.y - residuals / np.where(defined, slack, np.nan) / np.sqrt(rows.weights)[:, None]
        )


def _leave_out(hats: Sequence[_HatMatrices], order: Indices, tile: Tile) -> Floats:
    """(b, 2 + classes): the class, the weight and the codes. All cohorts keep the same rows."""

    def by_class(columns: list[Floats]) -> Floats:
        codes = np.hstack(columns)[:, order]
        return code_of_each_class(codes[:, 0] if len(order) == 1 else codes)

    _, parts = tile
    codes = by_class([hat.left_out(rows) for hat, rows in zip(hats, parts, strict=True)])
    classes = by_class([rows.y for rows in parts]).argmax(axis=1)
    return np.column_stack([classes, parts[0].weights, codes])[np.isfinite(codes).all(axis=1)]


def _sample(tiles: Iterable[Floats], n_classes: int, generator: np.random.Generator) -> Floats:
    """Priority sampling within each class, so that rare classes and heavy rows are all kept.

    A row's priority is its weight over a uniform draw. Those of highest priority stay, and one
    lighter than the first that went takes that priority as its weight, which leaves sums unbiased.
    """
    size = max(_LEAST_CLASS_SAMPLE, _SAMPLE_CODES // n_classes**2)
    held, n_held, totals = [], 0, np.zeros(n_classes)

    def highest_of_each_class() -> list[Floats]:
        rows = np.vstack(held)
        ranked = np.argsort(-rows[:, -1])
        classes = rows[ranked, 0]
        return [rows[ranked[classes == each][: size + 1]] for each in range(n_classes)]

    for tile in tiles:
        totals += np.bincount(tile[:, 0].astype(np.intp), tile[:, 1], n_classes)
        held.append(np.c_[tile, tile[:, 1] / (1 - generator.random(len(tile)))])
        n_held += len(tile)
        if n_held > 2 * size * n_classes:
            held = highest_of_each_class()
            n_held = sum(map(len, held))
    kept = highest_of_each_class()
    for rows, total in zip(kept, totals, strict=True):
        if len(rows) > size:
            weights = np.maximum(rows[:size, 1], rows[size, -1])
            rows[:size, 1] = weights * total / weights.sum()
    return np.vstack([rows[:size, :-1] for rows in kept])
