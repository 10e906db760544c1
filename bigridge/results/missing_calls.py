"""What a genotype score loses where a new panel lacks variants, or has no calls of them."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from bigridge.arrays import Indices, Mask, reciprocal
from bigridge.errors import BigridgeError, DataWarning, listing
from bigridge.inputs.new_rows import NewRows
from bigridge.results.plane import Plane
from bigridge.results.text import counted
from bigridge.solvers.reduction import Reduction

_MOST_LOST = 1 / 3

logger = logging.getLogger(__name__)


class MissingCalls:
    """Counts the gaps of new rows as they pass. A variant with no call counts as an absent one.

    Predictions that come with errors show what was lost. Bare ones cannot, so they have limits.

    Attributes:
        lost: The share of the score's variance that is in such variants, as far as is known yet.
    """

    def __init__(
        self, data: Reduction, new: NewRows, planes: Callable[[], Sequence[Plane]], are_bare: bool
    ) -> None:
        """The `planes` may cost a pass, and are asked for only if they are needed."""
        self._names, self._planes, self._are_bare = data.layout.column_labels(), planes, are_bare
        self._label, self._alignment = new.x.label, new.alignment
        self._is_absent = np.zeros(data.schema.n_columns, bool)
        # The gaps of expanded columns are not those of variants, and a row to drop has no score.
        self._counts = new.missing == "mean" and not data.schema.terms and new.x.shape[0] > 0
        self._is_called = np.zeros(new.x.shape[1], bool)
        self._n_poor_rows, self.lost = 0, 0.0
        if alignment := new.alignment:
            logger.info(alignment.note)
            self._is_absent = alignment.is_absent
            self._judge(alignment.is_absent, alignment.absences)

    @classmethod
    def of(
        cls, data: Reduction, new: NewRows, planes: Callable[[], Sequence[Plane]], are_bare: bool
    ) -> MissingCalls | None:
        """None unless a panel was fitted."""
        return cls(data, new, planes, are_bare) if data.schema.counted_alleles else None

    def add_columns(self, columns: slice, is_called: Mask) -> None:
        self._is_called[columns] |= is_called

    def add_rows(self, gaps: Indices) -> None:
        self._n_poor_rows += int((gaps > _MOST_LOST * len(self._is_called)).sum())

    def report(self) -> None:
        """Once all the rows have passed, warn of what was lost or is in doubt, or refuse it."""
        alignment, is_lost = self._alignment, self._is_absent
        sentences = [alignment.absences] if alignment and is_lost.any() else []
        if self._counts and len(uncalled := np.flatnonzero(self._are_uncalled() & ~is_lost)):
            shown = listing((self._names[at] for at in uncalled.tolist()), 3)
            count = f"{len(uncalled):,} of the fitted variants"
            sentences.append(f"{self._label} lacks any call of {count} ({shown}).")
            is_lost = is_lost | ~self._is_called
        self._judge(is_lost, " ".join(sentences))
        if sentences:
            sentences.append(
                f"They take their training means, which loses {self.lost:.2%} of the score's "
                "variance."
            )
        if self._counts and self._are_bare and self._n_poor_rows:
            sentences.append(
                f"Over a third of the calls are missing in {counted(self._n_poor_rows, 'row')}, "
                "which pulls the prediction towards the mean. genetic_values (--genetic) gives "
                "each row's error and its share of calls."
            )
        if alignment and alignment.is_inferred.any():
            sentences.append(
                f"{alignment.inferences} They hold {self._share(alignment.is_inferred):.2%} of the "
                "score's variance. Put both panels on one strand to be sure of them."
            )
        if sentences:
            warnings.warn(" ".join(sentences), DataWarning, stacklevel=2)

    def _are_uncalled(self) -> Mask:
        """The variants that no row has. One that was constant in training is not missed."""
        varying = [plane.standardisation.varying for plane in self._planes()]
        return ~self._is_called & np.any(varying, axis=0)

    def _judge(self, is_lost: Mask, description: str) -> None:
        self.lost = self._share(is_lost) if is_lost.any() else 0.0
        if self._are_bare and self.lost > _MOST_LOST:
            raise BigridgeError(
                f"{description} They hold {self.lost:.0%} of the score's variance, and at most "
                f"{_MOST_LOST:.0%} may be lost by predictions that have no errors. Ask for those "
                "(--genetic, --level); impute the variants; or fit again on those that both "
                "panels have (--extract)."
            )

    def _share(self, chosen: Mask) -> float:
        """These variants' greatest share of Σ β² Var x, at Hardy-Weinberg and with no linkage.

        Where the coefficients are those of other columns, as of products, all variants count alike.
        """
        planes = self._planes()
        if len(planes[0].coef) != len(chosen):
            return float(chosen.mean())
        pairs = ((each.standardisation.x_mean, each.coef) for each in planes)
        squares = np.hstack([coef**2 * np.abs(mean * (2 - mean))[:, None] for mean, coef in pairs])
        return float((chosen @ squares * reciprocal(squares.sum(axis=0))).max())
