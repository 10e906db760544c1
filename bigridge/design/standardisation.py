"""The map between the data's own units and the centred, scaled problem that ridge solves."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bigridge.arrays import EPS, TOLERANCE, Block, Floats, Indices, Mask, Record, reciprocal
from bigridge.blocks.source import COLUMNS, Key, Source
from bigridge.blocks.views import SameShape
from bigridge.design.moments import ColumnMoments
from bigridge.design.scaling import Scaling
from bigridge.engine.tiles import checked_gaps
from bigridge.errors import AccuracyWarning
from bigridge.inputs.new_rows import NewRows
from bigridge.kernels.dense import DenseTile
from bigridge.kernels.tile import CentredTile, Tile
from bigridge.numerics.eigen import positive_eigensystem
from bigridge.numerics.scaling import column_sizes


@dataclass(frozen=True)
class Standardisation:
    """How rows are centred, cleared of the covariates and scaled.

    For a row (x, c): u = (c - c̄) T, x̃ = (x - x̄ - u Lx) · multiplier, and ŷ = ȳ + u Ly + x̃ β̃.
    The f columns u are orthonormal under the weights. Without an intercept c̄, x̄ and ȳ are 0.

    Attributes:
        x_mean: (p,), with or without an intercept.
        x_variance: (p,), about that mean.
        multiplier: (p,), 0 for a constant column.
        whitener: T, (c, f).
        x_loadings: Lx, (f, p).
        y_loadings: Ly, (f, q).
        y_squares: (q,), the weighted sum of squares of y - ȳ.
        total_variance: The sum of the scaled columns' variances.
        shared_mean: (p,), under `shared_scaling`, where it fills the gaps in place of `x_mean`.
    """

    intercept: bool
    n_rows: int
    weight: float
    log_weight: float
    x_mean: Floats
    x_variance: Floats
    multiplier: Floats
    covariate_centre: Floats
    whitener: Floats
    x_loadings: Floats
    y_centre: Floats
    y_loadings: Floats
    y_squares: Floats
    total_variance: float
    shared_mean: Floats | None = None

    @classmethod
    def of(
        cls, moments: ColumnMoments, n_columns: int, intercept: bool, scaling: Scaling
    ) -> Standardisation:
        count, weight, log_weight, mean, variance, cross = moments
        x = slice(n_columns)
        covariates = slice(n_columns, n_columns + len(cross))
        y = slice(covariates.stop, None)
        size = column_sizes(mean, variance, intercept)
        if intercept:
            centre, max_rank = mean, count - 1
        else:
            centre, max_rank = np.zeros_like(mean), count
            cross = cross + weight * np.outer(mean[covariates], mean)
        whitener = _whitener(cross[:, covariates], size[covariates], max_rank)
        loadings = whitener.T @ cross * np.sign(size)
        multiplier = scaling.multipliers(mean[x], variance[x], intercept)
        return cls(
            intercept=intercept,
            n_rows=count,
            weight=weight,
            log_weight=log_weight,
            x_mean=mean[x],
            x_variance=variance[x],
            multiplier=multiplier,
            covariate_centre=centre[covariates],
            whitener=whitener,
            x_loadings=loadings[:, x],
            y_centre=centre[y],
            y_loadings=loadings[:, y],
            y_squares=weight * size[y] ** 2,
            total_variance=float(variance[x] @ multiplier**2) * weight / count,
        )

    def scaled_as(self, mean: Floats, multiplier: Floats) -> Standardisation:
        """A copy with the scales of a larger set of rows, whose `mean` fills the gaps."""
        multiplier = multiplier * self.varying
        total = float(self.x_variance @ multiplier**2) * self.weight / self.n_rows
        return replace(self, multiplier=multiplier, total_variance=total, shared_mean=mean)

    def for_responses(self, places: slice) -> Standardisation:
        """A copy that has only the responses at these places."""
        return replace(
            self,
            y_centre=self.y_centre[places],
            y_loadings=self.y_loadings[:, places],
            y_squares=self.y_squares[places],
        )

    def with_columns(self, change: Callable[[Floats], Floats]) -> Standardisation:
        """A copy in which `change` has been made to each array whose last axis is X's columns."""
        names = "x_mean", "x_variance", "multiplier", "x_loadings", "shared_mean"
        arrays = {name: getattr(self, name) for name in names}
        changed: Record = {name: change(each) for name, each in arrays.items() if each is not None}
        return replace(self, **changed)

    def for_rows(self, new: NewRows) -> Standardisation:
        """The standardisation of new rows. Differences are not centred, and have no intercept."""
        if (first := new.uncentred_from) is not None:
            return replace(self, x_mean=np.pad(self.x_mean[:first], (0, len(self.x_mean) - first)))
        if not new.are_differences:
            return self
        return replace(self, intercept=False, covariate_centre=np.zeros_like(self.covariate_centre))

    @property
    def n_fixed(self) -> int:
        """The rank of the unpenalised columns."""
        return int(self.intercept) + int(self.whitener.shape[1])

    @property
    def dimension(self) -> int:
        """The dimension of the space in which ỹ lies."""
        return self.n_rows - self.n_fixed

    @property
    def centre_leverage(self) -> float:
        """The variance of the fitted mean at the centre, in units of σ²."""
        return 1 / self.weight if self.intercept else 0.0

    @property
    def varying(self) -> Mask:
        """Which columns are not constant."""
        return self.multiplier != 0

    @property
    def x_centre(self) -> Floats:
        return self.x_mean if self.intercept else np.zeros_like(self.x_mean)

    @property
    def fill(self) -> Floats:
        """What stands for x in a gap."""
        return self.x_mean if self.shared_mean is None else self.shared_mean

    def whiten(self, covariates: Floats) -> Floats:
        """u, (b, f). Rows that come without covariates stand at their centre."""
        if covariates.shape[1] == 0:
            return np.zeros((len(covariates), self.whitener.shape[1]))
        return (covariates - self.covariate_centre) @ self.whitener

    def centred(self, tile: Tile, columns: slice | Indices = slice(None)) -> CentredTile:
        """x - x̄ for a tile of these `columns`, with the training means in its gaps."""
        return tile.centred(self.x_mean[columns] * self.intercept, self.fill[columns])

    def centred_new(
        self, x: Source, tile: Tile, corner: tuple[int, int], missing: str
    ) -> CentredTile:
        """x - x̄ for new rows, from `x[corner]` on, whose gaps go as `missing` says.

        Under "drop" they stay NaN, and so does their row's prediction.
        """
        checked_gaps(x, tile, corner, allowed=missing != "error")
        columns = slice(corner[1], corner[1] + tile.shape[1])
        fill = self.fill[columns] if missing == "mean" else np.full(tile.shape[1], np.nan)
        return tile.centred(self.x_mean[columns] * self.intercept, fill)

    def standardise(
        self, centred: CentredTile, whitened: Floats, columns: slice = slice(None)
    ) -> Floats:
        """x̃, (b, columns)."""
        tile = centred.to_array()
        if whitened.shape[1]:
            tile -= whitened @ self.x_loadings[:, columns]
        tile *= self.multiplier[columns]
        return tile

    def baseline(self, whitened: Floats) -> Floats:
        """ȳ + u Ly, (b, q): the prediction at β = 0."""
        return self.y_centre + whitened @ self.y_loadings

    def response_products(self, cross: Floats, y_mean: Floats) -> tuple[Floats, Floats]:
        """X̃ᵀỹ (p, q) and ‖ỹ‖² (q,), from the centred cross-products of X and y."""
        cross = cross - self.x_loadings.T @ self.y_loadings
        if not self.intercept:
            cross += self.weight * np.outer(self.x_mean, y_mean)
        cross *= self.multiplier[:, None]
        totals = self.y_squares - (self.y_loadings**2).sum(axis=0)
        explained = explained_by_covariates(totals, self.y_squares, squared=True)
        cross[:, explained], totals[explained] = 0, 0
        return cross, totals

    def fixed_leverage(self, whitened: Floats) -> Floats:
        """f₀ᵀ(FᵀWF)⁻¹f₀, (b,), for the unpenalised columns F."""
        return self.centre_leverage + np.einsum("ij,ij->i", whitened, whitened)

    def covariate_coef(self, coef: Floats) -> Floats:
        """γ, (c, q), given β (p, q) in the data's units."""
        return self.whitener @ (self.y_loadings - self.x_loadings @ coef)


def _whitener(scatter: Floats, size: Floats, max_rank: int) -> Floats:
    """T with Tᵀ scatter T = I, over the directions in which the covariates vary."""
    unit = reciprocal(size)
    values, vectors, floor = positive_eigensystem(scatter * np.outer(unit, unit), max_rank)
    if len(values) and floor > TOLERANCE * values[-1]:
        warnings.warn(
            "The covariates are so nearly collinear that results may be off by "
            f"{floor / values[-1]:.0e}, relatively. Drop one, or centre them before taking powers "
            "or products.",
            AccuracyWarning,
            stacklevel=2,
        )
    return unit[:, None] * vectors / np.sqrt(values)


def explained_by_covariates(left: Floats, y_squares: Floats, squared: bool) -> Mask:
    """Which responses (q,) are constant, or keep only rounding once the covariates are removed.

    `squared` says that what is `left` came from a difference of sums of squares.
    """
    return (y_squares == 0) | (left <= (16 * EPS) ** (1 if squared else 2) * y_squares)


class Centred(SameShape):
    """A source that reads (x - centre) · scale, column by column.

    Args:
        fill: What stands for NaN; None passes NaN on.
    """

    def __init__(self, source: Source, centre: Floats, scale: Floats, fill: Floats | None) -> None:
        super().__init__(source, np.dtype(float))
        self._centre, self._scale = centre, scale
        self._fill = np.broadcast_to(np.nan, centre.shape) if fill is None else fill
        self.is_vector, self.holds_integers, self.column_names = False, False, None

    def _read(self, key: Key) -> Block:
        tile, columns = DenseTile(self.parts[0].read(*key)), key[COLUMNS]
        centred = tile.centred(self._centre[columns], self._fill[columns])
        block = centred.scaled(np.ones(tile.shape[0]), self._scale[columns])
        if tile.gaps is not None:
            np.copyto(block, tile.values, where=np.isinf(tile.values))
        return block

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        # The stored block is read in its own type. Then come the result, and masks of its gaps.
        return self.parts[0].read_bytes(n_rows, n_columns) + 12 * n_rows * n_columns
