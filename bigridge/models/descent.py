"""Elastic net solutions, by scikit-learn's coordinate descent on working sets of columns.

Descent soon finds which coefficients are not zero, but among correlated columns it takes thousands
of sweeps to settle their values. With the signs known the objective is quadratic, so a Newton step
settles them instead.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bigridge.arrays import EPS, Floats, Indices
from bigridge.errors import needing_extra
from bigridge.numerics.blas import add_gram
from bigridge.numerics.threads import blas_threads
from bigridge.thresholds import thresholds

_TOLERANCE = 1e-6  # of the optimality conditions, as a share of the l1 penalty
_SWEEPS = 10
_MAX_HELD = 50  # coefficients that one Newton step may set to 0
_NEWCOMERS = 20  # a working set may double the support, and add this many
_NEARLY_IN = 0.95  # a column with this share of the pull it needs may enter as others move
_LONGEST_STRIDE = 1.5  # as a ratio of penalties: a warm start from further away is little help
_JITTER = 1e-12  # lets repeated columns be factorised


class Path(NamedTuple):
    penalties: Floats  # (G,), descending
    coef: Floats  # (p, G)
    edf: Floats  # (G,)
    converged: bool

    def followed_by(self, more: "Path") -> "Path":
        return Path(
            np.append(self.penalties, more.penalties),
            np.hstack([self.coef, more.coef]),
            np.append(self.edf, more.edf),
            self.converged and more.converged,
        )


class ElasticNet:
    """Minimises ‖z - design β‖² / (2 weight) + α l1_ratio ‖β‖₁ + α (1 - l1_ratio) ‖β‖² / 2.

    `design` is (r, p). Each solution starts from the last ones, so ask for descending α.

    Attributes:
        largest_penalty: The α from which up β is 0.
    """

    def __init__(self, design: Floats, z: Floats, weight: float, l1_ratio: float) -> None:
        self._design, self._z = np.asfortranarray(design), z
        self._weight, self._l1_ratio = weight, l1_ratio
        self._norms = np.sqrt(np.einsum("ij,ij->j", design, design))
        self._pull = z @ design  # minus the gradient of all but the l1 term
        steepest = float(np.abs(self._pull).max(initial=0))
        self.largest_penalty = steepest / weight / l1_ratio if steepest else 0.0
        self._penalty = self.largest_penalty
        self._coef, self._slope = np.zeros((2, design.shape[1]))

    def path(self, penalties: Floats, with_edf: bool = True) -> Path:
        """The fits along these penalties. The edf cost a factorisation each, or else are NaN."""
        coef = np.empty((len(self._coef), len(penalties)), order="F")
        edf, converged = np.full(len(penalties), np.nan), True
        with blas_threads(1):  # NumPy's and SciPy's pools take turns here, and would fight
            for index, penalty in enumerate(penalties):
                # Near 0 the optimality conditions cannot tell one penalty from another.
                while self._penalty > _LONGEST_STRIDE * max(penalty, EPS**2 * self.largest_penalty):
                    self._move_to(self._penalty / _LONGEST_STRIDE)
                if penalty < self._penalty:
                    converged &= self._move_to(penalty)
                coef[:, index] = self._coef
                if with_edf:
                    edf[index] = self._edf()
        return Path(penalties, coef, edf, converged)

    def _l1_and_l2(self) -> tuple[float, float]:
        """λ₁ and λ₂ of ‖z - design β‖² / 2 + λ₁‖β‖₁ + λ₂‖β‖² / 2."""
        total = self._penalty * self._weight
        return total * self._l1_ratio, total * (1 - self._l1_ratio)

    def _edf(self) -> float:
        """tr A(AᵀA + λ₂I)⁻¹Aᵀ, where A holds the columns in use: for the lasso, their rank."""
        if not self._coef.any():
            return 0.0
        return _Curvature(self._design[:, self._coef != 0], self._l1_and_l2()[1]).edf()

    def _move_to(self, penalty: float) -> bool:
        """Whether it converged."""
        last, change = self._coef, penalty - self._penalty
        # The lasso's path is straight until a column enters or leaves.
        ahead = last + change * self._slope
        self._penalty, self._coef = penalty, np.where(np.sign(ahead) == np.sign(last), ahead, 0)
        converged = self._minimise()
        self._slope = (self._coef - last) / change
        return converged

    def _minimise(self) -> bool:
        coef, (l1, l2) = self._coef, self._l1_and_l2()
        for _ in range(thresholds.most_descent_rounds):
            working = self._working_set(l1)
            coef[working] = self._descend(working, coef[working])
            if len(support := np.flatnonzero(coef)):
                coef[support] = self._newton(support, coef[support])
            residual = self._z - self._design[:, support] @ coef[support]
            self._pull = pull = residual @ self._design - l2 * coef
            # At the optimum the pull is ±λ₁ on the support, and no more than that elsewhere.
            excess = np.where(coef, np.abs(pull - l1 * np.sign(coef)), np.abs(pull) - l1)
            rounding = 16 * EPS * (np.linalg.norm(self._z) + self._norms @ np.abs(coef))
            if (excess <= _TOLERANCE * l1 + rounding * self._norms).all():
                return True
        return False

    def _working_set(self, l1: float) -> Indices:
        """The support, and the columns that were pulled hardest when last measured."""
        strength = np.where(self._coef, math.inf, np.abs(self._pull))
        candidates = np.flatnonzero(strength >= min(_NEARLY_IN * l1, strength.max()))
        most = 2 * np.count_nonzero(self._coef) + _NEWCOMERS
        return np.sort(candidates[np.argsort(-strength[candidates], kind="stable")[:most]])

    def _descend(self, working: Indices, coef: Floats) -> Floats:
        """A few sweeps over some columns."""
        with needing_extra("sklearn", "The lasso needs scikit-learn"):
            from sklearn import config_context
            from sklearn.exceptions import ConvergenceWarning
            from sklearn.linear_model import enet_path
        with (
            warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
            config_context(skip_parameter_validation=True),
        ):
            _, path, _ = enet_path(
                np.asfortranarray(self._design[:, working]),
                np.ascontiguousarray(self._z),
                l1_ratio=self._l1_ratio,
                # The solver divides by its own count of rows, which is the rank here.
                alphas=np.array([self._penalty * self._weight / len(self._z)]),
                precompute=False,
                coef_init=coef,
                check_input=False,
                tol=0.0,
                max_iter=_SWEEPS,
            )
        return path[:, 0]

    def _newton(self, support: Indices, coef: Floats) -> Floats:
        """Go to the minimum for these signs. A coefficient that meets 0 on the way stays there."""
        columns, (l1, l2) = self._design[:, support], self._l1_and_l2()
        curvature, pull = _Curvature(columns, l2), (self._z - columns @ coef) @ columns - l2 * coef
        step = curvature.solve(pull - l1 * np.sign(coef))
        held = np.empty((0, len(coef)))  # H⁻¹ - heldᵀheld is the inverse for those still free
        while True:
            rates = np.divide(-step, coef, out=np.zeros_like(coef), where=coef != 0)
            first = int(rates.argmax())
            if rates[first] <= 1:
                return np.where(coef, coef + step, 0)
            coef = np.where(coef, coef + step / rates[first], 0)
            coef[first] = 0
            response = curvature.solve(np.eye(1, len(coef), first)[0]) - held[:, first] @ held
            if response[first] <= 0 or len(held) == _MAX_HELD:
                return coef
            step = (step - response * step[first] / response[first]) * (1 - 1 / rates[first])
            held = np.vstack([held, response / math.sqrt(response[first])])


class _Curvature:
    """H = AᵀA + λ₂I for A (r, k), factorised at the order of the lesser of r and k."""

    def __init__(self, columns: Floats, l2: float) -> None:
        self._scale = 1 / np.sqrt(l2 + _JITTER * np.einsum("ij,ij->j", columns, columns))
        self._scaled = columns * self._scale
        self._by_rows = len(columns) < len(self._scale)
        gram = np.eye(min(columns.shape))
        add_gram(gram, self._scaled.T if self._by_rows else self._scaled)
        self._root = scipy.linalg.cholesky(gram.T, overwrite_a=True, check_finite=False)

    def solve(self, vector: Floats) -> Floats:
        """H⁻¹ vector."""
        vector = vector * self._scale
        if self._by_rows:
            return self._scale * (vector - self._divide(self._scaled @ vector) @ self._scaled)
        return self._scale * self._divide(vector)

    def edf(self) -> float:
        """tr AH⁻¹Aᵀ."""
        inverse, _ = scipy.linalg.lapack.dtrtri(self._root)
        return len(inverse) - float(np.einsum("ij,ij->", inverse, inverse))

    def _divide(self, vector: Floats) -> Floats:
        return scipy.linalg.cho_solve((self._root, False), vector, check_finite=False)
