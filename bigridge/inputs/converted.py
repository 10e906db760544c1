"""The layout of the Zarr and HDF5 stores that `convert` writes."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import replace

from bigridge.arrays import Block
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.format import Context
from bigridge.formats.table import MatrixTable, Text, as_strings
from bigridge.formats.tree import Lookup, Node, Tree, read_text
from bigridge.formats.variants import Variants
from bigridge.genotypes.panels import panel_of

CONVERTED = "bigridge_converted"
"""Attribute of the root of such a store: the version of its layout."""

DENSE_LAYOUT, SPARSE_LAYOUT = 1, 2
"""The versions in which X is an array, and in which it is a group of compressed ones."""

ROW_LABELS = "bigridge_row_labels"
"""Attribute of its root, true if its ids were a table's bare row labels."""

_VARIANT_TEXT = ("counted_alleles", "other_alleles", "chromosomes")
_VARIANT_NUMBERS = ("positions", "has_id")


def open_converted(tree: Tree, get: Lookup, name: str, _: Context) -> AnnotatedTable | None:
    """X with its ids and alleles; and, if the whole store is named, the other arrays too."""
    root: Node = get("")
    if CONVERTED not in root.attrs or name not in ("", "X"):
        return None
    if (version := root.attrs[CONVERTED]) > SPARSE_LAYOUT:
        raise BigridgeError(
            f"{tree.label} has layout version {version}, and this bigridge reads up to "
            f"{SPARSE_LAYOUT}. Upgrade bigridge."
        )

    def text(name: str) -> Text | None:
        node = get(name)
        return None if node is None else as_strings(read_text(node))

    individuals = text("row_ids")
    named = not root.attrs.get(ROW_LABELS)
    ids = None if individuals is None else Ids(individuals, text("family_ids"), named=named)
    roles = () if name else ("y", "covariates", "weights")
    stored = {role: tree.open(role) for role in roles if get(role) is not None}
    if get("counted_alleles") is None:
        return AnnotatedTable(MatrixTable(tree.open("X")), ids=ids, stored=stored)
    return replace(panel_of(tree.open("X"), ids, _variants(tree, get)), stored=stored)


def variant_arrays(variants: Variants) -> tuple[dict[str, Sequence[str]], dict[str, Block]]:
    """The arrays of text, and those of numbers, in which a store keeps what is known of them."""
    text = zip(_VARIANT_TEXT, (variants.counted, variants.other, variants.chromosomes), strict=True)
    numbers = zip(_VARIANT_NUMBERS, (variants.positions, variants.has_id), strict=True)
    return (
        {name: values for name, values in text if values is not None},
        {name: values for name, values in numbers if values is not None},
    )


def _variants(tree: Tree, get: Lookup) -> Variants:
    """The earliest stores have only the alleles."""
    counted, other, chromosomes = (
        () if get(name) is None else tuple(map(sys.intern, read_text(get(name))))
        for name in _VARIANT_TEXT
    )
    positions, has_id = (
        None if get(name) is None else tree.matrix(name).read()[:, 0] for name in _VARIANT_NUMBERS
    )
    return Variants(counted, other, chromosomes or None, positions, has_id)
