"""What users hold: a summary, the fits that come from it, and a shard of one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from numpy.typing import ArrayLike

from bigridge.arrays import TOLERANCE, DataFrame, Floats, Record, padded
from bigridge.engine.progress import phase
from bigridge.errors import BigridgeError
from bigridge.files import PathLike
from bigridge.formats.specs import Data, DataOrColumns
from bigridge.results import cautions, curves
from bigridge.results.accuracy import needs_more_digits, unconverged_penalty, warn_if_inexact
from bigridge.results.attributes import DataAttributes
from bigridge.results.comparison import comparison_table, free_rules
from bigridge.results.fit import BaseFit
from bigridge.results.residuals import (
    count_before_parting,
    count_central_residuals,
    recall_counts,
    record_counts,
)
from bigridge.results.text import describe_summary
from bigridge.routes.basis import Basis
from bigridge.routes.factored.solution import Solution
from bigridge.routes.options import require_flag
from bigridge.routes.reduction import Reduction
from bigridge.routes.rereading import refined
from bigridge.routes.shards import GatheredShard
from bigridge.routes.updating import with_more_columns, with_more_rows
from bigridge.saving.choices import unpack_choices
from bigridge.saving.folder import saving
from bigridge.saving.records import read_record, write_record
from bigridge.spectrum.choice import Choices, Penalty
from bigridge.tuning import check_request, tune


class Summary(DataAttributes):
    """All that ridge regression needs from the data. Get one from `summarize` or `load`."""

    _finer: Summary | None = None
    _central_residuals: Record | None = None  # by cohort, as counted under "mml"

    @property
    def eigenvalues(self) -> Floats:
        """Of X̃ᵀX̃, descending; with many responses, a row for each, filled out with NaN."""
        self._reduction.require_complete("Listing the eigenvalues")
        return self._by_cohort(padded([cohort.eigenvalues for cohort in self._reduction.cohorts]))

    def fit(self, penalty: Penalty = "mml", *, restricted: bool = True, **options: object) -> Fit:
        """Choose the penalty and form the posterior. Only "loo" and "kfold" on tall data read X.

        Under method="auto", a fit that needs more digits than the Gram matrix holds is redone by
        TSQR, in one more pass that later fits share. From min(n, p) = 1,500, the first fit that
        needs the whole spectrum makes the eigensolve; "mml" and positive numbers seldom do.

        Args:
            penalty: A number, a number for each response, or a rule: "mml", "em", "bayes",
                "power", "g-prior", "generalized", "gcv", "aic", "bic", "hkb", "hk", "loo",
                "kfold", "pcr" or "edf". It multiplies ‖β‖² on the standardised scale, like
                scikit-learn's `alpha`; 0 is least squares.
            restricted: Count n - f observations, f being the rank of the intercept and the
                covariates, as REML does. False counts all n, as most papers do.
            options: The rule's own: `noise_df`, `noise_scale`, `coef_df`, `coef_scale` and
                `prior_heritability` ("bayes"); `noise_df` with `noise_scale` ("mml", "power",
                "g-prior", "generalized"); `delta` ("power"); `grid` ("loo", "kfold"); `folds` and
                `seed` ("kfold"); `components` ("pcr"); `edf` ("edf").
        """
        with phase("Choosing the penalty" if isinstance(penalty, str) else "Fitting"):
            fit = self._fit(penalty, restricted, options)
        cautions.warn(fit._fits, fit._doubts)
        return fit

    def update(
        self,
        X: Data,
        y: DataOrColumns = None,
        *,
        covariates: DataOrColumns = None,
        weights: DataOrColumns = None,
    ) -> Summary:
        """A summary of the old data and this too, reading only this. The old summary is unchanged.

        With y, X has more rows; without, more columns for the same rows.
        """
        self._reduction.require_complete("Adding data")
        if y is not None:
            return Summary(with_more_rows(self._reduction, X, y, covariates, weights))
        if covariates is not None or weights is not None:
            raise BigridgeError(
                "More columns keep the covariates and the weights that were summarised. Leave "
                "them out."
            )
        return Summary(with_more_columns(self._reduction, X))

    def compare(
        self, rules: Sequence[str | float] | None = None, *, restricted: bool = True
    ) -> DataFrame:
        """Rules side by side: by default, all that need no options and no pass.

        `log_bayes_factor` is a rule's log evidence less that of "mml"; NaN for a rule that tuned a
        value for each component. `loo_error` is there for wide data, where it takes no pass.
        `doubt` names what `fit` would warn of.
        """
        if rules is None:
            rules = free_rules(self._reduction)
        reduction = self._reduction.diagonalised()
        fit_by = partial(self._fit, restricted=restricted, options={})
        listed = [rules] if isinstance(rules, str) else rules
        return comparison_table(reduction, fit_by, listed)

    def path(self, penalties: ArrayLike | None = None) -> curves.CoefficientPath:
        """`penalties`, `edf` and `coef` (G, p) on a grid; by default it spans the spectrum."""
        grid = curves.path_penalties(self._reduction, penalties)
        curves.require_room(self._reduction, len(grid))
        # The least penalty asks the most of the summary, so its fit decides which one serves.
        reduction = self.fit(float(grid.min()))._reduction
        parts = (curves.coefficient_path(reduction, basis, grid) for basis in reduction.bases)
        return curves.CoefficientPath(grid, *self._by_field(parts))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Zarr folder that `load` opens. A wide X held only in memory is copied in."""
        with saving(path, "summary", self._reduction, overwrite) as folder:
            if counts := self._central_residuals or self._count_central_residuals():
                write_record(folder / "residuals", counts)

    @classmethod
    def _load(cls, reduction: Reduction, folder: Path) -> Summary:
        summary = cls(reduction)
        if (folder / "residuals").exists():
            summary._central_residuals = read_record(folder / "residuals")
        return summary

    def __getstate__(self) -> Record:
        """A pickle leaves a tall X behind, as a saved file does."""
        counts = self._central_residuals or self._count_central_residuals()
        return vars(self) | {"_central_residuals": counts}

    def __repr__(self) -> str:
        return describe_summary(self._reduction)

    def _fit(self, penalty: Penalty, restricted: bool, options: Mapping[str, object]) -> Fit:
        """`fit`, which leaves it to the caller to tell of any doubts."""
        restricted = require_flag("restricted", restricted)
        # Splits may come from a generator, and a finer summary would need them again.
        options = {
            name: list(each) if isinstance(each, Iterator) else each
            for name, each in options.items()
        }
        fit = self._tuned(penalty, restricted, options)
        obstacle = None
        try:
            better = self._improved_for(fit)
        except BigridgeError as error:
            better, obstacle = None, str(error)
        if better:
            return better._fit(penalty, restricted, options)
        warn_if_inexact(fit._fits, obstacle)
        return fit

    def _tuned(self, penalty: Penalty, restricted: bool, options: Mapping[str, object]) -> Fit:
        """Without eigenvectors, if those are not yet known and the request allows."""
        check_request(penalty, options)
        rule, reduction = penalty if isinstance(penalty, str) else "fixed", self._reduction
        is_plain = rule == "fixed" or (restricted and not options)
        if is_plain and (solved := reduction.without_eigenvectors(penalty)):
            return Fit(self, rule, restricted, solved.choices, solved.bases)
        return Fit(self, rule, restricted, tune(reduction, penalty, restricted, options))

    def _count_central_residuals(self) -> Record | None:
        """Those of the default rule, for fits that will no longer have the rows to glance at."""
        reduction = self._reduction
        if reduction.route.basis.row_passes and reduction.training.is_open:
            with suppress(BigridgeError):  # too few rows to tune on
                fit = self._tuned("mml", True, {})
                count_central_residuals(fit._fits)
                return record_counts(fit._fits)
        return None

    def _for_any_penalty(self) -> Summary:
        """For a model that has no guard: in double, if float32 was chosen and does not hold."""
        reduction = self._reduction
        if reduction.options.chose_single and any(
            cohort.least_resolved_penalty(TOLERANCE) for cohort in reduction.cohorts
        ):
            return self._refined(math.inf) or self
        return self

    def _improved_for(self, fit: Fit) -> Summary | None:
        """A finer summary of the same data, if this fit needs one and there is one. It is kept."""
        unconverged = unconverged_penalty(fit._fits)
        if unconverged == math.inf and not needs_more_digits(fit._fits):
            return None
        return self._refined(unconverged)

    def _refined(self, penalty: float) -> Summary | None:
        if self._finer is None and (finer := refined(self._reduction, penalty)):
            self._finer = Summary(finer)
        return self._finer


class Fit(BaseFit):
    """A ridge posterior, in the data's own units. Get one from `fit`, `Summary.fit` or `load`.

    With q responses each scalar becomes (q,), and each vector gains a first axis of length q.
    For wide data the coefficients cost one pass over X and their standard errors another, each
    when first used.

    Attributes:
        summary: What this was fitted from; it gives other fits without another pass.
        rule: How the penalty was chosen, or "fixed".
        restricted: Whether the intercept and the covariates were deducted from the row count.
    """

    def __init__(
        self,
        summary: Summary,
        rule: str,
        restricted: bool,
        choices: Sequence[Choices],
        bases: Sequence[Basis] | None = None,
    ) -> None:
        super().__init__(summary._reduction, rule, restricted, choices, bases)
        self.summary = summary
        if summary._central_residuals:
            recall_counts(self._fits, summary._central_residuals)

    def __getstate__(self) -> Record:
        """Like a saved fit, a pickled one predicts and warns without its training data."""
        count_before_parting(self._fits)
        _ = self.coef
        return vars(self)

    @classmethod
    def _load(cls, reduction: Reduction, folder: Path) -> Fit:
        record = read_record(folder / "fit")
        cohorts = [record[f"cohort_{index}"] for index in range(len(reduction.bases))]
        choices = [unpack_choices(cohort["choices"]) for cohort in cohorts]
        solutions = [Solution.restore(each["solution"]) for each in cohorts if "solution" in each]
        pairs = zip(reduction.pending, solutions, strict=False)
        bases = [system.factored(solution) for system, solution in pairs]
        fit = cls(Summary(reduction), record["rule"], record["restricted"], choices, bases)
        for cohort_fit, saved in zip(fit._fits, cohorts, strict=True):
            cohort_fit.recall(saved)
        if fit.rule == "mml" and reduction.route.basis.row_passes:
            fit.summary._central_residuals = record_counts(fit._fits)
        return fit


class Shard:
    """The statistics of one part of the data. `merge` makes a summary of all the parts."""

    def __init__(self, gathered: GatheredShard) -> None:
        self._gathered = gathered

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        with saving(path, "shard", self._gathered, overwrite):
            pass

    def __repr__(self) -> str:
        n_rows, n_columns = self._gathered.layout.shape
        return f"Shard {self._gathered.label} of {n_rows:,} rows x {n_columns:,} columns"
