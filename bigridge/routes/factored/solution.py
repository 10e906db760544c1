"""What stands in for the eigensystem near one penalty."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from bigridge.arrays import Floats, Record
from bigridge.numerics.lanczos import relative_residual
from bigridge.routes.cohort import Cohort
from bigridge.routes.resolution import Resolution
from bigridge.spectrum.calibrated import CalibratedTraces
from bigridge.spectrum.spectrum import Spectra


@dataclass(frozen=True)
class Solution:
    """Of a system with one response, whose matrix is known to have full rank.

    Attributes:
        values: The Ritz values of its start vector, (k,), descending.
        first: That vector along each Ritz vector, (k,).
        last: Each Ritz pair's residual, (k,); they all point one way.
        vectors: (order, k).
        traces: Of the lifted matrix.
        lift: The eigenvalue that the frame's null space was given.
    """

    values: Floats
    first: Floats
    last: Floats
    vectors: Floats
    traces: CalibratedTraces
    lift: float
    resolution: Resolution

    @classmethod
    def restore(cls, record: Record) -> Self:
        nested: Record = {"traces": CalibratedTraces(**record["traces"])}
        nested["resolution"] = Resolution(**record["resolution"])
        return cls(**record | nested)

    def residual(self, penalty: float) -> float:
        """Of the solve at this penalty, relative to the start vector."""
        return relative_residual(self.values, self.first, self.last, penalty)

    def record(self) -> Record:
        traces = {each.name: getattr(self.traces, each.name) for each in fields(self.traces)}
        return vars(self) | {"traces": traces, "resolution": vars(self.resolution)}


@dataclass(frozen=True)
class FactoredCohort(Cohort):
    """Its eigenpairs are the solution's Ritz pairs."""

    solution: Solution
    full_rank: int

    @property
    def rank(self) -> int:
        return self.full_rank

    @property
    def spans_everything(self) -> bool:
        return False

    def spectra(self, restricted: bool) -> Spectra:
        """The Ritz pairs give the forms, and the nodes the traces. A last takes the lift away."""
        (ritz,), traces = super().spectra(restricted), self.solution.traces
        nodes = np.append(traces.nodes, self.solution.lift)
        counts = np.append(traces.counts, self.full_rank - traces.moments[0])
        spectrum = replace(
            ritz,
            eigenvalues=np.append(ritz.eigenvalues, nodes),
            z=np.pad(ritz.z, (0, len(nodes))),
            counts=np.pad(counts, (len(self.eigenvalues), 0)),
        )
        return Spectra.of(spectrum)
