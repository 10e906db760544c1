"""All that a `Fit` answers. `Fit` itself is beside `Summary`, since each refers to the other."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bigridge.arrays import DataFrame, Floats, Indices, Mask, Record, padded
from bigridge.blocks.source import ROWS
from bigridge.errors import BigridgeError, require_count, require_number
from bigridge.files import PathLike
from bigridge.formats.specs import Columns, Data, DataOrColumns, Random
from bigridge.planning import steps
from bigridge.results import (
    association_table,
    by_fold,
    cautions,
    components,
    curves,
    diagnostics,
    draws,
    left_out,
)
from bigridge.results.association import Association
from bigridge.results.attributes import Number
from bigridge.results.conformal import needed_quantiles
from bigridge.results.contrasts import covariance_of, errors_of, unit_contrasts, unpenalised_se
from bigridge.results.diagnostics import SamplingError
from bigridge.results.estimates import Estimates, complete, known_tallies, liability_factors
from bigridge.results.intervals import Interval, IntervalMethod, check_level, prediction_covariance
from bigridge.results.mixed import MixedPosterior
from bigridge.results.posterior import Posterior
from bigridge.results.prediction import MEANS, Out, Prediction, PredictsMeans
from bigridge.results.report import FitReport, MixedReport
from bigridge.results.scores import save_scores
from bigridge.results.smoother import FIELDS
from bigridge.results.table import HDBRR_C, CoefficientTable, coef_margins
from bigridge.saving import output
from bigridge.saving.folder import check_saveable, save
from bigridge.saving.targets import check_target
from bigridge.solvers.cholesky.solver import CholeskySolver
from bigridge.solvers.limits import has_spectrum
from bigridge.solvers.reduction import Reduction
from bigridge.spectrum.choice import Status
from bigridge.spectrum.mixture import Mixture
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.tuning.assignment import Folds, FoldSpec

_SAVED = (
    "coef", "coef_se", "explained", "unpenalised_se", "residual_sums", "conformal_quantiles",
    "loo_accuracy", "penalty_as_known", "tallies", "given_coef_se", "of_individuals",
    "association", "outcome",
)  # fmt: skip
"""The results that may have read the training data, and which a saved fit therefore keeps."""


class BaseFit(PredictsMeans):
    """A posterior's results, in the shapes and with the checks and warnings that users get."""

    _kind: ClassVar[str] = "fit"  # in a saved file

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    # The choice, and the variances

    @property
    def rule(self) -> str:
        """How the penalty was chosen, or "fixed"."""
        return self._posterior.rule

    @property
    def restricted(self) -> bool:
        """Whether the intercept and the covariates were deducted from the count of rows."""
        return self._posterior.restricted

    @property
    def penalty(self) -> Number:
        """λ, on the standardised scale."""
        return self._unwrapped(self._posterior.penalty())

    @property
    def status(self) -> Status | NDArray[np.str_]:
        """One of "interior", "no signal", "interpolating", "grid edge" and "fixed"."""
        return self._unwrapped(self._posterior.choice.status.copy())

    @property
    def converged(self) -> bool | Mask:
        """False if the search stopped short: at an end of a given grid, or of the range of δ."""
        return self._unwrapped(self._posterior.choice.converged.copy())

    @property
    def details(self) -> dict[str, Number]:
        """What else the rule found, such as `delta` for "power" and `cv_error` for "loo"."""
        details = self._posterior.choice.details
        return {name: self._unwrapped(values.copy()) for name, values in details.items()}

    @property
    def component_penalties(self) -> Floats:
        """λₖ for each of `summary.eigenvalues`; equal, but for "power" and its kin."""
        rows: dict[int, Floats] = {}
        for responses, spectral in self._posterior.spectral("whole"):
            rows.update(zip(responses, spectral.gather(lambda each: each.penalties), strict=True))
        return self._unwrapped(padded([rows[response] for response in sorted(rows)]))

    @property
    def sigma2(self) -> Number:
        """The noise variance at weight 1: the penalised sum of squares over m."""
        return self._scalar("sigma2")

    @property
    def edf(self) -> Number:
        """Effective degrees of freedom, Σ e / (e + λ), without the intercept and the covariates."""
        return self._scalar("edf")

    @property
    def variance_df(self) -> Number:
        """Σ (e / (e + λ))²: the fitted values' total variance over repeated samples, over σ²."""
        return self._scalar("variance_df")

    @property
    def error_df(self) -> Number:
        """m - 2 edf + variance_df: what the noise adds to the expected RSS, over σ²."""
        return self._scalar("error_df")

    @property
    def r2(self) -> Number:
        """1 - RSS / TSS on the training rows, weighted; 0 for a constant response."""
        return self._scalar("r2")

    @property
    def log_evidence(self) -> Number:
        """The log marginal likelihood of y at this penalty."""
        return self._scalar("log_evidence")

    @property
    def heritability(self) -> Number:
        """The share of variance that the prior gives to X: t / (t + λ), t = Σ column variances.

        Beside random terms it is X's share of the sum of all the variances. For genotypes this is
        the SNP heritability. It is not what X explains: where columns are
        strongly correlated and their effects cancel, it can be near 1 beside a small `r2`.
        """
        return self._scalar("heritability")

    @property
    def heritability_se(self) -> Number:
        """The heritability's standard error: NaN on a boundary, the posterior sd for "bayes"."""
        return self._scalar("heritability_se")

    def heritability_interval(self, level: float = 0.95) -> Interval:
        """The heritabilities whose restricted log evidence is within χ²₁(level)/2 of the greatest.

        It is one-sided on a boundary, and the same whichever rule chose the penalty; but for
        "bayes" it is the central posterior interval.
        """
        check_level(level)
        return Interval(*map(self._unwrapped, self._posterior.heritability_interval(level).T))

    def hyperparameters(self, level: float = 0.95, *, response: int | str = 0) -> DataFrame:
        """A table of the posteriors of the penalty, the variances and heritability, for "bayes"."""
        check_level(level)
        rows = self._mixture(response).hyperparameters(level)
        columns = ["mean", "sd", "median", "lower", "upper"]
        return output.data_frame(list(rows.values()), list(rows), columns)

    def penalty_density(self, *, response: int | str = 0) -> DataFrame:
        """A table of the posterior density of log λ, and of u = λ / (1 + λ), for "bayes"."""
        return output.data_frame(curves.density_curve(self._mixture(response)))

    def criterion(self, *, response: int | str = 0) -> DataFrame:
        """What the rule optimises, against λ; ordinary ridge's log evidence if it has no curve."""
        return output.data_frame(curves.criterion_curve(self.rule, self._of_response(response)))

    # The coefficients, and predictions

    @property
    def coef(self) -> Floats:
        """Posterior means of β, (p,)."""
        self._reduction.schema.require_columns("A coefficient")
        return self._unwrapped(self._posterior.coef().copy())

    @property
    def coef_se(self) -> Floats:
        """√(σ² A⁻¹ⱼⱼ), the scale of each Student posterior, (p,). For "bayes", the sd.

        Where "mml" finds the evidence flat, it is averaged over the penalty, as all errors are.
        """
        self._reduction.schema.require_columns("A coefficient")
        cautions.warn_of_coefficients(self._posterior)
        return self._unwrapped(self._posterior.coef_se().copy())

    @property
    def intercept(self) -> Number:
        return self._unwrapped(self._posterior.of_planes(lambda plane: plane.intercept))

    @property
    def intercept_se(self) -> Number:
        return self._unwrapped(unpenalised_se(self._posterior)[:, 0].copy())

    @property
    def covariate_coef(self) -> Floats:
        """The coefficients of the covariates, (c,)."""
        return self._unwrapped(self._posterior.of_planes(lambda plane: plane.covariate_coef))

    @property
    def covariate_se(self) -> Floats:
        """The standard errors of the covariates' coefficients, (c,)."""
        return self._unwrapped(unpenalised_se(self._posterior)[:, 1:].copy())

    def coef_se_of(self, columns: Columns) -> Floats:
        """`coef_se` for some columns, by name or position; exact with every method."""
        chosen = self._reduction.layout.column_positions(columns)
        cautions.warn_of_coefficients(self._posterior)
        posterior = self._posterior
        if not chosen:
            return self._unwrapped(np.empty((len(posterior.choice), 0)))
        if has_spectrum(self._reduction):
            return self._unwrapped(posterior.coef_se()[:, chosen])
        return self._unwrapped(errors_of(posterior, lambda _: unit_contrasts(posterior, chosen)))

    def coef_covariance(self, columns: Columns | None = None) -> Floats:
        """σ² A⁻¹ for some columns, or all, as (k, k). Its diagonal is `coef_se` squared.

        Wide data takes one cheap pass.
        """
        everything = range(self.n_columns)
        chosen = self._reduction.layout.column_positions(everything if columns is None else columns)
        steps.covariance(self._reduction, len(chosen), "coefficients")
        cautions.warn_of_coefficients(self._posterior)
        return self._unwrapped(
            covariance_of(self._posterior, unit_contrasts(self._posterior, chosen))
        )

    def coef_interval(self, level: float = 0.95) -> Interval:
        """Central credible intervals for the coefficients."""
        check_level(level)
        remedy = ", or write them block by block, with table(out=...)"
        steps.for_each_coefficient(self._reduction, "An interval for each coefficient", 5, remedy)
        cautions.warn_of_coefficients(self._posterior)
        margins, coef = coef_margins(self._posterior, level), self._posterior.coef()
        return Interval(*(self._unwrapped(coef + margins[..., end]) for end in (0, 1)))

    def table(
        self,
        level: float = 0.95,
        *,
        hdbrr_c: float = HDBRR_C,
        out: PathLike | None = None,
        overwrite: bool = False,
    ) -> DataFrame | PathLike:
        """A row for each column of X, and each response.

        Its columns are `coef`, `se`, the interval at `level` (`lower`, `upper`) and at 50%, the
        scaled `neighbourhood` probability, `two_log_bf` against a zero coefficient with its
        `evidence` grade, and for "bayes" `hdbrr_score` and `hdbrr_selected`.

        Args:
            hdbrr_c: How many times wider than the prior is the batch that HDBRR selects for.
            out: A path (.csv, .tsv, .parquet) to write block by block, and to return.
        """
        check_level(level)
        self._reduction.schema.require_columns("The table of coefficients")
        c = require_number("hdbrr_c", hdbrr_c, 1, math.inf, strict=True)
        cautions.warn_of_coefficients(self._posterior)
        table = CoefficientTable(
            self._posterior, level, c if self.rule == "bayes" else None, self._column_labels()
        )
        if out is None:
            return table.whole()
        inputs = self._reduction.training.paths()
        output.write_tables(out, table.blocks(), overwrite=overwrite, inputs=inputs)
        return out

    def predict(
        self,
        X: Data,
        covariates: DataOrColumns = None,
        *,
        random: Random = None,
        out: Out | None = None,
        overwrite: bool = False,
    ) -> Floats | Out:
        """Predicted means, (n,) or (n, q), in one pass over X.

        Args:
            X: Anything that `summarize` reads. Named columns are matched by name.
            covariates: For the same rows, if the fit has any.
            random: Their labels for the fit's random terms, unless X or the covariates have columns
                of those names. An individual is found by its id. A row gets its level's effect; one
                with no level that was fitted gets none.
            out: An array to fill, or a path (.npy, .zarr, .h5, .csv, .tsv, .parquet) to write,
                block by block. It is returned in place of a new NumPy array.
            overwrite: Whether `out` may replace an existing file.
        """
        output.check_out(out, overwrite, self._reduction.training.paths())
        new = self._reduction.new_rows(X, covariates, random=random)
        return Prediction.of(self._posterior, new).deliver(out, overwrite)

    def predict_se(
        self,
        X: Data,
        covariates: DataOrColumns = None,
        *,
        noise: bool = True,
        weights: Data | float | None = None,
        random: Random = None,
        out: Out | None = None,
        overwrite: bool = False,
    ) -> Floats | Out:
        """The scale of the Student predictive: √(σ² (1/w + x̃ᵀA⁻¹x̃ + fᵀ(FᵀWF)⁻¹f)).

        A gap in a row, or a level that was not fitted, adds its own variance. A wide fit reads its
        training data again. Other arguments are as in `predict`.

        Args:
            noise: True for a new response; False for the mean, which drops the 1/w.
            weights: The precision w of each new response; 1 by default.
        """
        output.check_out(out, overwrite, self._reduction.training.paths())
        new = self._reduction.new_rows(X, covariates, weights if noise else np.inf, random)
        return Prediction.of(self._posterior, new, ("se",), noise=noise).deliver(out, overwrite)

    def predict_covariance(
        self,
        X: Data,
        covariates: DataOrColumns = None,
        *,
        noise: bool = True,
        weights: Data | float | None = None,
        random: Random = None,
    ) -> Floats:
        """The covariance of b rows' predictions, (b, b). Its diagonal is `predict_se` squared.

        The rows are read whole, and wide data takes one cheap pass. Arguments are as there.
        """
        new = self._reduction.new_rows(X, covariates, weights if noise else np.inf, random)
        steps.covariance(self._reduction, new.x.shape[0], "predictions")
        cautions.warn_of_predictions(self._posterior, noise)
        return self._unwrapped(prediction_covariance(self._posterior, new))

    def predict_interval(
        self,
        X: Data,
        level: float = 0.95,
        covariates: DataOrColumns = None,
        *,
        method: IntervalMethod = "auto",
        noise: bool = True,
        weights: Data | float | None = None,
        random: Random = None,
        out: Out | None = None,
        overwrite: bool = False,
    ) -> Interval | Out:
        """Central predictive intervals, as (lower, upper); `out` gets them along a last axis.

        Other arguments are as in `predict_se`.

        Args:
            method: "student", from the normal model; "conformal", from the leave-one-out
                residuals of training rows with like predictions, which take one pass over tall
                data, once; or "auto", which is conformal where those residuals are not normal.
        """
        output.check_out(out, overwrite, self._reduction.training.paths())
        new = self._reduction.new_rows(X, covariates, weights if noise else np.inf, random)
        prediction = Prediction.of(self._posterior, new, ("lower", "upper"), level, method, noise)
        return prediction.deliver_interval(out, overwrite)

    def draw(self, size: int = 1000, seed: int | np.random.Generator | None = None) -> draws.Draws:
        """Exact, independent posterior draws. Wide data takes two cheap passes.

        Returns:
            `coef` (size, p), `intercept`, `covariate_coef`, `sigma2` and `penalty`.
        """
        size, generator = require_count("size", size, 1), np.random.default_rng(seed)
        found = draws.draw(self._posterior.widened, size, generator)
        cautions.warn_of_coefficients(self._posterior)
        return draws.Draws(*map(self._unwrapped, found))

    def diagnostics(
        self, *, out: PathLike | None = None, overwrite: bool = False
    ) -> DataFrame | PathLike:
        """A table with a row for each training row. No pass if wide; one if tall.

        Its columns are `fitted`, `fitted_se`, `residual`, `leverage`, `standardized_residual` and
        `loo_residual`, NaN in rows that were left out. `out` is a path to write block by block;
        a table there starts with the rows' ids, as one of predictions does.
        """
        output.check_out(out, overwrite, self._reduction.training.paths())
        layout, blocks = self._reduction.layout, diagnostics.stream_diagnostics(self._posterior)
        labels = layout.field_labels(FIELDS)
        shape = (layout.n_input_rows, len(labels))
        if out is None:
            return output.data_frame(output.collect(shape, blocks), columns=labels)
        is_table = Path(out).suffix.lower() in output.TABLE_SUFFIXES
        ids = diagnostics.id_columns(self._reduction) if is_table else None
        inputs = self._reduction.training.paths()
        output.write_blocks(out, shape, labels, blocks, overwrite=overwrite, inputs=inputs, ids=ids)
        return out

    def influence(self, row: int) -> Floats:
        """How much lower each coefficient would be without this row of X, at the same penalty."""
        return self._unwrapped(diagnostics.influence(self._posterior, row))

    def sampling_error(self, true_coef: ArrayLike | None = None) -> SamplingError:
        """Each coefficient's variance over repeated samples; and the total squared bias and MSE.

        The totals are on the standardised scale, over the directions that X determines, and take
        `true_coef`, or else the fitted coefficients, as the truth.
        """
        truth = None
        if true_coef is not None:
            truth = np.atleast_2d(np.asarray(true_coef, dtype=float))
            if truth.shape != (self._reduction.layout.n_responses, self.n_columns):
                raise BigridgeError(
                    f"true_coef has shape {np.shape(true_coef)}. Give it the shape of coef."
                )
        errors = diagnostics.sampling_error(self._posterior, truth)
        return SamplingError(*map(self._unwrapped, errors))

    # As a mixed model

    @property
    def repeatability(self) -> Number:
        """The share of the variance that an individual's records have in common; else NaN."""
        found = {name: values for name, values, _ in components.of_random_terms(self._posterior)}
        return self._unwrapped(found.get("repeatability", np.nan * self._posterior.penalty()))

    def components(self) -> DataFrame:
        """A row for X or each group of its columns, and then for each random term; by response.

        Its columns are `penalty`; `heritability`, the term's share of the sum of all the variances;
        and its `variance`. Their errors, from the observed information, are NaN on a boundary and
        where the data does not determine them.
        """
        return components.components_table(self._posterior)

    def random_effects(
        self, *, out: PathLike | None = None, overwrite: bool = False
    ) -> DataFrame | PathLike:
        """The predicted `effect` of each level of each random term, its `se` and its `reliability`.

        A kinship's levels are all its individuals, with a record or not. `out` is as in `table`.
        """
        inputs = [] if out is None else self._check_table(out, overwrite)
        table = components.effects_table(self._posterior)
        if out is None:
            return table.set_index(list(table.columns[:-3]))
        output.write_tables(out, [table], overwrite=overwrite, inputs=inputs)
        return out

    def held_out(self, folds: FoldSpec = 10, *, seed: int = 0) -> DataFrame:
        """How well X predicts each fold from all the others, at this fit's penalties.

        Its columns are the fold's `n_rows`; the `correlation` of y, less the covariates' part, with
        X's part of its prediction; and the mean squared error of the whole prediction, `mse`.

        Args:
            folds: How many to deal at random, which keeps an individual's records together; the
                name of a column of the training tables, such as the family; or as for "kfold".
        """
        assignment = Folds.parse(folds, seed, self._reduction.training)
        return by_fold.accuracy_table(self._posterior, assignment)

    def genetic_values(
        self,
        X: Data,
        level: float | None = None,
        *,
        out: PathLike | None = None,
        overwrite: bool = False,
    ) -> DataFrame | PathLike:
        """Breeding values: a row for each row of X, by its id. No covariates are needed.

        With u the row, centred by the training means and scaled, its columns are `genetic_value`
        uᵀβ̃; `se`, the root of the prediction error variance σ²uᵀA⁻¹u; and `reliability`, one less
        that variance over the prior's σ²/λ·‖u‖². Missing calls add to both, and `call_rate` is the
        share of the fitted variants that the row has. A wide fit reads its training data again; if
        that is gone, it warns, and gives the values with NaN for their errors.

        Args:
            level: Adds the `lower` and `upper` ends of an interval, like 0.95.
            out: A path to write block by block, as for `predict`, and to return.
        """
        output.check_out(out, overwrite, self._reduction.training.paths())
        prediction = Prediction.genetic(self._posterior, X, level)
        if out is None:
            return prediction.to_frame()
        prediction.deliver(out, overwrite)
        return out

    def association(
        self, X: Data | None = None, *, out: PathLike | None = None, overwrite: bool = False
    ) -> DataFrame | PathLike:
        """The mixed-model score test of each variant, with its chromosome left out of the kinship.

        Its columns are a variant's `chromosome`, `position`, `allele`, `other_allele` and
        `frequency`; its unshrunk `effect`, with `se` and `z`; the two-sided `p`, and `log10_p`,
        which is -log₁₀ p; and `n`. A binary trait adds `log_odds_ratio` and `log_odds_ratio_se`.
        Afterwards the fit's report has the genomic inflation.

        Args:
            X: A panel of the same samples to test in place of the fitted one, such as imputed
                dosages. The files of a glob or a list are read in turn.
            out: As in `table`.
        """
        inputs = [] if out is None else self._check_table(out, overwrite)
        tests, data = Association(self._posterior, X), self._reduction
        if out is None:
            return association_table.whole(data, tests.blocks(), tests.n_variants)
        frames = association_table.frames(data, tests.blocks())
        output.write_tables(out, frames, overwrite=overwrite, inputs=[*inputs, *tests.paths])
        return out

    def estimates(
        self,
        prevalence: ArrayLike | None = None,
        *,
        out: PathLike | None = None,
        overwrite: bool = False,
    ) -> DataFrame | PathLike:
        """The `estimate` and `se` of the variance components and the fixed effects, by name.

        The rows are `genetic_variance`, `residual_variance`, `heritability`, `loo_accuracy`, the
        `intercept` and the covariates. The accuracy is the correlation of y with its leave-one-out
        prediction, both less the covariates' part. Wide data takes two cheap passes; tall, one.

        Args:
            prevalence: Of a case-control trait in the population; one for all responses, or one
                for each. It adds `liability_heritability`.
            out: As in `table`.
        """
        inputs = [] if out is None else self._check_table(out, overwrite)
        if prevalence is not None:  # a wrong one is refused before any pass
            liability_factors(self._reduction.layout, known_tallies(self._posterior), prevalence)
        complete(self._posterior)
        table = Estimates(self._posterior, prevalence).table()
        if out is None:
            return table.set_index(list(table.columns[:-2]))
        output.write_tables(out, [table], overwrite=overwrite, inputs=inputs)
        return out

    def save_scores(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a genotype fit's effects for `plink2 --score FILE 1 2 3 header`.

        It warns of variants that plink2 would skip, or count otherwise.
        """
        save_scores(self._reduction, self._posterior.coef, path, overwrite)

    # Saving

    def save(self, path: PathLike, *, overwrite: bool = False, keep_rows: bool = False) -> None:
        """Write a Zarr folder that predicts means on its own, and holds nothing about any one row.

        Args:
            keep_rows: Also keep y, the ids, a wide fit's solver, and any X that has no path. That
                spares a loaded fit a pass, but makes the folder as personal as the data.
        """
        check_saveable(path, overwrite=overwrite, inputs=self._reduction.training.paths())
        self._prepare_to_part()
        self._save_as(self._kind, path, overwrite, keep_rows)

    def __getstate__(self) -> Record:
        """Like a saved fit, a pickled one has no rows, and predicts and warns without them."""
        self._prepare_to_part()
        return {"_posterior": self._posterior.without_rows()}

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self), _posterior=copy.copy(self._posterior))
        return copied

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return copy.copy(self)  # with its rows. What it shares is never changed, only added to

    def __repr__(self) -> str:
        return self._report().text()

    @property
    def _reduction(self) -> Reduction:  # type: ignore[override]
        return self._posterior.data

    def _report(self, prevalence: ArrayLike | None = None) -> FitReport:
        kind = MixedReport if isinstance(self._posterior, MixedPosterior) else FitReport
        return kind(self._posterior, "Ridge", prevalence)

    def _prepare_to_part(self) -> None:
        """Find what needs the training data, which a saved fit may never see again."""
        posterior, reduction = self._posterior, self._posterior.reduction
        posterior.solved_coef()
        # Otherwise it would cost as much as the fit, or a parted one would read its rows again.
        if (reduction.route.axis == ROWS and reduction.has_rows) or reduction.solved:
            needed_quantiles(posterior)
        if reduction.training.held and reduction.schema.is_genetic:
            known_tallies(posterior)
        if left_out.is_accuracy_free(posterior):
            with suppress(BigridgeError):  # no room
                left_out.accuracy(posterior)

    def _save_as(
        self, kind: str, path: PathLike, overwrite: bool, keep_rows: bool, **records: Record
    ) -> None:
        if keep_rows:
            self._posterior.regain_rows()
        saved = copy.copy(self)
        saved._posterior = self._posterior if keep_rows else self._posterior.without_rows()
        state = saved._posterior.reduction
        if state.solved:  # the statistics are kept only while they stand in for the eigenvectors
            state = replace(state, statistics=None)
        save(path, kind, state, overwrite, keep_rows, **saved._records(), **records)

    def _records(self) -> dict[str, Record]:
        posterior = self._posterior
        if isinstance(posterior, MixedPosterior):
            return {"model": posterior.record() | {"known": self._known()}}
        solvers = posterior.solvers() if posterior.reduction.pending else []
        record: Record = {"rule": self.rule, "restricted": self.restricted}
        record |= {"choice": posterior.choice, "spectra": posterior.spectra}
        record["estimates"] = [at.estimate for at in solvers if isinstance(at, CholeskySolver)]
        return {"fit": record | {"known": self._known()}}

    def _known(self, names: Iterable[str] = _SAVED) -> Record:
        found = {name: self._posterior.known(name) for name in names}
        return {name: values for name, values in found.items() if values is not None}

    # What the answers share

    def _ranks(self) -> Indices:
        return self._posterior.rank()

    def _scalar(self, name: str) -> Number:
        return self._unwrapped(self._posterior.scalar(name))

    def _of_response(self, response: int | str) -> BatchPosterior:
        position = self._reduction.layout.response_position(response)
        return self._posterior.of_response(position, "whole")

    def _mixture(self, response: int | str) -> Mixture:
        if not isinstance(posterior := self._of_response(response), Mixture):
            raise BigridgeError(
                'Only penalty="bayes", on a y and an X that vary, has a posterior for λ.'
            )
        return posterior

    def _column_labels(self) -> Record:
        """The leading columns of the table of coefficients."""
        schema = self._reduction.schema
        return (
            {"allele": schema.counted_alleles}
            if schema.counted_alleles and not schema.terms
            else {}
        )

    def _prediction(
        self,
        x: object,
        covariates: object,
        fields: tuple[str, ...] = MEANS,
        level: float = 0.95,
        method: IntervalMethod = "auto",
    ) -> Prediction:
        new = self._reduction.new_rows(x, covariates)
        return Prediction.of(self._posterior, new, fields, level, method)

    def _check_table(self, out: PathLike, overwrite: bool) -> list[Path]:
        """Return the inputs, which it may not replace."""
        inputs = list(self._reduction.training.paths())
        output.require_suffix(out, output.TABLE_SUFFIXES)
        check_target(out, overwrite=overwrite, inputs=inputs)
        return inputs
