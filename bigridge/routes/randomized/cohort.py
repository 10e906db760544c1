"""A spectrum by quadrature, and how far a choice made from it may be from the exact one."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from scipy.special import chdtr

from bigridge.arrays import EPS, Record
from bigridge.routes.cohort import Cohort
from bigridge.routes.randomized.errors import Errors, Quadrature
from bigridge.spectrum.choice import Choice, Choices
from bigridge.spectrum.quadrature import Nodes, Traces, jackknife_error
from bigridge.spectrum.rules import choose
from bigridge.spectrum.spectrum import Spectra, Spectrum

_Rule: TypeAlias = Callable[[Spectrum], Choice]

_SLACK = 10  # the passes stop on the tolerance at one penalty; others may be this far above it
_LUMPING = 4  # two quadratures may put one eigenvalue's weight so many times apart
_LEAST_REDUNDANT, _CHANCE = 2, 1e-9


@dataclass(frozen=True)
class QuadratureCohort(Cohort):
    """One response, with the Ritz pairs that solve for it in place of eigenpairs.

    Its resolution's `smallest` is the least that any eigenvalue can be.
    """

    quadrature: Quadrature

    @classmethod
    def restore(cls, record: Record) -> Self:
        saved, resolution = dict(record["quadrature"]), record["resolution"]
        if "earlier" in saved:  # format 1 has the traces of two passes before, and no bounds
            saved |= {"lower": saved.pop("earlier"), "residuals": saved["residuals"][None]}
            resolution = resolution | {"smallest": 0.0}
        traces, lower = (Traces(**saved.pop(name)) for name in ("traces", "lower"))
        quadrature = Quadrature(traces, lower, **saved)
        return super().restore(record | {"quadrature": quadrature, "resolution": resolution})

    def record(self) -> Record:
        return super().record() | {"quadrature": asdict(self.quadrature)}

    @property
    def rank(self) -> int:
        """The most that it can be."""
        return min(self.frame.dimension, int(self.frame.varying.sum()))

    @property
    def spans_everything(self) -> bool:
        return False

    def spectra(self, restricted: bool) -> Spectra:
        return Spectra.of(self.spectrum(restricted, self.quadrature.traces.mean))

    def spectrum(self, restricted: bool, nodes: Nodes) -> Spectrum:
        """The Ritz pairs, which give the forms, followed by `nodes`, which give the traces."""
        (ritz,) = super().spectra(restricted)
        if len(self.eigenvalues) == 0:
            return ritz
        values, counts = nodes
        return replace(
            ritz,
            eigenvalues=np.append(ritz.eigenvalues, values),
            z=np.pad(ritz.z, (0, len(values))),
            counts=np.pad(counts, (len(self.eigenvalues), 0)),
            least_penalty=self.quadrature.least_penalty,
        )

    def errors(self, penalty: float) -> Errors:
        return Errors(self, self.quadrature, penalty)

    def with_least_penalty(self) -> Self:
        if len(self.eigenvalues) == 0:
            return self
        penalties = self.eigenvalues.max() * np.logspace(3, -16, 77)
        least = next((each for each in penalties if self._is_unresolved(self.errors(each))), 0.0)
        return replace(self, quadrature=replace(self.quadrature, least_penalty=float(least)))

    def least_resolved_penalty(self, tolerance: float) -> float:
        return 2 * self.quadrature.least_penalty

    def unresolved_optimum(self) -> float:
        """A penalty too small to trust, where the evidence seems greater than at any other; or ∞.

        Where M must have zeros, a quadrature makes a false optimum at λ = 0, which does not count.
        """
        (spectrum,) = self.spectra(True)
        if not spectrum.least_penalty or spectrum.dimension < 2:
            return math.inf
        best = float(choose(replace(spectrum, least_penalty=0.0), "mml").penalty)
        is_false = spectrum.rank > self.rank and best < spectrum.eigenvalues.min()
        return best if best < spectrum.least_penalty and not is_false else math.inf

    def with_errors(self, choices: Choices, restricted: bool, rule: _Rule | None) -> Choices:
        """Add the passes and the errors, and take back `converged` unless those are small."""
        (choice,), quadrature = choices, self.quadrature
        errors, (spectrum,) = self.errors(choice.penalty), self.spectra(restricted)
        details = {"passes": float(quadrature.passes), "solve_residual": 0.0, "coef_error": 0.0}
        if len(self.eigenvalues) and math.isfinite(choice.penalty):
            details |= {"solve_residual": errors.residual, "coef_error": errors.coef}
            if rule and choice.penalty > 0:
                log_error = self._log_penalty_error(spectrum, choice, restricted, rule)
                details["coef_error"] += errors.with_penalty_off_by(log_error)
                if choice.status in ("interior", "fixed"):
                    details["penalty_se"] = choice.penalty * log_error
                if (rival := self.unresolved_optimum()) < choice.penalty:
                    details["unresolved_penalty"] = rival
        choice = replace(choice, details=choice.details | details)
        converged = choice.converged and not self._shortfall(choice)
        return Choices.of([replace(choice, converged=converged)])

    def unsettled_penalty(self, choices: Choices) -> float:
        (choice,) = choices
        errors = self._errors_of(choice)
        if errors is None or errors.penalty >= 0.9 * self.quadrature.wanted:
            return math.inf
        # Passes for a penalty at which float32 does not hold stay in double.
        may_gain = errors.is_reducible or self.resolution.eps > EPS
        is_unsolved = errors.of_solve > self._limit and may_gain
        return errors.penalty if is_unsolved or self._has_loose_traces(errors) else math.inf

    def shortfall(self, choices: Choices) -> str | None:
        (choice,) = choices
        return self._shortfall(choice)

    @property
    def _limit(self) -> float:
        return min(_SLACK * self.quadrature.tolerance, self.quadrature.allowed_error)

    def _has_redundant_rows(self, errors: Errors) -> bool:
        """Whether ỹ has far less than noise along the least eigenvalues that the probes see."""
        frame, (values, counts) = self.frame, self.quadrature.traces.mean
        if self.quadrature.is_tall or frame.varying.sum() <= frame.dimension:
            return False
        order = np.argsort(values)
        seen = np.cumsum(counts[order])
        is_within = self.eigenvalues < _LUMPING * values[order, None]
        squares = (self.rho[0] + is_within @ self.z[0] ** 2) * frame.dimension / errors.squares
        is_clear = seen >= _LEAST_REDUNDANT
        return bool((chdtr(seen[is_clear], squares[is_clear]) < _CHANCE).any())

    def _is_unresolved(self, errors: Errors) -> bool:
        return errors.of_solve > self._limit or self._has_loose_traces(errors)

    def _has_loose_traces(self, errors: Errors) -> bool:
        return errors.of_traces > _SLACK * self.quadrature.trace_tolerance

    def _errors_of(self, choice: Choice) -> Errors | None:
        """At the least penalty on which it rests; None if nothing was solved for."""
        penalty = min(choice.penalty, choice.details.get("unresolved_penalty", math.inf))
        return self.errors(penalty) if len(self.eigenvalues) and math.isfinite(penalty) else None

    def _log_penalty_error(
        self, spectrum: Spectrum, choice: Choice, restricted: bool, rule: _Rule
    ) -> float:
        """The jackknife over the probes, and the most that steps not taken could move it."""
        quadrature, errors = self.quadrature, self.errors(choice.penalty)
        is_interior = choice.status in ("interior", "fixed")

        def log_penalty(nodes: Nodes) -> float:
            other = rule(self.spectrum(restricted, nodes))
            is_same_end = not is_interior and other.status == choice.status
            return math.log(choice.penalty if is_same_end else other.penalty)

        noise = jackknife_error([log_penalty(nodes) for nodes in quadrature.traces.jackknife()])
        if choice.status == "interpolating":
            return math.hypot(noise, log_penalty(quadrature.lower.mean) - math.log(choice.penalty))
        if not is_interior:
            return noise
        # The jackknife shows if this rule feels an error in the traces more than the evidence does.
        edf_noise = errors.edf_noise
        gain = max(errors.in_log_penalty(spectrum, 1.0), noise / edf_noise if edf_noise else 0.0)
        edf_bias = errors.edf_bracket + errors.edf_leak + errors.edf_of_solve
        return math.hypot(noise, gain * edf_bias)

    def _shortfall(self, choice: Choice) -> str | None:
        quadrature, errors = self.quadrature, self._errors_of(choice)
        if quadrature.is_graded:
            return (
                "Some columns are over a million times the size of most, and the randomized method "
                "cannot see the others beside them. Use standardize=True, or an exact method."
            )
        if errors is None:
            return None
        if choice.status == "interior" and self._has_redundant_rows(self.errors(choice.penalty)):
            return (
                "Some rows seem to follow from the others, in both X and y. The randomized method "
                "cannot deduct them, so its penalty is too small. Keep one of each repeated row, "
                "and pass unadjusted data with its covariates; or use an exact method."
            )
        if errors.of_solve > self._limit and not errors.is_reducible:
            remedy = 'precision="double"' if self.resolution.eps > EPS else 'method="tsqr"'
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
        if (error := choice.details["coef_error"]) > quadrature.allowed_error:
            return (
                f"The {len(quadrature.traces.weights)} random probes leave the penalty "
                f"so uncertain that the coefficients may be off by {_share(error)}. Raise memory= "
                "(--memory) and max_passes (--max-passes), or use an exact method."
            )
        return None


def _share(error: float) -> str:
    return f"{100 * error:.2g}%" if error < 0.99 else "100% or more"
