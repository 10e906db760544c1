"""Random ±1 vectors, whose Lanczos recurrences estimate the traces of what is not deflated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, Record
from bigridge.numerics.block_lanczos import BlockLanczos, RitzPairs
from bigridge.numerics.lanczos import Lanczos, Rules
from bigridge.solvers.krylov.operator import Operator
from bigridge.spectrum.quadrature import Traces

_DEFLATION_RESIDUAL = 0.02  # as a share of the Ritz value
_ABSENT_WEIGHT = 0.05  # where an eigenvalue would have about 1
_BELOW_LEAST_NODE = np.array([1 / 2, 1 / 10])  # where to try to show that there is none
_NO_PROBE = 1e-6  # a shorter one lay in the deflated space


class Deflation(NamedTuple):
    """Leading Ritz pairs, which count as eigenpairs.

    Attributes:
        values: (d,).
        coordinates: (size, d), in the Krylov basis as it then stood.
        leak: Σ ‖residual‖² / θ. Over λ, it bounds the harm to the degrees of freedom.
    """

    values: Floats
    coordinates: Floats
    leak: float

    @classmethod
    def none(cls) -> Deflation:
        return cls(np.empty(0), np.empty((0, 0)), 0.0)

    @classmethod
    def of(cls, pairs: RitzPairs, most_leak: float) -> Deflation:
        residuals = np.linalg.norm(pairs.residuals, axis=0)
        leaks = np.cumsum(residuals**2 / pairs.values)
        is_good = (residuals < _DEFLATION_RESIDUAL * pairs.values) & (leaks <= most_leak)
        count = int(np.append(is_good, False).argmin())
        leak = float(leaks[count - 1]) if count else 0.0
        return cls(pairs.values[:count].copy(), pairs.rotation[:, :count].copy(), leak)

    def applied(self, vectors: Floats, basis: BlockLanczos) -> Floats:
        if len(self.values) == 0:
            return vectors
        along = self.coordinates.T @ basis.coordinates_of(vectors)[: len(self.coordinates)]
        return vectors - basis.combine(self.coordinates @ along)


class Estimate(NamedTuple):
    """`smallest` is the least that an eigenvalue can be, by the probes' evidence."""

    traces: Traces
    lower: Traces
    smallest: float


@dataclass
class Probes:
    """One round of them, which began after `start` passes."""

    lanczos: Lanczos
    deflation: Deflation
    start: int

    @classmethod
    def drawn(
        cls, operator: Operator, count: int, deflation: Deflation, basis: BlockLanczos
    ) -> Probes:
        generator = np.random.default_rng([operator.regression.options.seed, 2, operator.passes])
        signs = generator.choice([-1.0, 1.0], (operator.design.order, count))
        signs = operator.design.project(signs)
        return cls(Lanczos(deflation.applied(signs, basis), keep=False), deflation, operator.passes)

    @classmethod
    def restore(cls, record: Record) -> Probes:
        deflation = Deflation(**record["deflation"])
        return cls(Lanczos.restore(record["lanczos"]), deflation, record["start"])

    def record(self) -> Record:
        nested = {"lanczos": self.lanczos.record(), "deflation": self.deflation._asdict()}
        return nested | {"start": self.start}

    @property
    def count(self) -> int:
        return len(self.lanczos.norms)

    def advance(self, images: Floats, basis: BlockLanczos) -> None:
        self.lanczos.advance(self.deflation.applied(images, basis))

    def estimate(self, dimension: int, trace: float, zero: float) -> Estimate:
        """Estimate M's traces on a space of this dimension. Nodes are raised to `zero`."""
        lanczos, used = self.lanczos, self.lanczos.norms > _NO_PROBE
        gauss = lanczos.gauss()
        gauss = gauss._replace(nodes=np.maximum(gauss.nodes, zero))

        def traces(rules: Rules) -> Traces:
            nodes, weights = np.maximum(rules.nodes[used], zero), rules.weights[used]
            return Traces.of(self.deflation.values, (nodes, weights), dimension, trace)

        least_node = float(gauss.nodes[used].min(initial=trace))
        for smallest in least_node * _BELOW_LEAST_NODE:
            if used.any() and smallest > zero:
                radau = lanczos.radau(gauss, smallest)
                below = np.where(radau.nodes < 1.5 * smallest, radau.weights, 0).sum(axis=1)
                if below[used].mean() < _ABSENT_WEIGHT:
                    return Estimate(traces(gauss), traces(radau), float(smallest))
        return Estimate(traces(gauss), traces(lanczos.radau(gauss, 0.0)), 0.0)
