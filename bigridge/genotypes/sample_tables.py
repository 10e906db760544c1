"""Tables of samples that are passed on their own, and PLINK's text files, which are refused."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.delimited.format import Delimited
from bigridge.formats.format import Context, Format, LocalFile
from bigridge.genotypes.conventions import FAM_HEADINGS, PEDIGREE_SUFFIXES, fam_headings
from bigridge.storage.lines import as_utf8
from bigridge.storage.locations import Location

if TYPE_CHECKING:
    from bigridge.formats.delimited.table import DelimitedTable

_OXFORD = re.compile(rb"(?i)ID(_1)?[ \t].*\r?\n0([ \t]+[0CDPB])+[ \t]*\r?\n")
_PLINK_TEXT = re.compile(r"(?i)(.*)\.(t?)ped(\.\w+)?")


class OxfordSamples(Format):
    """A .sample, under any name: its second line gives the columns' types."""

    def in_file(self, file: LocalFile) -> list[Location]:
        def is_oxford(sample: bytes) -> bool:
            found = _OXFORD.match(as_utf8(sample))
            return bool(found and re.search(rb"[A-Za-z]", found[0].splitlines()[1]))

        return file.holding(is_oxford) if file.members is None else []

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        from bigridge.genotypes.sample_sheets import read_oxford_samples  # it imports pyarrow

        sheet = read_oxford_samples(Path(location.container))
        return sheet.as_table(context.label.startswith("covariates"))


class PlinkText(Format):
    """Refuses PLINK's text panels. As a table, a .ped would have its trait as a predictor."""

    def in_file(self, file: LocalFile) -> list[Location]:
        found = _PLINK_TEXT.fullmatch(file.inner or file.link.name)
        if found and file.holding(lambda sample: len(sample.partition(b"\n")[0].split()) > 7):
            raise BigridgeError(
                f"{file.link} is in PLINK's text format, which bigridge does not read. Convert it "
                f"with plink --{found[2].lower()}file {found[1]} --make-bed --out {found[1]}"
            )
        return []


class SpacedSamples(Delimited):
    """Below plink2's header, spaces and tabs may be mixed. Else it could pass for a comment."""

    def in_file(self, file: LocalFile) -> list[Location]:
        return file.as_matrix() if file.head.startswith((b"#FID ", b"#IID ")) else []

    def table(self, parts: Sequence[Location], context: Context) -> DelimitedTable:
        spec = context.spec
        spec = replace(spec, delimiter=spec.delimiter or "space", skip_rows=spec.skip_rows or 0)
        return super().table(parts, replace(context, spec=spec))


class HeaderlessSamples(Delimited):
    """A .fam on its own, or a .psam laid out like one, under the names that plink2 gives them."""

    def in_file(self, file: LocalFile) -> list[Location]:
        return file.holding(_has_no_header) if file.path.suffix in PEDIGREE_SUFFIXES else []

    def table(self, parts: Sequence[Location], context: Context) -> DelimitedTable:
        spec = replace(context.spec, header=False, delimiter=None)  # those are for other files
        table = super().table(parts, replace(context, spec=spec))
        if len(table.columns) >= len(FAM_HEADINGS):
            table.names = [""] * table.columns[0] + fam_headings(len(table.columns))
        return table


def _has_no_header(sample: bytes) -> bool:
    return not re.search(rb"(?i)\bIID\b", as_utf8(sample[:4096]))
