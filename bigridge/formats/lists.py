"""A list of samples, variants or groups, as rows of cells. It may be ragged, and have no header."""

import csv
import re
from collections.abc import Container, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from bigridge.files import PathLike, is_path
from bigridge.formats.arrow.format import Feather
from bigridge.formats.format import Context
from bigridge.formats.numpy_array import NumPyFile
from bigridge.formats.parquet import Parquet
from bigridge.formats.specs import NO_INSTRUCTIONS
from bigridge.formats.tree import TreeFormat
from bigridge.storage.lines import TextFile
from bigridge.storage.locations import Location
from bigridge.storage.watching import OpenedFiles

Listed: TypeAlias = PathLike | Iterable[object]
"""A file or a glob, a table, or the items themselves."""

Rows: TypeAlias = list[list[str]]

_HEADER = re.compile(r"(?i)#(FID|IID|CHROM|ID|SNP)\b")  # as plink2 writes one


def listed_rows(given: Listed, context: Context, known: Container[str] = ()) -> Rows:
    """The cells as text, below any header, and without comments or a column that counts the rows.

    `known` are the ids that may be listed. One of them is never cut, nor taken for a comment.
    """
    found = context.locate(given) if is_path(given) else []
    if found and not isinstance(found[0][0], Parquet | Feather | NumPyFile | TreeFormat):
        return _without_row_numbers(_text_rows([place for _, place in found], known))
    if not found and not hasattr(given, "columns"):
        items = (each if isinstance(each, tuple | list) else [each] for each in given)  # type: ignore[union-attr]
        return [list(map(str, item)) for item in items]
    table = replace(context, spec=NO_INSTRUCTIONS).open(given).table
    columns = [*([] if table.row_names is None else [table.row_names]), *table.columns]
    cells = zip(*(table.text(column).to_pylist() for column in columns), strict=True)
    header = [list(map(table.name, columns))] if table.names else []
    return header + [[cell or "" for cell in row] for row in cells]


def _text_rows(files: list[Location], known: Container[str]) -> Rows:
    with OpenedFiles(Path(file.container) for file in files).reading():
        lines = [line.strip(" \ufeff") for file in files for line in TextFile(file).lines()]
    lines = [line.lstrip("#") if _HEADER.match(line) else line for line in lines if line.strip()]
    lines = [line for line in lines if line[0] != "#" or _starts_with_id(line, known)]
    words = [line.replace('""', "NA").replace('"', " ").split() for line in lines]
    # PLINK splits at any space, so a mark is a delimiter only if every line has it.
    marks = ";," if len(set(map(len, words))) == 1 else "\t;,"
    in_ids = "".join(word for row in words for word in row if word in known)
    marks = "".join(mark for mark in marks if mark not in in_ids)
    if mark := next((at for at in marks if all(at in line for line in lines[1:] or lines)), None):
        words = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=mark)]
    rows = [row for row in words if any(row)]
    while rows and all(len(row) > 1 and not row[-1] for row in rows):  # a mark ends every line
        rows = [row[:-1] for row in rows]
    return rows


def _starts_with_id(line: str, known: Container[str]) -> bool:
    """Whether a line that starts with # names an id, perhaps after a family's."""
    words = re.split(r"[\s,;]+", line)
    return words[0] in known or (words[0] != "#" and any(word in known for word in words[1:2]))


def _without_row_numbers(rows: Rows) -> Rows:
    """R and pandas count the rows from 0 or 1, under a blank heading or under none."""
    body = rows[1:]
    counts = [list(map(str, range(start, start + len(body)))) for start in (0, 1)]
    if min(map(len, body), default=0) < 2 or [row[0] for row in body] not in counts:
        return rows
    if len(rows[0]) >= len(body[0]) and rows[0][0] not in ("", "NA"):
        return rows
    header = rows[0][len(rows[0]) + 1 - len(body[0]) :]
    is_automatic = header in (["0"], ["x"], ["V1"])  # as they head a column that has no name
    return [*([] if is_automatic else [header]), *(row[1:] for row in body)]
