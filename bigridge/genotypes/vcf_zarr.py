"""The calls or the dosages of a VCF Zarr store."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bigridge.arrays import Block, Mask
from bigridge.blocks.calls import as_dosages
from bigridge.blocks.source import COLUMNS, Key, Source
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.format import Context, packages_of
from bigridge.formats.table import as_strings
from bigridge.formats.tree import Lookup, Node, Tree, is_array, read_text
from bigridge.genotypes.calls import (
    as_numbers,
    count_alternates,
    panel_address,
    ploidy_of,
    with_dosages,
)
from bigridge.genotypes.panels import panel_of
from bigridge.genotypes.variants import HAPLOID_CHROMOSOMES, are_on, listed_variants
from bigridge.storage.locations import shown

_REQUIRED = ("variant_allele", "variant_contig", "variant_position", "contig_id", "sample_id")


def open_vcf_zarr(tree: Tree, get: Lookup, name: str, context: Context) -> AnnotatedTable | None:
    """The store gives its version, or has calls by variant, sample and ploidy, as sgkit's do."""
    root: Node = get("")
    if name not in ("", "call_genotype") or "zarr" not in packages_of(root):
        return None
    calls: Node = get("call_genotype")
    if not is_array(calls) or not ("vcf_zarr_version" in root.attrs or calls.ndim == 3):
        return None
    if lacking := [each for each in _REQUIRED if not is_array(get(each))]:
        raise BigridgeError(
            f"{tree.label} has genotype calls, but lacks {listing(lacking)}, which VCF Zarr "
            "requires. Restore them, or convert the VCF again with vcf2zarr."
        )
    spelled = read_text(get("variant_allele"))
    counted = tuple(",".join(filter(None, row[1:])) or "." for row in spelled)
    contigs: Node = get("variant_contig")
    positions: Node = get("variant_position")
    chromosomes = read_text(get("contig_id"))[contigs[:]]
    given = ["."] * len(counted) if get("variant_id") is None else read_text(get("variant_id"))
    dosages = None if context.hard_calls else get("call_DS")
    may_be_haploid = are_on(chromosomes, *HAPLOID_CHROMOSOMES)
    source = VczSource(calls, dosages, may_be_haploid, context.hard_calls)
    source.column_names, variants = listed_variants(
        list(given), chromosomes, positions[:], counted, list(spelled[:, 0])
    )
    ids = Ids(as_strings(read_text(get("sample_id"))), heading="IID")
    panel = panel_of(as_numbers(source), ids, variants)
    note = "Dosages (call_DS) were read where there are any; --hard-calls reads the calls"
    return panel if dosages is None else replace(panel, notes=(note,))


class VczSource(Source):
    """Samples by variants: int8 calls, or float32 if there are `dosages` or polyploid calls."""

    read_copies = 8

    def __init__(
        self, calls: Node, dosages: Node | None, may_be_haploid: Mask, hard_calls: bool
    ) -> None:
        from bigridge.formats.zarr.array import address_and_paths  # Zarr is slow to import
        from bigridge.formats.zarr.reader import ArrayReader

        address, _ = address_and_paths(calls)
        self._address = address and panel_address(address, hard_calls)
        label = shown(address or "call_genotype")
        if calls.ndim != 3 or (dosages is not None and dosages.shape[:2] != calls.shape[:2]):
            raise BigridgeError(f"{label} has shape {calls.shape}, which does not fit VCF Zarr.")
        dtype = np.dtype("i1" if dosages is None and calls.shape[2] <= 2 else "f4")
        super().__init__(label, calls.shape[1::-1], dtype, calls.chunks[1::-1])
        arrays = [calls] if dosages is None else [calls, dosages]
        self._readers = [ArrayReader(each, label) for each in arrays]
        self._depths = [tuple(map(slice, [0], each.shape[2:])) for each in arrays]
        self._may_be_haploid = may_be_haploid
        self.paths = [path for each in arrays for path in address_and_paths(each)[1]]

    def _read(self, key: Key) -> Block:
        pairs = zip(self._readers, self._depths, strict=True)
        calls, *given = (reader.read((*key[::-1], *depth)) for reader, depth in pairs)
        alleles = np.moveaxis(calls, -1, 0)
        counts = count_alternates(alleles)
        if given:  # NaN is both a missing dosage, and the padding for an allele that is not there
            with np.errstate(invalid="ignore"):
                each = np.atleast_3d(given[0]).astype("f4")
                written = np.where(np.isnan(each[..., 0]), np.nan, np.nansum(each, axis=-1))
            ploidy = ploidy_of(alleles, self._may_be_haploid[key[COLUMNS], None])
            counts = with_dosages(counts, np.minimum(2 * written / ploidy, 2))
        return (counts if self.holds_integers else as_dosages(counts)).T

    def inspect(self) -> Iterator[str]:
        return (note for reader in self._readers for note in reader.inspect())
