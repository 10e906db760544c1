"""Logistic ridge by Newton's method, in the coordinates of a summary's decomposition."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_expit

from bigridge.arrays import Floats
from bigridge.engine.schedule import Footprint
from bigridge.errors import AccuracyWarning, BigridgeError, listing, require_choice, require_number
from bigridge.models.classification import best_class, labelled_table
from bigridge.models.linear import LinearFit
from bigridge.numerics.blas import add_gram, mirror
from bigridge.routes.arguments import prepare
from bigridge.routes.reducing import build_contents
from bigridge.routes.reduction import Reduction
from bigridge.routes.tall.rows import Rows, fold_rows
from bigridge.routes.wide.columns import combine, map_columns
from bigridge.spectrum.projection import Projection
from bigridge.spectrum.rules import choose

if TYPE_CHECKING:
    import pandas as pd

_MAX_STEPS = 60
_DECREMENT = 1e-13  # of the log-likelihood, for each unit of weight
_BRACKET, _LOG_PENALTY_TOLERANCE = 1.5, 2e-3


def logistic(X: Any, y: Any = None, penalty: str | float = "mml", **options: Any) -> LogisticFit:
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
    data, request = prepare(X, y, options, labels=True)
    if len(data.classes) != 2:
        raise BigridgeError(
            f"Logistic ridge takes two classes, and y has {listing(data.classes)}. Use "
            "classifier(), or recode y."
        )
    reduction = build_contents(data, request)
    reduction.require_exact("Logistic ridge")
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

    cohort, f = reduction.cohorts[0], newton.n_fixed
    covariance = scipy.linalg.cho_solve(newton.factor(ridge), np.eye(len(newton.point)))[f:, f:]
    errors = map_columns(reduction, cohort, partial(_laplace_errors, covariance, ridge), 1)
    coef = combine(reduction, cohort, newton.point[f:, None])[:, 0]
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
    plane = replace(reduction, cohorts=(replace(cohort, frame=frame),))
    return LogisticFit(
        plane,
        "logistic ridge",
        coef * frame.multiplier,
        details,
        {"se": errors * frame.multiplier},
        classes=np.array(data.classes),
    )


@dataclass(eq=False, repr=False)
class LogisticFit(LinearFit):
    """`coef` is on the scale of the log odds of the second of the sorted `classes`."""

    classes: Any = None

    @property
    def coef_se(self) -> Floats:
        """From the Laplace approximation."""
        return self._columns["se"]

    def decision_function(self, X: Any, covariates: Any = None) -> Floats:
        """The log odds."""
        return self._prediction(X, covariates).deliver(None, False)

    def predict(self, X: Any, covariates: Any = None) -> Any:  # type: ignore[override]
        return best_class(self.classes, self.decision_function(X, covariates))

    def predict_proba(self, X: Any, covariates: Any = None) -> Floats:
        """(n, 2), at the posterior mode."""
        return _probabilities(self.decision_function(X, covariates))

    def _labelled(self, x: Any, covariates: Any) -> pd.DataFrame:
        prediction = self._prediction(x, covariates)
        odds = prediction.deliver(None, False)
        return labelled_table(self.classes, odds, _probabilities(odds), prediction.new)


class _Derivatives:
    """The log-likelihood, its gradient and its negative Hessian, in the design [fixed, U√e]."""

    def __init__(self, point: Floats, root_eigenvalues: Floats) -> None:
        self._point, self._root_eigenvalues = point, root_eigenvalues
        self.log_likelihood, self.gradient, self.information = (
            0.0,
            np.zeros(len(point)),
            np.zeros((len(point),) * 2),
        )

    def add(self, cohort: int, rows: Rows) -> None:
        design, root = (
            np.hstack([rows.fixed, rows.left * self._root_eigenvalues]),
            np.sqrt(rows.weights),
        )
        sign = np.sign(rows.y[:, 0])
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
        self._reduction, self.cohort = reduction, reduction.cohorts[0]
        self.n_fixed = self.cohort.frame.n_rows - self.cohort.frame.dimension
        self.penalised = np.arange(self.n_fixed + len(self.cohort.eigenvalues)) >= self.n_fixed
        self.point, self.steps, self.converged = np.zeros(len(self.penalised)), 0, False
        self.at = self._derivatives(self.point)

    def factor(self, penalty: float) -> Any:
        information = mirror(self.at.information) + np.diag(
            np.where(self.penalised, penalty, 1e-300)
        )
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
        while (
            self._objective(
                trial := self._derivatives(self.point + step), self.point + step, penalty
            )
            < before - slack
        ):
            step /= 2
        self.point, self.at = self.point + step, trial
        return True

    def solve(self, penalty: float) -> float:
        """Go to the mode, and return the log evidence there, up to the flat prior's constant."""
        self.converged = any(not self.step(penalty) for _ in range(_MAX_STEPS))
        root = self.factor(penalty)[0].diagonal()
        # Along a covariate that separates the classes the likelihood goes flat without a peak.
        self.converged &= bool(root[: self.n_fixed].min(initial=1) > 1e-5)
        log_determinant = 2 * np.log(root).sum() - self.penalised.sum() * math.log(penalty)
        return float(self._objective(self.at, self.point, penalty) - log_determinant / 2)

    def _objective(self, at: _Derivatives, point: Floats, penalty: float) -> float:
        return (
            at.log_likelihood - penalty * float(point[self.penalised] @ point[self.penalised]) / 2
        )

    def _derivatives(self, point: Floats) -> _Derivatives:
        self.steps += 1
        start = partial(_Derivatives, point, np.sqrt(self.cohort.eigenvalues))
        footprint = Footprint(per_task=8 * len(point) ** 2, per_tile_line=16 * len(point))
        return fold_rows(self._reduction, start, footprint, f"Newton step {self.steps}")


def _best_penalty(newton: _Newton) -> tuple[float, str]:
    """Start from least squares' penalty, and move a bracket until the maximum lies inside it."""
    values, (spectrum,) = newton.cohort.eigenvalues, newton.cohort.spectra(True)
    if spectrum.is_empty:
        return 1.0, "no signal"
    lowest, highest = math.log(values[-1] * 1e-8), math.log(values[0] * 1e6)
    centre = math.log(
        np.clip(choose(spectrum, "mml").penalty / 8, values[-1] * 1e-3, values[0] * 10)
    )
    centre = highest - _BRACKET * round(
        (highest - centre) / _BRACKET
    )  # so the start leaves no trace
    loss = cache(lambda t: -newton.solve(math.exp(t)))
    direction = _BRACKET if loss(centre) > loss(centre + _BRACKET) else -_BRACKET
    while loss(centre + direction) < loss(centre):
        centre += direction
        if not lowest < centre < highest:
            return math.exp(centre), "no signal" if direction > 0 else "interpolating"
    best = minimize_scalar(
        loss,
        bounds=(centre - _BRACKET, centre + _BRACKET),
        options={"xatol": _LOG_PENALTY_TOLERANCE},
    )
    return math.exp(best.x), "interior"


def _laplace_errors(covariance: Floats, penalty: float, projection: Projection) -> Floats:
    return np.sqrt(
        np.einsum("ij,ij->i", projection.scores @ covariance, projection.scores)
        + projection.outside / penalty
    )


def _probabilities(log_odds: Floats) -> Floats:
    return expit(np.c_[-log_odds, log_odds])
