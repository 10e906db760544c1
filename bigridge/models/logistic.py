"""Logistic ridge for two classes, with standard errors from the Laplace approximation."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Unpack

import numpy as np
from scipy.special import expit

from bigridge.arrays import DataFrame, Floats, Record
from bigridge.blocks.identity import InputWatch
from bigridge.engine.budget import reserving
from bigridge.errors import (
    AccuracyWarning,
    BigridgeError,
    listing,
    require_choice,
    require_number,
)
from bigridge.formats.specs import Data, DataOrColumns
from bigridge.models.classification import Labels, best_class, labelled_table
from bigridge.models.linear import LinearFit
from bigridge.models.logistic_newton import Newton
from bigridge.models.logistic_penalty import CRITERIA, best_penalty
from bigridge.results.cautions import warn_caller
from bigridge.routes.arguments import Keywords, prepare
from bigridge.routes.preflight import checked_first
from bigridge.routes.reducing import reduce_inputs
from bigridge.routes.reduction import Reduction
from bigridge.saving.records import read_record
from bigridge.spectrum.choice import Status
from bigridge.spectrum.doubts import doubt_of_coefficients
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.projection import Projection
from bigridge.spectrum.rules import choose

_ABSURD_LOG_ODDS = 20.0  # odds of 500 million to 1


def logistic(
    X: Data, y: DataOrColumns = None, penalty: str | float = "mml", **options: Unpack[Keywords]
) -> LogisticFit:
    """Maximise Σ wᵢ log P(yᵢ) - (λ/2)‖β‖², for two classes. λ is 1/C in scikit-learn.

    After the summary, tall data takes a pass for each Newton step: about 7 at a fixed penalty and
    20 to 60 when it is tuned; "loo" adds one for each penalty that it tries. Wide data iterates in
    memory, and takes two more in all.

    Args:
        y: Labels, as numbers or strings, or the column of X's table that holds them.
        penalty: A positive λ; "mml" to maximise the Laplace approximation to the evidence; or "loo"
            to minimise the approximate leave-one-out log loss, reported as `details["cv_error"]`.
            Under both rules a weak prior keeps λ from 0 where the classes can be separated.
        options: Those of `bigridge.summarize`.
    """
    if isinstance(penalty, str):
        require_choice("penalty", penalty, CRITERIA)
    else:
        require_number("penalty", penalty, 0, math.inf, strict=True)
    inputs, settings, runtime = prepare(X, y, options, labels=True)
    if len(inputs.classes) != 2:
        raise BigridgeError(
            f"Logistic ridge takes two classes, and y has {listing(inputs.classes)}. Use "
            "classifier(), or recode y."
        )
    watch = InputWatch(inputs.dataset().paths())
    with checked_first(lambda planned: planned.route.basis.require_complete("Logistic ridge")):
        # Nothing is merged with this summary, and Newton's method can use the statistics' room.
        reduction = reduce_inputs(inputs, settings.in_double_if_auto(), runtime).diagonalised()
        reduction = replace(reduction, statistics=None)
    reduction.require_complete("Logistic ridge")  # the workers may have had too little room
    if not reduction.cohorts[0].frame.y_squares.any():
        raise BigridgeError("Only one class has rows with a positive weight. Check the weights.")
    newton = Newton(reduction)
    ridge, status = (
        best_penalty(newton, penalty) if isinstance(penalty, str) else (float(penalty), "fixed")
    )
    log_evidence = newton.solve(ridge)
    _warn_if_separated(newton, ridge, status)

    basis, cohort, f = reduction.bases[0], newton.cohort, newton.n_fixed
    cv_error = {"cv_error": newton.left_out_loss(ridge)} if penalty == "loo" else {}
    covariance = newton.covariance(ridge)
    penalised = covariance[f:, f:]
    job = partial(_coef_and_errors, newton.point[f:], penalised, ridge)
    with reserving(2 * covariance.nbytes):  # and the information
        coef, errors = basis.map_columns(reduction, job, 2).T
        unpenalised_errors = _unpenalised_errors(reduction, covariance, ridge)
    constant, loadings = np.split(newton.point[:f], [int(cohort.frame.intercept)])
    frame = replace(
        cohort.frame,
        y_centre=constant.sum(keepdims=True) / math.sqrt(cohort.frame.weight),
        y_loadings=loadings[:, None],
    )
    details = {
        "penalty": ridge,
        "status": status,
        "edf": len(penalised) - ridge * float(np.trace(penalised)),
        "log_likelihood": newton.at.log_likelihood,
        "log_evidence": log_evidence,
        "steps": newton.steps,
        "converged": newton.converged,
        "separated": newton.at.least_margin > 0,
        **cv_error,
    }
    watch.verify()
    return LogisticFit(
        replace(reduction, bases=(replace(basis, cohort=replace(cohort, frame=frame)),)),
        model="logistic ridge",
        coef=coef * frame.multiplier,
        details=details,
        _columns={"se": errors * frame.multiplier},
        classes=np.array(inputs.classes),
        _unpenalised_se=unpenalised_errors,
    )


@dataclass(eq=False, repr=False)
class LogisticFit(LinearFit):
    """`coef` is on the scale of the log odds of the second of the sorted `classes`."""

    classes: Labels = field(default_factory=lambda: np.array([False, True]))
    _unpenalised_se: Floats | None = None  # older files lack them

    @property
    def coef_se(self) -> Floats:
        """From the Laplace approximation."""
        self._warn_if_penalty_is_uncertain()
        return self._columns["se"]

    @property
    def intercept_se(self) -> float:
        return float(self._require_unpenalised_se()[0])

    @property
    def covariate_se(self) -> Floats:
        """(c,)."""
        return self._require_unpenalised_se()[1:]

    def decision_function(self, X: Data, covariates: DataOrColumns = None) -> Floats:
        """The log odds."""
        return self._prediction(X, covariates).to_array()

    def predict(self, X: Data, covariates: DataOrColumns = None) -> Labels:  # type: ignore[override]
        return best_class(self.classes, self.decision_function(X, covariates))

    def predict_proba(self, X: Data, covariates: DataOrColumns = None) -> Floats:
        """(n, 2), at the posterior mode."""
        return _probabilities(self.decision_function(X, covariates))

    def table(self) -> DataFrame:
        self._warn_if_penalty_is_uncertain()
        return super().table()

    @cached_property
    def _is_penalty_uncertain(self) -> bool:
        """Judged by the evidence of ridge on the ±1 codes, which is about as flat and is free."""
        (spectrum,), status = self._reduction.cohorts[0].spectra(True), self.details["status"]
        if status == "fixed" or spectrum.is_empty:
            return False
        if status == "no signal":
            return True
        return doubt_of_coefficients(Posterior(spectrum, choose(spectrum, "mml"))) is not None

    def _warn_if_penalty_is_uncertain(self) -> None:
        if self._is_penalty_uncertain:
            warn_caller(
                "These standard errors take the penalty as known, but the data says little of it, "
                "so they may be far off. Pass a penalty that you believe, as a number, or use "
                'classifier(penalty="bayes").'
            )

    def _require_unpenalised_se(self) -> Floats:
        if self._unpenalised_se is None:
            raise BigridgeError(
                "This fit was saved without standard errors for the intercept and the covariates. "
                "Fit it again."
            )
        return self._unpenalised_se

    def _record(self) -> Record:
        own = {"classes": self.classes.tolist(), "unpenalised_se": self._unpenalised_se}
        return super()._record() | own

    def _labelled(self, x: object, covariates: object) -> DataFrame:
        prediction = self._prediction(x, covariates)
        odds = prediction.to_array()
        return labelled_table(self.classes, odds, _probabilities(odds), prediction.new)


def load_linear_or_logistic(reduction: Reduction, folder: Path) -> LinearFit:
    """Both are saved as the kind "linear"."""
    record = read_record(folder / "model")
    if "classes" not in record:
        return LinearFit._restore(reduction, record)
    return replace(
        LogisticFit._restore(reduction, record),
        classes=np.array(record["classes"]),
        _unpenalised_se=record.get("unpenalised_se"),
    )


def _warn_if_separated(newton: Newton, penalty: float, status: Status) -> None:
    # With an orthonormal design, the root mean square of the log odds follows from the point.
    scales = np.r_[np.ones(newton.n_fixed), np.sqrt(newton.cohort.eigenvalues)]
    log_odds = np.linalg.norm(scales * newton.point) / math.sqrt(newton.cohort.frame.weight)
    if status == "fixed" and newton.at.least_margin > 0 and log_odds > _ABSURD_LOG_ODDS:
        warn_caller(
            f"The columns separate the classes, so only penalty={penalty:g} limits the log odds, "
            f"which are typically ±{log_odds:.0f}: the probabilities are overconfident. Use "
            'penalty="mml" or a larger one, and drop any covariate that separates them alone.'
        )
    elif not newton.converged:
        message = (
            "Newton's method did not converge: a covariate may separate the classes. Drop it, or "
            "penalise it."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def _coef_and_errors(
    mode: Floats, covariance: Floats, penalty: float, projection: Projection
) -> Floats:
    """(b, 2), so that they share a pass. `mode` and `covariance` are those of Vᵀβ̃."""
    errors = _laplace_errors(covariance, penalty, projection)
    return np.column_stack([projection.scores @ mode, errors])


def _unpenalised_errors(reduction: Reduction, covariance: Floats, penalty: float) -> Floats:
    """Standard errors (1 + c,) of the intercept and the covariates' coefficients. A pass if wide.

    Both are linear in the unpenalised coordinates θ and in β̃, whose `covariance` with V is given:
    γ = T(θᵤ - Lx β), and the intercept is θ₀/√Σw - x̄β - c̄γ.
    """
    (basis,), frame = reduction.bases, reduction.cohorts[0].frame
    on_gamma = np.vstack([-frame.covariate_centre, np.eye(len(frame.whitener))]) @ frame.whitener
    on_constant = np.eye(len(on_gamma), int(frame.intercept)) / math.sqrt(frame.weight)
    on_coef = -on_gamma @ frame.x_loadings
    on_coef[0] -= frame.x_centre
    on_coef *= frame.multiplier
    scores, squares = basis.coordinates_of(reduction, on_coef.T).T, (on_coef**2).sum(axis=1)
    along_v = Projection.of(scores, squares, np.zeros(len(scores)), basis.cohort.spans_everything)
    joint = along_v._replace(scores=np.hstack([on_constant, on_gamma, scores]))
    return _laplace_errors(covariance, penalty, joint)


def _laplace_errors(covariance: Floats, penalty: float, projection: Projection) -> Floats:
    along = np.einsum("ij,ij->i", projection.scores @ covariance, projection.scores)
    return np.sqrt(along + projection.outside / penalty)


def _probabilities(log_odds: Floats) -> Floats:
    return expit(np.c_[-log_odds, log_odds])
