"""Parse a .raw into a spool."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigridge.arrays import Block
from bigridge.blocks.source import MISSING_CALL, ROWS
from bigridge.engine.resources import Resources
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.arrow.buffers import strings, where
from bigridge.formats.delimited.cells import to_numbers
from bigridge.formats.delimited.splitting import WHITESPACE, BadLine, Cells, split_cells
from bigridge.genotypes.conventions import FAM_HEADINGS
from bigridge.genotypes.panels import panel_of
from bigridge.genotypes.plink_text import Header, parsed_blocks, require_width
from bigridge.genotypes.sample_sheets import plink_samples
from bigridge.genotypes.spooled import spooled_genotypes, store_genotypes
from bigridge.genotypes.variants import listed_variants
from bigridge.storage.lines import TextFile
from bigridge.storage.locations import Location
from bigridge.storage.spool import Spool, StoredBlock

_PEDIGREE = (*FAM_HEADINGS, "PHENOTYPE")
_HEADER = re.compile(r"\W*FID[\"']?(\W)\W*IID\W+PAT\W")
_HEADING = re.compile(
    r"(?P<id>.*)_(?P<counted><[^>]*>|[^_()a-z]+|[acgtn]+|.)(?:\(/(?P<other>.*)\))?"
)
_DOMINANCE = "_HET"
_NO_CALL = 3
_CALL_OF_BYTE = np.full(256, _NO_CALL, "i1")
_CALL_OF_BYTE[list(b"012?")] = 0, 1, 2, MISSING_CALL


def read_header(location: Location) -> Header:
    """A .raw's header, with the headings that follow the pedigree. A title may come first."""
    for number, line in enumerate(TextFile(location).lines(), 1):
        if found := _HEADER.match(line):
            delimiter = found[1] if found[1] in ",;" else WHITESPACE
            try:
                cells = split_cells(f"{line}\n".encode(), delimiter)
            except BadLine as bad:
                raise bad.in_file(location, number - 1) from None
            return Header(cells.values[len(_PEDIGREE) :].to_pylist(), number, delimiter)
    raise BigridgeError(f"{location} lacks the header of a .raw. Export it again.")


def are_variants(headings: Sequence[str]) -> bool:
    """Whether each is a variant with its counted allele, like rs1_A, or its dominance."""
    return all(map(_HEADING.fullmatch, headings))


def parse_raw(location: Location, resources: Resources) -> AnnotatedTable:
    """A .raw gives no place, and the other allele only after `include-alt`."""
    header, spool = read_header(location), Spool(str(location))
    additive = np.array([not heading.endswith(_DOMINANCE) for heading in header.names], bool)
    found = list(filter(None, map(_HEADING.fullmatch, itertools.compress(header.names, additive))))
    if not found:
        raise BigridgeError(f"{location} has no counts of alleles. Export it with --export A.")
    ids, counted, other = zip(*(each.groups(".") for each in found), strict=True)
    names, variants = listed_variants(ids, ["0"] * len(ids), [0] * len(ids), counted, other)

    def parse(block: bytes, first_line: int) -> tuple[list[str], list[int], StoredBlock]:
        pedigree, lines, counts = _plain_calls(block, header) or _any_counts(block, header)
        stored = store_genotypes(spool, counts if additive.all() else counts[:, additive])
        return pedigree, [first_line + line for line in lines], stored

    parts = parsed_blocks(location, header.n_lines, resources, parse)
    if not len(lines := np.array([line for _, own, _ in parts for line in own])):
        raise BigridgeError(f"{location} has no samples. Check that it is complete.")
    source = spooled_genotypes(spool, [stored for *_, stored in parts], ROWS, location, names)
    pedigree = strings([cell for own, *_ in parts for cell in own])
    cells = Cells(pedigree, np.full(len(lines), len(_PEDIGREE)), lines)
    # As columns of a table, these may be named, as in --drop FID,PAT,MAT.
    relatives = {name: _PEDIGREE.index(name) for name in ("FID", "IID", "PAT", "MAT")}
    samples = plink_samples(str(location), _PEDIGREE, cells)
    samples = replace(samples, covariates=relatives, categories=list(relatives.values()))
    panel = samples.annotating(panel_of(source, samples.ids, variants))
    note = f"The dominance columns ({_DOMINANCE}) were left out, so the fit is additive"
    return panel if additive.all() else replace(panel, notes=(note,))


def _plain_calls(block: bytes, header: Header) -> tuple[list[str], list[int], Block] | None:
    """Hard calls as PLINK writes them, each a byte once NA is; None for anything else."""
    lines, width = block.split(b"\n")[:-1], len(header.names)
    if header.delimiter != WHITESPACE or b'"' in block:
        return None
    pedigree: list[str] = []
    calls = np.empty((len(lines), width), "i1")
    for line, target in zip(lines, calls, strict=True):
        *cells, rest = line.rstrip().split(None, len(_PEDIGREE)) or [b""]
        codes = np.frombuffer(rest.replace(b"NA", b"?"), "u1")
        if len(cells) != len(_PEDIGREE) or len(codes) != 2 * width - 1:
            return None
        _CALL_OF_BYTE.take(codes[::2], out=target, mode="wrap")
        if target.max() == _NO_CALL or codes[1::2].max(initial=0) > ord(" "):
            return None
        pedigree += map(bytes.decode, cells)
    return pedigree, list(range(len(lines))), calls


def _any_counts(block: bytes, header: Header) -> tuple[list[str], list[int], Block]:
    cells, n_pedigree = split_cells(block, header.delimiter), len(_PEDIGREE)
    width = n_pedigree + len(header.names)
    require_width(cells, width)
    is_count = np.tile(np.arange(width) >= n_pedigree, len(cells.widths))
    written = where(cells.values, is_count)
    counts, unreadable = to_numbers(written, ".")
    if (wrong := unreadable | (counts < 0) | (counts > 2)).any():
        at = int(wrong.argmax())
        row, column = divmod(at, len(header.names))
        raise BadLine(
            cells.lines[row],
            f"has {written[at].as_py()!r} in column {n_pedigree + column + 1}, which is no count "
            "of alleles. Write a number from 0 to 2, or NA.",
        )
    pedigree = where(cells.values, ~is_count).to_pylist()
    return pedigree, cells.lines.tolist(), counts.astype("f4").reshape(-1, len(header.names))
