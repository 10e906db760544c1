"""The summary that users hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bigridge.arrays import Floats, padded
from bigridge.errors import BigridgeError
from bigridge.files import PathLike
from bigridge.results import curves
from bigridge.results.accuracy import needs_more_digits, unconverged_penalty, warn_if_inexact
from bigridge.results.attributes import DataAttributes
from bigridge.results.fit import Fit
from bigridge.results.text import describe_summary
from bigridge.routes.options import require_flag
from bigridge.routes.reduction import Reduction
from bigridge.routes.rereading import more_exact, with_more_passes
from bigridge.tuning import tune

if TYPE_CHECKING:
    import pandas as pd


class Summary(DataAttributes):
    """All that ridge regression needs from the data. Get one from `summarize` or `load`."""

    _finer: Summary | None = None

    @property
    def eigenvalues(self) -> Floats:
        """Of X̃ᵀX̃, descending; with many responses, a row for each, filled out with NaN."""
        self._reduction.require_exact("Listing the eigenvalues")
        return self._by_cohort(padded([cohort.eigenvalues for cohort in self._reduction.cohorts]))

    def fit(
        self,
        penalty: str | float | Sequence[float] = "mml",
        *,
        restricted: bool = True,
        **options: Any,
    ) -> Fit:
        """Choose the penalty and form the posterior. Only "loo" and "kfold" on tall data read X.

        Under method="auto", a fit that needs more digits than the Gram matrix holds is redone by
        TSQR, in one more pass that later fits share.

        Args:
            penalty: A number, a number for each response, or a rule: "mml", "em", "bayes",
                "power", "g-prior", "generalized", "gcv", "aic", "bic", "hkb", "loo", "kfold",
                "pcr" or "edf". It multiplies ‖β‖² on the standardised scale, like scikit-learn's
                `alpha`; 0 is least squares.
            restricted: Count n - f observations, f being the rank of the intercept and the
                covariates, as REML does. False counts all n, as most papers do.
            options: The rule's own: `noise_df`, `noise_scale`, `coef_df`, `coef_scale` and
                `prior_heritability` ("bayes"); `delta` ("power"); `grid` ("loo", "kfold");
                `folds` and `seed` ("kfold"); `components` ("pcr"); `edf` ("edf").
        """
        restricted = require_flag("restricted", restricted)
        rule = penalty if isinstance(penalty, str) else "fixed"
        fit = Fit(self, rule, restricted, tune(self._reduction, penalty, restricted, options))
        obstacle = None
        try:
            better = self._improved_for(fit)
        except BigridgeError as error:
            better, obstacle = None, str(error)
        if better:
            return better.fit(penalty, restricted=restricted, **options)
        warn_if_inexact(fit._fits, obstacle)
        return fit

    def update(
        self, X: Any, y: Any = None, *, covariates: Any = None, weights: Any = None
    ) -> Summary:
        """A summary of the old data and this too, reading only this. The old summary is unchanged.

        With y, X has more rows; without, more columns for the same rows.
        """
        from bigridge.routes.updating import updated

        return Summary(updated(self._reduction, X, y, covariates, weights))

    def compare(
        self, rules: Sequence[str | float] | None = None, *, restricted: bool = True
    ) -> pd.DataFrame:
        """Rules side by side: by default, all that need no options and no pass.

        `log_bayes_factor` is a rule's log evidence less that of "mml".
        """
        from bigridge.results.comparison import compare

        return compare(self, rules, restricted)

    def path(self, penalties: Any = None) -> curves.CoefficientPath:
        """`penalties`, `edf` and `coef` (G, p) on a grid; by default it spans the spectrum."""
        grid = curves.path_penalties(self._reduction, penalties)
        # The least penalty asks the most of the summary, so its fit decides which one serves.
        reduction = self.fit(float(grid.min()))._reduction
        parts = [curves.coefficient_path(reduction, cohort, grid) for cohort in reduction.cohorts]
        edf, coef = (self._by_response(np.concatenate(field)) for field in zip(*parts, strict=True))
        return curves.CoefficientPath(grid, edf, coef)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Zarr folder that `load` opens. A wide X held only in memory is copied in."""
        from bigridge.saving.folder import saving

        with saving(path, "summary", self._reduction, overwrite):
            pass

    def __repr__(self) -> str:
        return describe_summary(self._reduction)

    def _improved_for(self, fit: Fit) -> Summary | None:
        """A finer summary of the same data, if this fit needs one and there is one. It is kept."""
        unconverged = unconverged_penalty(fit._fits)
        if unconverged is None and not (
            self._reduction.options.method == "auto" and needs_more_digits(fit._fits)
        ):
            return None
        if self._finer is None:
            finer = (
                more_exact(self._reduction)
                if unconverged is None
                else with_more_passes(self._reduction, unconverged)
            )
            self._finer = Summary(finer) if finer else None
        return self._finer


class Shard:
    """The statistics of one part of the data. `merge` makes a summary of all the parts."""

    def __init__(self, reduction: Reduction) -> None:
        self._reduction = reduction

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        from bigridge.saving.folder import saving

        with saving(path, "shard", self._reduction, overwrite):
            pass

    def __repr__(self) -> str:
        layout = self._reduction.layout
        shape = f"{layout.n_input_rows:,} rows x {layout.n_columns:,} columns"
        return f"Shard {self._reduction.shard} of {shape}"
