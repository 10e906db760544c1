"""Work out how a text file is laid out from its first lines, and refuse to guess."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigridge.arrays import Floats, Mask
from bigridge.blocks.names import folded
from bigridge.errors import BigridgeError, listing
from bigridge.formats.arrow.buffers import strings, where
from bigridge.formats.delimited.cells import Head, is_missing, matches, to_numbers
from bigridge.formats.delimited.settings import TextFormat
from bigridge.formats.delimited.splitting import WHITESPACE, BadLine, Cells, split_lines
from bigridge.formats.table import Text
from bigridge.storage.lines import TextFile
from bigridge.storage.locations import Location
from bigridge.thresholds import thresholds

_SAMPLE_LINES, _TELLING_COLUMNS = 8, 20
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_COMMENT = re.compile(rb"#(?!N/A|NA\b|[A-Z/0]+[!?]|#{3,}[,;\t])")  # not a spreadsheet's error
_TYPE = (
    r"(?i)^(<\w+>|u?int(eger|\d*)|(float|num|str|bool|char|date)(\d*|eric|ber|ing|ean|acter|time)|"
    r"double|real|text|object|factor|logical|categor(y|ical)|continuous|discrete|[0cdpb])$"
)
_PLAIN_NUMBER = r"^[-+]?\d*[.,]?\d+([eE][-+]?\d+)?$"
_DIGITS = r"^[-+\x{2212}]?[\d.,' \x{a0}\x{202f}]*\d[.,]?([eE][-+]?\d+)?$"


@dataclass(frozen=True)
class Dialect:
    """How one file is laid out.

    Attributes:
        decimal: None if no number so far has shown one.
        first_line: How many lines come before the data.
        names: One for each cell of a row, or None without a header.
        row_names: Whether the first cell of each row labels it.
        used: The columns, less any unnamed ones at the margins that hold nothing.
        head: What the first rows show of each column.
        has_types: Whether a row that gives the columns' types follows the header.
    """

    delimiter: str
    decimal: str | None
    first_line: int
    width: int
    names: list[str] | None
    row_names: bool
    used: range
    head: Head
    na: tuple[str, ...] | None
    has_types: bool

    @property
    def empty(self) -> list[int]:
        return [*range(self.used.start), *range(self.used.stop, self.width)]

    @property
    def counted(self) -> range:
        """The columns that positions count."""
        return self.used[1:] if self.row_names else self.used


def sniff(location: Location, given: TextFormat, expected_names: frozenset[str]) -> Dialect:
    """`expected_names` are columns that the caller asked for, and so are evidence of a header."""
    lines = [line for block in first_blocks(location, given) for line in block.split(b"\n")[:-1]]
    n_lines = len(lines)
    declared, comments = _blank_preamble(lines, given)
    try:
        delimiter = given.delimiter or declared or _delimiter(lines)
        cells = split_lines(lines, delimiter)
    except BadLine as bad:
        raise bad.in_file(location) from None
    if len(cells.widths) == 0:
        raise BigridgeError(f"Too few rows: {location} is empty. Check the file.")

    width = _usual_width(cells)
    first = 0
    if given.skip_rows is None:
        while _is_title(cells, first, width, cells.lines[first] in comments):
            first += 1
    has_types = given.header is not False and _types_follow(cells, first)
    body = cells.take((np.arange(len(cells.widths)) > first + has_types) & (cells.widths == width))
    decimal = given.decimal or _decimal(location, body if len(body.widths) else cells, delimiter)
    head = Head.of(body.values, width, decimal, given.na)
    top = cells.row(first)
    headings = top.to_pylist()
    header = given.header
    if header is None:
        commented = cells.lines[first] in comments
        expected = (folded(name) in expected_names for name in headings)
        header = (
            commented or has_types or _is_header(top, body, head.text, decimal, expected, given.na)
        )
    if header is None:
        raise BigridgeError(
            f"The first row of {location} ({listing(headings, 6)}) could be names or data. "
            "Say which with --header or --no-header."
        )
    blank = np.zeros(width, bool)
    if len(body.widths):
        blank |= matches(body.values, "^$").reshape(-1, width).all(axis=0)
    names = _names(location, headings, body, blank, delimiter) if header else None
    headings = names or top.to_pylist()
    blank &= np.array([not name for name in headings]) if len(headings) == width else False
    first_row = first + 1 + has_types if header else first
    if not header:
        rows = cells.take((np.arange(len(cells.widths)) >= first) & (cells.widths == width))
        head = Head.of(rows.values, width, decimal, given.na)
    return Dialect(
        delimiter=delimiter,
        decimal=decimal,
        first_line=int(cells.lines[first_row]) if first_row < len(cells.lines) else n_lines,
        width=width,
        names=names,
        row_names=bool(names and width > 1 and not blank[0] and names[0] in ("", "Unnamed: 0")),
        used=_between_margins(blank),
        head=head,
        na=given.na,
        has_types=has_types,
    )


def first_blocks(location: Location, given: TextFormat) -> Iterator[bytes]:
    """The blocks of lines from which the layout is worked out."""
    wanted = _SAMPLE_LINES + (given.skip_rows or 0)
    with closing(TextFile(location, given.encoding).blocks(thresholds.text_sample_bytes)) as blocks:
        for index, block in enumerate(blocks):
            yield block
            wanted -= block.count(b"\n")
            if index == 0 and wanted <= 0 and 2 * len(block) < thresholds.text_sample_bytes:
                wanted = _SAMPLE_LINES  # it is only a preamble, if very long lines follow
            if wanted <= 0:
                break


def _blank_preamble(lines: list[bytes], given: TextFormat) -> tuple[str | None, list[int]]:
    """Empty the leading lines. Return a delimiter that they declare, and which are comments."""
    delimiter, skipped = None, given.skip_rows or 0
    if declared := re.fullmatch(rb'"?sep=(.)"?\r?', lines[0] if lines else b""):  # Excel's hint
        skipped, delimiter = max(1, skipped), declared[1].decode()
    filled = [at for at in range(skipped, len(lines)) if lines[at].strip()]
    comments = list(itertools.takewhile(lambda at: _COMMENT.match(lines[at]), filled))
    rows = _marked_rows([lines[at] for at in filled], len(comments), given.delimiter or delimiter)
    if comments := comments[: len(comments) - rows]:  # the last one may be the header
        skipped = comments[-1]
        if not rows or lines[skipped].startswith(b"# "):
            lines[skipped] = lines[skipped].lstrip(b"# ")
    for index in range(min(skipped, len(lines))):
        lines[index] = b""
    return delimiter, comments


def _marked_rows(lines: list[bytes], n_marked: int, delimiter: str | None) -> int:
    """How many of the leading lines that start with # are rows, whose ids do: the last so many.

    Such a line has the table's width, a number in another cell, and no header below it. A space
    after the # makes it a comment, unless every line is marked.
    """
    if not n_marked:
        return 0
    try:
        cells = split_lines(list(lines), delimiter or _delimiter(lines))
    except BadLine:
        return 0
    if len(cells.lines) < n_marked or _names_follow(cells, n_marked - 1):
        return 0
    width, is_all = _usual_width(cells), n_marked == len(lines)
    numbers = np.add.reduceat(matches(cells.values, _DIGITS).astype(int), cells.starts)

    def is_row(at: int) -> bool:
        is_like_one = numbers[at] and not lines[at].startswith(b"# ")
        return bool(cells.widths[at] == width > 1 and (is_like_one or (is_all and at)))

    return len(list(itertools.takewhile(is_row, reversed(range(n_marked)))))


def _between_margins(blank: Mask) -> range:
    used = np.flatnonzero(~blank)
    return range(used[0], used[-1] + 1) if len(used) else range(0)


def _delimiter(lines: list[bytes]) -> str:
    """The one that cuts the rows to one width, and into the most numbers."""
    rows = [line for line in lines if line.strip()]
    tail = rows[min(len(rows) // 2, 5) :][:50]

    def occurs(text: str) -> bool:
        return any(text.encode() in line for line in tail)

    def score(delimiter: str) -> tuple[float, float]:
        try:
            cells = split_lines(list(tail), delimiter)
        except BadLine:
            return 0, 0
        width = _usual_width(cells) if len(cells.widths) else 1
        if width <= 1:
            return 0, 0
        numeric = matches(cells.values, _PLAIN_NUMBER) | is_missing(cells.values)
        return float(np.mean(cells.widths == width) > 0.6), round(numeric.mean(), 1)

    present = list(filter(occurs, _DELIMITERS))
    if present == [","]:
        return ","
    scores = {each: score(each) for each in present}
    # Tabs and semicolons are seldom inside values, whereas commas and spaces often are.
    rare = [each for each in scores if each not in (",", WHITESPACE) and scores[each][0]]
    if "\t" in rare and not occurs("\t\t") and scores.get(WHITESPACE, (0, 0)) > scores["\t"]:
        return WHITESPACE
    best = max(rare or scores, key=scores.__getitem__, default=",")
    return best if any(scores.get(best, ())) else ","


def _usual_width(cells: Cells) -> int:
    """The commonest width; of equals, the later one, since titles come first."""
    return Counter(cells.widths[::-1].tolist()).most_common(1)[0][0]


def _is_title(cells: Cells, index: int, width: int, commented: bool) -> bool:
    """Whether a row above the table is text of another width, or is mostly empty."""
    if index == len(cells.widths) - 1:
        return False
    row = cells.row(index)
    present = where(row, ~is_missing(row))
    numeric = int(matches(present, _DIGITS).sum())
    if commented:
        return len(row) != width or numeric == len(present) or _names_follow(cells, index)
    if numeric == len(present) or 2 * numeric > len(present) + 1:
        return False
    if len(row) != width or width == 1:  # R's headers are one name short
        return abs(len(row) - width) > 1 or _names_follow(cells, index)
    if not numeric and is_missing(row[1:]).any() and _names_follow(cells, index):
        following = cells.row(index + 1)  # headings for groups of columns, above their own
        if len(following) == width and not is_missing(following).any():
            return True
    mostly_empty = len(present) <= max(1, width // 2) and bool(row[0].as_py() or width > 2)
    return mostly_empty and not _labels_a_row(cells, index, width)


def _names_follow(cells: Cells, index: int) -> bool:
    """Whether the next row is all text, above a row that is not."""
    if index + 2 >= len(cells.widths):
        return False
    following, last = cells.row(index + 1), cells.row(len(cells.widths) - 1)
    all_text = not matches(following, _DIGITS).any() and not is_missing(following).all()
    return all_text and bool(matches(last, _DIGITS).any())


def _labels_a_row(cells: Cells, index: int, width: int) -> bool:
    """Whether a mostly empty row is data: an id with missing values, above rows that have ids."""
    row, following = cells.row(index), cells.row(index + 1)
    numeric, next_numeric = matches(row, _DIGITS), matches(following, _DIGITS)
    if not len(row) == len(following) == width or numeric[0]:
        return False
    if next_numeric[0] or not next_numeric.any():
        return False
    return not any(_names_follow(cells, index + step) for step in range(5))


def _decimal(location: Location, cells: Cells, delimiter: str) -> str | None:
    values, numeric = cells.values, matches(cells.values, _DIGITS)
    seen, certain = {}, {}
    for mark in ".,":
        last = numeric & matches(values, rf"^[^{mark}]*[{mark}]\d*([eE][-+]?\d+)?$")
        if last.any():
            seen[mark] = values[int(last.argmax())].as_py()
            last &= ~matches(values, rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$")  # thousands
        certain[mark] = int(last.sum())
    if any(certain.values()):
        return max(certain, key=certain.__getitem__)
    unusual = "." if delimiter == ";" else ","
    if unusual in seen:
        raise BigridgeError(
            f"In {location}, {seen[unusual]!r} could be a decimal or a number in the "
            "thousands. Name the decimal mark with --decimal '.' or --decimal ','."
        )
    return next(iter(seen), None)


def _is_header(
    top: Text,
    body: Cells,
    is_text: Mask,
    decimal: str | None,
    expected: Iterable[bool],
    na: tuple[str, ...] | None,
) -> bool | None:
    """None if it could be either. `expected` says of each cell whether the caller named it."""
    values, words = to_numbers(top, decimal, na)
    if len(top) != len(is_text) or len(body.widths) == 0:
        return bool(words.any())
    if any(itertools.compress(expected, words)):
        return True
    if is_text.all():  # only names fail to come again below
        return not pc.any(pc.is_in(body.values, top)).as_py()
    named, numeric = int((words & ~is_text).sum()), int(np.isfinite(values[~is_text]).sum())
    if named >= max(1, numeric):
        return True
    below, _ = to_numbers(body.row(0), decimal)
    counts = _counts_up(values[np.isfinite(values)]) and not _counts_up(below)
    if counts and (named or not top[0].as_py()):
        return True
    if _stand_apart(values, body, decimal):
        return True if is_text[0] and not top[0].as_py() else None
    unlike = [_heads_categories(top[at], body, at) for at in np.flatnonzero(is_text)[:20]]
    if not numeric and not top[0].as_py() and False not in unlike and words[is_text].all():
        return True  # nothing heads the row numbers, and words head the words
    return None if named or counts or (True in unlike and False not in unlike) else False


def _stand_apart(top: Floats, body: Cells, decimal: str | None) -> bool:
    """Whether the first row's numbers all differ, and are unlike those below, as years would be.

    Such a number is whole above others that are not, or lies far outside their range.
    """
    columns = np.flatnonzero(np.isfinite(top))
    if len(columns) < 2 or len(np.unique(top[columns])) < len(columns) or len(body.widths) < 3:
        return False
    is_apart = []
    for column in columns[:_TELLING_COLUMNS].tolist():
        below, value = to_numbers(body.column(column), decimal)[0], top[column]
        if len(below := below[np.isfinite(below)]):
            is_far = max(value - below.max(), below.min() - value) > 2 * np.ptp(below) > 0
            is_apart.append(is_far or (value % 1 == 0 and np.mean(below % 1 == 0) < 0.1))
    return bool(len(is_apart) > 1 and np.mean(is_apart) > 0.8)


def _types_follow(cells: Cells, index: int) -> bool:
    """Whether a row of names has the columns' types below it, and those have numbers below."""
    if index + 2 >= len(cells.widths) or matches(cells.row(index), _DIGITS).any():
        return False
    types, last = cells.row(index + 1), cells.row(len(cells.widths) - 1)
    if len(types) != len(last) or not matches(types, _TYPE).all():
        return False
    is_word = ~matches(types, "^.$")  # a letter is a type only in Oxford's layout, which starts 0
    is_known = is_word.all() or types[0].as_py() == "0"
    return bool(is_known and (matches(last, _DIGITS) & ~matches(types, _DIGITS)).any())


def _heads_categories(cell: pa.Scalar, body: Cells, column: int) -> bool | None:
    """Whether the cell is none of the categories below it; None if they are too many to tell."""
    counts = Counter(body.column(column).to_pylist())
    if cell.as_py() in counts or is_missing(strings([cell.as_py()]))[0]:
        return False
    return True if min(counts.values()) > 2 else None


def _counts_up(values: Floats) -> bool:
    """Whether the values look like column numbers or wavelengths."""
    steps = np.diff(values)
    if len(values) < 3 or not steps[0] or not (steps == steps[0]).all():
        return False
    return len(values) > 5 or (values[0] == 0 and steps[0] == 1)


def _names(
    location: Location, names: list[str], body: Cells, blank: Mask, delimiter: str
) -> list[str]:
    width = len(blank)
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) < width and blank[len(names) :].all():
        return names + [""] * (width - len(names))
    if len(names) == width - 1 and not (delimiter == "," and width == 2):
        labels = body.column(0)
        if len(labels.unique()) == len(labels) and not matches(labels, r"^-?\d*[.,]\d+$").any():
            return ["", *names]  # R leaves out the heading of its row names
    if len(names) != width:
        raise BigridgeError(
            f"The header of {location} has {len(names):,} names, but its rows have {width:,} "
            "cells. Correct it, or set --delimiter, --decimal or --skip-rows."
        )
    return names
