"""Covariates from any number of tables as one matrix, with their categories coded."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from bigridge.blocks.names import folded
from bigridge.blocks.source import COLUMNS, Source
from bigridge.blocks.views import Stack
from bigridge.errors import BigridgeError, listing
from bigridge.formats.specs import as_keys
from bigridge.inputs.categories import Indicators, Levels, codes_of, levels_of
from bigridge.inputs.roles import RoleColumns
from bigridge.inputs.screening import looks_like, refuse_unfit
from bigridge.limits import Limit


def names_of(parts: Sequence[RoleColumns]) -> tuple[str, ...] | None:
    """None unless every table has a header."""
    names = [part.table.names_of(part.columns) for part in parts]
    if not names or None in names:
        return None
    joined = tuple(name for each in names for name in each or ())
    counts = Counter(name for each in names for name in set(map(folded, each or ())))
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise BigridgeError(
            f"The covariates {listing(repeated)} are given more than once. Pass each once, or "
            "rename it in one of its tables."
        )
    return joined


def find_levels(parts: Sequence[RoleColumns]) -> list[Levels]:
    """The levels of each column of the covariates."""
    levels: list[Levels] = []
    for part in parts:
        table = part.table
        forced = table.find(as_keys(part.opened.spec.categorical))
        table.prepare([at for at in part.columns if at not in forced], forced)
        text = [at for at in part.columns if at not in forced and table.is_text(at)]
        looks = {at: looks_like(table.text(at), table.kind(at), as_covariate=True) for at in text}
        refuse_unfit(table, {at: look for at, look in looks.items() if look})
        levels += [_levels(part, at) if at in forced or at in text else None for at in part.columns]
    return levels


def as_matrix(
    parts: Sequence[RoleColumns], levels: Sequence[Levels], intercept: bool, notes: list[str]
) -> Source:
    """The covariates as numbers. With no intercept, the first category keeps every level."""
    if len(parts) == 1 and not any(levels):
        return parts[0].source()
    sources: list[Source] = []
    skipped = 1 if intercept else 0
    for part, columns, known in _runs(parts, levels):
        if known is None:
            sources.append(part.numbers(columns))
            sources[-1].column_names = tuple(map(part.table.name, columns))
            continue
        (column,) = columns
        name = part.table.name(column)
        codes = codes_of(part.text(column, known), known, name)
        counts = np.bincount(codes[codes >= 0])
        if lone := [known[code] for code in np.flatnonzero(counts == 1).tolist()]:
            notes.append(
                f"{name} has categories with a single row, which is fitted exactly: "
                f"{listing(lone, 3)}"
            )
        # An only level keeps its column, so that its missing values are still seen.
        skipped = min(skipped, len(known) - 1)
        sources.append(Indicators(codes, known, skipped, name, part.table.label))
        skipped = 1
    stack = Stack(sources, COLUMNS)
    stack.label = " and ".join(dict.fromkeys(part.table.label for part in parts))
    return stack


def _runs(
    parts: Sequence[RoleColumns], levels: Sequence[Levels]
) -> Iterator[tuple[RoleColumns, list[int], Levels]]:
    """Each categorical column with its levels; and the runs of numbers between them."""
    remaining = iter(levels)
    for part in parts:
        own = list(zip(part.columns, remaining, strict=False))
        part.table.prepare(
            [at for at, known in own if not known], [at for at, known in own if known]
        )
        for _, run in itertools.groupby(own, lambda pair: pair[0] if pair[1] else None):
            columns, known = zip(*run, strict=True)
            yield part, list(columns), known[0]


def _levels(part: RoleColumns, column: int) -> list[str]:
    name = f"{part.table.name(column)!r} of {part.table.label}"
    if not (levels := levels_of(part.text(column), name, Limit.COVARIATE_LEVELS)):
        raise BigridgeError(f"{name} has 0 categories. Check that it is the right column.")
    return levels
