"""The training rows of either side: all of them in U, or some of them left out by solves."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from bigridge.arrays import Floats, Indices, spans
from bigridge.blocks.dataset import Dataset, RowReader, RowValues
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.blocks.views import Selection
from bigridge.design.by_columns import ColumnDesign
from bigridge.design.regression import Regression
from bigridge.engine.footprint import Footprint
from bigridge.inputs.new_rows import NewRows
from bigridge.solvers.new_rows import Predictor, predict, read_whole
from bigridge.solvers.rotated_rows import RotatedRows, glance_blocks
from bigridge.solvers.rows import (
    GLANCE_ROWS,
    Accumulator,
    LeftOut,
    Rows,
    RowsBySolver,
    TrainingRows,
    add_tiles,
)
from bigridge.solvers.side import HELD_TILE_LENGTH, Dual
from bigridge.solvers.solver import Solver, coefficients
from bigridge.spectrum.marginals import Projection
from bigridge.spectrum.spectral_posterior import SpectralPosterior, Uncertainty

_ROWS_AT_ONCE = 256


def training_rows(regression: Regression, solvers: Sequence[Solver]) -> TrainingRows:
    kind = _HeldRows if regression.route.axis == COLUMNS else RotatedRows
    return kind(regression, solvers)


def glance_positions(regression: Regression) -> Indices:
    """Some rows from all over X that can be had for far less than a pass; perhaps none."""
    if regression.route.axis == COLUMNS:
        return evenly_spaced(regression.layout.n_input_rows, GLANCE_ROWS)
    blocks = [np.arange(block.start, block.stop) for block in glance_blocks(regression)]
    return np.concatenate([np.empty(0, np.intp), *blocks])


def evenly_spaced(count: int, most: int) -> Indices:
    return np.arange(0, count, 1 + (count - 1) // most)


def left_out_by_solves(
    regression: Regression, solver: Solver, posterior: SpectralPosterior, positions: Indices
) -> LeftOut:
    """Leave out each of these rows that the solver keeps, at one penalty for each response."""
    if isinstance(solver.side, Dual):
        return _left_out_in_dual(regression, solver, posterior, positions)
    new, values = _read_again(regression, solver, positions)
    y, weights = values.responses[:, solver.responses], values.weights[:, None]
    whitened = solver.standardisation.whiten(values.covariates)
    if len(y) == 0:
        return LeftOut(values.weights, whitened, y, y, y)
    uncertainty, (coef,) = posterior.uncertainty(), coefficients(regression, [solver], [posterior])
    predictor = Predictor.of(solver, posterior, coef, partial(_mean_and_error, uncertainty))
    means, errors = np.concatenate(list(predict(regression, [predictor], new))).T.swapaxes(1, 2)
    with np.errstate(divide="ignore", invalid="ignore"):  # a row's leverage is w se²/σ²
        slack = 1 - weights * errors**2 / uncertainty.noise_variance
    return LeftOut.of(values.weights, whitened, y, np.sqrt(weights) * (y - means), slack)


def row_image(regression: Regression, solver: Solver, position: int) -> Floats:
    """The k (order, 1) whose solution's coefficients are A⁻¹x̃√w, for a row that is kept."""
    if isinstance(side := solver.side, Dual):
        return _unit_vectors(side.design, np.array([side.design.kept[:position].sum()]))
    new, values = _read_again(regression, solver, np.array([position]))
    x, _ = read_whole(solver.standardisation, new)
    return x.T * np.sqrt(values.weights)


def _read_again(
    regression: Regression, solver: Solver, positions: Indices
) -> tuple[NewRows, RowValues]:
    """Read these training rows again, where the solver keeps them, as new rows with no noise."""
    data = regression.training.dataset()
    roles = {role: Selection(each, ROWS, positions) for role, each in data.roles().items()}
    values = RowReader(Dataset(**roles)).read(slice(0, len(positions)))
    kept = values.observed[:, solver.responses[0]]
    values = values.take(kept)
    new = NewRows(
        Selection(data.x, ROWS, positions[kept]),
        ArraySource(values.covariates, "covariates"),
        ArraySource(np.full(kept.sum(), np.inf), "weights"),
        regression.options.missing,
    )
    return new, values


def _mean_and_error(
    uncertainty: Uncertainty, means: Floats, projection: Projection, squared_norms: Floats
) -> Floats:
    return np.stack([means, uncertainty.standard_errors(projection)], axis=-1)


def _left_out_in_dual(
    regression: Regression, solver: Solver, posterior: SpectralPosterior, positions: Indices
) -> LeftOut:
    """The residuals are λ(M + λI)⁻¹ỹ, and 1 - leverage is the diagonal of that operator."""
    design, penalty = cast(Dual, solver.side).design, posterior.choice.penalty.item()
    places = (np.cumsum(design.kept) - 1)[positions[design.kept[positions]]]
    left, remainder, whitened = solver.vectors[places], solver.remainder[places], design.whitened
    residuals = remainder + left @ (solver.z * penalty / (solver.values + penalty)).T
    y = (remainder + left @ solver.z.T) / design.root[places]
    y += solver.standardisation.baseline(whitened[places])
    inverse, slack = solver.inverse(regression, penalty, len(places)), np.empty((len(places), 1))
    for batch in spans(len(places), _ROWS_AT_ONCE):
        with regression.on_all_threads():
            slack[batch, 0] = penalty * inverse.forms(_unit_vectors(design, places[batch]))
    return LeftOut.of(design.weights[places], whitened[places], y, residuals, slack)


def _unit_vectors(design: ColumnDesign, places: Indices) -> Floats:
    """The unit vectors (n, b) of these rows, with the unpenalised columns projected out."""
    fixed = design.fixed_directions()
    units = -fixed @ fixed[places].T
    units[places, np.arange(len(places))] += 1
    return units


@dataclass(frozen=True)
class _HeldRows:
    """The training rows of wide data. U is in memory, so none of this reads any data."""

    regression: Regression
    solvers: Sequence[Solver]

    def fold(
        self, start: Callable[[], Accumulator], footprint: Footprint, title: str
    ) -> Accumulator:
        self._require_room(footprint, title)
        return add_tiles(start(), self._tiles())

    def map(
        self, function: Callable[[RowsBySolver], Floats], row_bytes: int, title: str
    ) -> Iterator[Floats]:
        self._require_room(Footprint(per_tile_line=4 * row_bytes), title)
        return map(function, self._tiles())

    def one(self, position: int) -> list[Rows]:
        return [_held_rows(solver, slice(position, position + 1)) for solver in self.solvers]

    def glance(self) -> Iterator[RowsBySolver]:
        return itertools.islice(self._tiles(), 0, None, 1 + self._n_rows // GLANCE_ROWS)

    @property
    def _n_rows(self) -> int:
        return self.regression.layout.n_input_rows

    def _require_room(self, footprint: Footprint, title: str) -> None:
        line = footprint.per_tile_line + 16 * max(solver.rank for solver in self.solvers)
        tile = min(self._n_rows, HELD_TILE_LENGTH) * line
        self.regression.require_room(title, footprint.shared + footprint.per_task + tile)

    def _tiles(self) -> Iterator[RowsBySolver]:
        for span in spans(self._n_rows, HELD_TILE_LENGTH):
            yield span, [_held_rows(solver, span) for solver in self.solvers]


def _held_rows(solver: Solver, span: slice) -> Rows:
    design = cast(Dual, solver.side).design
    here = slice(int(design.kept[: span.start].sum()), int(design.kept[: span.stop].sum()))
    weights, whitened = design.weights[here], design.whitened[here]
    left, remainder = solver.vectors[here], solver.remainder[here]
    projected = remainder + left @ solver.z.T
    y = solver.standardisation.baseline(whitened) + projected / np.sqrt(weights)[:, None]
    positions = span.start + np.flatnonzero(design.kept[span])
    return Rows.of(solver, positions, weights, y, whitened, left, remainder)
