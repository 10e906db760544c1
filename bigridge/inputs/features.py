"""The columns of X: numbers as they are, and categories as a penalised indicator for each level."""

from collections.abc import Collection, Sequence
from typing import TypeAlias

from bigridge.blocks.indicators import GAP, Category, Coded
from bigridge.blocks.source import COLUMNS, Source
from bigridge.errors import listing
from bigridge.formats.arrow.buffers import to_numpy
from bigridge.formats.codes import screened
from bigridge.formats.table import BaseTable, Kind, MatrixTable
from bigridge.inputs.categories import levels_of, places_among, text_as_fitted
from bigridge.inputs.screening import looks_like, refuse_unfit
from bigridge.limits import Limit

FeatureLevels: TypeAlias = Sequence[str | None] | None
"""A categorical column's levels, ending with None if it has a missing one; None for numbers."""

_MISSING_LEVEL = "<missing>"


def find_levels(
    table: BaseTable,
    columns: Sequence[int],
    forced: Collection[int],
    missing: str,
    notes: list[str],
) -> tuple[FeatureLevels, ...]:
    """Each column's levels, or nothing if all are numbers. Those `forced` are coded unexamined.

    A boolean is its own indicator, unless it has gaps that nothing else will deal with.
    """
    if isinstance(table, MatrixTable) and not forced:
        return ()

    def is_categorical(column: int) -> bool:
        if column in forced or table.is_text(column):
            return True
        is_boolean = table.kind(column) is Kind.BOOLEAN
        return is_boolean and missing == "error" and table.values(column).null_count > 0

    levels: dict[int, FeatureLevels] = {}
    unfit = {}
    for column in filter(is_categorical, columns):
        values = table.text(column)
        if column not in forced and (look := looks_like(values, table.kind(column))):
            unfit[column] = look
            continue
        present = levels_of(values, f"{table.name(column)!r} of {table.label}", Limit.LEVELS)
        has_missing_level = not present or (values.null_count and missing != "drop")
        levels[column] = (*present, None) if has_missing_level else tuple(present)
    refuse_unfit(table, unfit)
    if not levels:
        return ()
    count = sum(len(known or ()) for known in levels.values())
    notes.append(f"coded as {count:,} indicators in all: {listing(map(table.name, levels), 6)}")
    return tuple(map(levels.get, columns))


def coded(
    table: BaseTable,
    columns: Sequence[int],
    levels: Sequence[FeatureLevels],
    gaps: bool = False,
    keep_codes: bool = True,
) -> tuple[Source, dict[str, list[str]]]:
    """The columns as a matrix; and, by column, the values that are none of its levels.

    With `gaps`, a missing value that has no level reads as NaN. Without `keep_codes`, the numbers
    are screened for codes such as -999.
    """

    def numbers(chosen: Sequence[int]) -> Source:
        return table.numbers(chosen) if keep_codes else screened(table.numbers(chosen))

    if not any(levels):
        return numbers(columns), {}
    pairs = list(zip(columns, levels, strict=True))
    numeric = [column for column, known in pairs if not known]
    table.prepare(numeric, [column for column, known in pairs if known])
    parts: list[Category | None] = []
    unseen = {}
    for column, known in pairs:
        category, strangers = _category(table, column, known, gaps) if known else (None, [])
        parts.append(category)
        if strangers:
            unseen[table.name(column)] = strangers
    origin = table.origin
    if isinstance(table, MatrixTable) and (inner := table.source.address()):
        origin = {"matrix": inner}
    address = origin and {"code": origin, "columns": list(columns), "levels": levels, "gaps": gaps}
    source = Coded(numbers(numeric), parts, address)
    names = table.names_of(columns) or [f"x{place}" for place in range(len(columns))]
    source.column_names = coded_names(names, levels)
    return source, unseen


def stored_share(x: Source) -> float:
    """The share of the cells that are stored, among the columns that are not coded."""
    numbers = x.parts[0] if isinstance(x, Coded) else x
    return numbers.density if numbers.shape[COLUMNS] else 1.0


def coded_names(names: Sequence[str], levels: Sequence[FeatureLevels]) -> tuple[str, ...]:
    expanded: list[str] = []
    for name, known in zip(names, levels, strict=True):
        expanded += [f"{name}[{_shown(level)}]" for level in known] if known else [name]
    return tuple(expanded)


def _category(
    table: BaseTable, column: int, levels: Sequence[str | None], gaps: bool
) -> tuple[Category, list[str]]:
    values = text_as_fitted(table, column, levels)
    codes, strangers = places_among(levels, values)
    if gaps and None in strangers:
        codes[to_numpy(values.is_null(), bool)] = GAP
        strangers.remove(None)
    return Category(codes, len(levels)), list(map(_shown, strangers))


def _shown(level: str | None) -> str:
    return _MISSING_LEVEL if level is None else level
