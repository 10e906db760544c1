"""A prediction that is ready to run, and the places where its blocks can go."""

from __future__ import annotations

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, TypeVar, get_args

import numpy as np

from bigridge.arrays import DataFrame, Floats, Shape
from bigridge.blocks.identity import InputWatch
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import COLUMNS, Source
from bigridge.design.standardisation import Centred
from bigridge.design.training import TrainingDataError
from bigridge.errors import BigridgeError, DataWarning, require_choice
from bigridge.files import PathLike
from bigridge.formats.specs import Data, DataOrColumns, Shaped
from bigridge.formats.table import Text
from bigridge.inputs.new_rows import NewRows
from bigridge.results.attributes import DataAttributes
from bigridge.results.intervals import (
    GENETIC,
    Interval,
    IntervalMethod,
    check_level,
    stream_bare_genetic,
    stream_genetic,
    stream_intervals,
)
from bigridge.results.levels import level_effects, with_levels
from bigridge.results.means import stream_means
from bigridge.results.missing_calls import MissingCalls
from bigridge.results.plane import Plane
from bigridge.results.posterior import Posterior
from bigridge.saving import output
from bigridge.solvers.limits import has_spectrum
from bigridge.solvers.reduction import Reduction

Out = TypeVar("Out", bound=PathLike | Shaped)
"""A path to write or an array to fill, which is then returned in place of a new array."""

MEANS = ("prediction",)
_FREE_OF_OFFSET = ("se", "reliability", "call_rate")


def check_interval(level: float, method: IntervalMethod, noise: bool) -> None:
    check_level(level)
    require_choice("method", method, get_args(IntervalMethod))
    if method == "conformal" and not noise:
        raise BigridgeError(
            "A conformal interval is for a new response, not for its mean. Leave out "
            'noise=False, or use method="student".'
        )


@dataclass(frozen=True)
class Prediction:
    """Some of the fields "prediction", "se", "lower" and "upper", for each new row and response.

    Attributes:
        compute: Makes the passes, and yields the fields of consecutive blocks of rows.
        offset: A known term to add, (n, 1) or (n, q).
        observe: Is shown each finished block.
        calls: What a panel lacks, which `compute` counts.
    """

    reduction: Reduction
    new: NewRows
    compute: Callable[[], Iterable[Floats]]
    fields: tuple[str, ...] = MEANS
    offset: Source | None = None
    observe: Callable[[Floats], None] | None = None
    calls: MissingCalls | None = None

    @classmethod
    def of_means(
        cls, reduction: Reduction, planes: Callable[[], Sequence[Plane]], new: NewRows
    ) -> Prediction:
        """The `planes` may cost a pass, and so are asked for only when they are needed."""
        calls = MissingCalls.of(reduction, new, planes, are_bare=True)

        def compute() -> Iterable[Floats]:
            return stream_means(reduction, planes(), new, calls)

        return cls(reduction, new, compute, calls=calls)

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        new: NewRows,
        fields: tuple[str, ...] = MEANS,
        level: float = 0.95,
        method: IntervalMethod = "auto",
        noise: bool = True,
    ) -> Prediction:
        """`noise` is False if the weights of `new` are infinite, as they are for the mean."""
        check_interval(level, method, noise)
        new = with_levels(posterior, new)
        if fields == MEANS:
            means = cls.of_means(posterior.data, posterior.planes, new)
            effects = ArraySource(level_effects(posterior, new.levels), "y") if new.levels else None
            return replace(means, offset=effects)
        calls = MissingCalls.of(posterior.data, new, posterior.planes, are_bare=False)
        compute = partial(stream_intervals, posterior, new, fields, level, method, noise, calls)
        return cls(posterior.data, new, compute, fields, posterior.offset(new), calls=calls)

    @classmethod
    def genetic(cls, posterior: Posterior, x: object, level: float | None) -> Prediction:
        """Genetic values, with intervals if there is a `level`. They need no covariates."""
        data = posterior.data
        if level is not None:
            check_level(level)
        new = replace(data, schema=data.schema.without_covariates()).new_rows(x, None, np.inf)
        if data.training.terms:
            new = replace(new, uncentred_from=data.layout.n_columns)
        fields = tuple(name for name in GENETIC if level or name not in Interval._fields)
        obstacle = _obstacle_to_errors(posterior)
        calls = MissingCalls.of(data, new, posterior.planes, are_bare=bool(obstacle))
        if obstacle:
            message = f"These genetic values have no errors or reliabilities. {obstacle}"
            warnings.warn(message, DataWarning, stacklevel=3)
            compute = partial(stream_bare_genetic, posterior, new, fields, calls)
            return cls(data, new, compute, fields, calls=calls)
        centred = _about_the_mean(data, new)
        compute = partial(stream_genetic, posterior, new, centred, fields, level, calls)
        return cls(data, new, compute, fields, posterior.offset(centred), calls=calls)

    @property
    def shape(self) -> Shape:
        """The result's shape: (n, q, fields), less the axes of a vector y or a single field."""
        shape = [self.new.x.shape[0]]
        if not self.reduction.layout.single_response:
            shape.append(self.reduction.layout.n_responses)
        if len(self.fields) > 1:
            shape.append(len(self.fields))
        return tuple(shape)

    def blocks(self, also_written: Path | None = None) -> Iterator[Floats]:
        """`also_written` is an input that changes since it receives the blocks."""
        if self.shape[0] == 0:
            yield np.empty(self.shape)
            return
        start, moved = 0, np.array([name not in _FREE_OF_OFFSET for name in self.fields])
        incomplete, watch = 0, InputWatch(set(self.new.paths()) - {also_written})
        for block in self.compute():
            if self.offset:
                known = self.offset.read(slice(start, start + len(block)))
                block = block + (np.where(moved, known[..., None], 0) if block.ndim > 2 else known)
            start += len(block)
            incomplete += np.isnan(block.reshape(len(block), -1)[:, 0]).sum()
            if self.observe:
                self.observe(block)
            yield block
        watch.verify()
        if self.calls:
            self.calls.report()
        if incomplete and self.new.missing == "drop":
            warnings.warn(
                f"{incomplete:,} rows have gaps, so their predictions are NaN. Fit with "
                'missing="mean" to predict them too.',
                DataWarning,
                stacklevel=2,
            )

    def to_array(self) -> Floats:
        return output.collect(self.shape, self.blocks())

    def to_frame(self) -> DataFrame:
        """A table, indexed by any ids of the rows; and by their families, if they need them."""
        (table,) = output.as_frames([self.to_array()], self._labels, self._ids)
        if not (headings := list(self._ids or ())):
            return table
        if table[headings[-1]].is_unique:
            return table.drop(columns=headings[:-1]).set_index(headings[-1])
        return table.set_index(headings)

    def deliver(self, out: Out | None, overwrite: bool) -> Floats | Out:
        if out is None:
            return self.to_array()
        if isinstance(out, str | os.PathLike):
            self._write(out, overwrite)
        else:
            file = getattr(getattr(out, "file", None), "filename", None)  # of an h5py dataset
            output.fill(out, self.shape, self.blocks(file and Path(file).resolve()))
        return out

    def deliver_interval(self, out: Out | None, overwrite: bool) -> Interval | Out:
        """`deliver`, for the fields "lower" and "upper"."""
        if out is None:
            return Interval(*np.moveaxis(self.to_array(), -1, 0))
        self.deliver(out, overwrite)
        return out

    def write_csv(self, file: IO[str]) -> None:
        output.write_delimited(file, output.as_frames(self.blocks(), self._labels, self._ids))

    def _write(self, path: PathLike, overwrite: bool) -> None:
        inputs = [*self.new.paths(), *self.reduction.training.paths()]
        shape, labels, blocks = self.shape, self._labels, self.blocks()
        output.write_blocks(
            path, shape, labels, blocks, overwrite=overwrite, inputs=inputs, ids=self._ids
        )

    @property
    def _ids(self) -> dict[str, Text] | None:
        return self.new.ids.columns() if self.new.ids else None

    @property
    def _labels(self) -> list[str]:
        return self.reduction.layout.field_labels(self.fields)


def _obstacle_to_errors(posterior: Posterior) -> str | None:
    """Why the training data, which errors need, cannot be had; unless the caller has passed it."""
    try:
        posterior.regain_rows()
        if (reduction := posterior.reduction).route.axis == COLUMNS:
            reduction.open_x()
        elif not has_spectrum(reduction):
            reduction.training.dataset()
    except TrainingDataError as error:
        if posterior.reduction.training.moved:
            raise
        return str(error)
    return None


def _about_the_mean(data: Reduction, new: NewRows) -> NewRows:
    """A fit with an intercept centres the rows by itself."""
    standard = data.sides[0].standardisation
    if standard.intercept:
        return new
    if any((side.standardisation.x_mean != standard.x_mean).any() for side in data.sides):
        raise BigridgeError(
            "Without an intercept, responses that miss different rows have no common mean to "
            "measure genetic values from. Fit with an intercept, or fit each response apart."
        )
    fill = standard.fill if new.missing == "mean" else None
    return replace(new, x=Centred(new.x, standard.x_mean, np.ones(len(standard.x_mean)), fill))


class PredictsMeans(DataAttributes, ABC):
    """What every model of a numeric response has."""

    def predict(
        self,
        X: Data,
        covariates: DataOrColumns = None,
        *,
        out: Out | None = None,
        overwrite: bool = False,
    ) -> Floats | Out:
        """Predicted means, (n,) or (n, q), in one pass over X.

        Args:
            X: Anything that `summarize` reads. Named columns are matched by name.
            covariates: For the same rows, if the fit has any.
            out: An array to fill, or a path (.npy, .zarr, .h5, .csv, .tsv, .parquet) to write,
                block by block. It is returned in place of a new NumPy array.
            overwrite: Whether `out` may replace an existing file.
        """
        output.check_out(out, overwrite, self._reduction.training.paths())
        return self._prediction(X, covariates).deliver(out, overwrite)

    @abstractmethod
    def _prediction(self, x: object, covariates: object) -> Prediction: ...
