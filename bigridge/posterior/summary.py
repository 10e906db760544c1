"""The summary that users hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bigridge.arrays import Floats, padded
from bigridge.files import PathLike
from bigridge.posterior import curves
from bigridge.posterior.described import Described
from bigridge.posterior.fit import Fit
from bigridge.posterior.model import warn_if_inexact
from bigridge.posterior.text import describe_summary
from bigridge.reduce.options import require_flag
from bigridge.tuning import tune

if TYPE_CHECKING:
    import pandas as pd


class Summary(Described):
    """All that ridge regression needs from the data. Get one from `summarize` or `load`."""

    @property
    def eigenvalues(self) -> Floats:
        """Of X̃ᵀX̃, descending; with many responses, a row for each, filled out with NaN."""
        return self._by_cohort(padded([cohort.eigenvalues for cohort in self._contents.cohorts]))

    def fit(
        self,
        penalty: str | float | Sequence[float] = "mml",
        *,
        restricted: bool = True,
        **options: Any,
    ) -> Fit:
        """Choose the penalty and form the posterior. Only "loo" and "kfold" on tall data read X.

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
        choices = tune(self._contents, penalty, restricted, options)
        fit = Fit(self, penalty if isinstance(penalty, str) else "fixed", restricted, choices)
        warn_if_inexact(fit._models)
        return fit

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
        parts = [
            curves.coefficient_path(self._contents, cohort, grid)
            for cohort in self._contents.cohorts
        ]
        edf, coef = (self._by_response(np.concatenate(field)) for field in zip(*parts, strict=True))
        return curves.CoefficientPath(grid, edf, coef)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Zarr folder that `load` opens. A wide X held only in memory is copied in."""
        from bigridge.summary.storage import saving

        with saving(path, "summary", self._contents, overwrite):
            pass

    def __repr__(self) -> str:
        return describe_summary(self._contents)
