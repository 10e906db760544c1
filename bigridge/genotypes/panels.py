"""Find the files that share a panel's name, make a panel of them, and join its chromosomes."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bigridge.blocks.calls import Calls
from bigridge.blocks.source import COLUMNS, Source
from bigridge.blocks.views import Stack
from bigridge.errors import BigridgeError, DataWarning
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.format import LocalFile
from bigridge.formats.table import MatrixTable
from bigridge.formats.variants import Variants
from bigridge.genotypes.calls import CALL_THRESHOLD, Rounded
from bigridge.genotypes.variants import are_repeated
from bigridge.storage.locations import Location

_SUFFIXES = (".bed", ".pgen", ".bgen")


def panel_of(calls: Source, ids: Ids | None, variants: Variants) -> AnnotatedTable:
    if variants.has_id is not None:  # after a filter, a repeated id might no longer show
        is_repeated = are_repeated(calls.column_names or ())
        variants = variants._replace(has_id=variants.has_id & ~is_repeated)
    table = MatrixTable(calls)
    return AnnotatedTable(table, ids=ids, variants=variants)


def hard_called(panel: AnnotatedTable) -> AnnotatedTable:
    """The panel as calls. If it has only dosages, they are called."""
    if not panel.variants or (matrix := panel.matrix()).calls():
        return panel
    note = f"Dosages were called: as missing, unless within {CALL_THRESHOLD} of 0, 1 or 2"
    return replace(panel, table=MatrixTable(Calls(Rounded(matrix))), notes=(*panel.notes, note))


def side_by_side(panels: Sequence[AnnotatedTable]) -> AnnotatedTable:
    """Panels of the same samples, in the same order, as one."""
    first = panels[0]
    for panel in panels[1:]:
        if not (first.ids and panel.ids and first.ids.digest() == panel.ids.digest()):
            raise BigridgeError(
                f"{panel.table.label} and {first.table.label} do not list the same samples in the "
                "same order. Rewrite them so that they do (plink2 --keep --indiv-sort)."
            )
    variants = Variants.end_to_end([panel.variants for panel in panels if panel.variants])
    calls = Stack([panel.matrix() for panel in panels], COLUMNS)
    notes = tuple(dict.fromkeys(note for panel in panels for note in panel.notes))
    return replace(first, table=MatrixTable(calls), variants=variants, notes=notes)


def named(file: LocalFile, suffix: str) -> Path:
    """A link with this suffix keeps its own name, since the other files lie beside the link."""
    return file.link if file.link.suffix == suffix else file.path


def by_prefix(folder: Path, prefix: str, suffix: str) -> list[Location]:
    """PLINK's users name a file set by its prefix. The first of `_SUFFIXES` takes it."""
    found = [each for each in _SUFFIXES if prefix and os.path.exists(folder / f"{prefix}{each}")]
    if found[:1] != [suffix]:
        return []
    if len(found) > 1:
        warnings.warn(
            f"{folder / prefix} could be its {' or its '.join(found)}, and the {suffix} is read. "
            "Add the suffix of the one that you mean.",
            DataWarning,
            stacklevel=2,
        )
    return [Location(str(folder / f"{prefix}{suffix}"))]


def companion(path: Path, *suffixes: str) -> Path:
    """The first of these that lies beside it."""
    for suffix in suffixes:
        if (other := path.with_suffix(suffix)).is_file():
            return other
    raise BigridgeError(
        f"{path.with_suffix(suffixes[0])} does not exist. Keep it beside {path.name}, under the "
        "same name."
    )
