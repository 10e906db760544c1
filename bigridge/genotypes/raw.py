"""PLINK's .raw: a line for each sample, with six columns of a .fam before its counts."""

import re
from collections.abc import Sequence
from functools import partial

from bigridge.blocks.names import shared_names
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.delimited.format import Delimited
from bigridge.formats.format import Context, Format, LocalFile
from bigridge.formats.specs import as_keys
from bigridge.formats.table import is_position
from bigridge.genotypes.spooled import parsed_once
from bigridge.storage.lines import as_utf8
from bigridge.storage.locations import Location

_FEW = 5  # a longer list of whole numbers, or one with repeats, is a response
_NAME = re.compile(r"\.raw(\.\w+)?$", re.IGNORECASE)
_PEDIGREE = re.compile(r"(?m)^\W*FID\W+IID\W+PAT\W+MAT\W+SEX\W+PHENOTYPE\b[\"']?(.*)")
_COUNTS_A_BASE = re.compile(r"""[\s,;]+["']?[^\s,;]+_[ACGT]+(\(/[^)]*\))?["']?(?=[\s,;]|$)""")


class Raw(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        is_named = bool(_NAME.search(file.link.name) or _NAME.search(file.inner))
        return file.holding(partial(_starts_as_raw, is_named))

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        from bigridge.genotypes.raw_text import parse_raw  # pyarrow is slow to import

        return self.join([location], context) or parsed_once(
            location, False, partial(parse_raw, location, context.runtime.local())
        )

    def join(self, parts: Sequence[Location], context: Context) -> AnnotatedTable | None:
        """Open the files as a table, if they hold more than variants or columns are asked for."""
        from bigridge.genotypes.raw_text import are_variants, read_header

        headings, spec = read_header(parts[0]).names, context.spec
        asked = [*context.names, *as_keys(spec.drop), *as_keys(spec.columns)]
        by_heading = bool(shared_names(list(map(str, asked)), headings))
        positions = [str(key) for key in asked if is_position(key)]
        by_position = set(positions) - {"0"} and len(set(positions)) == len(positions) <= _FEW
        if context.as_table or by_heading or by_position or not are_variants(headings):
            return AnnotatedTable(Delimited().table(parts, context))
        return None


def _starts_as_raw(is_named: bool, sample: bytes) -> bool:
    """A table of phenotypes may start with the same six columns, but has no allele in the next."""
    text = as_utf8(sample[:4096]).decode()
    found = _PEDIGREE.search(text.replace("\r", "\n"))
    return bool(found and found[1].strip() and (is_named or _COUNTS_A_BASE.match(found[1])))
