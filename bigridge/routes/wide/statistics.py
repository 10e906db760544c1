"""What the pass over wide data gathers: kernels, and the moments of every column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bigridge.arrays import Floats, Indices, Mask, Record
from bigridge.kernels.tile import CentredTile
from bigridge.numerics.blas import add_to_root
from bigridge.numerics.rounding import N_PROBES, measured_error
from bigridge.routes.options import Method
from bigridge.routes.wide.rows import CohortRows, SharedRows


class XMoments(NamedTuple):
    """Weighted moments of some columns of X, in the data's units."""

    positions: NDArray[np.uint32]  # (b,)
    mean: Floats  # (b,)
    variance: Floats  # (b,)
    products: Floats  # (1 + c, b): the cohort's factors times the centred columns


_SAVED_FIELDS = ("positions", "mean", "variance", "witnessed")  # as format 1 names XMoments' own


@dataclass(eq=False)
class WideStatistics:
    """The moments of the columns so far, and their kernel X̃X̃ᵀ.

    Attributes:
        method: "gram" keeps a kernel's lower triangle; "tsqr", its root; and None, nothing.
        kernels: One for each cohort; or one for all, which is centred on none of them. For
            grouped ridge each is a stack of those of the groups, one below another.
        members: (cohorts, n), which rows of that one kernel each cohort has; else None.
        columns: The moments of each cohort, tile by tile; and last, under `shared_scaling`, those
            of all the rows.
        errors: What 32-bit products did to each kernel, as `measured_error` takes it; None if that
            is not known.
        has_exact_moments: False if they were saved by a release that rounded them as it did the
            products.
    """

    method: Method | None
    kernels: list[Floats]
    members: Mask | None
    columns: list[list[XMoments]]
    errors: list[Floats] | None
    imputed: int = 0
    has_exact_moments: bool = True

    @classmethod
    def empty(
        cls,
        method: Method | None,
        cohorts: Sequence[CohortRows],
        shared: SharedRows | None = None,
        shared_scaling: bool = False,
    ) -> WideStatistics:
        owners = [shared.rows] if shared else cohorts
        kernels = [_zeros(len(rows.weights), method) for rows in owners if method]
        columns = [
            [XMoments(np.empty(0, np.uint32), np.empty(0), np.empty(0), rows.factors[:0].T)]
            for rows in ([*cohorts, *owners] if shared_scaling else cohorts)
        ]
        errors = [np.zeros((len(kernel), N_PROBES)) for kernel in kernels]
        return cls(method, kernels, shared.members if shared else None, columns, errors)

    @classmethod
    def restore(cls, record: Record) -> WideStatistics:
        method, count = record["method"], len(record["cohorts"])
        entries = [record["cohorts"][str(index)] for index in range(count)]
        kernels = [each["kernel"] for each in entries if "kernel" in each]
        errors = [np.array(each["errors"]) for each in entries if "errors" in each]
        return cls(
            method,
            kernels=[np.array(kernel, order=_layout(method)) for kernel in kernels],
            members=record.get("members"),
            columns=[[XMoments(*(each[name] for name in _SAVED_FIELDS))] for each in entries],
            errors=errors if len(errors) == len(kernels) else None,
            imputed=record["imputed"],
            has_exact_moments=record.get("has_exact_moments", False),
        )

    def record(self) -> Record:
        cohorts: Record = {
            str(index): dict(zip(_SAVED_FIELDS, self.x_moments(index), strict=True))
            for index in range(len(self.columns))
        }
        for index, kernel in enumerate(self.kernels):
            cohorts[str(index)]["kernel"] = kernel
        for index, errors in enumerate(self.errors or ()):
            cohorts[str(index)]["errors"] = errors
        names = ("method", "imputed", "members", "has_exact_moments")
        return {"route": "wide", "cohorts": cohorts} | {name: vars(self)[name] for name in names}

    def add_moments(self, moments: Sequence[XMoments]) -> None:
        for tiles, each in zip(self.columns, moments, strict=True):
            tiles.append(each)

    def absorb(self, other: WideStatistics, first_column: int = 0) -> None:
        """`first_column` is where the other's columns start, if it counted them from 0."""
        if other.members is None:
            self._separate()
        for index, mine in enumerate(self.kernels):
            theirs = (other.kernels[0], None) if self.members is not None else other.kernel(index)
            self._add_kernel(mine, *theirs)
        if self.errors is not None and other.errors is not None:
            more_errors = other.errors if self.members is not None else other._errors_by_cohort()
            self.errors = list(map(np.add, self.errors, more_errors))
        else:
            self.errors = None
        for tiles, more in zip(self.columns, other.columns, strict=True):
            tiles += [each._replace(positions=each.positions + first_column) for each in more]
        self.imputed += other.imputed
        self.has_exact_moments &= other.has_exact_moments

    def append(self, other: WideStatistics) -> None:
        self.absorb(other, sum(len(each.positions) for each in self.columns[0]))

    def kernel(self, cohort: int) -> tuple[Floats, Indices | None]:
        """The one that has the cohort's rows; and which those are, if it is shared."""
        if self.members is None:
            return self.kernels[cohort], None
        return self.kernels[0], np.flatnonzero(self.members[cohort])

    def measured_error(self, cohort: int) -> float | None:
        """What 32-bit products did to the cohort's kernel; None if that is not known."""
        return None if self.errors is None else measured_error(self._errors_by_cohort()[cohort])

    def x_moments(self, cohort: int) -> XMoments:
        """In the order of X, whatever the order in which they came."""
        tiles = self.columns[cohort]
        if len(tiles) > 1:
            order = np.argsort(np.concatenate([each.positions for each in tiles]), kind="stable")
            fields = (np.concatenate(pieces, axis=-1) for pieces in zip(*tiles, strict=True))
            self.columns[cohort] = [XMoments._make(each[..., order] for each in fields)]
        return self.columns[cohort][0]

    def _separate(self) -> None:
        """Give each cohort a kernel of its own, to meet columns that could not share one."""
        if self.members is None:
            return
        kernels = [_zeros(int(rows.sum()), self.method) for rows in self.members]
        for index, kernel in enumerate(kernels):
            self._add_kernel(kernel, *self.kernel(index))
        self.errors = self.errors and self._errors_by_cohort()
        self.kernels, self.members = kernels, None

    def _errors_by_cohort(self) -> list[Floats]:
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
    return np.zeros((order, order), order=_layout(method))


def _layout(method: Method | None) -> Literal["C", "F"]:
    return "F" if method == "tsqr" else "C"
