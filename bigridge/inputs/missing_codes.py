"""Beside a panel of genotypes: which values of a trait or a covariate are missing.

Those are -9; any other code that stands far from the rest; 0 among 1 and 2; and NONE.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Floats
from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError, listing
from bigridge.formats.arrow.buffers import string
from bigridge.formats.codes import KEEP_CODES, codes_in, equals_code
from bigridge.formats.specs import as_keys
from bigridge.formats.table import BaseTable
from bigridge.genotypes.conventions import (
    MISSING_CATEGORY,
    MISSING_PHENOTYPE,
    SEX,
    could_be_case_control,
    is_case_control,
    is_pedigree,
)
from bigridge.inputs.opener import open_annotations
from bigridge.inputs.roles import RoleColumns
from bigridge.inputs.tables import Tables

CaseControl: TypeAlias = Sequence[int] | None
"""The positions of the responses that are coded 1 and 2; None to go by their values."""


_KEEP_ZEROS = "--keep-zeros (bigridge.Table(..., keep_zeros=True))"
_FIRST_ROWS = 50


def with_missing_codes(
    part: RoleColumns,
    tables: Tables,
    notes: list[str],
    case_control: CaseControl = None,
    as_labels: bool = False,
) -> RoleColumns:
    """Mark a role's codes beside a panel. A whole column decides, before any filter or join."""
    if not part.follows_plink:
        return part
    spec, table = part.opened.spec, part.table
    forced = table.find(as_keys(spec.categorical))
    numeric = [at for at in part.columns if not (as_labels or table.is_text(at) or at in forced)]
    is_own = part.opened is tables.annotations
    unfiltered = is_own and tables.x.unfiltered and open_annotations(tables.x.unfiltered[0])
    whole = unfiltered.table if unfiltered else table
    usual = [] if spec.keep_codes else [MISSING_PHENOTYPE]
    codes: dict[int, list[float | str]] = {column: [*usual] for column in part.columns}
    if numeric and not spec.keep_codes:
        _add_numeric_codes(codes, whole.numbers(numeric), numeric, notes)
    for column in filter(table.is_text, part.columns if spec.na is None else ()):
        codes[column].append(MISSING_CATEGORY)
        if count := part.text(column).to_pylist().count(MISSING_CATEGORY):
            notes.append(
                f"{table.name(column)!r} of {table.label} is {MISSING_CATEGORY} in {count:,} rows, "
                "which is missing, as in PLINK. If it is a category, pass --na NA"
            )
    part, columns = replace(part, codes=codes), part.columns
    if spec.keep_zeros or not (is_own or table.is_file):
        return part
    if part.role != "y":
        columns = [at for at in columns if table.name(at).upper() == SEX and is_pedigree(table)]
    elif case_control is not None:  # new rows with too few responses are refused later
        columns = [columns[at] for at in case_control if at < len(columns)]
    is_decided = part.role == "y" and case_control is not None
    rows = tables.x.unfiltered[1] if unfiltered and tables.x.unfiltered else slice(None)
    zeros = {}
    for column, values in _columns_of_0_1_2(whole, columns, as_labels or part.role != "y", codes):
        if is_decided or is_case_control(values)[0]:
            codes[column].append(0)
            joined = values[rows][slice(None) if part.rows is None else part.rows[part.rows >= 0]]
            zeros[table.name(column)] = int((joined == 0).sum())
        elif set(values[np.isfinite(values)]) == {0, 2}:
            notes.append(
                f"{table.label} has only 0 and 2 in {table.name(column)!r}, so 0 is not missing"
            )
    if count := sum(zeros.values()):
        names = listing((name for name in zeros if zeros[name]), 5)
        notes.append(
            f"{count:,} zeros in {names} of {table.label} are missing, "
            f"as in PLINK where the values are 1 and 2. If 0 is a value, pass {_KEEP_ZEROS}"
        )
    return part


def _add_numeric_codes(
    codes: dict[int, list[float | str]], source: Source, columns: Sequence[int], notes: list[str]
) -> None:
    """Add the codes that stand apart. As plink2 does, refuse a -9 that has close neighbours."""
    values = source.read()
    is_code = values == MISSING_PHENOTYPE
    is_unclear = is_code & (~is_code & (np.abs(values - MISSING_PHENOTYPE) <= 1)).any(axis=0)
    if is_unclear.any():
        cell = source.describe_cell(*np.argwhere(is_unclear)[0].tolist())
        raise BigridgeError(
            f"Found -9 at {cell}, among other values from -10 to -8. If it stands for a missing "
            f"value, as in PLINK, pass --na -9. If it is a value, pass {KEEP_CODES}."
        )
    for code, _, is_apart in codes_in(values):
        if code == MISSING_PHENOTYPE:  # it is missing wherever it stands
            continue
        for at in np.flatnonzero(is_apart).tolist():
            codes[columns[at]] += [code, float(np.float32(code))]
            count = equals_code(values[:, at], code).sum()
            notes.append(
                f"{code} is missing in {source.describe_column(at)}, where it stands far from "
                f"the rest in {count:,} rows. If it is a value, pass {KEEP_CODES}"
            )


def _columns_of_0_1_2(
    table: BaseTable, columns: Sequence[int], as_text: bool, codes: dict[int, list[float | str]]
) -> Iterator[tuple[int, Floats]]:
    """The columns that hold nothing else but their `codes`, each with its (n, 1) values."""
    from bigridge.formats.delimited.cells import to_numbers  # pyarrow is slow to import

    for column in columns:
        if as_text:  # a word is infinity, and so rules its column out
            numbers, is_word = to_numbers(table.text(column).fill_null(string("")), ".")
            values = np.where(is_word, np.inf, numbers)[:, None]
        else:
            values = table.numbers([column]).read().astype(float)
        numeric_codes = [code for code in codes[column] if not isinstance(code, str)]
        values[np.isin(values, numeric_codes)] = np.nan
        if could_be_case_control(values)[0]:
            yield column, values


def case_control_in(y: RoleColumns, source: Source, is_panel: bool) -> tuple[int, ...] | None:
    """The responses in which 0 is missing, for a fit to remember. `source` is y as fitted."""
    if coded := tuple(at for at, column in enumerate(y.columns) if 0 in y.codes.get(column, ())):
        return coded
    if not is_panel or y.opened.spec.keep_zeros or y.table.is_file:
        return ()
    if not source.saved_by_copy:  # it is not worth a read
        return None
    likely = np.flatnonzero(could_be_case_control(source.read(slice(_FIRST_ROWS)))).tolist()
    columns = ((at, source.read(columns=slice(at, at + 1))) for at in likely)
    return tuple(at for at, values in columns if is_case_control(values)[0] and values.all())
