"""Leave out rows that lack a covariate, a weight or a value of X, by giving them no response."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np

from bigridge.arrays import Mask
from bigridge.blocks.compressed import rows_with
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.memory import HeldCopy
from bigridge.blocks.source import ROWS, Source
from bigridge.engine.executor import Executor
from bigridge.engine.resources import Runtime
from bigridge.engine.schedule import schedule_grid, schedule_sparse_grid


def rows_with_gaps(source: Source, runtime: Runtime) -> Mask:
    """One pass, in any chunking; none if it can hold no NaN."""
    found = np.zeros(source.shape[ROWS], bool)
    if source.dtype.kind == "f" and all(source.shape):
        # What is already in memory is not worth sending to the workers.
        resources = runtime.for_pass(source.portable and not source.saved_by_copy)
        grid = (schedule_sparse_grid if source.is_sparse else schedule_grid)(source, 1, resources)
        executor = Executor(resources, grid.tasks, "Finding gaps", grid.peak)
        job = partial(_gaps_in, source)
        for rows, gaps in executor.stream(job, grid.cells, grid.results_at_once):
            found[rows] |= gaps
    return found


def _gaps_in(source: Source, cells: Iterable[tuple[slice, slice]]) -> list[tuple[slice, Mask]]:
    return [(rows, _has_gap(source, rows, columns)) for rows, columns in cells]


def _has_gap(source: Source, rows: slice, columns: slice) -> Mask:
    if not source.is_sparse:
        return np.logical_or.reduce(np.isnan(source.read(rows, columns)), axis=1)
    block = source.read_sparse(rows, columns)
    return rows_with(block, np.isnan(block.data))


def without_rows(sources: Mapping[str, Source], lacking: Mask) -> tuple[dict[str, Source], int]:
    """The sources, by role, with those rows left out; and how many of them had a response."""
    y = sources["y"]
    if not lacking.any() or len(lacking) != y.shape[ROWS]:
        return dict(sources), 0
    responses = y.read().astype(float)
    lost = int((lacking & ~np.isnan(responses).all(axis=1)).sum())
    responses[lacking] = np.nan
    changed = {"y": HeldCopy(y, responses)}
    weights = sources.get("weights")
    if weights and weights.shape[ROWS] == len(lacking):
        values = weights.read()
        changed["weights"] = HeldCopy(weights, np.where(lacking[:, None], 0, values))
    return {**sources, **changed}, lost


def without_incomplete_rows(dataset: Dataset, runtime: Runtime) -> Dataset:
    """Leave out the rows in which X has a gap. One pass."""
    return Dataset(**without_rows(dataset.roles(), rows_with_gaps(dataset.x, runtime))[0])
