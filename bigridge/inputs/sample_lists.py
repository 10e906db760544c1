"""Lists of samples or variants, as for PLINK's --keep and --extract."""

import csv
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from bigridge.arrays import Mask
from bigridge.errors import BigridgeError
from bigridge.files import PathLike, is_path
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.delimited.format import Delimited
from bigridge.formats.delimited.lines import as_utf8, line_blocks
from bigridge.formats.format import Context
from bigridge.formats.locating import locate
from bigridge.formats.pandas_frame import FrameTable
from bigridge.formats.specs import NO_INSTRUCTIONS, Table, as_keys
from bigridge.formats.watching import OpenedFiles
from bigridge.inputs.joining.candidates import Samples
from bigridge.inputs.joining.join import listed_ids
from bigridge.inputs.joining.rows import absent_from, check_near_misses, comparable

Listed: TypeAlias = PathLike | Iterable[object]


def entries(given: Listed) -> list[list[str]]:
    """The cells of each line of a file, or the items of a list. Comments are left out."""
    if not isinstance(given, str | os.PathLike):
        items = (item if isinstance(item, tuple | list) else [item] for item in given)
        return [list(map(str, item)) for item in items]
    files = [file for _, file in locate(os.fspath(given))]
    blocks = (block for file in files for block in line_blocks(file, None, 2**20))
    with OpenedFiles(Path(file.container) for file in files).reading():
        lines = [
            line.strip(" \ufeff")
            for block in blocks
            for line in as_utf8(block)[0].decode().splitlines()
        ]
    lines = [line.lstrip("#") if line[1:4] in ("FID", "IID") else line for line in lines]
    lines = [line for line in lines if line.strip() and not line.startswith("#")]
    words = [line.replace('""', "NA").replace('"', " ").split() for line in lines]
    # PLINK splits at any space, so a mark is a delimiter only if every line has it.
    marks = ";," if len(set(map(len, words))) == 1 else "\t;,"
    if mark := next((at for at in marks if all(at in line for line in lines[1:] or lines)), None):
        words = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=mark)]
    return [row for row in words if any(row)]


class Listing(NamedTuple):
    """Which samples are listed; the listed ids that are not among them; and the list's names."""

    is_listed: Mask
    absent: list[str]
    label: str
    columns: Sequence[str]


def in_list(ids: Ids, given: Listed, context: Context) -> Listing:
    """The `id` of the context may name the list's column."""
    import pyarrow.compute as pc

    label = str(given) if is_path(given) else "the list of samples"
    if _is_typed_table(given):
        table = replace(context, label=label, spec=NO_INSTRUCTIONS).open(given).table
    else:
        table = _as_table(entries(given), ids, label)
    named = [key for key in as_keys(context.spec.id) if table.has_name(key)]
    theirs, label = listed_ids(
        Samples.of(ids), AnnotatedTable(table, Table(None, id=named or None))
    )
    mine, others = comparable(ids, theirs)
    kept, absent = (
        np.asarray(pc.is_in(mine, others)),
        absent_from(mine, others.drop_null().unique()),
    )
    check_near_misses(mine.filter(~kept), absent, int(kept.sum()), label)
    return Listing(kept, absent.to_pylist(), label, table.names or ())


def _is_typed_table(given: Listed) -> bool:
    """A list in text has habits of its own: it may be ragged, and seldom has a header."""
    if isinstance(given, str | os.PathLike):
        return not isinstance(locate(os.fspath(given))[0][0], Delimited)
    return hasattr(given, "columns")


def _as_table(rows: list[list[str]], ids: Ids, label: str) -> FrameTable:
    """The first row is a header if it has no sample, and is not like the rows below it."""
    import pandas as pd

    if not rows:
        raise BigridgeError(f"No samples are in {label}. Check the filter.")
    first, below = rows[0], {cell for row in rows[1:] for cell in row}
    known = below | set(ids.individual.to_pylist())
    is_unlike = not any(cell in known or cell[-1:].isdigit() for cell in first[:2])
    is_header = len(rows) > 1 and (is_unlike or not first[0])  # nothing heads the row numbers
    body = rows[1:] if is_header else rows
    widths = {len(row) for row in body}
    if is_header and widths == {len(first) + 1}:
        first = ["", *first]  # R leaves out the heading of its row names
    if is_header and len(first) in widths:
        frame = pd.DataFrame([row[: len(first)] for row in body], columns=first, dtype="string")
    else:
        # Where some lines give no family, the individuals alone count.
        frame = pd.DataFrame(
            [row[:2][-1:] for row in body] if 1 in widths else body, dtype="string"
        )
    if frame.columns[0] == "" and frame.iloc[:, 0].str.fullmatch(r"0|[1-9]\d{0,15}").all():
        frame = frame.astype({"": int})  # they may then be seen to count the rows
    table = FrameTable(frame, label)
    table.is_file = True
    return table
