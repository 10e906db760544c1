"""Delimited text, plain, compressed or in a zip."""

from __future__ import annotations

import fnmatch
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING

from bigridge.arrays import Record
from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.delimited.settings import TextFormat
from bigridge.formats.format import Context, Format, LocalFile, in_natural_order
from bigridge.formats.specs import Table, as_keys
from bigridge.storage.locations import Location

if TYPE_CHECKING:
    from bigridge.formats.delimited.table import DelimitedTable


class Delimited(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        members, inner = file.members, file.inner
        if members is None:
            return file.as_matrix()
        chosen = [inner] if inner in members else fnmatch.filter(members, inner or "*")
        if not chosen or (not inner and len(chosen) > 1):
            raise BigridgeError(
                f"{file.path} holds {listing(members)}. Name a file or a glob in it, as in "
                f"{file.path}/{members[-1]}."
            )
        return [Location(str(file.path), member) for member in in_natural_order(chosen)]

    def join(self, parts: Sequence[Location], context: Context) -> AnnotatedTable | None:
        table = self.table(parts, context)
        return None if table.are_side_by_side else AnnotatedTable(table)

    def table(self, parts: Sequence[Location], context: Context) -> DelimitedTable:
        from bigridge.formats.delimited.table import DelimitedTable  # pyarrow is slow to import

        spec = context.spec
        given = TextFormat(**{each.name: getattr(spec, each.name) for each in fields(TextFormat)})
        keys = [*context.names, *as_keys(spec.columns), *as_keys(spec.id), *as_keys(spec.drop)]
        names = [key for key in keys if isinstance(key, str)]
        return DelimitedTable(parts, given, context.runtime.local(), names)

    def reopen(self, address: Record, context: Context) -> Source | None:
        if "text" not in address:
            return None
        opened = replace(context, as_table=True).open(Table(address["text"], **address["format"]))
        return opened.table.numbers(address["columns"])
