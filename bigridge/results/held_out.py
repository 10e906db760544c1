"""How well predictions agree with the responses of new rows, gathered as their blocks pass."""

import numpy as np

from bigridge.arrays import Floats, Mask, Record, reciprocal, shifted, spans
from bigridge.blocks.cursor import Cursor
from bigridge.blocks.dataset import refuse_cells
from bigridge.errors import BigridgeError
from bigridge.inputs.new_values import NewValues
from bigridge.thresholds import thresholds


class HeldOutScores:
    """MSE = Σw(y - ŷ)² / Σw, MAE = Σw|y - ŷ| / Σw and R² = 1 - Σw(y - ŷ)² / Σw(y - ȳ)².

    ȳ is the weighted mean of the new responses. A row counts if it has a response, a prediction
    and a positive weight. Coverage is the plain share of those rows, since each interval already
    allows for its row's weight.

    Attributes:
        n_unweighted: How many rows have a weight that is 0 or missing.
        failure: Why the values could not be read, if they could not. Nothing is then scored.
    """

    def __init__(self, new: NewValues, n_responses: int, fields: tuple[str, ...]) -> None:
        self._new, self._fields = new, fields
        self._y = new.responses and Cursor(new.responses.values)
        self._weights = new.weights and Cursor(new.weights)
        self._start = self.n_unweighted = 0
        self.failure: str | None = None
        self._count, self._covered = np.zeros((2, n_responses), int)
        self._weight, self._squared, self._absolute = np.zeros((3, n_responses))
        # y is measured from one of its own values, so that an offset costs no digits.
        self._origin, self._mean, self._total = np.zeros((3, n_responses))

    def add(self, block: Floats) -> None:
        """The next rows of a prediction, (b, q) or (b, q, fields)."""
        block = block.reshape(len(block), len(self._count), len(self._fields))
        for tile in spans(len(block), max(1, thresholds.scored_cells // len(self._count))):
            rows = shifted(tile, self._start)
            try:
                weights = self._read_weights(rows)
                if self._y and not self.failure:
                    self._add(block[tile], self._read_y(rows), weights)
            except BigridgeError as error:  # the predictions are good all the same
                self.failure, self._count[:] = self.failure or str(error), 0
        self._start += len(block)

    def values(self) -> Record:
        """Each (q,). All are NaN for a response that no row has, and R² for a constant one."""
        count = np.where(self._count > 0, self._count, np.nan)
        weight = np.where(self._count > 0, self._weight, np.nan)
        total = np.where((self._count > 0) & (self._total > 0), self._total, np.nan)
        values = {
            "n_scored": self._count,
            "r2": 1 - self._squared / total,
            "mse": self._squared / weight,
            "mae": self._absolute / weight,
        }
        return values | ({"coverage": self._covered / count} if "lower" in self._fields else {})

    def _read_weights(self, rows: slice) -> Floats:
        """The weights of these rows, (b, 1), which are 1 if none were given."""
        if not (self._weights and self._new.weights):
            return np.ones((rows.stop - rows.start, 1))
        weights = self._weights.read(rows).astype(float)
        remedy = "A weight must be finite, and positive or 0."
        invalid = (weights < 0) | np.isinf(weights)
        refuse_cells(self._new.weights, weights, invalid, (rows.start, 0), remedy)
        self.n_unweighted += int(np.sum(~(weights > 0)))
        return weights

    def _read_y(self, rows: slice) -> Floats:
        """The responses of these rows, (b, q), with NaN for those that they lack."""
        y = np.full((rows.stop - rows.start, len(self._count)), np.nan)
        if self._y and (responses := self._new.responses):
            values = self._y.read(rows).astype(float)
            remedy = "Correct it, or make it NaN to leave the row out."
            refuse_cells(responses.values, values, np.isinf(values), (rows.start, 0), remedy)
            y[:, responses.positions] = values
        return y

    @np.errstate(over="ignore", invalid="ignore")  # a score may be infinite
    def _add(self, block: Floats, y: Floats, weights: Floats) -> None:
        fields = dict(zip(self._fields, np.moveaxis(block, -1, 0), strict=True))
        errors = y - fields["prediction"]
        used = ~np.isnan(errors) & (weights > 0)
        weights, errors = np.where(used, weights, 0), np.where(used, errors, 0)
        self._add_spread(y, weights, used)
        self._count += used.sum(axis=0)
        self._squared += (weights * errors**2).sum(axis=0)
        self._absolute += (weights * np.abs(errors)).sum(axis=0)
        if "lower" in fields:
            self._covered += (used & (fields["lower"] <= y) & (y <= fields["upper"])).sum(axis=0)

    def _add_spread(self, y: Floats, weights: Floats, used: Mask) -> None:
        """Pool the tile's weight, mean and sum of squares with those before it."""
        first = y[used.argmax(axis=0), np.arange(y.shape[1])]
        self._origin = np.where(self._count > 0, self._origin, first)
        y = np.where(used, y - self._origin, 0)
        weight = weights.sum(axis=0)
        mean = (weights * y).sum(axis=0) * reciprocal(weight)
        step, share = mean - self._mean, weight * reciprocal(self._weight + weight)
        self._total += (weights * (y - mean) ** 2).sum(axis=0) + step**2 * self._weight * share
        self._mean += step * share
        self._weight += weight
