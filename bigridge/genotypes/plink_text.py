"""Read PLINK's text in blocks of rows; and the variants in a .bim or a .pvar."""

from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from bigridge.arrays import Item
from bigridge.engine.resources import Resources
from bigridge.errors import BigridgeError, listing
from bigridge.formats.delimited.memory import release_parsed
from bigridge.formats.delimited.splitting import WHITESPACE, BadLine, Cells, split_cells
from bigridge.formats.variants import Variants
from bigridge.genotypes.variants import PVAR_HEADINGS, listed_variants
from bigridge.storage.lines import TextFile, after_lines
from bigridge.storage.locations import Location
from bigridge.storage.parsing import block_bytes, in_parallel, parsing_progress
from bigridge.thresholds import thresholds

_BIM = ("CHROM", "ID", "CM", "POS", "ALT", "REF")
_SHORT_BIM = ("CHROM", "ID", "POS", "ALT", "REF")


class Header(NamedTuple):
    """What comes before a table's rows. `names` is empty if that is only comments, or nothing."""

    names: Sequence[str] = ()
    n_lines: int = 0
    delimiter: str = WHITESPACE


def read_variants(path: Path) -> tuple[tuple[str, ...], Variants]:
    """The names in a .bim or a .pvar, and the rest that is known of its variants."""
    header = read_header(path, ["#CHROM"])
    if lacking := [name for name in PVAR_HEADINGS if header.names and name not in header.names]:
        raise BigridgeError(f"{path} lacks the columns {listing(lacking)}. Restore them.")
    names: list[str] = []
    parts = []
    for cells in read_rows(path, header, len(_SHORT_BIM), thresholds.bim_block_bytes):
        headings = header.names or _bim_headings(cells, path)
        columns = (cells.column(headings.index(name)).to_pylist() for name in PVAR_HEADINGS)
        own, part = listed_variants(*columns)
        names += own
        parts.append(part)
    release_parsed()
    return tuple(names), Variants.end_to_end(parts)


def _bim_headings(cells: Cells, path: Path) -> Sequence[str]:
    if cells.widths[0] >= len(_BIM):
        return _BIM
    for line, allele in zip(cells.lines, cells.column(3).to_pylist(), strict=True):
        if allele.isdecimal() and len(allele) > 1:
            raise BigridgeError(
                f"Line {line + 1} of {path} has {allele!r} where the first allele should be. Of "
                "a .bim's six columns, only the centimorgans may be left out."
            )
    return _SHORT_BIM


def read_header(path: Path, first_names: Collection[str]) -> Header:
    """PLINK 2's header is the first line that starts with one of those, among lines with a "#"."""
    comments = 0
    for number, line in enumerate(TextFile(Location(str(path))).lines(), 1):
        names = line.split()
        if names and names[0].upper() in first_names:
            names[0] = names[0].removeprefix("#")
            has_free_text = "INFO" in names and "\t" in line
            return Header(names, number, "\t" if has_free_text else WHITESPACE)
        if names and not names[0].startswith("#"):
            break
        comments = number if line.startswith("##") else comments
    return Header(n_lines=comments)


def read_rows(
    path: Path, header: Header, least_width: int, size: int | None = None
) -> Iterator[Cells]:
    """Blocks of rows, all as wide as the first, which may be wider than the header.

    By default there is one block.
    """
    blocks = after_lines(TextFile(Location(str(path))).blocks(size or 2**24), header.n_lines)
    first_line, width, is_empty = header.n_lines, 0, True
    for block in blocks if size else [b"".join(blocks)]:
        text = block if header.delimiter == WHITESPACE else block.replace(b'"', b"'")  # in INFO
        try:
            cells = split_cells(text, header.delimiter)
            if len(cells.widths):
                width = width or max(len(header.names) or least_width, int(cells.widths[0]))
                require_width(cells, width)
        except BadLine as bad:
            raise bad.in_file(path, first_line) from None
        if len(cells.widths):
            is_empty = False
            yield Cells(cells.values, cells.widths, cells.lines + first_line)
        first_line += block.count(b"\n")
    if is_empty:
        raise BigridgeError(f"{path} is empty. Restore it.")


def parsed_blocks(
    location: Location, first_line: int, resources: Resources, parse: Callable[[bytes, int], Item]
) -> list[Item]:
    """What `parse` makes of each block of lines from `first_line` on, and of that block's first."""

    def numbered(blocks: Iterator[bytes], line: int) -> Iterator[tuple[bytes, int]]:
        for block in blocks:
            yield block, line
            line += block.count(b"\n")

    def parse_one(piece: tuple[bytes, int]) -> Item:
        try:
            return parse(*piece)
        except BadLine as bad:
            raise bad.in_file(location, piece[1]) from None

    size = block_bytes(resources) // 4  # as cells, genotypes take that much more room than numbers
    with parsing_progress([location], size, resources.progress) as advance:
        blocks = after_lines(TextFile(location).blocks(size, advance), first_line)
        parsed = list(in_parallel(parse_one, numbered(blocks, first_line), resources.threads))
    release_parsed()
    return parsed


def require_width(cells: Cells, width: int) -> None:
    if (irregular := cells.widths != width).any():
        row = irregular.argmax()
        problem = f"has {cells.widths[row]} cells where {width} are expected. Correct it."
        raise BadLine(cells.lines[row], problem)
