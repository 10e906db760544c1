"""Open whatever the caller passed."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from bigridge.blocks.expansion import Expansion, Terms
from bigridge.blocks.recoded import Calls, Swapped
from bigridge.blocks.source import COLUMNS, ROWS, Address, Source
from bigridge.blocks.views import Selection, Stack
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.converted import open_in_tree
from bigridge.formats.delimited.settings import TextFormat
from bigridge.formats.genotypes.plink import BedSource
from bigridge.formats.locating import Location, locate_all
from bigridge.formats.numpy_array import RawLayout, RawSource
from bigridge.formats.registry import open_array, open_object, packages_of
from bigridge.formats.specs import Expanded, Genotypes, Table, as_keys


@dataclass(frozen=True)
class Opener:
    """Reads metadata only, except to filter genotypes by frequency.

    Attributes:
        label: Names data that has no path.
        n_rows, n_columns: What is expected, which settles how a list of equal parts stacks.
        names: Columns that will be asked for, which settles whether a text file has a header.
    """

    runtime: Runtime
    label: str
    n_rows: int | None = None
    n_columns: int | None = None
    names: Iterable[Any] = ()

    def open(self, data: Any, spec: Table | None = None) -> AnnotatedTable:
        if isinstance(data, AnnotatedTable):
            return data
        if isinstance(data, Table):
            return replace(self.open(data.data, data), spec=data)
        if isinstance(data, Expanded):
            return replace(self.open(data.data, spec), expansion=data)
        if isinstance(data, Genotypes):
            from bigridge.formats.genotypes.filters import filtered

            return filtered(self.open(data.data), data, self.runtime)
        items = data if isinstance(data, list | tuple) and self._is_list_of_parts(data) else [data]
        parts = [
            part
            for item in items
            for part in (locate_all(os.fspath(item)) if is_path(item) else [item])
        ]
        formats = {part.format if isinstance(part, Location) else None for part in parts}
        if formats == {"text"}:
            return self._open_text(parts, spec or Table(None))
        if formats == {"parquet"}:
            from bigridge.formats.parquet import ParquetTable

            return AnnotatedTable(ParquetTable([part.container for part in parts]))
        if len(parts) == 1:
            return self._open_one(parts[0])
        if self._are_frames_alike(parts):
            import pandas as pd

            return self._open_one(pd.concat(parts))
        return self._stack(
            [
                replace(self, label=f"{self.label}[{index}]").open(
                    str(part) if isinstance(part, Location) else part, spec
                )
                for index, part in enumerate(parts)
            ]
        )

    def _open_one(self, part: Any) -> AnnotatedTable:
        if isinstance(part, Location):
            if part.format == "bed":
                from bigridge.formats.genotypes.plink_text import open_plink

                return open_plink(Path(part.container))
            return (
                open_in_tree(part)
                if part.format in ("zarr", "hdf5")
                else AnnotatedTable.of(open_array(part))
            )
        if "pandas" in packages_of(part) and hasattr(part, "iloc"):
            from bigridge.formats.pandas_frame import FrameTable

            return AnnotatedTable(FrameTable(part, self.label))
        if "anndata" in packages_of(part):
            from bigridge.formats.anndata import from_object

            return from_object(part, self.label)
        return AnnotatedTable.of(open_object(part, self.label))

    def _open_text(self, files: Sequence[Location], spec: Table) -> AnnotatedTable:
        from bigridge.formats.delimited.table import DelimitedTable

        given = TextFormat(**{each.name: getattr(spec, each.name) for each in fields(TextFormat)})
        keys = [*self.names, *as_keys(spec.columns), *as_keys(spec.id), *as_keys(spec.drop)]
        table = DelimitedTable(
            files, given, self.runtime.local(), (key for key in keys if isinstance(key, str))
        )
        return AnnotatedTable(table, notes=tuple(table.notes))

    def _stack(self, parts: Sequence[AnnotatedTable]) -> AnnotatedTable:
        if all(part.alleles for part in parts):
            from bigridge.formats.genotypes.panels import side_by_side

            return side_by_side(parts)
        sources = [part.matrix() for part in parts]
        heights, widths = ({source.shape[axis] for source in sources} for axis in (ROWS, COLUMNS))
        if len(heights) > 1 or len(widths) > 1:
            by_columns = len(heights) == 1
        elif self.n_rows is None and self.n_columns is None:
            named_alike = (
                sources[0].column_names and sources[0].column_names == sources[1].column_names
            )
            by_columns = self.label == "X" and widths.pop() > heights.pop() and not named_alike
        else:
            by_columns = self.n_rows in heights or (
                self.n_columns is not None and self.n_columns not in widths
            )
        return AnnotatedTable.of(Stack(sources, COLUMNS if by_columns else ROWS))

    def _are_frames_alike(self, parts: Sequence[Any]) -> bool:
        """Whether they are DataFrames with the same named columns, and so one table."""
        if not all("pandas" in packages_of(part) and hasattr(part, "columns") for part in parts):
            return False
        names = set(parts[0].columns)
        return all(isinstance(name, str) for name in names) and all(
            set(part.columns) == names for part in parts
        )

    def _is_list_of_parts(self, items: Sequence[Any]) -> bool:
        """Tell a list of arrays from a matrix written as a list of numbers or of rows."""
        if not items:
            return False
        first = items[0]
        if isinstance(first, np.ndarray) and first.ndim == 1:
            return len(items) != self.n_rows and len(first) != self.n_columns
        return (
            is_path(first)
            or isinstance(first, Table | Genotypes)
            or len(getattr(first, "shape", ())) > 0
        )


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def reopen(address: Address | Source, runtime: Runtime) -> Source:
    """The inverse of `Source.address`."""
    opener = Opener(runtime, "X")
    match address:
        case Source():
            return address
        case str():
            return opener.open(address).matrix()
        case {"stack": parts, "axis": axis}:
            return Stack([reopen(part, runtime) for part in parts], axis)
        case {"select": inner, "axis": axis, "indices": indices}:
            return Selection(reopen(inner, runtime), axis, np.array(indices, np.intp))
        case {"calls": str(inner)}:
            return reopen(inner, runtime)  # the store says so itself
        case {"calls": inner}:
            return Calls(reopen(inner, runtime))
        case {"swap": inner, "columns": columns}:
            return Swapped(reopen(inner, runtime), np.array(columns, np.intp))
        case {"bed": path, "shape": shape}:
            return BedSource(Path(path), *shape)
        case {"text": files, "format": given, "columns": columns}:
            return opener.open(Table(files, **given)).table.numbers(columns)
        case {"parquet": files, "columns": columns}:
            return opener.open(files).table.numbers(columns)
        case {"expand": inner, "terms": terms}:
            return Expansion(reopen(inner, runtime), Terms(**terms))
        case {"raw": layout}:
            return RawSource(RawLayout(**layout))
    raise BigridgeError(f"{address} is not an address that this bigridge knows. Upgrade it.")
