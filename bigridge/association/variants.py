"""The variants that are tested, with a row for each training row; and passes over them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Floats, Indices, joined
from bigridge.blocks.dataset import RowReader
from bigridge.blocks.names import NumberedNames, held_name_bytes
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.design.by_columns import ColumnDesign
from bigridge.design.regression import Regression
from bigridge.design.training import TrainingData
from bigridge.engine.budget import reserving
from bigridge.engine.footprint import Footprint, Form
from bigridge.engine.schedule import schedule_pass
from bigridge.engine.tiles import checked_gaps, tiles_along
from bigridge.errors import BigridgeError
from bigridge.files import is_path
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.ids import (
    are_more_than_counts,
    are_same_rows,
    examples,
    has_repeats,
    places_among_ids,
)
from bigridge.formats.rechunk import arrange
from bigridge.formats.variants import VARIANT_BYTES, Variants
from bigridge.inputs.opener import Opener
from bigridge.inputs.records import for_each_record
from bigridge.kernels.tile import Tile

_LISTED_BYTES = VARIANT_BYTES + 64

TileJob: TypeAlias = Callable[[slice, Tile], Floats]
"""From a tile and the columns that it has, to some numbers for each. It must pickle."""


@dataclass(frozen=True)
class Panel:
    """Columns to test, with their names and what else is known of them."""

    x: Source
    names: Sequence[str]
    variants: Variants | None


class Panels:
    """Other data to test. Each of its files of genotypes is checked now, and opened again in turn.

    So only one file's variants are ever listed in memory.

    Attributes:
        listed_bytes: The most that such a list takes, with the views that choose from it.
    """

    def __init__(self, data: object, training: TrainingData) -> None:
        self._training = training
        self._opener = Opener(training.runtime, "the panel to test", keeps_rows=True)
        self._parts = self._files_of(data) or [data]
        self._only: Panel | None = None
        self.n_variants, self.listed_bytes, self.paths = 0, 0, list[Path]()
        for panel in self:
            count = len(panel.names)
            size = held_name_bytes(panel.x.column_names) + _LISTED_BYTES * count
            self.listed_bytes = max(self.listed_bytes, size)
            self.n_variants += count
            self.paths += panel.x.paths
            self._only = panel if len(self._parts) == 1 else None
            del panel

    def __iter__(self) -> Iterator[Panel]:
        for part in self._parts:
            yield self._only or _with_training_rows(self._training, self._opener.open(part))

    def _files_of(self, data: object) -> list[object]:
        """The files that a glob or a list names, if they are several panels; and else none."""
        items = data if isinstance(data, list | tuple) else [data]
        if not all(map(is_path, items)):
            return []
        found = [str(at) for item in filter(is_path, items) for _, at in self._opener.locate(item)]
        return [*found] if len(found) > 1 and self._opener.open(found[0]).variants else []


def chosen(x: Source, columns: Indices) -> Source:
    """These ascending columns of `x`."""
    return x if len(columns) == x.shape[COLUMNS] else Selection(x, COLUMNS, columns)


def map_tiles(
    regression: Regression,
    design: ColumnDesign,
    x: Source,
    job: TileJob,
    width: int,
    extra: Footprint,
    title: str,
) -> Floats:
    """One pass, for a `job` that gives `width` numbers for each column and needs `extra` memory."""
    extra = replace(extra, per_block=lambda length: 8 * width * length, form="sparse")
    with reserving(8 * width * x.shape[COLUMNS]):
        resources = regression.resources(x.portable)
        schedule = schedule_pass(x, COLUMNS, design.with_tiles(x, extra), resources)
        x, blocks = arrange(x, schedule)
    on_blocks = partial(_on_tiles, job, x, schedule.tile_length, schedule.form)
    return joined(schedule.stream(title, on_blocks, blocks, 8 * width), x.shape[COLUMNS])


def _on_tiles(
    job: TileJob, x: Source, tile_length: int, form: Form, blocks: Iterable[slice]
) -> list[Floats]:
    results = []
    for columns, tile in tiles_along(x, COLUMNS, blocks, tile_length, form):
        checked_gaps(x, tile, (0, columns.start), allowed=True)
        results.append(job(columns, tile))
    return results


def _with_training_rows(training: TrainingData, opened: AnnotatedTable) -> Panel:
    """Samples are found by id if both sides have ids, and otherwise go by position."""
    x, ids, fitted = opened.matrix(), opened.ids_from(opened.id_columns()), training.row_ids()
    if not (ids and fitted and are_more_than_counts(ids) and are_more_than_counts(fitted)):
        x = for_each_record(training.schema.records, x)[0]
        if x.shape[ROWS] != training.shape[ROWS]:
            raise BigridgeError(
                f"{x.label} has {x.shape[ROWS]:,} rows and the fit had {training.shape[ROWS]:,}, "
                "and they do not both have ids. Pass the same samples in the same order."
            )
    elif not are_same_rows(fitted, ids):
        x = Selection(x, ROWS, _rows_by_id(training, fitted, ids, x.label))
    return Panel(x, x.column_names or NumberedNames(x.shape[COLUMNS]), opened.variants)


def _rows_by_id(training: TrainingData, fitted: Ids, ids: Ids, label: str) -> Indices:
    """Each training row's place among the `ids`. Any will do for one that has no response."""
    if has_repeats(ids):
        raise BigridgeError(f"{label} lists some samples more than once. Keep one row for each.")
    rows = places_among_ids(ids, fitted)
    if (rows < 0).any():
        values = training.held or RowReader(training.dataset()).read(slice(0, len(rows)))
        if len(lacking := np.flatnonzero(values.used & (rows < 0))):
            raise BigridgeError(
                f"{label} lacks {len(lacking):,} of the fitted samples: "
                f"{examples(fitted.take(lacking))}. It has {examples(ids)}. Make the ids agree, or "
                "fit only the samples that both panels have (--keep)."
            )
    return np.maximum(rows, 0)
