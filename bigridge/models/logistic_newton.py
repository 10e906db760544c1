"""Newton's method for logistic ridge, in the coordinates of a summary's decomposition."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import scipy.linalg
from scipy.special import expit, log_expit

from bigridge.arrays import EPS, Floats
from bigridge.engine.budget import reserving
from bigridge.engine.footprint import Footprint
from bigridge.errors import BigridgeError
from bigridge.numerics.blas import add_gram, mirror
from bigridge.solvers.limits import Need
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.rows import Rows
from bigridge.solvers.training_rows import training_rows

_MAX_STEPS = 60
_DECREMENT = 1e-13  # of the log-likelihood, for each unit of weight


def _design_and_margins(
    rows: Rows, point: Floats, root_eigenvalues: Floats
) -> tuple[Floats, Floats]:
    """The design √w · [fixed, U√e], (b, f + r); and the log odds of each row's own class, (b,)."""
    design = np.hstack([rows.fixed, rows.left * root_eigenvalues])
    return design, np.sign(rows.y[:, 0]) * (design @ point) / np.sqrt(rows.weights)


class _Derivatives:
    """The log-likelihood, its gradient and its negative Hessian, in the design [fixed, U√e]."""

    def __init__(self, point: Floats, root_eigenvalues: Floats) -> None:
        self._point, self._root_eigenvalues = point, root_eigenvalues
        self.log_likelihood, self.least_margin = 0.0, math.inf
        self.gradient = np.zeros(len(point))
        self.information = np.zeros((len(point), len(point)))

    def add(self, index: int, rows: Rows) -> None:
        design, margin = _design_and_margins(rows, self._point, self._root_eigenvalues)
        root, sign = np.sqrt(rows.weights), np.sign(rows.y[:, 0])
        self.least_margin = min(self.least_margin, float(margin.min(initial=math.inf)))
        self.log_likelihood += float(rows.weights @ log_expit(margin))
        self.gradient += (root * sign * expit(-margin)) @ design
        add_gram(self.information, design * np.sqrt(expit(margin) * expit(-margin))[:, None])

    def absorb(self, other: _Derivatives) -> None:
        self.log_likelihood += other.log_likelihood
        self.least_margin = min(self.least_margin, other.least_margin)
        self.gradient += other.gradient
        self.information += other.information


class _LeftOut:
    """The log-likelihood of each row after one Newton step away from it.

    A row d with margin m, p = expit(m) and h = dᵀH⁻¹d has the margin m - h(1 - p)/(1 - hp(1 - p))
    without itself. A weight counts rows, so one above 1 loses only one of them.
    """

    def __init__(self, point: Floats, root_eigenvalues: Floats, factor: Floats) -> None:
        self._point, self._root_eigenvalues, self._factor = point, root_eigenvalues, factor
        self.log_likelihood = self.weight = 0.0

    def add(self, index: int, rows: Rows) -> None:
        design, margin = _design_and_margins(rows, self._point, self._root_eigenvalues)
        solved = scipy.linalg.solve_triangular(self._factor, design.T, trans="T")
        variance = np.einsum("ij,ij->j", solved, solved) / np.maximum(rows.weights, 1)
        pull = variance * expit(-margin)
        slack = np.maximum(1 - pull * expit(margin), EPS)
        weights = rows.weights * rows.predictable
        self.log_likelihood += float(weights @ log_expit(margin - pull / slack))
        self.weight += float(weights.sum())

    def absorb(self, other: _LeftOut) -> None:
        self.log_likelihood += other.log_likelihood
        self.weight += other.weight


class Newton:
    """Keeps its point, so that each penalty starts from the last one's solution."""

    def __init__(self, reduction: Reduction) -> None:
        (self.solver,) = reduction.eigensolvers(Need.MODEL, "Logistic ridge")
        self._rows = training_rows(reduction, [self.solver])
        self.n_fixed = self.solver.standardisation.n_fixed
        self.penalised = np.arange(self.n_fixed + len(self.solver.values)) >= self.n_fixed
        self.point, self.steps, self.converged = np.zeros(len(self.penalised)), 0, False
        self.at = self._derivatives(self.point)

    def factor(self, penalty: float) -> tuple[Floats, bool]:
        """The upper Cholesky factor of the penalised information."""
        ridge = np.where(self.penalised, penalty, 1e-300)
        information = mirror(self.at.information).copy("F")
        information[np.diag_indices_from(information)] += ridge
        try:
            return scipy.linalg.cho_factor(information, overwrite_a=True)
        except np.linalg.LinAlgError:
            raise BigridgeError(
                "A covariate separates the classes, or the penalty is too small. Drop it, or "
                "raise the penalty."
            ) from None

    def covariance(self, penalty: float) -> Floats:
        """The inverse of the penalised information."""
        identity = np.eye(len(self.point), order="F")
        return scipy.linalg.cho_solve(self.factor(penalty), identity, overwrite_b=True)

    def step(self, penalty: float) -> bool:
        """Move uphill, halving the step until it helps; say whether there was anywhere to go."""
        slope = self.at.gradient - penalty * self.penalised * self.point
        step = scipy.linalg.cho_solve(self.factor(penalty), slope)
        slack = _DECREMENT * self.solver.standardisation.weight
        if slope @ step <= slack * 1e-3:
            return False
        before = self._objective(self.at, self.point, penalty)
        while True:
            point = self.point + step
            trial = self._derivatives(point)
            if not self._objective(trial, point, penalty) < before - slack:
                self.point, self.at = point, trial
                return True
            del trial  # or it would be held through the next pass
            step /= 2

    def solve(self, penalty: float) -> float:
        """Go to the mode, and return the log evidence there, up to the flat prior's constant."""
        self.converged = any(not self.step(penalty) for _ in range(_MAX_STEPS))
        root = self.factor(penalty)[0].diagonal()
        # Along a covariate that separates the classes the likelihood goes flat without a peak.
        self.converged &= bool(root[: self.n_fixed].min(initial=1) > 1e-5)
        log_determinant = 2 * np.log(root).sum() - self.penalised.sum() * math.log(penalty)
        return float(self._objective(self.at, self.point, penalty) - log_determinant / 2)

    def left_out_loss(self, penalty: float) -> float:
        """The mean log loss of approximate leave-one-out, after `solve`. One pass if tall."""
        factor = self.factor(penalty)[0]
        start = partial(_LeftOut, self.point, np.sqrt(self.solver.values), factor)
        footprint = Footprint(shared=factor.nbytes, per_tile_line=24 * len(factor))
        with reserving(self._matrix_bytes):
            total = self._rows.fold(start, footprint, "Leaving one out")
        return -total.log_likelihood / total.weight

    def _objective(self, at: _Derivatives, point: Floats, penalty: float) -> float:
        coef = point[self.penalised]
        return at.log_likelihood - penalty * float(coef @ coef) / 2

    def _derivatives(self, point: Floats) -> _Derivatives:
        self.steps += 1
        start = partial(_Derivatives, point, np.sqrt(self.solver.values))
        footprint = Footprint(per_task=self._matrix_bytes, per_tile_line=24 * len(point))
        with reserving(self._matrix_bytes):  # the information at the last point
            return self._rows.fold(start, footprint, f"Newton step {self.steps}")

    @property
    def _matrix_bytes(self) -> int:
        return 8 * len(self.penalised) ** 2
