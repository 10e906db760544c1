"""Name variants, join chromosomes, and line a panel up with the one that was fitted."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bigridge.blocks.names import NameIndex
from bigridge.blocks.recoded import Swapped
from bigridge.blocks.source import COLUMNS, Source
from bigridge.blocks.views import Stack
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import Alleles, AnnotatedTable
from bigridge.formats.table import MatrixTable

_UNSEEN = ("0", ".")  # stands for the absent allele of a variant that does not vary


def variant_names(
    given: Iterable[str], chromosomes: Iterable[Any], positions: Iterable[Any], alleles: Alleles
) -> tuple[str, ...]:
    """Their ids; one without is named by its place and its alleles, in an order that swaps keep."""
    return tuple(
        name
        if name not in ("", ".")
        else ":".join([str(chromosome).removeprefix("chr"), str(position), *sorted(pair)])
        for name, chromosome, position, *pair in zip(
            given, chromosomes, positions, *alleles, strict=True
        )
    )


def side_by_side(panels: Sequence[AnnotatedTable]) -> AnnotatedTable:
    """Panels of the same samples, in the same order, as one."""
    first = panels[0]
    for panel in panels[1:]:
        if not (first.ids and panel.ids and first.ids.digest() == panel.ids.digest()):
            raise BigridgeError(
                f"{panel.table.label} and {first.table.label} do not list the same samples in the "
                "same order. Rewrite them so that they do (plink2 --keep --indiv-sort)."
            )
    sides = zip(*(panel.alleles for panel in panels if panel.alleles), strict=True)
    alleles = Alleles(*(tuple(allele for part in side for allele in part) for side in sides))
    return replace(
        first,
        table=MatrixTable(Stack([panel.matrix() for panel in panels], COLUMNS)),
        alleles=alleles,
    )


def aligned(panel: AnnotatedTable, names: Sequence[str], fitted: Alleles) -> Source:
    """The panel's counts of the fitted alleles, in the fitted order."""
    assert panel.alleles is not None
    table, theirs = panel.table, list(zip(*panel.alleles, strict=True))
    same = table.names_of(table.columns) == tuple(names)
    columns = (
        table.columns
        if same
        else NameIndex(table.names or (), table.label).find_all(names, "variants")
    )
    swapped, clashes = [], []
    for place, (column, wanted) in enumerate(zip(columns, zip(*fitted, strict=True), strict=True)):
        found = theirs[column]
        if _agree(found, wanted):
            continue
        if _agree(found[::-1], wanted):
            swapped.append(place)
        else:
            clashes.append(f"{names[place]} ({'/'.join(found)}, fitted {'/'.join(wanted)})")
    if clashes:
        raise BigridgeError(
            f"{table.label} has other alleles than were fitted at {listing(clashes, 5)}. Put both "
            "panels on the same strand and genome build, or fit without those variants "
            "(--extract)."
        )
    source = table.numbers(columns)
    return Swapped(source, np.array(swapped)) if swapped else source


def _agree(found: Sequence[str], wanted: Sequence[str]) -> bool:
    if found == wanted:
        return True
    pairs = [(a.upper(), b.upper()) for a, b in zip(found, wanted, strict=True)]
    known = [a == b for a, b in pairs if a not in _UNSEEN and b not in _UNSEEN]
    return bool(known) and all(known)
