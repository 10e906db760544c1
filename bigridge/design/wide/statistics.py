"""What the pass over wide data gathers: kernels, and the moments of every column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bigridge.arrays import Floats, Indices, Mask
from bigridge.design.by_columns import FINGERPRINT_SHARE
from bigridge.design.options import Method
from bigridge.design.repeats import N_SKETCHES
from bigridge.kernels.tile import CentredTile
from bigridge.numerics.blas import add_to_root
from bigridge.numerics.rounding import N_PROBES, measured_error


@dataclass(frozen=True)
class PatternRows:
    """The n rows that one pattern of responses keeps.

    Attributes:
        kept: Which rows of X they are.
        weights: (n,).
        factors: (n, 1 + c), by which each centred column is multiplied: the fingerprint's probe,
            then the weighted, centred covariates.
    """

    kept: Mask
    weights: Floats
    factors: Floats


@dataclass(frozen=True)
class SharedRows:
    """The n rows of a kernel from which each of C patterns cuts its own.

    Attributes:
        rows: As a pattern that has no factors.
        members: (C, n), which of them each pattern keeps.
        vectors: (n, C, 2 + c), each pattern's weights and factors, with 0 in the other rows.
    """

    rows: PatternRows
    members: Mask
    vectors: Floats

    @classmethod
    def of(cls, kept: Mask, weights: Floats, patterns: Sequence[PatternRows]) -> SharedRows:
        """`kept` and `weights` are for all the rows of X."""
        members = np.array([each.kept[kept] for each in patterns])
        vectors = np.zeros((members.shape[1], len(patterns), 1 + patterns[0].factors.shape[1]))
        for index, (own, pattern) in enumerate(zip(members, patterns, strict=True)):
            vectors[own, index] = np.column_stack([pattern.weights, pattern.factors])
        return cls(PatternRows(kept, weights[kept], vectors[:, 0, :0]), members, vectors)


class XMoments(NamedTuple):
    """Weighted moments of some columns of X, in the data's units."""

    positions: NDArray[np.uint32]  # (b,)
    mean: Floats  # (b,)
    variance: Floats  # (b,)
    products: Floats  # (1 + c, b): the pattern's factors times the centred columns


@dataclass(eq=False)
class WideStatistics:
    """The moments of the columns so far, and their kernel X̃X̃ᵀ.

    Attributes:
        method: "gram" keeps a kernel's lower triangle; "tsqr", its root; and None, a few random
            combinations of the columns, which show the rows that are repeated.
        kernels: One for each pattern; or one for all, which is centred on none of them. For
            grouped ridge each is a stack of those of the groups, one below another.
        members: (patterns, n), which rows of that one kernel each pattern has; else None.
        columns: The moments of each pattern, tile by tile; and last, under `shared_scaling`, those
            of all the rows.
        errors: What 32-bit products did to each kernel, as `measured_error` takes it; None if that
            is not known.
        row_gaps: How many values each row of X lacks, if it is used; None if none does.
        moment_error: What rounding may have done to a cell in the moments, as a share of its
            column's standard deviation.
    """

    method: Method | None
    kernels: list[Floats]
    members: Mask | None
    columns: list[list[XMoments]]
    errors: list[Floats] | None
    imputed: int = 0
    moment_error: float = FINGERPRINT_SHARE
    row_gaps: Floats | None = None

    def __post_init__(self) -> None:
        self.kernels = [np.asarray(each, order=_layout(self.method)) for each in self.kernels]

    @classmethod
    def empty(
        cls,
        method: Method | None,
        patterns: Sequence[PatternRows],
        shared: SharedRows | None = None,
        shared_scaling: bool = False,
    ) -> WideStatistics:
        owners = [shared.rows] if shared else patterns
        kernels = [_zeros(len(rows.weights), method) for rows in owners]
        columns = [
            [XMoments(np.empty(0, np.uint32), np.empty(0), np.empty(0), rows.factors[:0].T)]
            for rows in ([*patterns, *owners] if shared_scaling else patterns)
        ]
        errors = [np.zeros((len(kernel), N_PROBES)) for kernel in kernels]
        return cls(method, kernels, shared.members if shared else None, columns, errors)

    @property
    def moments(self) -> list[XMoments]:
        """`x_moments` of each pattern."""
        return [self.x_moments(pattern) for pattern in range(len(self.columns))]

    @property
    def squared_gaps(self) -> float:
        """The sum over the rows used, of the square of each one's count of gaps."""
        return 0.0 if self.row_gaps is None else float(self.row_gaps @ self.row_gaps)

    @property
    def triangular(self) -> list[Floats]:
        """The matrices of which only one triangle counts."""
        return self.kernels if self.method else []

    def add_gaps(self, row_gaps: Floats | None) -> None:
        if row_gaps is not None and row_gaps.any():
            self.row_gaps = row_gaps if self.row_gaps is None else self.row_gaps + row_gaps

    def add_moments(self, moments: Sequence[XMoments]) -> None:
        for tiles, each in zip(self.columns, moments, strict=True):
            tiles.append(each)

    def absorb(self, other: WideStatistics, first_column: int = 0) -> None:
        """`first_column` is where the other's columns start, if it counted them from 0."""
        if other.members is None:
            self._separate()
        for index, own in enumerate(self.kernels):
            added = (other.kernels[0], None) if self.members is not None else other.kernel(index)
            self._add_kernel(own, *added)
        if self.errors is not None and other.errors is not None:
            more_errors = other.errors if self.members is not None else other._errors_by_pattern()
            self.errors = list(map(np.add, self.errors, more_errors))
        else:
            self.errors = None
        for tiles, more in zip(self.columns, other.columns, strict=True):
            tiles += [each._replace(positions=each.positions + first_column) for each in more]
        self.imputed += other.imputed
        self.add_gaps(other.row_gaps)
        self.moment_error = max(self.moment_error, other.moment_error)

    def append(self, other: WideStatistics) -> None:
        self.absorb(other, sum(len(each.positions) for each in self.columns[0]))

    def kernel(self, pattern: int) -> tuple[Floats, Indices | None]:
        """The kernel that has the pattern's rows; and which those are, if it is shared."""
        if self.members is None:
            return self.kernels[pattern], None
        return self.kernels[0], np.flatnonzero(self.members[pattern])

    def measured_error(self, pattern: int) -> float | None:
        """What 32-bit products did to the pattern's kernel; None if that is not known."""
        return None if self.errors is None else measured_error(self._errors_by_pattern()[pattern])

    def x_moments(self, pattern: int) -> XMoments:
        """A pattern's moments in the order of X, whatever the order in which they came."""
        tiles = self.columns[pattern]
        if len(tiles) > 1:
            order = np.argsort(np.concatenate([each.positions for each in tiles]), kind="stable")
            fields = (np.concatenate(pieces, axis=-1) for pieces in zip(*tiles, strict=True))
            self.columns[pattern] = [XMoments._make(each[..., order] for each in fields)]
        return self.columns[pattern][0]

    def _separate(self) -> None:
        """Give each pattern a kernel of its own, to meet columns that could not share one."""
        if self.members is None:
            return
        kernels = [_zeros(int(rows.sum()), self.method) for rows in self.members]
        for index, kernel in enumerate(kernels):
            self._add_kernel(kernel, *self.kernel(index))
        self.errors = self.errors and self._errors_by_pattern()
        self.kernels, self.members = kernels, None

    def _errors_by_pattern(self) -> list[Floats]:
        errors = self.errors or []
        return errors if self.members is None else [errors[0][rows] for rows in self.members]

    def _add_kernel(self, total: Floats, kernel: Floats, rows: Indices | None) -> None:
        if self.method == "tsqr":
            add_to_root(total, kernel.copy("F") if rows is None else kernel[:, rows])
        else:
            total += kernel if rows is None else kernel[np.ix_(rows, rows)]


def add_columns(
    method: Method | None,
    kernel: Floats,
    tile: CentredTile,
    root: Floats,
    scales: Floats,
) -> None:
    """Add a tile's columns, with its rows multiplied by `root` and its columns by `scales`."""
    if method == "tsqr":
        add_to_root(kernel, tile.scaled(root, scales).T)
    else:
        tile.add_row_gram(kernel, root, scales)


def _zeros(order: int, method: Method | None) -> Floats:
    return np.zeros((order, order if method else N_SKETCHES), order=_layout(method))


def _layout(method: Method | None) -> Literal["C", "F"]:
    return "F" if method == "tsqr" else "C"


def unstacked(stack: Floats) -> Floats:
    """A view (groups, n, n) of a stack of kernels."""
    return stack.reshape(-1, stack.shape[1], stack.shape[1])
