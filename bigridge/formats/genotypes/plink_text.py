"""The small tables that lie beside a panel, and the variants in a .bim or a .pvar."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from bigridge.errors import BigridgeError, listing
from bigridge.formats.delimited.lines import after_lines, as_utf8, line_blocks
from bigridge.formats.delimited.memory import release_parsed
from bigridge.formats.delimited.splitting import WHITESPACE, BadLine, Cells, split_cells
from bigridge.formats.format import Location
from bigridge.formats.genotypes.variants import PVAR_HEADINGS, Variants, listed_variants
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
    with closing(line_blocks(Location(str(path)), None, thresholds.bim_block_bytes)) as blocks:
        lines = (line for block in blocks for line in as_utf8(block)[0].splitlines())
        for number, line in enumerate(lines, 1):
            names = line.decode().split()
            if names and names[0] in first_names:
                names[0] = names[0].removeprefix("#")
                has_free_text = "INFO" in names and b"\t" in line
                return Header(names, number, "\t" if has_free_text else WHITESPACE)
            if names and not names[0].startswith("#"):
                break
            comments = number if line.startswith(b"##") else comments
    return Header(n_lines=comments)


def read_rows(
    path: Path, header: Header, least_width: int, block_bytes: int | None = None
) -> Iterator[Cells]:
    """Blocks of rows, all as wide as the header or the first. By default there is one block."""
    blocks = after_lines(
        line_blocks(Location(str(path)), None, block_bytes or 2**24), header.n_lines
    )
    first_line, width, is_empty = header.n_lines, len(header.names), True
    for block in blocks if block_bytes else [b"".join(blocks)]:
        text = block if header.delimiter == WHITESPACE else block.replace(b'"', b"'")  # in INFO
        try:
            cells = split_cells(as_utf8(text)[0], header.delimiter)
            if len(cells.widths):
                width = width or max(least_width, int(cells.widths[0]))
                require_width(cells, width)
        except BadLine as bad:
            raise bad.in_file(path, first_line) from None
        if len(cells.widths):
            is_empty = False
            yield Cells(cells.values, cells.widths, cells.lines + first_line)
        first_line += block.count(b"\n")
    if is_empty:
        raise BigridgeError(f"{path} is empty. Restore it.")


def require_width(cells: Cells, width: int) -> None:
    if (irregular := cells.widths != width).any():
        row = irregular.argmax()
        problem = f"has {cells.widths[row]} cells where {width} are expected. Correct it."
        raise BadLine(cells.lines[row], problem)
