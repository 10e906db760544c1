"""Traces Σ g(e) by a quadrature that is reweighted to agree with those that are known exactly.

The known ones are the count, Σ e, Σ e² and some log determinants Σ log(1 + e/λ). They act as
control variates: the probes' noise is left only in the part of g that they do not span. Between
two near penalties, almost none is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigridge.arrays import Floats

_INDEPENDENT = 1e-11  # a known trace that adds less than this to the others adds only rounding


@dataclass(frozen=True)
class CalibratedTraces:
    """The probes' estimate, and what is known.

    Attributes:
        nodes: (k,), of the probes' Gauss rules, pooled.
        weights: (k,), how many eigenvalues each stands for, by the probes alone.
        n_probes: How many random vectors those were.
        moments: The count, Σ e and Σ e².
        penalties: (a,), at which the matrix was factored.
        log_determinants: (a,), Σ log(1 + e/λ) there.
    """

    nodes: Floats
    weights: Floats
    n_probes: int
    moments: Floats
    penalties: Floats
    log_determinants: Floats

    def with_log_determinant(self, penalty: float, value: float) -> CalibratedTraces:
        values = np.append(self.log_determinants, value)
        return replace(self, penalties=np.append(self.penalties, penalty), log_determinants=values)

    @cached_property
    def counts(self) -> Floats:
        """The nearest weights, in relative terms, that give every known trace."""
        design, sizes = self._design
        roots, known = np.sqrt(self.weights), np.append(self.moments, self.log_determinants)
        change = np.linalg.lstsq(design.T, known / sizes - roots @ design, _INDEPENDENT)[0]
        return self.weights + roots * change

    def error(self, values: Floats) -> float:
        """The standard error of Σ g(e), given g at the nodes: √(2 Σ residual² / probes)."""
        design, weighted = self._design[0], np.sqrt(self.weights) * values
        residual = weighted - design @ np.linalg.lstsq(design, weighted, _INDEPENDENT)[0]
        return math.sqrt(2 * float(residual @ residual) / self.n_probes)

    @cached_property
    def _design(self) -> tuple[Floats, Floats]:
        """The known functions at the nodes, weighted and at unit norm; and their norms."""
        nodes = self.nodes[:, None]
        design = np.hstack([nodes ** np.arange(3), np.log1p(nodes / self.penalties)])
        design *= np.sqrt(self.weights)[:, None]
        sizes = np.linalg.norm(design, axis=0)
        return design / sizes, sizes
