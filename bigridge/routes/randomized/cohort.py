"""A spectrum by quadrature, and how far a choice made from it may be from the exact one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bigridge.arrays import Floats, Record
from bigridge.routes.cohort import Cohort
from bigridge.spectrum.choice import Choice, Choices
from bigridge.spectrum.quadrature import JACKKNIFE_GROUPS, Nodes, Traces
from bigridge.spectrum.spectrum import Spectra, Spectrum


@dataclass(frozen=True)
class Quadrature:
    """What stands in for a full spectrum.

    Attributes:
        earlier: The traces as they stood a few passes before.
        residuals: Of the Ritz pairs, (r,); they all point one way.
        least_penalty: Below this the solve has not converged.
    """

    traces: Traces
    earlier: Traces
    residuals: Floats
    passes: int
    least_penalty: float = 0.0


@dataclass(frozen=True)
class QuadratureCohort(Cohort):
    """One response, since each has a Krylov space of its own. Its eigenpairs are Ritz pairs."""

    quadrature: Quadrature

    @classmethod
    def restore(cls, record: Record) -> Self:
        saved = record["quadrature"]
        traces = {name: Traces(**saved[name]) for name in ("traces", "earlier")}
        return super().restore(record | {"quadrature": Quadrature(**saved | traces)})

    @property
    def rank(self) -> int:
        """The most that it can be."""
        return min(self.frame.dimension, int(self.frame.varying.sum()))

    @property
    def spans_everything(self) -> bool:
        return False

    def spectra(self, restricted: bool) -> Spectra:
        return Spectra.of(self.spectrum(restricted, self.quadrature.traces.pooled()))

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

    def solve_residual(self, penalty: float) -> float:
        """‖ỹ - (X̃X̃ᵀ + λI)α‖ / ‖ỹ‖ for the solution α."""
        (z,) = self.z
        size = np.sqrt(self.rho[0] + z @ z)
        if size == 0:
            return 0.0
        return float(abs(self.quadrature.residuals @ (z / (self.eigenvalues + penalty))) / size)

    def least_resolved_penalty(self, tolerance: float) -> float:
        return 2 * self.quadrature.least_penalty

    def with_errors(
        self, choices: Choices, restricted: bool, rule: Callable[[Spectrum], Choice] | None
    ) -> Choices:
        """Add the passes, the residual of the solve and, for a tuned penalty, its standard error.

        That has two parts: the jackknife over the probes, and how far the last passes moved it.
        """
        (choice,) = choices
        quadrature, penalty = self.quadrature, choice.penalty
        residual = self.solve_residual(penalty)
        details = {"passes": float(quadrature.passes), "solve_residual": residual}
        if rule and choice.status in ("interior", "fixed") and 0 < penalty < math.inf:
            *subsets, earlier = (
                math.log(rule(self.spectrum(restricted, nodes)).penalty)
                for nodes in (*quadrature.traces.jackknife(), quadrature.earlier.pooled())
            )
            sampling = np.var(subsets) * (JACKKNIFE_GROUPS - 1)
            drift = earlier - math.log(penalty)
            details["penalty_se"] = penalty * math.sqrt(sampling + drift**2)
        return Choices.of([replace(choice, details=choice.details | details)])
