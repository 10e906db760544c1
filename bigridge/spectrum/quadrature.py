"""Traces Σ g(e) estimated from random probes, as nodes with multiplicities."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Floats, Mask

Nodes: TypeAlias = tuple[Floats, Floats]
"""Eigenvalues, and how many of the true ones each stands for."""

JACKKNIFE_GROUPS = 16


@dataclass(frozen=True)
class Traces:
    """The deflated eigenvalues, and each probe's Gauss rule for the rest.

    Attributes:
        leading: (d,).
        nodes: (probes, k).
        weights: (probes, k).
        count: How many eigenvalues there are in all.
        total: Their sum.
    """

    leading: Floats
    nodes: Floats
    weights: Floats
    count: int
    total: float

    def pooled(self, probes: slice | Mask = slice(None)) -> Nodes:
        """The probes' mean, reweighted so that it has the known count and total exactly.

        That is the regression estimator, with the trace as a control variate.
        """
        nodes, weights = self.nodes[probes], self.weights[probes]
        rest = self.count - len(self.leading)
        if rest <= 0 or not weights[:, 0].all():
            return self.leading, np.ones(len(self.leading))
        weights = weights * (rest / weights.sum(axis=1, keepdims=True))
        totals = (nodes * weights).sum(axis=1)
        spread = totals - totals.mean()
        shares = np.full(len(nodes), 1 / len(nodes))
        if spread.std() > 1e-9 * self.total:
            shares -= spread * (totals.mean() + self.leading.sum() - self.total) / (spread @ spread)
        used = weights > 0
        counts = np.append(np.ones(len(self.leading)), (weights * shares[:, None])[used])
        return np.append(self.leading, nodes[used]), counts

    def jackknife(self) -> Iterator[Nodes]:
        """The estimate without each group of probes in turn."""
        groups = np.arange(len(self.nodes)) % JACKKNIFE_GROUPS
        return (self.pooled(groups != group) for group in range(JACKKNIFE_GROUPS))
