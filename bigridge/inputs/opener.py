"""Open whatever the caller passed: unwrap it, hand each part to its format, and stack the parts."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bigridge.arrays import Record
from bigridge.blocks.expansion import Expansion, Terms
from bigridge.blocks.names import are_same_names, folded, have_other_columns, shared_names
from bigridge.blocks.source import COLUMNS, ROWS, Address, Source
from bigridge.blocks.views import Masked, Selection, Stack, Transposed
from bigridge.errors import BigridgeError
from bigridge.files import PathLike, is_path
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.format import Context, Format
from bigridge.formats.ids import require_same_order
from bigridge.formats.na import with_missing
from bigridge.formats.pandas_frame import FrameTable
from bigridge.formats.specs import (
    NO_INSTRUCTIONS,
    Expanded,
    Genotypes,
    Table,
    TableBesideFolds,
    as_spellings,
)
from bigridge.formats.statistic_rows import Observations
from bigridge.formats.table import MatrixTable, as_strings
from bigridge.genotypes.filters import filtered
from bigridge.genotypes.panels import hard_called, side_by_side
from bigridge.inputs import registry
from bigridge.inputs.features import coded
from bigridge.inputs.id_columns import headed_columns
from bigridge.inputs.locating import locate
from bigridge.inputs.transposing import FEATURE_HEADINGS, transposed, with_named_columns
from bigridge.storage.locations import Location
from bigridge.storage.watching import OpenedFiles


class Opener(Context):
    """Reads metadata only, except to filter genotypes by their calls or to transpose text."""

    def open(self, data: object) -> AnnotatedTable:
        match data:
            case AnnotatedTable():
                return data
            case Table():
                return self._open_table(data)
            case Expanded():
                return replace(self.open(data.data), expansion=data)
            case Genotypes():
                opener = replace(self, spec=NO_INSTRUCTIONS, hard_calls=data.hard_calls)
                panel = opener.open(data.data)
                return filtered(hard_called(panel) if data.hard_calls else panel, data, self)
            case list() | tuple() if self._is_list_of_parts(data):
                return self._open_parts(data)
        return self._open_parts([data])

    def locate(self, path: PathLike) -> list[tuple[Format, Location]]:
        return locate(os.fspath(path))

    def reopen(self, address: Address | Source) -> Source:
        """The inverse of `Source.address`."""
        match address:
            case Source():
                return address
            case str():
                return self.open(address).matrix()
            case {"stack": parts, "axis": axis}:
                return Stack([self.reopen(part) for part in parts], axis)
            case {"select": inner, "axis": axis, "indices": indices}:
                return Selection(self.reopen(inner), axis, np.array(indices, np.intp))
            case {"expand": inner, "terms": terms}:
                return Expansion(self.reopen(inner), Terms(**terms))
            case {"mask": inner, "codes": codes}:
                return Masked(self.reopen(inner), codes)
            case {"table": origin, "columns": columns}:
                return self.reopen_table(origin).table.numbers(columns)
            case {"transpose": inner}:
                return Transposed(self.reopen(inner))
            case {"code": origin, "columns": columns, "levels": levels, "gaps": gaps}:
                return coded(self.reopen_table(origin).table, columns, levels, gaps)[0]
        for each in registry.FORMATS:
            if source := each.reopen(address, self):
                return source
        raise BigridgeError(f"{address} is not an address that this bigridge knows. Upgrade it.")

    def reopen_table(self, origin: Record) -> AnnotatedTable:
        """The inverse of `BaseTable.origin`."""
        if "matrix" in origin:
            return AnnotatedTable.of(self.reopen(origin["matrix"]))
        return replace(self, as_table=True).open(Table(**origin))

    def reopen_ids(self, record: Record) -> Ids:
        """The inverse of `Ids.record`."""
        if "address" in record:
            address = json.loads(record["address"])
            ids = self.reopen_table(address["table"]).ids_in(address["columns"])
        else:
            family = record["family"] and as_strings(record["family"])
            ids = Ids(as_strings(record["individual"]), family)
        return ids._replace(heading=record["heading"], named=record["named"])

    def _open_table(self, spec: Table) -> AnnotatedTable:
        opener, data = replace(self, spec=spec), spec.data
        if spec.transpose:
            opener = replace(
                opener, n_rows=self.n_columns, n_columns=self.n_rows, names=FEATURE_HEADINGS
            )
            data = with_named_columns(data)
        opened = replace(opener.open(data), spec=spec)
        if isinstance(spec, TableBesideFolds):
            opened = replace(opened, other_names=[*opened.other_names, *spec.fold_columns])
        if spec.na is not None:
            opened = replace(opened, table=with_missing(opened.table, as_spellings(spec.na) or ()))
        return transposed(opened) if spec.transpose else opened

    def _open_parts(self, items: Sequence[object]) -> AnnotatedTable:
        found: list[tuple[Format, object]] = []
        for item in items:
            found += self.locate(item) if is_path(item) else [(registry.format_of(item), item)]
        formats, parts = zip(*found, strict=True)
        # A folder may hold millions of chunks, and other arrays that are being written.
        places = {part.container: None for part in parts if isinstance(part, Location)}
        with OpenedFiles(map(Path, filter(os.path.isfile, places))).reading():
            opened = self._open_found(formats, parts)
        is_kept_whole = self.keeps_rows and not opened.table.is_file
        if is_kept_whole or isinstance(opened.table, MatrixTable | Observations):
            return opened
        return replace(opened, table=Observations(opened.table))

    def _open_found(self, formats: Sequence[Format], parts: Sequence[object]) -> AnnotatedTable:
        first = formats[0]
        if len(parts) == 1:
            (part,) = parts
            return first.open(part, self) if isinstance(part, Location) else first.wrap(part, self)
        if all(each is first for each in formats) and (joined := first.join(parts, self)):
            return joined
        tables = []
        for index, part in enumerate(parts):
            opener = replace(self, label=f"{self.label}[{index}]")
            tables.append(opener.open(str(part) if isinstance(part, Location) else part))
        if all(table.variants for table in tables):
            return side_by_side(tables)
        if _have_other_columns(tables):
            tables, axis = _without_shared_columns(tables), COLUMNS
        else:
            axis = COLUMNS if self._are_columns([table.matrix() for table in tables]) else ROWS
        sources = [table.matrix() for table in tables]
        stack = MatrixTable(Stack(sources, axis))
        ids = [table.ids_from(table.id_columns()) for table in tables]
        categories = {name: each for table in tables for name, each in table.categories.items()}
        share = max((each.stored_share or 0 for each in tables if each.categories), default=None)
        joined = AnnotatedTable(stack, categories=categories, stored_share=share)
        if axis == ROWS:
            return replace(joined, ids=Ids.end_to_end(ids))
        for table, others in zip(tables[1:], ids[1:], strict=True):
            if not self.spec.by_position:
                require_same_order(ids[0], others, table.table.label)
        return replace(joined, ids=ids[0])

    def _are_columns(self, parts: Sequence[Source]) -> bool:
        """Whether the parts go side by side, and not one below another."""
        n_rows, n_columns = parts[0].shape
        if any(part.shape != parts[0].shape for part in parts):
            return all(part.shape[ROWS] == n_rows for part in parts)
        if self.n_rows is None and self.n_columns is None:
            named_alike = are_same_names(parts[0].column_names, parts[1].column_names)
            return self.label == "X" and n_columns > n_rows and not named_alike
        return self.n_rows == n_rows or self.n_columns not in (None, n_columns)

    def _is_list_of_parts(self, items: Sequence[object]) -> bool:
        """Tell a list of arrays from a matrix written as a list of numbers or of rows."""
        if not items:
            return False
        first = items[0]
        if isinstance(first, np.ndarray) and first.ndim == 1:
            return len(items) != self.n_rows and len(first) != self.n_columns
        is_array = len(getattr(first, "shape", ())) > 0
        return is_array or is_path(first) or isinstance(first, Table | Genotypes)


def _have_other_columns(tables: Sequence[AnnotatedTable]) -> bool:
    """Whether they are tables of the same rows, such as the markers of each chromosome."""
    first, second = tables[0].table, tables[1].table
    return not isinstance(first, MatrixTable) and have_other_columns(first.names, second.names)


def _without_shared_columns(tables: Sequence[AnnotatedTable]) -> list[AnnotatedTable]:
    """A column that they all have gives the ids, if it could; any other is taken from the first."""
    names = shared_names(tables[0].table.names, tables[1].table.names) - {""}
    first = tables[0]
    shared = [at for at in first.table.columns if folded(first.table.name(at)) in names]
    headed = headed_columns(first)
    ids = [first.table.name(at) for at in shared if at in headed or first.table.is_text(at)]
    repeated = list(map(first.table.name, shared))
    return [
        replace(each, spec=Table(None, id=ids[:2] or None, drop=repeated if at else ids))
        for at, each in enumerate(tables)
    ]


def open_annotations(x: AnnotatedTable) -> AnnotatedTable | None:
    """The further columns that X's format keeps for its rows, if it keeps any."""
    if x.annotations is None:
        return None
    frame = x.annotations()
    table = FrameTable(frame.reset_index(drop=True), f"the annotations of {x.table.label}")
    table.columns = table.columns[: frame.attrs.get("positional")]
    return AnnotatedTable(with_missing(table, as_spellings(x.spec.na) or ()))
