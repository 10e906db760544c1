"""VCF and BCF, which are parsed once into a spool."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np

from bigridge.blocks.source import COLUMNS
from bigridge.engine.progress import progress_bar
from bigridge.engine.resources import Resources
from bigridge.errors import BigridgeError, needing_extra
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.format import Context, Format, LocalFile
from bigridge.formats.table import as_strings
from bigridge.formats.variants import Variants
from bigridge.genotypes.panels import panel_of
from bigridge.genotypes.spooled import parsed_once, spooled_genotypes
from bigridge.genotypes.vcf_records import BadRecord, Opened, Stored, stored_records
from bigridge.genotypes.vcf_text import open_text
from bigridge.storage.locations import Location
from bigridge.storage.parsing import block_bytes
from bigridge.storage.spool import Spool
from bigridge.storage.unpacking import sample_of

_NAME = re.compile(r"\.(vcf|bcf)(\.(b?gz|bz2|xz|zst))?$", re.IGNORECASE)
_BCF = b"BCF\x02"
_STARTS = (b"##fileformat=VCF", codecs.BOM_UTF8 + b"##fileformat=VCF", _BCF)
_HTSLIB_SILENT, _HTSLIB_DEFAULT = 0, 3
_SITE_BYTES = 64  # as text, what comes before a record's samples
_BGZF_START = re.compile(rb"\x1f\x8b\x08\x04.{8}BC", re.DOTALL)
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")


class Vcf(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        if file.members is None and _NAME.search(file.link.name):
            return file.as_matrix()
        return file.holding(lambda sample: sample.startswith(_STARTS))

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        return parsed_once(location, context.hard_calls, partial(_parse, location, context))


def _parse(location: Location, context: Context) -> AnnotatedTable:
    _require_bgzf_end(location.container)
    is_bcf = sample_of(location.container, location.inner).startswith(_BCF)
    resources, hard_calls = context.runtime.local(), context.hard_calls
    open_file = _open_bcf if is_bcf else open_text
    with _quiet_cyvcf2(location) as cyvcf2, open_file(cyvcf2, location, resources) as opened:
        samples, store = opened
        if not samples:
            raise BigridgeError(f"{location} lists no samples. Pass a file with genotypes.")
        spool = Spool(str(location))
        parts = list(store(spool, hard_calls))
    if not parts:
        raise BigridgeError(f"{location} has no variants. Check that it is complete.")
    blocks, names = [part.block for part in parts], tuple(n for part in parts for n in part.names)
    source = spooled_genotypes(spool, blocks, COLUMNS, location, names, hard_calls)
    variants = Variants.end_to_end([part.variants for part in parts])
    panel = panel_of(source, Ids(as_strings(samples), heading="IID"), variants)
    return replace(panel, notes=() if hard_calls else _notes(parts))


@contextmanager
def _open_bcf(cyvcf2: ModuleType, location: Location, resources: Resources) -> Iterator[Opened]:
    if location.inner:
        raise BigridgeError(f"{location} is a BCF, which cannot be read in a zip. Unzip it.")

    def store(spool: Spool, hard_calls: bool) -> Iterator[Stored]:
        count, length = 0, max(1, block_bytes(resources) // (4 * len(reader.samples) + _SITE_BYTES))
        with progress_bar(f"Parsing {Path(str(location)).name}", None, resources.progress) as tell:
            try:
                while part := stored_records(reader, length, spool, hard_calls):
                    count += len(part.names)
                    tell(1)
                    yield part
            except BadRecord as bad:
                place = f"Record {count + bad.index + 1} of {location}"
                raise BigridgeError(f"{place} {bad.problem}") from None

    try:
        reader = cyvcf2.VCF(location.container)
    except Exception as error:  # cyvcf2 raises nothing narrower
        raise BigridgeError(
            f"The header of {location} cannot be read ({error}). Check that it is complete, "
            "and names no sample twice."
        ) from error
    with closing(reader):
        yield reader.samples, store


@contextmanager
def _quiet_cyvcf2(location: Location) -> Iterator[ModuleType]:
    # Importing it turns NumPy's warnings off, and `errstate` puts them back.
    with needing_extra("genomics", f"Reading {location} needs cyvcf2"), np.errstate():
        from cyvcf2 import cyvcf2
    cyvcf2.set_htslib_log_level(_HTSLIB_SILENT)
    try:
        yield cyvcf2
    finally:
        cyvcf2.set_htslib_log_level(_HTSLIB_DEFAULT)


def _notes(parts: Iterable[Stored]) -> tuple[str, ...]:
    fields = {field for part in parts for field in part.fields}
    if "GT" in fields and (soft := " or ".join(sorted(fields & {"DS", "GP"}))):
        return (
            f"Dosages ({soft}) were read where there are any, and else GT; --hard-calls reads GT",
        )
    if "HDS" in fields and "DS" not in fields:
        return ("Calls (GT) were read, since there are no dosages (DS); HDS was not used",)
    return ()


def _require_bgzf_end(path: str) -> None:
    """Each block of bgzip's is a whole gzip file, so only this mark shows that none is lost."""
    with open(path, "rb") as file:
        if not _BGZF_START.match(file.read(16)):
            return
        file.seek(max(0, os.path.getsize(path) - len(_BGZF_END)))
        if file.read() != _BGZF_END:
            raise BigridgeError(
                f"{path} lacks bgzip's end-of-file mark, so it was cut short. Restore it."
            )
