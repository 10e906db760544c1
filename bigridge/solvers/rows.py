"""The training rows in the coordinates of U."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from bigridge.arrays import Floats, Indices, Mask
from bigridge.engine.footprint import Footprint
from bigridge.engine.ledger import Mergeable
from bigridge.solvers.solver import Solver

GLANCE_ROWS = 2000

LEAST_SLACK = 1e-9
"""A row with less of 1 - leverage alone determines something, and no other can predict it."""

_SMALLEST_SLACK = 1e-30


class Rows(NamedTuple):
    """The b rows of a tile that one solver keeps. All but `y` are multiplied by √w.

    At shrinkage s, the residual is remainder + left (s z), and 1 - leverage is unreached + left² s.
    """

    positions: Indices  # (b,), in X
    weights: Floats  # (b,)
    y: Floats  # (b, q), in its own units
    fixed: Floats  # (b, f), rows of an orthonormal basis of the unpenalised columns
    left: Floats  # (b, r), rows of U
    remainder: Floats  # (b, q), ỹ - Uz
    unreached: Floats  # (b,), 1 - ‖fixed‖² - ‖left‖²
    rounding: Floats  # (b,), about the most that rounding has added to `unreached`

    @classmethod
    def of(
        cls,
        solver: Solver,
        positions: Indices,
        weights: Floats,
        y: Floats,
        whitened: Floats,
        left: Floats,
        remainder: Floats,
    ) -> Rows:
        standard = solver.standardisation
        constant = np.full((len(positions), int(standard.intercept)), standard.weight**-0.5)
        fixed = np.hstack([constant, whitened]) * np.sqrt(weights)[:, None]
        unreached = 1 - np.einsum("ij,ij->i", fixed, fixed) - np.einsum("ij,ij->i", left, left)
        if len(solver.values) >= standard.dimension:  # U is complete: these are only rounding
            remainder, unreached = np.zeros_like(remainder), np.zeros_like(unreached)
            return cls(positions, weights, y, fixed, left, remainder, unreached, unreached)
        # So are they in a row that alone determines a direction of β, such as a level seen once.
        rounding = _leverage_rounding(solver, left)
        alone = np.abs(unreached) <= rounding
        if alone.any():
            alone &= (np.abs(remainder) <= np.outer(rounding, np.sqrt(standard.y_squares))).all(
                axis=1
            )
            remainder = np.where(alone[:, None], 0.0, remainder)
            unreached[alone] = rounding[alone] = 0
        return cls(positions, weights, y, fixed, left, remainder, unreached, rounding)

    def take(self, chosen: Mask | Indices) -> Rows:
        return Rows._make(each[chosen] for each in self)

    @property
    def predictable(self) -> Mask:
        """False for a row that alone determines a covariate, which no other row can predict."""
        return 1 - np.einsum("ij,ij->i", self.fixed, self.fixed) > LEAST_SLACK

    @property
    def predictable_weight(self) -> float:
        return float(self.weights @ self.predictable)

    def inflation(self, shrunk: Floats) -> Floats:
        """1 / (1 - leverage) (b, k) at k sets of s; 0 in a row that is not predictable."""
        slack = self.left**2 @ shrunk.T
        slack += self.unreached[:, None]
        return self.predictable[:, None] / np.maximum(slack, _SMALLEST_SLACK, out=slack)

    def slack(self, shrunk: Floats) -> Floats:
        """1 - leverage (b, k) at k sets of s; NaN where it is within reach of its rounding."""
        slack = self.unreached[:, None] + self.left**2 @ shrunk.T
        defined = (slack > 100 * self.rounding[:, None]) & self.predictable[:, None]
        return np.where(defined, slack, np.nan)


class LeftOut(NamedTuple):
    """b training rows of one solver, with what gives their leave-one-out residuals."""

    weights: Floats  # (b,)
    whitened: Floats  # (b, f), the standardisation's u
    y: Floats  # (b, q)
    residuals: Floats  # (b, q), times √w
    slack: Floats  # (b, q), 1 - leverage; NaN in a row that the others cannot predict

    @classmethod
    def of(
        cls, weights: Floats, whitened: Floats, y: Floats, residuals: Floats, slack: Floats
    ) -> LeftOut:
        """The left-out rows, with NaN for each `slack` that is only the rounding of 0."""
        return cls(weights, whitened, y, residuals, np.where(slack > LEAST_SLACK, slack, np.nan))


def _leverage_rounding(solver: Solver, left: Floats) -> Floats:
    """Bound the leverages' rounding: a change δ in X̃ᵀX̃ moves one by up to ‖δ‖ Σ left² / e."""
    bounds = solver.bounds
    reach = np.einsum("ij,ij,j->i", left, left, 1 / solver.values)
    bound = bounds.floor * reach + bounds.root_floor * np.sqrt(reach) + 16 * bounds.eps
    return np.minimum(16 * bound, math.sqrt(bounds.eps) / 16)


class RowAccumulator(Mergeable, Protocol):
    def add(self, index: int, rows: Rows) -> None: ...


Accumulator = TypeVar("Accumulator", bound=RowAccumulator)

RowsBySolver: TypeAlias = tuple[slice, list[Rows]]
"""A span of X's rows, and what each solver keeps of it."""


class TrainingRows(Protocol):
    """The training rows of some solvers. Each pass over them is told the job's own `footprint`."""

    def fold(
        self, start: Callable[[], Accumulator], footprint: Footprint, title: str
    ) -> Accumulator:
        """Add them to an accumulator from `start`."""

    def map(
        self, function: Callable[[RowsBySolver], Floats], row_bytes: int, title: str
    ) -> Iterator[Floats]:
        """Yield `function`, which gives `row_bytes` for each row, of each tile in order."""

    def one(self, position: int) -> list[Rows]:
        """One row for each solver, or none for a solver that leaves it out."""

    def glance(self) -> Iterator[RowsBySolver]:
        """Some rows from all over X, if they can be had for far less than a pass; else none."""


def add_tiles(total: Accumulator, tiles: Iterable[RowsBySolver]) -> Accumulator:
    for _, parts in tiles:
        for index, rows in enumerate(parts):
            total.add(index, rows)
    return total
