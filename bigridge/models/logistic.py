"""Logistic ridge by Newton's method, in the coordinates of a summary's decomposition."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Unpack

import numpy as np
import scipy.linalg
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_expit

from bigridge.arrays import DataFrame, Floats, Record
from bigridge.engine.schedule import Footprint
from bigridge.errors import AccuracyWarning, BigridgeError, listing, require_choice, require_number
from bigridge.formats.specs import Data, DataOrColumns
from bigridge.models.classification import Labels, best_class, labelled_table
from bigridge.models.linear import LinearFit
from bigridge.numerics.blas import add_gram, mirror
from bigridge.routes.arguments import Keywords, prepare
from bigridge.routes.reducing import reduce_inputs
from bigridge.routes.reduction import Reduction
from bigridge.routes.rows import Rows
from bigridge.saving.records import read_record
from bigridge.spectrum.projection import Projection
from bigridge.spectrum.rules import choose

_MAX_STEPS = 60
_DECREMENT = 1e-13  # of the log-likelihood, for each unit of weight
_BRACKET, _LOG_PENALTY_TOLERANCE = 1.5, 2e-3


def logistic(
    X: Data, y: DataOrColumns = None, penalty: str | float = "mml", **options: Unpack[Keywords]
) -> LogisticFit:
    """Maximise Σ wᵢ log P(yᵢ) - (λ/2)‖β‖², for two classes. λ is 1/C in scikit-learn.

    After the summary, tall data takes a pass for each Newton step: about 7 at a fixed penalty and
    30 when it is tuned. Wide data iterates in memory, and takes two more in all.

    Args:
        y: Labels, as numbers or strings, or the column of X's table that holds them.
        penalty: λ, or "mml" to maximise the Laplace approximation to the evidence.
        options: Those of `bigridge.summarize`.
    """
    if isinstance(penalty, str):
        require_choice("penalty", penalty, ("mml",))
    else:
        require_number("penalty", penalty, 0, math.inf, strict=True)
    inputs, settings, runtime = prepare(X, y, options, labels=True)
    if len(inputs.classes) != 2:
        raise BigridgeError(
            f"Logistic ridge takes two classes, and y has {listing(inputs.classes)}. Use "
            "classifier(), or recode y."
        )
    reduction = reduce_inputs(inputs, settings, runtime)
    reduction.require_complete("Logistic ridge")
    if not reduction.cohorts[0].frame.y_squares.any():
        raise BigridgeError("Only one class has rows with a positive weight. Check the weights.")
    newton = _Newton(reduction)
    ridge, status = _best_penalty(newton) if isinstance(penalty, str) else (float(penalty), "fixed")
    log_evidence = newton.solve(ridge)
    if not newton.converged:
        warnings.warn(
            "Newton's method did not converge: a covariate may separate the classes. Drop it, or "
            "penalise it.",
            AccuracyWarning,
            stacklevel=2,
        )

    basis, cohort, f = reduction.bases[0], newton.cohort, newton.n_fixed
    covariance = scipy.linalg.cho_solve(newton.factor(ridge), np.eye(len(newton.point)))[f:, f:]
    errors = basis.map_columns(reduction, partial(_laplace_errors, covariance, ridge), 1)
    coef = basis.combine(reduction, newton.point[f:, None])[:, 0]
    constant, loadings = np.split(newton.point[:f], [int(cohort.frame.intercept)])
    frame = replace(
        cohort.frame,
        y_centre=constant.sum(keepdims=True) / math.sqrt(cohort.frame.weight),
        y_loadings=loadings[:, None],
    )
    details = {
        "penalty": ridge,
        "status": status,
        "edf": len(covariance) - ridge * float(np.trace(covariance)),
        "log_likelihood": newton.at.log_likelihood,
        "log_evidence": log_evidence,
        "steps": newton.steps,
        "converged": newton.converged,
    }
    return LogisticFit(
        replace(reduction, bases=(replace(basis, cohort=replace(cohort, frame=frame)),)),
        model="logistic ridge",
        coef=coef * frame.multiplier,
        details=details,
        _columns={"se": errors * frame.multiplier},
        classes=np.array(inputs.classes),
    )


@dataclass(eq=False, repr=False)
class LogisticFit(LinearFit):
    """`coef` is on the scale of the log odds of the second of the sorted `classes`."""

    classes: Labels = field(default_factory=lambda: np.array([False, True]))

    @property
    def coef_se(self) -> Floats:
        """From the Laplace approximation."""
        return self._columns["se"]

    def decision_function(self, X: Data, covariates: DataOrColumns = None) -> Floats:
        """The log odds."""
        return self._prediction(X, covariates).to_array()

    def predict(self, X: Data, covariates: DataOrColumns = None) -> Labels:  # type: ignore[override]
        return best_class(self.classes, self.decision_function(X, covariates))

    def predict_proba(self, X: Data, covariates: DataOrColumns = None) -> Floats:
        """(n, 2), at the posterior mode."""
        return _probabilities(self.decision_function(X, covariates))

    def _record(self) -> Record:
        return super()._record() | {"classes": self.classes.tolist()}

    def _labelled(self, x: object, covariates: object) -> DataFrame:
        prediction = self._prediction(x, covariates)
        odds = prediction.to_array()
        return labelled_table(self.classes, odds, _probabilities(odds), prediction.new)


def load_linear_or_logistic(reduction: Reduction, folder: Path) -> LinearFit:
    """Both are saved as the kind "linear"."""
    record = read_record(folder / "model")
    if "classes" not in record:
        return LinearFit._restore(reduction, record)
    return replace(LogisticFit._restore(reduction, record), classes=np.array(record["classes"]))


class _Derivatives:
    """The log-likelihood, its gradient and its negative Hessian, in the design [fixed, U√e]."""

    def __init__(self, point: Floats, root_eigenvalues: Floats) -> None:
        self._point, self._root_eigenvalues = point, root_eigenvalues
        self.log_likelihood = 0.0
        self.gradient = np.zeros(len(point))
        self.information = np.zeros((len(point), len(point)))

    def add(self, cohort: int, rows: Rows) -> None:
        design = np.hstack([rows.fixed, rows.left * self._root_eigenvalues])
        root, sign = np.sqrt(rows.weights), np.sign(rows.y[:, 0])
        margin = sign * (design @ self._point) / root
        self.log_likelihood += float(rows.weights @ log_expit(margin))
        self.gradient += (root * sign * expit(-margin)) @ design
        add_gram(self.information, design * np.sqrt(expit(margin) * expit(-margin))[:, None])

    def absorb(self, other: _Derivatives) -> None:
        self.log_likelihood += other.log_likelihood
        self.gradient += other.gradient
        self.information += other.information


class _Newton:
    """Keeps its point, so that each penalty starts from the last one's solution."""

    def __init__(self, reduction: Reduction) -> None:
        self._rows, self.cohort = reduction.training_rows("Logistic ridge"), reduction.cohorts[0]
        self.n_fixed = self.cohort.frame.n_fixed
        self.penalised = np.arange(self.n_fixed + len(self.cohort.eigenvalues)) >= self.n_fixed
        self.point, self.steps, self.converged = np.zeros(len(self.penalised)), 0, False
        self.at = self._derivatives(self.point)

    def factor(self, penalty: float) -> tuple[Floats, bool]:
        """The Cholesky factor of the penalised information."""
        ridge = np.where(self.penalised, penalty, 1e-300)
        information = mirror(self.at.information) + np.diag(ridge)
        try:
            return scipy.linalg.cho_factor(information)
        except np.linalg.LinAlgError:
            raise BigridgeError(
                "A covariate separates the classes, or the penalty is too small. Drop it, or "
                "raise the penalty."
            ) from None

    def step(self, penalty: float) -> bool:
        """Move uphill, halving the step until it helps; say whether there was anywhere to go."""
        slope = self.at.gradient - penalty * self.penalised * self.point
        step = scipy.linalg.cho_solve(self.factor(penalty), slope)
        slack = _DECREMENT * self.cohort.frame.weight
        if slope @ step <= slack * 1e-3:
            return False
        before = self._objective(self.at, self.point, penalty)
        while True:
            point = self.point + step
            trial = self._derivatives(point)
            if not self._objective(trial, point, penalty) < before - slack:
                self.point, self.at = point, trial
                return True
            step /= 2

    def solve(self, penalty: float) -> float:
        """Go to the mode, and return the log evidence there, up to the flat prior's constant."""
        self.converged = any(not self.step(penalty) for _ in range(_MAX_STEPS))
        root = self.factor(penalty)[0].diagonal()
        # Along a covariate that separates the classes the likelihood goes flat without a peak.
        self.converged &= bool(root[: self.n_fixed].min(initial=1) > 1e-5)
        log_determinant = 2 * np.log(root).sum() - self.penalised.sum() * math.log(penalty)
        return float(self._objective(self.at, self.point, penalty) - log_determinant / 2)

    def _objective(self, at: _Derivatives, point: Floats, penalty: float) -> float:
        coef = point[self.penalised]
        return at.log_likelihood - penalty * float(coef @ coef) / 2

    def _derivatives(self, point: Floats) -> _Derivatives:
        self.steps += 1
        start = partial(_Derivatives, point, np.sqrt(self.cohort.eigenvalues))
        footprint = Footprint(per_task=8 * len(point) ** 2, per_tile_line=16 * len(point))
        return self._rows.fold(start, footprint, f"Newton step {self.steps}")


def _best_penalty(newton: _Newton) -> tuple[float, str]:
    """Start from least squares' penalty, and move a bracket until the maximum lies inside it."""
    values, (spectrum,) = newton.cohort.eigenvalues, newton.cohort.spectra(True)
    if spectrum.is_empty:
        return 1.0, "no signal"
    lowest, highest = math.log(values[-1] * 1e-8), math.log(values[0] * 1e6)
    start = np.clip(choose(spectrum, "mml").penalty / 8, values[-1] * 1e-3, values[0] * 10)
    # On a lattice that the spectrum alone fixes, the start leaves no trace in the result.
    centre = highest - _BRACKET * round((highest - math.log(start)) / _BRACKET)
    loss = cache(lambda t: -newton.solve(math.exp(t)))
    direction = _BRACKET if loss(centre) > loss(centre + _BRACKET) else -_BRACKET
    while loss(centre + direction) < loss(centre):
        centre += direction
        if not lowest < centre < highest:
            return math.exp(centre), "no signal" if direction > 0 else "interpolating"
    bounds = (centre - _BRACKET, centre + _BRACKET)
    best = minimize_scalar(loss, bounds=bounds, options={"xatol": _LOG_PENALTY_TOLERANCE})
    return math.exp(best.x), "interior"


def _laplace_errors(covariance: Floats, penalty: float, projection: Projection) -> Floats:
    along = np.einsum("ij,ij->i", projection.scores @ covariance, projection.scores)
    return np.sqrt(along + projection.outside / penalty)


def _probabilities(log_odds: Floats) -> Floats:
    return expit(np.c_[-log_odds, log_odds])
