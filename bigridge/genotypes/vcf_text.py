"""Check a VCF's lines, and parse them in pieces, in several threads.

On its own htslib would take one thread, ignore a line's surplus samples, and name no line. So it is
given each piece as a small VCF in scratch.
"""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import IO, NamedTuple

import numpy as np

from bigridge.arrays import Block
from bigridge.engine.progress import Advance
from bigridge.engine.resources import Resources
from bigridge.errors import BigridgeError
from bigridge.genotypes.calls import MISSING_ALLELE, count_alternates
from bigridge.genotypes.variants import listed_variants
from bigridge.genotypes.vcf_records import BadRecord, Opened, Stored, stored_records
from bigridge.storage.lines import whole_lines
from bigridge.storage.locations import Location
from bigridge.storage.parsing import block_bytes, in_parallel, parsing_progress
from bigridge.storage.spool import Spool
from bigridge.storage.unpacking import unpacked_and_stored

_SITE_COLUMNS = 9
_HEADINGS = b"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
_WHOLE_CALL = re.compile(rb"[\d.][/|][\d.]$|[\d./|]+:")
_LAYOUT = re.compile(rb"[\w.+-]+(:[\w.+-]+)*")


class _Line(NamedTuple):
    """What is needed of a record. `layout` is its FORMAT, and `samples` is all that follows."""

    chromosome: bytes
    position: bytes
    id: bytes
    reference: bytes
    alternates: bytes
    layout: bytes
    samples: bytes


@contextmanager
def open_text(cyvcf2: ModuleType, location: Location, resources: Resources) -> Iterator[Opened]:
    def store(spool: Spool, hard_calls: bool) -> Iterator[Stored]:
        headings = _HEADINGS + "\t".join(map(str, range(len(samples)))).encode()
        size = max(block_bytes(resources), 4 * len(headings))
        with parsing_progress([location], size, resources.progress) as advance:
            pieces = _pieces(location, file, stored, size, header_lines + 1, advance)
            parse = partial(_stored_piece, cyvcf2, location, headings, spool, hard_calls)
            yield from filter(None, in_parallel(parse, pieces, resources.threads))

    with unpacked_and_stored(location.container, location.inner) as (file, stored):
        samples, header_lines = _read_header(file, location)
        yield samples, store


def _read_header(file: IO[bytes], location: Location) -> tuple[list[str], int]:
    """The samples, and the number of the line that names them."""
    for number, line in enumerate(iter(partial(whole_lines, file, 0, location), b""), 1):
        line = line.removeprefix(codecs.BOM_UTF8).rstrip()
        if line.startswith(b"#CHROM\t"):
            return line.decode(errors="replace").split("\t")[_SITE_COLUMNS:], number
        if line and not line.startswith(b"#"):
            break
    raise BigridgeError(
        f"{location} has no line of tab-separated headings that starts with #CHROM before its "
        "records, as a VCF must. Check that it is complete, and in UTF-8."
    )


def _pieces(
    location: Location, file: IO[bytes], stored: IO[bytes], size: int, first: int, advance: Advance
) -> Iterator[dict[int, bytes]]:
    """Lines that are not blank, by their numbers."""
    told = 0
    while lines := io.BytesIO(whole_lines(file, size, location)).readlines():
        advance(stored.tell() - told)
        told = stored.tell()
        yield {number: line for number, line in enumerate(lines, first) if not line.isspace()}
        first += len(lines)


def _stored_piece(
    cyvcf2: ModuleType,
    location: Location,
    headings: bytes,
    spool: Spool,
    hard_calls: bool,
    piece: dict[int, bytes],
) -> Stored | None:
    if not piece:
        return None
    numbers = list(piece)
    path = spool.scratch.path / f"{numbers[0]}.vcf"
    n_samples = headings.count(b"\t") + 1 - _SITE_COLUMNS
    try:
        lines = [_split(piece.pop(each), at, n_samples) for at, each in enumerate(numbers)]
        if (calls := _plain_calls(lines, n_samples)) is not None:
            return _stored_calls(lines, calls, spool)
        with spool.scratch.writing():
            _write_small_vcf(path, headings, lines)
        chromosomes = [line.chromosome.decode(errors="replace") for line in lines]
        with closing(cyvcf2.VCF(str(path))) as reader:
            part = stored_records(reader, len(lines), spool, hard_calls, chromosomes)
        if (count := len(part.names) if part else 0) < len(lines):
            raise BadRecord.unreadable(count)
        return part
    except BadRecord as bad:
        raise BigridgeError(f"Line {numbers[bad.index]} of {location} {bad.problem}") from None
    finally:
        path.unlink(missing_ok=True)


def _split(line: bytes, index: int, n_samples: int) -> _Line:
    if not (line.endswith(b"\n") or _is_plainly_whole(line)):
        raise BadRecord(
            index,
            "has no end, so the file may have been cut short. Restore it, or end the line if it "
            "is complete.",
        )
    line, width = line.rstrip(), _SITE_COLUMNS + n_samples
    if (found := line.count(b"\t") + 1) != width:
        problem = f"has {found:,} tab-separated cells where {width:,} are expected. Correct it."
        raise BadRecord(index, problem)
    *site, _, _, _, layout, samples = line.split(b"\t", _SITE_COLUMNS)
    if not (all(site) and site[1].isdigit() and _LAYOUT.fullmatch(layout)):
        raise BadRecord.unreadable(index)
    return _Line._make([*site, layout, samples])


def _is_plainly_whole(line: bytes) -> bool:
    """Whether the last sample is as it was written. A cut could make 0/1 haploid, or 0.25 0.2."""
    *site, samples = line.rstrip().split(b"\t", _SITE_COLUMNS)
    last = samples.rpartition(b"\t")[2]
    fields = site[-1].split(b":") if site else []
    if soft := [fields.index(field) for field in (b"DS", b"GP") if field in fields]:
        return last.count(b":") > soft[0] or last.endswith(b":.")
    return bool(_WHOLE_CALL.match(last))


def _plain_calls(lines: Sequence[_Line], n_samples: int) -> Block | None:
    """The calls, if all are like 0/1 with nothing more, which needs no parsing; else None."""
    if any(line.layout != b"GT" or len(line.samples) != 4 * n_samples - 1 for line in lines):
        return None
    text = np.frombuffer(b"\t".join([*(line.samples for line in lines), b""]), "u1")
    first, between, second, after = np.moveaxis(text.reshape(len(lines), -1, 4), 2, 0).copy()
    if not (((between == ord("/")) | (between == ord("|"))) & (after == ord("\t"))).all():
        return None
    n_alternates = [line.alternates.count(b",") + (line.alternates != b".") for line in lines]
    highest, alleles = np.minimum(n_alternates, 9).astype("u1")[:, None], []
    for characters in (first, second):
        digits, is_missing = characters - ord("0"), characters == ord(".")  # others wrap round
        if not (is_missing | (digits <= highest)).all():
            return None
        alleles.append(digits.view("i1"))
        alleles[-1][is_missing] = MISSING_ALLELE
    return count_alternates(np.array(alleles))


def _stored_calls(lines: Sequence[_Line], calls: Block, spool: Spool) -> Stored:
    sites = ([cell.decode(errors="replace") for cell in line[:5]] for line in lines)
    chromosomes, positions, ids, references, alternates = zip(*sites, strict=True)
    listed = listed_variants(ids, chromosomes, list(map(int, positions)), alternates, references)
    return Stored(spool.write(calls.T), *listed, {"GT"})


def _write_small_vcf(path: Path, headings: bytes, lines: Sequence[_Line]) -> None:
    """Write a VCF that declares every name, since cyvcf2 otherwise overlooks errors or crashes."""
    fields = {field for line in lines for field in line.layout.split(b":")}
    header = [b"##fileformat=VCFv4.3", b"##contig=<ID=1>", *map(_declaration, fields), headings]
    records = (b"\t".join([b"1", *line[1:5], b".\t.\t.", *line[5:]]) for line in lines)
    # VCF 4.4 lets a call start with its phase, which older releases of htslib refuse.
    records = (each.replace(b"\t|", b"\t").replace(b"\t/", b"\t") for each in records)
    with path.open("wb") as file:
        file.writelines(line + b"\n" for part in (header, records) for line in part)


def _declaration(field: bytes) -> bytes:
    """A field that is not wanted is quickest to take as text."""
    kind = b"Number=.,Type=Float" if field in (b"DS", b"GP") else b"Number=1,Type=String"
    return b'##FORMAT=<ID=%b,%b,Description="">' % (field, kind)
