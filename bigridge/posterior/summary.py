"""The summary that users hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bigridge.arrays import Floats, padded
from bigridge.errors import BigridgeError
from bigridge.files import PathLike
from bigridge.posterior import curves
from bigridge.posterior.accuracy import needs_more_digits, unconverged_penalty, warn_if_inexact
from bigridge.posterior.described import Described
from bigridge.posterior.fit import Fit
from bigridge.posterior.text import describe_summary
from bigridge.reduce.options import require_flag
from bigridge.summary.contents import Contents
from bigridge.summary.redo import more_exact, with_more_passes
from bigridge.tuning import tune

if TYPE_CHECKING:
    import pandas as pd


class Summary(Described):
    """All that ridge regression needs from the data. Get one from `summarize` or `load`."""

    _finer: Summary | None = None

    @property
    def eigenvalues(self) -> Floats:
        """Of X̃ᵀX̃, descending; with many responses, a row for each, filled out with NaN."""
        self._contents.require_exact("Listing the eigenvalues")
        return self._by_cohort(padded([cohort.eigenvalues for cohort in self._contents.cohorts]))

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
        fit = Fit(self, rule, restricted, tune(self._contents, penalty, restricted, options))
        obstacle = None
        try:
            better = self._improved_for(fit)
        except BigridgeError as error:
            better, obstacle = None, str(error)
        if better:
            return better.fit(penalty, restricted=restricted, **options)
        warn_if_inexact(fit._models, obstacle)
        return fit

    def update(
        self, X: Any, y: Any = None, *, covariates: Any = None, weights: Any = None
    ) -> Summary:
        """A summary of the old data and this too, reading only this. The old summary is unchanged.

        With y, X has more rows; without, more columns for the same rows.
        """
        from bigridge.posterior.updating import updated

        return Summary(updated(self._contents, X, y, covariates, weights))

    def compare(
        self, rules: Sequence[str | float] | None = None, *, restricted: bool = True
    ) -> pd.DataFrame:
        """Rules side by side: by default, all that need no options and no pass.

        `log_bayes_factor` is a rule's log evidence less that of "mml".
        """
        from bigridge.posterior.comparison import compare

        return compare(self, rules, restricted)

    def path(self, penalties: Any = None) -> curves.CoefficientPath:
        """`penalties`, `edf` and `coef` (G, p) on a grid; by default it spans the spectrum."""
        grid = curves.path_penalties(self._contents, penalties)
        # The least penalty asks the most of the summary, so its fit decides which one serves.
        contents = self.fit(float(grid.min()))._contents
        parts = [curves.coefficient_path(contents, cohort, grid) for cohort in contents.cohorts]
        edf, coef = (self._by_response(np.concatenate(field)) for field in zip(*parts, strict=True))
        return curves.CoefficientPath(grid, edf, coef)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Zarr folder that `load` opens. A wide X held only in memory is copied in."""
        from bigridge.summary.storage import saving

        with saving(path, "summary", self._contents, overwrite):
            pass

    def __repr__(self) -> str:
        return describe_summary(self._contents)

    def _improved_for(self, fit: Fit) -> Summary | None:
        """A finer summary of the same data, if this fit needs one and there is one. It is kept."""
        unconverged = unconverged_penalty(fit._models)
        if unconverged is None and not (
            self._contents.options.method == "auto" and needs_more_digits(fit._models)
        ):
            return None
        if self._finer is None:
            finer = (
                more_exact(self._contents)
                if unconverged is None
                else with_more_passes(self._contents, unconverged)
            )
            self._finer = Summary(finer) if finer else None
        return self._finer


class Shard:
    """The statistics of one part of the data. `merge` makes a summary of all the parts."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        from bigridge.summary.storage import saving

        with saving(path, "shard", self._contents, overwrite):
            pass

    def __repr__(self) -> str:
        layout = self._contents.layout
        shape = f"{layout.n_input_rows:,} rows x {layout.n_columns:,} columns"
        return f"Shard {self._contents.shard} of {shape}"
