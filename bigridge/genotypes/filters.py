"""Keep some of a panel's samples and variants, in PLINK's order."""

import warnings
from dataclasses import replace

import numpy as np

from bigridge.arrays import Mask
from bigridge.blocks.source import ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, DataWarning, listing, require_number
from bigridge.files import is_path
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.arrow.buffers import to_numpy, where
from bigridge.formats.format import Context
from bigridge.formats.ids import absent_from, check_near_misses, comparable, examples
from bigridge.formats.lists import Listed, listed_rows
from bigridge.formats.specs import Genotypes, as_keys
from bigridge.formats.table import MatrixTable
from bigridge.genotypes.call_counts import count_calls
from bigridge.genotypes.lists import listed_samples, on_chromosomes, variant_ids

LIMITS = {"mind": 1.0, "geno": 1.0, "maf": 0.5}
"""The filters that take a pass, and the most that each may be set to."""


class SamplePositions(list[int]):
    """The samples to keep, by their ascending positions in the panel and not by their ids."""


def filtered(panel: AnnotatedTable, wanted: Genotypes, context: Context) -> AnnotatedTable:
    ids = panel.ids
    if panel.variants is None or ids is None:
        raise BigridgeError(
            f"{panel.table.label} is not a panel of genotypes, so --keep, --extract, --maf and "
            "the other filters do not apply."
        )
    limits = {
        name: require_number(name, value, 0, most)
        for name, most in LIMITS.items()
        if (value := getattr(wanted, name)) is not None
    }
    # Each list is set against the whole panel: what another filter took out is not absent from it.
    whole = panel
    if isinstance(wanted.samples, SamplePositions):
        panel = _keep_samples(panel, np.isin(np.arange(len(ids.individual)), wanted.samples))
    elif wanted.samples is not None or wanted.remove is not None:
        panel = _listed_samples(panel, ids, wanted, context)
    if wanted.chromosomes is not None:
        panel = _on_chromosomes(panel, wanted.chromosomes)
    if wanted.variants is not None:
        panel = _listed_variants(panel, whole, wanted.variants, context, keep=True)
    if wanted.exclude is not None:
        panel = _listed_variants(panel, whole, wanted.exclude, context, keep=False)
    return _by_calls(panel, limits, context.runtime) if limits else panel


def _listed_samples(
    panel: AnnotatedTable, ids: Ids, wanted: Genotypes, context: Context
) -> AnnotatedTable:
    import pyarrow.compute as pc

    kept, known = np.ones(len(ids.individual), bool), set(ids.individual.to_pylist())
    for given, keep in ((wanted.samples, True), (wanted.remove, False)):
        if given is None:
            continue
        label = str(given) if is_path(given) else "the list of samples"
        rows = listed_rows(given, replace(context, label=label), known)
        listed, label = listed_samples(rows, ids, label, list(map(str, as_keys(context.spec.id))))
        keys, others = comparable(ids, listed)
        is_listed = to_numpy(pc.is_in(keys, others), bool)
        absent = absent_from(keys, others.drop_null().unique())
        check_near_misses(where(keys, ~is_listed), absent, int(is_listed.sum()), label)
        if len(absent) and not is_listed.any():
            problem = f"X has {examples(ids)}; {label} has {examples(listed)}. Make the ids agree."
            if keep:
                raise BigridgeError(f"No samples of X are in the list: {problem}")
            warnings.warn(f"No sample was removed: {problem}", DataWarning, stacklevel=2)
        reason = f"are in {label}" if keep else f"are not in {label}"
        panel = _counted(panel, (is_listed == keep)[kept], "samples", reason)
        panel = _noting_absent(panel, set(absent.to_pylist()), "samples")
        panel = replace(panel, other_names=[*panel.other_names, *(rows[0] if rows else ())])
        kept &= is_listed == keep
    return _keep_samples(panel, kept)


def _on_chromosomes(panel: AnnotatedTable, listed: object) -> AnnotatedTable:
    label, chromosomes = panel.table.label, panel.variants and panel.variants.chromosomes
    if not chromosomes or set(chromosomes) <= {"", "0", "."}:
        raise BigridgeError(
            f"{label} does not say which chromosome each variant is on, so --chr (chromosomes=) "
            "cannot apply. List the variants with --extract, or read the original panel."
        )
    kept, described = on_chromosomes(chromosomes, listed, label)
    return _keep_variants(panel, kept, f"are on the chromosomes {described}")


def _listed_variants(
    panel: AnnotatedTable, whole: AnnotatedTable, given: Listed, context: Context, keep: bool
) -> AnnotatedTable:
    label = str(given) if is_path(given) else "the list" if keep else "the list to exclude"
    known = set(whole.table.names or ())
    listed = variant_ids(listed_rows(given, replace(context, label=label), known), known, label)
    is_listed = np.array([name in listed for name in panel.table.names or ()])
    reason = f"are in {label}" if keep else f"are not in {label}"
    panel = _keep_variants(panel, is_listed == keep, reason)
    return _noting_absent(panel, listed - known, "variants")


def _by_calls(panel: AnnotatedTable, limits: dict[str, float], runtime: Runtime) -> AnnotatedTable:
    """One pass; or two, if samples go for their missing calls before variants are judged."""
    title = "Allele frequencies" if "maf" in limits else "Missing calls"
    counts = count_calls(panel, runtime, title)
    if (most := limits.get("mind")) is not None:
        kept = counts.sample_missing_rates <= most
        reason = f"have a missing-call rate of {most:g} or less"
        panel = _keep_samples(_counted(panel, kept, "samples", reason), kept)
        if len(limits) > 1 and not kept.all():
            counts = count_calls(panel, runtime, title)
    kept = np.ones(len(counts.minor_frequencies), bool)
    if (most := limits.get("geno")) is not None:
        kept = counts.variant_missing_rates <= most
        panel = _keep_variants(panel, kept, f"have a missing-call rate of {most:g} or less")
    if (least := limits.get("maf")) is not None:
        kept = counts.minor_frequencies[kept] >= least
        panel = _keep_variants(panel, kept, f"have a minor allele frequency of {least:g} or more")
    return panel


def _keep_samples(panel: AnnotatedTable, kept: Mask) -> AnnotatedTable:
    if kept.all():
        return panel
    rows, annotations = np.flatnonzero(kept), panel.annotations
    whole, earlier = panel.unfiltered or (panel, np.arange(len(kept)))
    return replace(
        panel,
        table=MatrixTable(Selection(panel.matrix(), ROWS, rows)),
        ids=panel.ids and panel.ids.take(rows),
        annotations=annotations and (lambda: annotations().iloc[rows]),
        stored={
            role: Selection(each, ROWS, rows) if isinstance(each, Source) else each
            for role, each in panel.stored.items()
        },
        unfiltered=(whole, earlier[rows]),
    )


def _keep_variants(panel: AnnotatedTable, kept: Mask, reason: str) -> AnnotatedTable:
    columns = np.flatnonzero(kept)
    return replace(
        _counted(panel, kept, "variants", reason),
        table=MatrixTable(panel.table.numbers(columns.tolist())),
        variants=panel.variants and panel.variants.take(columns),
    )


def _counted(panel: AnnotatedTable, kept: Mask, noun: str, reason: str) -> AnnotatedTable:
    note = f"{kept.sum():,} of {len(kept):,} {noun} {reason}"
    if not kept.any():
        raise BigridgeError(f"No {noun} of {panel.table.label} are left: {note}. Check the filter.")
    return replace(panel, notes=(*panel.notes, note))


def _noting_absent(panel: AnnotatedTable, absent: set[str], noun: str) -> AnnotatedTable:
    note = f"{len(absent):,} listed {noun} are not in the panel"
    if noun == "variants":  # a fit keeps its notes, and must name nobody
        note += f": {listing(sorted(absent), 3)}"
    return replace(panel, notes=(*panel.notes, note)) if absent else panel
