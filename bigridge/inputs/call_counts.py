"""Count a panel's missing calls and alleles, in one pass."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats
from bigridge.blocks.source import COLUMNS, Source
from bigridge.engine.executor import Total
from bigridge.engine.footprint import Footprint, Form, with_tiles
from bigridge.engine.resources import Runtime
from bigridge.engine.schedule import schedule_pass
from bigridge.engine.tiles import dense_form, tiles_along
from bigridge.formats.rechunk import arrange


class CallCounts(NamedTuple):
    """A dosage counts as a call. `copies` are of each variant's counted allele."""

    missing_by_sample: Floats
    missing_by_variant: Floats
    copies: Floats

    @property
    def sample_missing_rates(self) -> Floats:
        return self.missing_by_sample / len(self.missing_by_variant)

    @property
    def variant_missing_rates(self) -> Floats:
        return self.missing_by_variant / len(self.missing_by_sample)

    @property
    def minor_frequencies(self) -> Floats:
        """Among the calls that are not missing."""
        alleles = 2 * (len(self.missing_by_sample) - self.missing_by_variant)
        return np.minimum(self.copies, alleles - self.copies) / np.maximum(alleles, 1)


def count_calls(calls: Source, runtime: Runtime, title: str) -> CallCounts:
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
        nothing = np.zeros(tile.shape[1])
        copies[columns] = tile.centred(nothing, nothing).rmatmat(ones)[:, 0]
    return total


def _parts(total: Total, calls: Source) -> CallCounts:
    """The three lie end to end, so that those of different blocks add."""
    return CallCounts._make(np.split(total.value, np.cumsum(calls.shape)))
