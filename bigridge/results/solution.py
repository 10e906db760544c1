"""The part of a posterior that one solver serves."""

from __future__ import annotations

from typing import NamedTuple, cast

from bigridge.arrays import Floats, Indices
from bigridge.design.standardisation import Standardisation
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.solver import Solver
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.spectral_posterior import SpectralPosterior


class Solution(NamedTuple):
    """The part of a posterior that one solver serves."""

    reduction: Reduction
    solver: Solver
    spectral: SpectralPosterior

    @classmethod
    def of(cls, reduction: Reduction, solver: Solver, choice: Choice, restricted: bool) -> Solution:
        return cls(reduction, solver, SpectralPosterior(solver.spectrum(restricted), choice))

    @property
    def responses(self) -> Indices:
        return self.solver.responses

    @property
    def standardisation(self) -> Standardisation:
        return self.solver.standardisation

    @property
    def eigen(self) -> EigenSolver:
        """The solver as an eigensolver, for a caller that has asked for the whole spectrum."""
        return cast(EigenSolver, self.solver)

    def in_data_units(self, scaled: Floats) -> Floats:
        """Rescale an array (p, k) from the scale of the penalty to the data's units, in place."""
        scaled *= self.standardisation.multiplier[:, None]
        scaled += 0.0  # turns -0 into 0
        return scaled
