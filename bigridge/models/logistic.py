"""Logistic ridge for two classes, with standard errors from the Laplace approximation."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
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
from bigridge.reducing.arguments import Keywords, prepare
from bigridge.reducing.first_pass import reduce_inputs
from bigridge.reducing.preflight import checked_first
from bigridge.results.cautions import warn_caller
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.limits import Need, require_spectrum
from bigridge.solvers.reduction import Reduction
from bigridge.spectrum.choice import Status
from bigridge.spectrum.doubts import doubt_of_coefficients
from bigridge.spectrum.marginals import Projection
from bigridge.spectrum.posterior import BatchPosterior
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
    with checked_first(lambda planned: require_spectrum(planned, Need.MODEL, "Logistic ridge")):
        # Nothing is merged with this summary, and Newton's method can use the statistics' room.
        reduction = reduce_inputs(inputs, settings.in_double_if_auto(), runtime)
    (solver,) = reduction.eigensolvers(Need.MODEL, "Logistic ridge")
    reduction = replace(reduction, statistics=None)
    if not solver.standardisation.y_squares.any():
        raise BigridgeError("Only one class has rows with a positive weight. Check the weights.")
    newton = Newton(reduction)
    ridge, status = (
        best_penalty(newton, penalty) if isinstance(penalty, str) else (float(penalty), "fixed")
    )
    log_evidence = newton.solve(ridge)
    _warn_if_separated(newton, ridge, status)

    f = newton.n_fixed
    cv_error = {"cv_error": newton.left_out_loss(ridge)} if penalty == "loo" else {}
    covariance = newton.covariance(ridge)
    penalised = covariance[f:, f:]
    job = partial(_coef_and_errors, newton.point[f:], penalised, ridge)
    with reserving(2 * covariance.nbytes):  # and the information
        coef, errors = solver.map_columns(reduction, job, 2).T
        unpenalised_errors = _unpenalised_errors(reduction, solver, covariance, ridge)
    constant, loadings = np.split(newton.point[:f], [int(solver.standardisation.intercept)])
    standard = replace(
        solver.standardisation,
        y_centre=constant.sum(keepdims=True) / math.sqrt(solver.standardisation.weight),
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
    side = solver.side.standardised_by(standard)
    return LogisticFit(
        replace(reduction, sides=[side], solved=[replace(solver, side=side)]),
        model="logistic ridge",
        coef=coef * standard.multiplier,
        details=details,
        _columns={"se": errors * standard.multiplier},
        classes=np.array(inputs.classes),
        _unpenalised_se=unpenalised_errors,
    )


@dataclass(eq=False, repr=False)
class LogisticFit(LinearFit):
    """`coef` is on the scale of the log odds of the second of the sorted `classes`."""

    classes: Labels = field(default_factory=lambda: np.array([False, True]))
    _unpenalised_se: Floats | None = None

    @property
    def coef_se(self) -> Floats:
        """Standard errors, from the Laplace approximation."""
        self._warn_if_penalty_is_uncertain()
        return self._columns["se"]

    @property
    def intercept_se(self) -> float:
        return float(self._require_unpenalised_se()[0])

    @property
    def covariate_se(self) -> Floats:
        """The standard errors of the covariates' coefficients, (c,)."""
        return self._require_unpenalised_se()[1:]

    def decision_function(self, X: Data, covariates: DataOrColumns = None) -> Floats:
        """The log odds."""
        return self._prediction(X, covariates).to_array()

    def predict(self, X: Data, covariates: DataOrColumns = None) -> Labels:  # type: ignore[override]
        return best_class(self.classes, self.decision_function(X, covariates))

    def predict_proba(self, X: Data, covariates: DataOrColumns = None) -> Floats:
        """The probabilities (n, 2) of the two classes, at the posterior mode."""
        return _probabilities(self.decision_function(X, covariates))

    def table(self) -> DataFrame:
        self._warn_if_penalty_is_uncertain()
        return super().table()

    @cached_property
    def _is_penalty_uncertain(self) -> bool:
        """Judged by the evidence of ridge on the ±1 codes, which is about as flat and is free."""
        spectrum, status = self._reduction.solved[0].spectrum(), self.details["status"]
        if status == "fixed" or spectrum.is_empty:
            return False
        if status == "no signal":
            return True
        return bool(doubt_of_coefficients(BatchPosterior(spectrum, choose(spectrum, "mml")))[0])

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


def _warn_if_separated(newton: Newton, penalty: float, status: Status) -> None:
    # With an orthonormal design, the root mean square of the log odds follows from the point.
    scales = np.r_[np.ones(newton.n_fixed), np.sqrt(newton.solver.values)]
    log_odds = np.linalg.norm(scales * newton.point) / math.sqrt(
        newton.solver.standardisation.weight
    )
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
    """Coefficients and errors (b, 2) in one pass, from the `mode` and `covariance` of Vᵀβ̃."""
    errors = _laplace_errors(covariance, penalty, projection)
    return np.column_stack([projection.scores @ mode, errors])


def _unpenalised_errors(
    reduction: Reduction, solver: EigenSolver, covariance: Floats, penalty: float
) -> Floats:
    """Standard errors (1 + c,) of the intercept and the covariates' coefficients. A pass if wide.

    Both are linear in the unpenalised coordinates θ and in β̃, whose `covariance` with V is given:
    γ = T(θᵤ - Lx β), and the intercept is θ₀/√Σw - x̄β - c̄γ.
    """
    standard = solver.standardisation
    on_gamma = (
        np.vstack([-standard.covariate_centre, np.eye(len(standard.whitener))]) @ standard.whitener
    )
    on_constant = np.eye(len(on_gamma), int(standard.intercept)) / math.sqrt(standard.weight)
    on_coef = -on_gamma @ standard.x_loadings
    on_coef[0] -= standard.x_centre
    on_coef *= standard.multiplier
    scores, squares = solver.coordinates_of(reduction, on_coef.T).T, (on_coef**2).sum(axis=1)
    along_v = Projection.of(scores, squares, np.zeros(len(scores)), solver.spans_everything)
    joint = along_v._replace(scores=np.hstack([on_constant, on_gamma, scores]))
    return _laplace_errors(covariance, penalty, joint)


def _laplace_errors(covariance: Floats, penalty: float, projection: Projection) -> Floats:
    along = np.einsum("ij,ij->i", projection.scores @ covariance, projection.scores)
    return np.sqrt(along + projection.outside / penalty)


def _probabilities(log_odds: Floats) -> Floats:
    return expit(np.c_[-log_odds, log_odds])
