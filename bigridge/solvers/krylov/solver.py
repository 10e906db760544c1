"""The solver that never forms M, and how far a choice made from it may be from the exact one."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from scipy.special import chdtr

from bigridge.arrays import EPS, Floats
from bigridge.design.regression import Regression
from bigridge.engine.budget import reserving
from bigridge.errors import AccuracyWarning
from bigridge.solvers.krylov.errors import Errors, Quadrature
from bigridge.solvers.krylov.operator import Operator, Witness
from bigridge.solvers.side import Primal
from bigridge.solvers.solver import Inverse, Projector, Solver
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.marginals import Projection
from bigridge.spectrum.quadrature import Nodes, jackknife_error
from bigridge.spectrum.rules import choose
from bigridge.spectrum.spectral_posterior import SpectralPosterior
from bigridge.spectrum.spectrum import Spectrum

_Rule: TypeAlias = Callable[[Spectrum], Choice]

_SLACK = 10  # the passes stop on the tolerance at one penalty; others may be this far above it
_LUMPING = 4  # two quadratures may put one eigenvalue's weight so many times apart
_LEAST_REDUNDANT, _CHANCE = 2, 1e-9
_PROBES = 64  # for the standard errors
_EXACT_TOLERANCE, _ESTIMATE_TOLERANCE = 1e-6, 1e-3  # a quadratic form's error is the square
_WITNESS_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class KrylovSolver(Solver):
    """One response, with the Ritz pairs that solve for it in place of eigenpairs.

    Each solve is by conjugate gradients, in a pass for each step. The `smallest` of its bounds is
    the least that any eigenvalue can be.
    """

    quadrature: Quadrature

    image_copies = 8

    @property
    def rank(self) -> int:
        """The most that the rank of M can be."""
        standard = self.standardisation
        return min(standard.dimension - self.quadrature.n_repeats, int(standard.varying.sum()))

    def spectrum(self, restricted: bool = True, nodes: Nodes | None = None) -> Spectrum:
        """The spectrum, with traces from these `nodes`: by default, the mean of all the probes'."""
        ritz = self.side.spectrum(self.values, self.z, self.rho, restricted)
        if len(self.values) == 0:
            return ritz
        spectrum = ritz.with_nodes(*nodes or self.quadrature.traces.mean)
        least, repeats = self.quadrature.least_penalty, self.quadrature.n_repeats
        return replace(spectrum, least_penalty=least, n_repeats=repeats)

    def inverse(self, regression: Regression, penalty: float, count: int) -> Inverse:
        return self._inverse(regression, penalty, count, _EXACT_TOLERANCE)

    def projector(self, regression: Regression, penalty: float, count: int) -> Projector:
        if math.isfinite(penalty):
            return super().projector(regression, penalty, count)
        return Projector(lambda images, *rest: Projection(images[:, :0], *rest), 0)

    def column_errors(
        self, regression: Regression, posterior: SpectralPosterior, tested: SpectralPosterior | None
    ) -> tuple[Floats, Floats | None]:
        """Estimates from random probes, with a warning that says how good they are.

        Over the probes v, the mean of (kᵀv)(kᵀ(M + λI)⁻¹v) is the form of a column's image k.
        """
        penalty, varying = posterior.choice.penalty.item(), self.standardisation.varying
        if not math.isfinite(penalty) or not varying.any():
            return np.zeros((len(varying), 1)), None
        design, generator = self.side.design, np.random.default_rng([regression.options.seed, 1])
        with reserving(32 * design.order * _PROBES):
            inverse = self._inverse(regression, penalty, _PROBES, _ESTIMATE_TOLERANCE)
        probes = design.project(generator.choice([-1.0, 1.0], (design.order, _PROBES)))
        both = np.hstack([probes, inverse.solve(probes)])
        del inverse  # with the blocks that it kept
        forms, errors = self.side.map_columns(regression, both, _mean_and_error, 2).T
        error = np.abs(self.side.split(errors, 0.0, penalty)[1])
        share = np.clip(self.side.split(forms, 1.0, penalty)[1], error, 1)
        relative = (error / (2 * np.maximum(share, 1e-300)))[varying]
        warnings.warn(
            f"These standard errors are estimates, typically within {np.median(relative):.1%} and "
            f"at worst within about {relative.max():.1%} (one standard error). For exact ones, use "
            "coef_se_of(columns).",
            AccuracyWarning,
            stacklevel=2,
        )
        estimates = np.sqrt(posterior.uncertainty().coef_variance * share[:, None])
        return self.with_bias(regression, posterior, estimates), None

    def errors(self, penalty: float) -> Errors:
        return Errors(self, self.quadrature, penalty)

    def with_least_penalty(self) -> Self:
        if len(self.values) == 0:
            return self
        penalties = self.values.max() * np.logspace(3, -16, 77)
        least = next((each for each in penalties if self._is_unresolved(self.errors(each))), 0.0)
        return replace(self, quadrature=replace(self.quadrature, least_penalty=float(least)))

    def least_resolved_penalty(self, tolerance: float) -> float:
        return 2 * self.quadrature.least_penalty

    def unresolved_optimum(self) -> float:
        """A penalty too small to trust, where the evidence seems greater than at any other; or ∞.

        Where M must have zeros, a quadrature makes a false optimum at λ = 0, which does not count.
        """
        spectrum = self.spectrum()
        if not spectrum.least_penalty or spectrum.dimension < 2:
            return math.inf
        best = choose(replace(spectrum, least_penalty=0.0), "mml").penalty.item()
        is_false = spectrum.rank > self.rank and best < spectrum.eigenvalues.min()
        return best if best < spectrum.least_penalty and not is_false else math.inf

    def with_errors(self, choice: Choice, restricted: bool, rule: _Rule | None) -> Choice:
        """Add the passes and the errors, and take back `converged` unless those are small.

        `rule` is what made the choice, unless the penalty was given.
        """
        penalty = choice.penalty.item()
        errors, spectrum = self.errors(penalty), self.spectrum(restricted)
        details = {"passes": self.quadrature.passes, "solve_residual": 0.0, "coef_error": 0.0}
        if len(self.values) and math.isfinite(penalty):
            details |= {"solve_residual": errors.residual, "coef_error": errors.coef}
            if rule and penalty > 0:
                log_error = self._log_penalty_error(spectrum, choice, restricted, rule)
                details["coef_error"] += errors.with_penalty_off_by(log_error)
                if choice.status.item() in ("interior", "fixed"):
                    details["penalty_se"] = penalty * log_error
                if (rival := self.unresolved_optimum()) < penalty:
                    details["unresolved_penalty"] = rival
        choice = choice.with_details(**details)
        return replace(choice, converged=choice.converged & (not self.shortfall(choice)))

    def unsettled_penalty(self, choice: Choice) -> float:
        """The least penalty that the choice needs and that more passes would serve better; or ∞."""
        errors = self._errors_of(choice)
        if errors is None or errors.penalty >= 0.9 * self.quadrature.wanted:
            return math.inf
        # Passes for a penalty at which float32 does not hold stay in double.
        may_gain = errors.is_reducible or self.bounds.eps > EPS
        is_unsolved = errors.of_solve > self._limit and may_gain
        return errors.penalty if is_unsolved or self._has_loose_traces(errors) else math.inf

    def _inverse(
        self, regression: Regression, penalty: float, count: int, tolerance: float
    ) -> Inverse:
        rounding = _WITNESS_SHARE * self.values.max(initial=0) + 100 * self.bounds.floor
        operator = Operator(regression, self.side.design)
        at_once = operator.prepare_solves(count, Witness(self.vectors, self.values, rounding))
        return _ConjugateGradients(operator, penalty, tolerance, at_once)

    @property
    def _limit(self) -> float:
        return min(_SLACK * self.quadrature.tolerance, self.quadrature.allowed_error)

    def _has_redundant_rows(self, errors: Errors) -> bool:
        """Whether ỹ has far less than noise along the least eigenvalues that the probes see."""
        standard, (values, counts) = self.standardisation, self.quadrature.traces.mean
        if isinstance(self.side, Primal) or standard.varying.sum() <= standard.dimension:
            return False
        order = np.argsort(values)
        known_zeros = self.quadrature.traces.count - self.rank
        seen = np.cumsum(counts[order]) - 2 * known_zeros  # with room for the probes' noise
        is_within = self.values < _LUMPING * values[order, None]
        squares = (self.rho[0] + is_within @ self.z[0] ** 2) * standard.dimension / errors.squares
        is_clear = seen >= _LEAST_REDUNDANT
        return bool((chdtr(seen[is_clear], squares[is_clear]) < _CHANCE).any())

    def _is_unresolved(self, errors: Errors) -> bool:
        return errors.of_solve > self._limit or self._has_loose_traces(errors)

    def _has_loose_traces(self, errors: Errors) -> bool:
        return errors.of_traces > _SLACK * self.quadrature.trace_tolerance

    def _errors_of(self, choice: Choice) -> Errors | None:
        """The errors at the least penalty on which it rests; None if nothing was solved for."""
        penalty = min(choice.penalty.item(), choice.detail("unresolved_penalty", math.inf).item())
        return self.errors(penalty) if len(self.values) and math.isfinite(penalty) else None

    def _log_penalty_error(
        self, spectrum: Spectrum, choice: Choice, restricted: bool, rule: _Rule
    ) -> float:
        """The jackknife over the probes, and the most that steps not taken could move it."""
        quadrature, errors = self.quadrature, self.errors(choice.penalty.item())
        is_interior = choice.status.item() in ("interior", "fixed")

        def log_penalty(nodes: Nodes) -> float:
            other = rule(self.spectrum(restricted, nodes))
            is_same_end = not is_interior and other.status == choice.status
            return math.log((choice if is_same_end else other).penalty.item())

        noise = jackknife_error([log_penalty(nodes) for nodes in quadrature.traces.jackknife()])
        if choice.status == "interpolating":
            return math.hypot(noise, log_penalty(quadrature.lower.mean) - math.log(errors.penalty))
        if not is_interior:
            return noise
        # The jackknife shows if this rule feels an error in the traces more than the evidence does.
        edf_noise = errors.edf_noise
        gain = max(errors.in_log_penalty(spectrum, 1.0), noise / edf_noise if edf_noise else 0.0)
        edf_bias = errors.edf_bracket + errors.edf_leak + errors.edf_of_solve
        return math.hypot(noise, gain * edf_bias)

    def shortfall(self, choice: Choice) -> str | None:
        """Why the approximation is not good enough for this choice, and the remedy; or None."""
        quadrature, errors = self.quadrature, self._errors_of(choice)
        if quadrature.is_graded:
            return (
                "Some columns are over a million times the size of most, and the randomized method "
                "cannot see the others beside them. Use standardize=True, or an exact method."
            )
        if errors is None:
            return None
        if choice.status == "interior" and self._has_redundant_rows(
            self.errors(choice.penalty.item())
        ):
            return (
                "Some rows seem to follow from the others, in both X and y. The randomized method "
                "can deduct only exact repeats, so its penalty is too small. Pass unadjusted data "
                "with its covariates, or use an exact method."
            )
        if errors.of_solve > self._limit and not errors.is_reducible:
            remedy = 'precision="double"' if self.bounds.eps > EPS else 'method="tsqr"'
            return (
                f"Rounding may have changed this fit by {min(errors.of_solve, 1):.0e}, relatively: "
                "the columns are nearly collinear or y is nearly noiseless. Use a larger penalty, "
                f"or {remedy}."
            )
        if self._is_unresolved(errors):
            coef, sigma2, edf = map(_share, (errors.coef, errors.sigma2, errors.of_traces))
            return (
                f"After {quadrature.passes} passes the randomized solve has a relative residual of "
                f"{errors.residual:.0e} at a penalty of {errors.penalty:.3g}. The coefficients may "
                f"be off by {coef}, sigma2 by {sigma2} and edf by {edf}. Raise max_passes "
                "(--max-passes), which goes on from any checkpoint; or use a larger penalty, or an "
                "exact method."
            )
        if (error := choice.details["coef_error"].item()) > quadrature.allowed_error:
            return (
                f"The {len(quadrature.traces.weights)} random probes leave the penalty "
                f"so uncertain that the coefficients may be off by {_share(error)}. Raise memory= "
                "(--memory) and max_passes (--max-passes), or use an exact method."
            )
        return None


class _ConjugateGradients(NamedTuple):
    operator: Operator
    penalty: float
    tolerance: float
    at_once: int
    nbytes: int = 0

    def solve(self, images: Floats) -> Floats:
        """A column with a gap stays NaN in `forms`, and holds no other back."""
        right = np.ascontiguousarray(np.nan_to_num(images))
        return self.operator.solve(right, self.penalty, self.tolerance, self.at_once)

    def forms(self, images: Floats) -> Floats:
        return np.einsum("ij,ij->j", images, self.solve(images))


def _mean_and_error(products: Floats) -> Floats:
    """Each column's mean and error (b, 2), from its products with probes and their solutions."""
    samples = products[:, :_PROBES] * products[:, _PROBES:]
    return np.column_stack([samples.mean(axis=1), samples.std(axis=1, ddof=1) / np.sqrt(_PROBES)])


def _share(error: float) -> str:
    return f"{100 * error:.2g}%" if error < 0.99 else "100% or more"
