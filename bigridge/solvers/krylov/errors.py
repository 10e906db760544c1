"""How far a fit from Ritz pairs may be from the exact one, at a given penalty.

With r the residual of the solve and a the least that an eigenvalue can be, these are bounds:

    on X̃ᵀX̃    ‖δβ‖ ≤ ‖r‖ / (a + λ)                       δS ≤ ‖r‖² / (a + λ)
    on X̃X̃ᵀ    ‖δβ‖ ≤ ‖r‖ max √e / (e + λ), over e ≥ a     δS ≤ λ ‖r‖² / (a + λ)

A small residual alone proves little: on a steep spectrum these are thousands of times as large.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigridge.arrays import EPS, Floats
from bigridge.solvers.side import Primal
from bigridge.solvers.solver import Solver
from bigridge.spectrum.quadrature import Nodes, Traces, jackknife_error
from bigridge.spectrum.spectrum import Spectrum

STANDARD_ERRORS = 3
"""A fit's error allows for the exact penalty to be so many from its own."""


@dataclass(frozen=True)
class Quadrature:
    """What stands in for a full spectrum.

    Attributes:
        traces: By Gauss's rule, which overestimates the degrees of freedom.
        lower: By Radau's, which underestimates them.
        residuals: R (k, r), such that R · z / (θ + λ) is the residual of the solve.
        least_penalty: Below this the solve has not converged.
        leak: Σ ‖residual‖² / θ over the pairs that were deflated as if they were exact.
        wanted: The passes did all that they could for this penalty; 0 if no more were allowed.
        is_graded: Whether the columns differ too much in size for one Krylov space to see all.
        n_repeats: The rows that repeat another, in X and in y.
    """

    traces: Traces
    lower: Traces
    residuals: Floats
    passes: int
    least_penalty: float = 0.0
    leak: float = 0.0
    tolerance: float = 1e-3
    wanted: float = math.inf
    is_graded: bool = False
    n_repeats: int = 0

    @property
    def allowed_error(self) -> float:
        """The relative error that the coefficients of a converged fit may have."""
        return max(0.02, 2 * self.tolerance)

    @property
    def trace_tolerance(self) -> float:
        """Any less would be lost in the probes' noise."""
        return max(1e-3, self.tolerance)


@dataclass(frozen=True)
class Errors:
    """The relative errors of one response's fit at `penalty`."""

    solver: Solver
    quadrature: Quadrature
    penalty: float

    def at(self, penalty: float) -> Errors:
        return Errors(self.solver, self.quadrature, penalty)

    # The solve

    @property
    def residual(self) -> float:
        """The solve's residual over its right-hand side, which is X̃ᵀỹ or ỹ."""
        (z,), (rho,) = self.solver.z, self.solver.rho
        if self._is_primal:
            return _ratio(self._truncation, _norm(np.sqrt(self.solver.values) * z))
        return _ratio(self._truncation, math.sqrt(rho + z @ z))

    @property
    def coef(self) -> float:
        smallest, penalty = self.solver.bounds.smallest, self.penalty
        worst = smallest if self._is_primal else max(smallest, penalty)
        gain = (1.0 if self._is_primal else math.sqrt(worst)) / (worst + penalty)
        return _ratio(gain * (self._truncation + self._rounding), _norm(self._coefficients))

    @property
    def sigma2(self) -> float:
        return _ratio(self._squares_error, self.squares)

    @property
    def squares(self) -> float:
        """The penalised sum of squares, S."""
        return float(self.solver.rho[0] + self.penalty * self.solver.z[0] @ self._dual)

    @property
    def of_solve(self) -> float:
        return max(self.residual, self.coef, self.sigma2)

    @property
    def is_reducible(self) -> bool:
        """Whether further passes could do better, which they cannot once rounding is all."""
        of_compression = 100 * EPS * self.solver.values.max() * self._solution_norm
        return bool(self._truncation > max(self._rounding, of_compression))

    def of_rounding(self, floor: float) -> float:
        """`of_solve` for an exact solve, whose products had that error."""
        solver = replace(self.solver, bounds=replace(self.solver.bounds, floor=floor))
        exact = replace(self.quadrature, residuals=self.quadrature.residuals[:0])
        return Errors(solver, exact, self.penalty).of_solve

    def with_penalty_off_by(self, log_error: float) -> float:
        """The most that the coefficients change within `STANDARD_ERRORS` of that size."""
        factor = math.exp(min(STANDARD_ERRORS * log_error, 50))
        others = (self.at(self.penalty * each)._coefficients for each in (factor, 1 / factor))
        change = max(_norm(other - self._coefficients) for other in others)
        return _ratio(change, _norm(self._coefficients))

    # The traces. These are in degrees of freedom, and not relative.

    @cached_property
    def edf(self) -> float:
        return self._edf(self.quadrature.traces.mean)

    @property
    def edf_bracket(self) -> float:
        """The most that more steps from the same probes could change."""
        return abs(self.edf - self._edf(self.quadrature.lower.mean))

    @property
    def edf_leak(self) -> float:
        return self.quadrature.leak / (self.solver.bounds.smallest + self.penalty)

    @property
    def edf_noise(self) -> float:
        return jackknife_error([self._edf(nodes) for nodes in self.quadrature.traces.jackknife()])

    @property
    def of_traces(self) -> float:
        """The relative error of the degrees of freedom, without the probes' noise."""
        return _ratio(self.edf_bracket + self.edf_leak, self.edf)

    def in_log_penalty(self, spectrum: Spectrum, edf_error: float) -> float:
        """What an error in the degrees of freedom does to the best log λ, to first order."""
        sums = spectrum.at(self.penalty)
        shrinkage, growth = sums.shrinkage, sums.penalised_slope / sums.penalised
        bend = spectrum.form(shrinkage.rate * (shrinkage.kept - shrinkage.shrunk)) / sums.penalised
        observed = spectrum.m * (bend - growth**2) - sums.edf_slope
        # Away from the optimum the observed curvature can vanish.
        expected = spectrum.trace(shrinkage.kept**2) - sums.edf**2 / spectrum.m
        return _ratio(edf_error, np.maximum(observed, abs(expected) / 10).item())

    @property
    def edf_of_solve(self) -> float:
        """The error in the degrees of freedom that would move λ as the solve's error may.

        The evidence is level where they equal m λ‖β‖² / S.
        """
        growth = self.penalty * _norm(self._coefficients) ** 2
        # λ‖β‖² is the slope of S in log λ, so its error is below that of S one step down.
        by_slope = _ratio(self.at(self.penalty / math.e)._squares_error, growth)
        return self.edf * (self.sigma2 + min(by_slope, self.coef * (2 + self.coef)))

    @property
    def _is_primal(self) -> bool:
        return isinstance(self.solver.side, Primal)

    @cached_property
    def _dual(self) -> Floats:
        return self.solver.z[0] / (self.solver.values + self.penalty)

    @cached_property
    def _coefficients(self) -> Floats:
        return np.sqrt(self.solver.values) * self._dual

    @property
    def _solution_norm(self) -> float:
        return _norm(self._coefficients if self._is_primal else self._dual)

    @cached_property
    def _truncation(self) -> float:
        return _norm(self.quadrature.residuals @ self._dual)

    @property
    def _rounding(self) -> float:
        """The residual that the products' rounding hides."""
        return self.solver.bounds.floor * self._solution_norm

    @property
    def _squares_error(self) -> float:
        least = self.solver.bounds.smallest + self.penalty
        error = self._truncation**2 / least + self._rounding * self._solution_norm
        if self._is_primal:  # there S is ‖ỹ‖² less the fit, which cancels
            return error + 4 * EPS * float(self.solver.standardisation.y_squares[0])
        return self.penalty * error

    def _edf(self, nodes: Nodes) -> float:
        values, counts = nodes
        return float(counts @ (values / (values + self.penalty)))


def _norm(vector: Floats) -> float:
    return math.hypot(*vector)  # whose squares do not underflow at a huge penalty


def _ratio(error: float, size: float) -> float:
    return error / size if size > 0 else math.inf if error else 0.0
