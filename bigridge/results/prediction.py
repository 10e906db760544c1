"""A prediction that is ready to run, and the places where its blocks can go."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import IO, Any

import numpy as np

from bigridge.arrays import Floats
from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError
from bigridge.inputs.new_rows import NewRows
from bigridge.results.cohort_fit import CohortFit
from bigridge.results.means import stream_means
from bigridge.results.uncertainty import stream_spreads
from bigridge.saving import output
from bigridge.spectrum.projection import Projection
from bigridge.spectrum.uncertainty import Uncertainty


@dataclass(frozen=True)
class Prediction:
    """Some of the fields "prediction", "se", "lower" and "upper", for each new row and response."""

    models: Sequence[CohortFit]
    new: NewRows
    fields: tuple[str, ...] = ("prediction",)
    level: float = 0.95
    offset: Source | None = None  # a known term to add, (n, 1)

    def __post_init__(self) -> None:
        check_level(self.level)

    @property
    def shape(self) -> tuple[int, ...]:
        """(n, q, fields), less the axes that a vector y or a single field makes needless."""
        layout = self.models[0].reduction.layout
        responses = () if layout.single_response else (layout.n_responses,)
        return (
            self.new.x.shape[0],
            *responses,
            *((len(self.fields),) if len(self.fields) > 1 else ()),
        )

    def blocks(self) -> Iterable[Floats]:
        start, shifts = 0, np.array([field != "se" for field in self.fields])
        for block in self._computed():
            if self.offset and len(block):
                known = self.offset.read(slice(start, start := start + len(block)))
                block = block + (known if block.ndim == 2 else known[..., None] * shifts)
            yield block

    def _computed(self) -> Iterable[Floats]:
        if self.shape[0] == 0:
            yield np.empty(self.shape)
        elif self.fields == ("prediction",):
            yield from stream_means(self.models, self.new)
        else:
            yield from stream_spreads(
                self.models, self.new, partial(_report, self.fields, self.level)
            )

    def deliver(self, out: Any, overwrite: bool) -> Any:
        """Write to a path or an array, and return it; or return a new array."""
        if not isinstance(out, str | os.PathLike):
            return output.fill(
                np.empty(self.shape) if out is None else out, self.shape, self.blocks()
            )
        inputs = itertools.chain(self.new.paths(), self.models[0].reduction.training.paths())
        output.write_blocks(
            out,
            self.shape,
            self._labels,
            self.blocks(),
            overwrite=overwrite,
            inputs=inputs,
            ids=self._ids,
        )
        return out

    def write_csv(self, file: IO[str]) -> None:
        output.write_delimited(file, output.as_frames(self.blocks(), self._labels, self._ids))

    @property
    def _ids(self) -> dict[str, Any] | None:
        return self.new.ids.columns() if self.new.ids else None

    @property
    def _labels(self) -> list[str]:
        return self.models[0].reduction.layout.field_labels(self.fields)


def check_level(level: object) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise BigridgeError(
            f"level={level!r} is not a probability. Pass one between 0 and 1, like 0.95."
        )


def _report(
    fields: Sequence[str],
    level: float,
    uncertainty: Uncertainty,
    means: Floats,
    projection: Projection,
) -> Floats:
    values = {"prediction": means}
    if "se" in fields:
        values["se"] = uncertainty.standard_errors(projection)
    if "lower" in fields:
        values["lower"], values["upper"] = means + np.moveaxis(
            uncertainty.margins(projection, level), -1, 0
        )
    return np.stack([values[field] for field in fields], axis=-1)
