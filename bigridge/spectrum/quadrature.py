"""Traces Σ g(e) estimated from random probes, as nodes with multiplicities."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from bigridge.arrays import Floats, Mask

Nodes: TypeAlias = tuple[Floats, Floats]
"""Eigenvalues, and how many of the true ones each stands for."""

_JACKKNIFE_GROUPS = 16
_BIN_WIDTH = 0.2  # in log e
_BIN_POINTS = (1 + np.polynomial.legendre.leggauss(4)[0]) / 2


@dataclass(frozen=True)
class Traces:
    """The deflated eigenvalues, and each probe's rule for the rest.

    Attributes:
        leading: (d,).
        nodes: (probes, k); or (k,), if they share them.
        weights: (probes, k).
        count: How many eigenvalues there are in all.
        total: Their sum.
    """

    leading: Floats
    nodes: Floats
    weights: Floats
    count: int
    total: float

    @classmethod
    def of(cls, leading: Floats, rules: Nodes, count: int, total: float) -> Self:
        """The traces from each probe's nodes, or from shared nodes if those are fewer."""
        shared = _on_shared_nodes(*rules) if rules[0].size else rules
        return cls(leading, *(shared if shared[0].size < rules[0].size else rules), count, total)

    @cached_property
    def mean(self) -> Nodes:
        """`pooled` over all the probes."""
        return self.pooled(slice(None))

    def pooled(self, probes: slice | Mask) -> Nodes:
        """The probes' mean, reweighted so that it has the known count and total exactly.

        That is the regression estimator, with the trace as a control variate.
        """
        is_shared, weights = self.nodes.ndim == 1, self.weights[probes]
        nodes = self.nodes if is_shared else self.nodes[probes]
        rest = self.count - len(self.leading)
        if rest <= 0 or not len(weights):
            return self.leading, np.ones(len(self.leading))
        weights = weights * (rest / weights.sum(axis=1, keepdims=True))
        totals = (nodes * weights).sum(axis=1)
        spread = totals - totals.mean()
        shares = np.full(len(weights), 1 / len(weights))
        if spread.std() > 1e-9 * self.total:
            shares -= spread * (totals.mean() + self.leading.sum() - self.total) / (spread @ spread)
        counts = shares @ weights if is_shared else weights * shares[:, None]
        used = np.full(len(nodes), True) if is_shared else weights > 0
        ones = np.ones(len(self.leading))
        return np.append(self.leading, nodes[used]), np.append(ones, counts[used])

    def jackknife(self) -> Iterator[Nodes]:
        """The estimate without each group of probes in turn."""
        groups = np.arange(len(self.weights)) % _JACKKNIFE_GROUPS
        return (self.pooled(groups != group) for group in np.unique(groups))


def _on_shared_nodes(nodes: Floats, weights: Floats) -> Nodes:
    """Move each weight to four fixed nodes nearby, in the way that is exact for a cubic.

    Any of the rules' functions of e is then summed to five digits or more.
    """
    bins = np.floor(np.log(nodes) / _BIN_WIDTH)
    occupied, places = np.unique(bins, return_inverse=True)
    points = 1 + math.expm1(_BIN_WIDTH) * _BIN_POINTS
    within = nodes / np.exp(_BIN_WIDTH * bins)
    cells = np.arange(len(nodes))[:, None], places.reshape(nodes.shape)
    shared = np.zeros((len(nodes), len(occupied), len(points)))
    for index, point in enumerate(points):
        others = np.delete(points, index)
        lagrange = np.prod((within[..., None] - others) / (point - others), axis=-1)
        np.add.at(shared[..., index], cells, weights * lagrange)
    return np.outer(np.exp(_BIN_WIDTH * occupied), points).ravel(), shared.reshape(len(nodes), -1)


def jackknife_error(estimates: Sequence[float]) -> float:
    """The standard error of a function of the traces, from its values on `Traces.jackknife`.

    It is widened to the spread of a Student variable, since few groups know it only roughly.
    """
    if len(estimates) < 2:
        return 0.0
    freedom = max(3, len(estimates) - 2)  # the mean and the control variate take one each
    return math.sqrt(float(np.var(estimates)) * (len(estimates) - 1) * freedom / (freedom - 2))
