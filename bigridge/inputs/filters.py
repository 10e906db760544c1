"""Keep some of a panel's samples and variants."""

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from bigridge.arrays import Floats, Indices, Mask
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.engine.resources import Runtime
from bigridge.engine.schedule import Footprint, schedule_pass
from bigridge.engine.tiles import column_tiles
from bigridge.errors import BigridgeError, listing, require_number
from bigridge.files import PathLike
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.delimited.lines import as_utf8, line_blocks
from bigridge.formats.locating import locate
from bigridge.formats.rechunk import arrange
from bigridge.formats.specs import Genotypes
from bigridge.formats.table import MatrixTable


def filtered(panel: AnnotatedTable, wanted: Genotypes, runtime: Runtime) -> AnnotatedTable:
    if panel.alleles is None or panel.ids is None:
        raise BigridgeError(
            f"{panel.table.label} is not a panel of genotypes, so --keep, --extract and --maf do "
            "not apply."
        )
    if wanted.samples is not None:
        panel = _keep_samples(panel, panel.ids, _entries(wanted.samples))
    if wanted.variants is not None:
        listed = {name for entry in _entries(wanted.variants) for name in entry}
        names = panel.table.names or ()
        kept = np.array([name in listed for name in names])
        panel = _keep_variants(panel, kept, "are in the list")
        panel = _noting_absent(panel, listed.difference(names), "variants")
    if wanted.maf is not None:
        least = require_number("maf", wanted.maf, 0, 0.5)
        kept = _minor_frequencies(panel.matrix(), runtime) >= least
        panel = _keep_variants(panel, kept, f"have a minor allele frequency of {least:g} or more")
    return panel


def _entries(given: PathLike | Iterable[object]) -> list[tuple[str, ...]]:
    """The words of each line of a file, or the items of a list."""
    if not isinstance(given, str | os.PathLike):
        items = (item if isinstance(item, tuple | list) else [item] for item in given)
        return [tuple(map(str, item)) for item in items]
    files = (file for _, file in locate(os.fspath(given)))
    blocks = (block for file in files for block in line_blocks(file, None, 2**20))
    lines = (line for block in blocks for line in as_utf8(block)[0].decode().splitlines())
    words = (tuple(line.replace('"', " ").split()) for line in lines if not line.startswith("#"))
    return [entry for entry in words if entry and entry[:2] not in (("FID", "IID"), ("IID",))]


def _keep_samples(
    panel: AnnotatedTable, ids: Ids, entries: list[tuple[str, ...]]
) -> AnnotatedTable:
    keys = ids.individual.to_pylist()
    if ids.family is not None and all(len(entry) > 1 for entry in entries):
        keys = list(map(" ".join, zip(ids.family.to_pylist(), keys, strict=True)))
        listed = {" ".join(entry[:2]) for entry in entries}
    else:
        listed = {entry[:2][-1] for entry in entries}
    in_list = np.array([key in listed for key in keys])
    rows = _chosen(in_list, f"No samples of {panel.table.label} are in the list")
    family = None if ids.family is None else ids.family.take(rows)
    annotations = panel.annotations
    kept = replace(
        panel,
        table=MatrixTable(Selection(panel.matrix(), ROWS, rows)),
        ids=Ids(ids.individual.take(rows), family, ids.heading),
        annotations=annotations and (lambda: annotations().iloc[rows]),
        stored={
            role: Selection(each, ROWS, rows) if isinstance(each, Source) else each
            for role, each in panel.stored.items()
        },
        notes=(*panel.notes, f"{len(rows):,} of {len(keys):,} samples are in the list"),
    )
    return _noting_absent(kept, listed.difference(keys), "samples")


def _keep_variants(panel: AnnotatedTable, kept: Mask, reason: str) -> AnnotatedTable:
    columns = _chosen(kept, f"No variants of {panel.table.label} {reason}")
    return replace(
        panel,
        table=MatrixTable(panel.table.numbers(columns.tolist())),
        alleles=panel.alleles and panel.alleles.take(columns),
        notes=(*panel.notes, f"{len(columns):,} of {len(kept):,} variants {reason}"),
    )


def _chosen(kept: Mask, problem: str) -> Indices:
    if not kept.any():
        raise BigridgeError(f"{problem}. Check the filter.")
    return np.flatnonzero(kept)


def _noting_absent(panel: AnnotatedTable, absent: set[str], noun: str) -> AnnotatedTable:
    note = f"{len(absent):,} listed {noun} are not in the panel: {listing(sorted(absent), 3)}"
    return replace(panel, notes=(*panel.notes, note)) if absent else panel


def _minor_frequencies(calls: Source, runtime: Runtime) -> Floats:
    """Among the calls that are not missing. One pass."""
    resources = runtime.for_pass(calls.portable)
    footprint = Footprint(per_tile_line=8 * calls.shape[ROWS])
    schedule = schedule_pass(calls, COLUMNS, footprint, resources)
    calls, blocks = arrange(calls, schedule)
    job = partial(_frequency_job, calls, schedule.tile_length)
    return np.concatenate(list(schedule.executor("Allele frequencies").stream(job, blocks)))


def _frequency_job(calls: Source, tile_length: int, blocks: Iterable[slice]) -> list[Floats]:
    results = []
    for _, tile in column_tiles(calls, blocks, tile_length):
        copies = 2.0 * (~np.isnan(tile)).sum(axis=0)
        counted = np.nansum(tile, axis=0, dtype=float)
        results.append(np.minimum(counted, copies - counted) / np.maximum(copies, 1))
    return results
