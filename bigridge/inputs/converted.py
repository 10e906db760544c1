"""The layout of the Zarr and HDF5 stores that `convert` writes."""

from __future__ import annotations

import re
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
from bigridge.inputs.column_kinds import NUMBER, PRODUCT

CONVERTED = "bigridge_converted"
"""Attribute of the root of such a store: the version of its layout."""

DENSE_LAYOUT, SPARSE_LAYOUT = 1, 2
"""The versions in which X is an array, and in which it is a group of compressed ones."""

ROW_LABELS = "bigridge_row_labels"
"""Attribute of its root, true if its ids were a table's bare row labels."""

STORED_SHARE = "bigridge_stored_share"
"""Attribute of its root: the `Schema.stored_share` of what was converted."""
KINDS = "X_kinds"
"""The array of `Schema.column_kinds`, if X has indicators."""

_LEVEL_NAME = re.compile(r"(.+?)\[.*\]", re.DOTALL)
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
        x = tree.open("X")
        categories = _categories(tree, root, get, x.column_names or ())
        # A matrix that was sparse and stays so shows its own share, also once it is cut or stacked.
        share = root.attrs.get(STORED_SHARE, 1.0) if categories or x.density == 1 else None
        table = MatrixTable(x)
        return AnnotatedTable(
            table, ids=ids, stored=stored, categories=categories, stored_share=share
        )
    return replace(panel_of(tree.open("X"), ids, _variants(tree, get)), stored=stored)


def variant_arrays(variants: Variants) -> tuple[dict[str, Sequence[str]], dict[str, Block]]:
    """The arrays of text, and those of numbers, in which a store keeps what is known of them."""
    text = zip(_VARIANT_TEXT, (variants.counted, variants.other, variants.chromosomes), strict=True)
    numbers = zip(_VARIANT_NUMBERS, (variants.positions, variants.has_id), strict=True)
    return (
        {name: values for name, values in text if values is not None},
        {name: values for name, values in numbers if values is not None},
    )


def _categories(tree: Tree, root: Node, get: Lookup, names: Sequence[str]) -> dict[str, str]:
    """A label of its category for each indicator's name. In earlier stores only names show them."""
    if STORED_SHARE not in root.attrs:
        return {name: found[1] for name in names if (found := _LEVEL_NAME.fullmatch(name))}
    if get(KINDS) is None:
        return {}
    pairs = zip(names, tree.matrix(KINDS).read()[:, 0].tolist(), strict=True)
    return {name: "" if kind == PRODUCT else names[kind] for name, kind in pairs if kind != NUMBER}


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
