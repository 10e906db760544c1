"""Recognise the conventions in a Zarr or HDF5 tree: AnnData, VCF Zarr, and our own conversions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from bigridge.blocks.recoded import Calls
from bigridge.formats.annotated import Alleles, AnnotatedTable, Ids
from bigridge.formats.locating import Location
from bigridge.formats.registry import open_tree
from bigridge.formats.table import as_strings
from bigridge.formats.tree import Tree, read_text

CONVERTED = "bigridge_converted"
"""Attribute of the root of a store that `convert` wrote: the version of its layout."""

ROLES = ("y", "covariates", "weights")


def open_in_tree(location: Location) -> AnnotatedTable:
    tree, name = open_tree(location), location.inner
    with tree.nodes() as get:
        root = get("")
        if root is not None and not hasattr(root, "dtype"):
            if CONVERTED in root.attrs and name in ("", "X"):
                return _open_converted(tree, get, whole=not name)
            if name in ("", "call_genotype") and (calls := get("call_genotype")) is not None:
                return _open_vcf_zarr(calls, get)
            if get("obs") is not None and get("var") is not None:
                from bigridge.formats.anndata import from_tree

                return from_tree(tree, name or "X")
    return AnnotatedTable.of(tree.open(name))


def _open_converted(tree: Tree, get: Callable[[str], Any], whole: bool) -> AnnotatedTable:
    def text(name: str) -> Any:
        return None if get(name) is None else read_text(get(name))

    individual, family, counted = text("row_ids"), text("family_ids"), text("counted_alleles")
    ids = (
        None
        if individual is None
        else Ids(as_strings(individual), None if family is None else as_strings(family))
    )
    alleles = None if counted is None else Alleles(tuple(counted), tuple(text("other_alleles")))
    stored = {role: tree.open(role) for role in ROLES if whole and get(role) is not None}
    return AnnotatedTable.of(tree.open("X"), ids=ids, alleles=alleles, stored=stored)


def _open_vcf_zarr(calls: Any, get: Callable[[str], Any]) -> AnnotatedTable:
    from bigridge.formats.genotypes.panels import variant_names
    from bigridge.formats.genotypes.vcf_zarr import VczSource

    spelled = read_text(get("variant_allele"))
    counted = tuple(",".join(filter(None, row[1:])) or "." for row in spelled)
    alleles = Alleles(counted, tuple(spelled[:, 0]))
    contigs = read_text(get("contig_id"))[get("variant_contig")[:]]
    given = ["."] * len(counted) if get("variant_id") is None else read_text(get("variant_id"))
    source = VczSource(calls)
    source.column_names = variant_names(given, contigs, get("variant_position")[:], alleles)
    ids = Ids(as_strings(read_text(get("sample_id"))), heading="IID")
    return AnnotatedTable.of(Calls(source), ids=ids, alleles=alleles)
