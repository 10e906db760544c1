"""What users hold: a summary, the fits that come from it, and a shard of one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

from numpy.typing import ArrayLike

from bigridge.arrays import DataFrame, Floats, Indices, Record, padded, scattered
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.options import require_flag
from bigridge.engine.progress import phase
from bigridge.errors import BigridgeError
from bigridge.files import PathLike
from bigridge.formats.specs import Data, DataOrColumns
from bigridge.mixed.fitting import estimate_individuals
from bigridge.planning import steps
from bigridge.reducing.rereading import more_exact
from bigridge.reducing.updating import with_more_columns, with_more_rows
from bigridge.results import cautions, curves
from bigridge.results.accuracy import needs_more_digits, unconverged_penalty, warn_if_inexact
from bigridge.results.attributes import DataAttributes
from bigridge.results.comparison import comparison_table, free_rules
from bigridge.results.conformal import needed_quantiles
from bigridge.results.fit import BaseFit
from bigridge.results.mixed import MixedPosterior
from bigridge.results.posterior import Posterior
from bigridge.results.residuals import residual_sums
from bigridge.results.retuning import retuned
from bigridge.results.text import describe_summary, shape_of
from bigridge.saving.folder import check_saveable, save
from bigridge.solvers.limits import Need, require_spectrum
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.rotated_rows import is_glance_cheap
from bigridge.solvers.shards import GatheredShard
from bigridge.spectrum.choice import Choice, Penalty
from bigridge.tuning import tune

_OF_RESIDUALS = ("residual_sums", "conformal_quantiles")


class Summary(DataAttributes):
    """All that ridge regression needs from the data. Get one from `summarize` or `load`."""

    def __init__(
        self, reduction: Reduction, known: Record | None = None, is_pooled: bool = False
    ) -> None:
        """`known` has results that fits start with. With `is_pooled`, responses share a penalty."""
        self._is_pooled = is_pooled
        self._reduction, self._known = reduction, known or {}
        self._reread: Summary | None = None
        self._mixed: Summary | None = None

    @property
    def eigenvalues(self) -> Floats:
        """The eigenvalues of X̃ᵀX̃, descending. Many responses have a row each, padded with NaN."""
        solvers = self._reduction.eigensolvers(Need.EIGENVALUES, "Listing the eigenvalues")
        return self._unwrapped(self._reduction.by_side(padded([each.values for each in solvers])))

    def fit(self, penalty: Penalty = "mml", *, restricted: bool = True, **options: object) -> Fit:
        """Choose the penalty and form the posterior. Only "loo" and "kfold" on tall data read X.

        Under method="auto", a fit that needs more digits than the Gram matrix holds is redone by
        TSQR, in one more pass that later fits share. From min(n, p) = 1,500, the first fit that
        needs the whole spectrum makes the eigensolve; "mml" and positive numbers seldom do. The
        first fit of repeated records reads the data again, for the individuals' own term.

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
            fit = self._with_individuals()._fit(penalty, restricted, options)
        cautions.warn(self._reduction.layout, fit._posterior.choice_doubts())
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
        require_spectrum(self._reduction, Need.MERGING, "Adding data")
        self._reduction.schema.require_columns("Adding data")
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
        if (summary := self._with_individuals()) is not self:
            return summary.compare(rules, restricted=restricted)
        if rules is None:
            rules = free_rules(self._reduction)
        self._reduction.solvers()  # most rules need the eigensolve, so no factor is worth making
        listed = [rules] if isinstance(rules, str) else rules
        return comparison_table(lambda rule: self._fit(rule, restricted, {})._posterior, listed)

    def path(self, penalties: ArrayLike | None = None) -> curves.CoefficientPath:
        """`penalties`, `edf` and `coef` (G, p) on a grid; by default it spans the spectrum."""
        if (summary := self._with_individuals()) is not self:
            return summary.path(penalties)
        grid = curves.path_penalties(self._reduction, penalties)
        steps.path(self._reduction, len(grid), self._ranks().max())
        # The least penalty asks the most of the summary, so its fit decides which one serves.
        reduction = self.fit(float(grid.min()))._reduction
        solvers, count = reduction.solvers(), reduction.layout.n_responses
        fields = zip(
            *(curves.coefficient_path(reduction, each, grid) for each in solvers), strict=True
        )
        places = [solver.responses for solver in solvers]
        edf, coef = (scattered(count, zip(places, each, strict=True)) for each in fields)
        return curves.CoefficientPath(grid, self._unwrapped(edf), self._unwrapped(coef))

    def save(self, path: PathLike, *, overwrite: bool = False, keep_rows: bool = False) -> None:
        """Write a Zarr folder that `load` opens.

        Args:
            keep_rows: Also keep the ids, and any data that has no path. A wide summary always does.
        """
        check_saveable(path, overwrite=overwrite, inputs=self._reduction.training.paths())
        known = self._known_apart_from_rows()
        _save_for_merging(path, "summary", self._reduction, overwrite, keep_rows, summary=known)

    def __getstate__(self) -> Record:
        """A pickle holds what a saved file does."""
        return vars(self) | {"_known": self._known_apart_from_rows(), "_mixed": None}

    def __repr__(self) -> str:
        return describe_summary(self._reduction)

    def _rescaled(self) -> Summary:
        """That of the columns that have one penalty, which only a mixed model must rescale."""
        return self

    def _with_individuals(self) -> Summary:
        """That of the model with a term for the individual, if some have several records."""
        if not self._mixed and (found := estimate_individuals(self._reduction)):
            self._mixed = MixedSummary(MixedPosterior.of(found))
        return self._mixed or self

    def _fit(self, penalty: Penalty, restricted: bool, options: Mapping[str, object]) -> Fit:
        """`fit`, which leaves it to the caller to tell of any doubts."""
        restricted = require_flag("restricted", restricted)
        # Splits may come from a generator, and a more exact summary would need them again.
        options = {
            name: list(each) if isinstance(each, Iterator) else each
            for name, each in options.items()
        }
        summary, obstacle = self, None
        while True:
            posterior = summary._tuned(penalty, restricted, options)
            wanted = unconverged_penalty(posterior)
            if wanted == math.inf and not needs_more_digits(posterior):
                break
            try:
                more_exact = summary._more_exact(wanted)
            except BigridgeError as error:
                more_exact, obstacle = None, str(error)
            if more_exact is None:
                break
            summary = more_exact
        warn_if_inexact(posterior, obstacle)
        return Fit(posterior, summary)

    def _tuned(
        self, penalty: Penalty, restricted: bool, options: Mapping[str, object]
    ) -> Posterior:
        reduction, rule = self._reduction, penalty if isinstance(penalty, str) else "fixed"
        tuned = tune(reduction, penalty, restricted, options, self._is_pooled)
        parts = ((solver.responses, choice) for solver, choice in tuned)
        choice = Choice.assemble(reduction.layout.n_responses, parts)
        solvers = [solver for solver, _ in tuned]
        # The shape of the residuals is much the same under any rule, but their size is not.
        shared = _OF_RESIDUALS if rule == "mml" and restricted else ("residual_sums",)
        known = {name: self._known[name] for name in shared if name in self._known}
        return Posterior(reduction, rule, restricted, choice, solvers, known)

    def _more_exact(self, penalty: float) -> Summary | None:
        """The next more exact summary of the same data, if there is one. Later fits share it."""
        if not self._reread and (reduction := more_exact(self._reduction, penalty)):
            self._reread = Summary(reduction, is_pooled=self._is_pooled)
        return self._reread

    def _for_any_penalty(self) -> Reduction:
        """The reduction for a model with no guard: in double, if float32 was chosen and fails."""
        reduction = self._reduction
        if reduction.chose_single and curves.least_resolved_penalty(reduction):
            return (self._more_exact(math.inf) or self)._reduction
        return reduction

    def _known_apart_from_rows(self) -> Record:
        """What the default rule's intervals need of the tall rows, for fits that will lack them."""
        reduction, training = self._reduction, self._reduction.training
        if self._known or reduction.route.axis != ROWS:
            return self._known
        if training.has_addresses and not is_glance_cheap(reduction):  # a fit can look for itself
            return {}
        with suppress(BigridgeError):  # too few rows to tune on
            posterior = self._tuned("mml", True, {})
            (residual_sums if training.has_addresses else needed_quantiles)(posterior)
            return of_residuals(posterior)
        return {}


class MixedSummary(Summary):
    """A mixed model's summary, whose fits and paths keep the terms in the proportions of REML."""

    def __init__(self, reml: MixedPosterior) -> None:
        super().__init__(reml.data)
        self._reml = reml

    @property
    def eigenvalues(self) -> Floats:
        return self._rescaled().eigenvalues

    def update(self, *data: object, **roles: object) -> NoReturn:
        raise _not_of_x_alone("take more data")

    def save(self, *arguments: object, **options: object) -> NoReturn:
        raise _not_of_x_alone("be saved, though its fits can")

    def compare(
        self, rules: Sequence[str | float] | None = None, *, restricted: bool = True
    ) -> DataFrame:
        return self._rescaled().compare(rules, restricted=restricted)

    def path(self, penalties: ArrayLike | None = None) -> curves.CoefficientPath:
        path = self._rescaled().path(penalties)
        return path._replace(coef=path.coef[..., : self.n_columns])

    def __getstate__(self) -> NoReturn:
        raise _not_of_x_alone("be pickled, though its fits can")

    def __repr__(self) -> str:
        return f"Summary of {shape_of(self._reduction)}, with random terms"

    def _fit(self, penalty: Penalty, restricted: bool, options: Mapping[str, object]) -> Fit:
        return Fit(
            retuned(self._reml, penalty, require_flag("restricted", restricted), options), self
        )

    def _ranks(self) -> Indices:
        return self._reml.rank()

    def _rescaled(self) -> Summary:
        return Summary(self._reml.widened.transformed().reduction)


class Fit(BaseFit):
    """A ridge posterior, in the data's own units. Get one from `fit`, `Summary.fit` or `load`.

    With q responses each scalar becomes (q,), and each vector gains a first axis of length q.
    For wide data the coefficients cost one pass over X and their standard errors another, each
    when first used.
    """

    _summary: Summary | None = None

    def __init__(self, posterior: Posterior, summary: Summary | None = None) -> None:
        super().__init__(posterior)
        self._summary = summary

    @property
    def summary(self) -> Summary:
        """What this was fitted from. It gives other fits without another pass.

        A wide fit that was saved or pickled reads its training data again for it, once.
        """
        if self._summary is None:
            self._posterior.regain_rows()
            self._summary = self._new_summary()
        return self._summary

    def _new_summary(self) -> Summary:
        """It takes what this fit has found of the residuals, and so makes no pass for those."""
        if isinstance(posterior := self._posterior, MixedPosterior):
            return MixedSummary(posterior.by_reml())
        return Summary(self._posterior.reduction, of_residuals(self._posterior))


class Shard:
    """The statistics of one part of the data. `merge` makes a summary of all the parts."""

    def __init__(self, gathered: GatheredShard) -> None:
        self._gathered = gathered

    def save(self, path: PathLike, *, overwrite: bool = False, keep_rows: bool = False) -> None:
        """Write a Zarr folder that `merge` takes. `keep_rows` is as for a summary."""
        _save_for_merging(path, "shard", self._gathered, overwrite, keep_rows)

    def __repr__(self) -> str:
        n_rows, n_columns = self._gathered.layout.shape
        return f"Shard {self._gathered.label} of {n_rows:,} rows x {n_columns:,} columns"


def of_residuals(posterior: Posterior) -> Record:
    """What a tall fit by the default rule knows of its residuals, which its summary may keep."""
    is_default = posterior.rule == "mml" and posterior.restricted
    names = _OF_RESIDUALS if is_default and posterior.reduction.route.axis == ROWS else ()
    return {name: found for name in names if (found := posterior.known(name)) is not None}


def _not_of_x_alone(action: str) -> BigridgeError:
    return BigridgeError(
        f"The summary of a fit with random terms or repeated records cannot {action}. For one of "
        "X alone, use bigridge.summarize."
    )


def _save_for_merging(
    path: PathLike,
    kind: str,
    state: Reduction | GatheredShard,
    overwrite: bool,
    keep_rows: bool,
    **records: Record,
) -> None:
    """A wide one's inner products of rows are the data, so it may as well keep the rest."""
    training = replace(state.training, contents=state.training.identified())
    keep_rows = keep_rows or state.route.axis == COLUMNS
    save(path, kind, replace(state, training=training), overwrite, keep_rows, **records)
