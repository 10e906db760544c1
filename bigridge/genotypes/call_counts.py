"""Count a panel's missing calls and alleles, in one pass."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, Indices
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.engine.executor import Total
from bigridge.engine.footprint import Footprint, Form, with_tiles
from bigridge.engine.resources import Runtime
from bigridge.engine.schedule import schedule_pass
from bigridge.engine.tiles import dense_form, tiles_along
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.rechunk import arrange
from bigridge.genotypes.variants import are_on

_VARIANTS_THAT_SHOW_SEX = 32


class CallCounts(NamedTuple):
    """Among the calls that there should be: only males have a Y. A dosage counts as a call."""

    sample_missing_rates: Floats
    variant_missing_rates: Floats
    minor_frequencies: Floats


def count_calls(panel: AnnotatedTable, runtime: Runtime, title: str) -> CallCounts:
    calls, chromosomes = panel.matrix(), panel.variants and panel.variants.chromosomes
    (n, p), (by_sample, by_variant, copies) = calls.shape, _sums(calls, runtime, title)
    n_variants, n_samples = np.full(n, p), np.full(p, n)
    on_y = np.flatnonzero(are_on(chromosomes or (), "Y"))
    if len(on_y) and len(others := _not_known_as_males(panel, on_y)):
        unwanted = _sums(Selection(Selection(calls, COLUMNS, on_y), ROWS, others), runtime, "Y")
        by_sample[others] -= unwanted[0]
        by_variant[on_y] -= unwanted[1]
        copies[on_y] -= unwanted[2]
        n_variants[others], n_samples[on_y] = p - len(on_y), n - len(others)
    alleles = 2 * (n_samples - by_variant)
    return CallCounts(
        by_sample / np.maximum(n_variants, 1),
        by_variant / np.maximum(n_samples, 1),
        np.minimum(copies, alleles - copies) / np.maximum(alleles, 1),
    )


def _not_known_as_males(panel: AnnotatedTable, on_y: Indices) -> Indices:
    """The samples that need have no Y. If no sex is given, a male is one with a call on Y."""
    frame = panel.annotations() if panel.annotations else None
    if frame is not None and "sex" in frame and frame["sex"].notna().any():
        return np.flatnonzero(frame["sex"] != "male")
    on_its_first = Selection(panel.matrix(), COLUMNS, on_y[:_VARIANTS_THAT_SHOW_SEX]).read()
    return np.flatnonzero(np.isnan(on_its_first).all(axis=1))


def _sums(calls: Source, runtime: Runtime, title: str) -> list[Floats]:
    """The missing calls of each sample and of each variant, and each variant's counted copies."""
    n, p = calls.shape
    resources = runtime.for_pass(calls.portable)
    footprint = Footprint(per_task=8 * (n + 2 * p), form=dense_form(calls, n_vectors=1))
    footprint = with_tiles(footprint, calls, COLUMNS, dense_line=8 * n)
    schedule = schedule_pass(calls, COLUMNS, footprint, resources)
    calls, blocks = arrange(calls, schedule)
    job = partial(_counting_job, calls, schedule.tile_length, schedule.form)
    return _parts(schedule.executor(title).fold(job, blocks), calls)


def _counting_job(calls: Source, tile_length: int, form: Form, blocks: Iterable[slice]) -> Total:
    n, p = calls.shape
    total = Total(np.zeros(n + 2 * p))
    by_sample, by_variant, copies = _parts(total, calls)
    ones = np.ones((n, 1))
    for columns, tile in tiles_along(calls, COLUMNS, blocks, tile_length, form):
        by_sample += tile.gaps_by_row()
        by_variant[columns] = tile.gap_sums(ones)[:, 0]
        copies[columns] = tile.zero_filled().rmatmat(ones)[:, 0]
    return total


def _parts(total: Total, calls: Source) -> list[Floats]:
    """The three lie end to end, so that those of different blocks add."""
    return np.split(total.value, np.cumsum(calls.shape))
