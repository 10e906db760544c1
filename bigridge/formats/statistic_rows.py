"""Rows that hold statistics of the others, such as a sheet's totals. One rule serves every format.

A row with a label such as "Total" or "SD" is left out if most of its values are that statistic.
With no label, it must end a file, and hold sums or deviations so exactly that chance is ruled out.
"""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, spans
from bigridge.blocks.source import ROWS, Address, Source
from bigridge.blocks.views import Selection
from bigridge.errors import BigridgeError, DataWarning
from bigridge.formats.arrow.buffers import from_numpy, to_numpy
from bigridge.formats.table import BaseTable, Kind, TableView, Text

if TYPE_CHECKING:
    import pyarrow as pa

_WORDS = {
    "total": r"(sub)?total(s|e|es|en)?|totaal|sum(s|a|me|ma)?|somm[ae]|soma|"
    r"gesamt(summe|ergebnis)?|insgesamt|razem|итого|всего|合[計计]|总计|σ|total .*|all|overall",
    "mean": r"means?|average|avg|mittelwert|moyenne",
    "spread": r"s\.?[de]|sem|st(d|andard)?\.? ?(dev(iation)?|err(or)?)|std|var(iance)?",
    "extreme": r"min|max|minimum|maximum",
    "count": r"count|n",
    "median": r"median|50%",
    "other": r"[27]5%|(1st|3rd) qu|range|cv",
}
_LABEL = r"(?i)^((grand|overall|column) )?({})( général| general| \(.*)?[ :.*]*$"
STATISTIC_LABEL = _LABEL.format("|".join(_WORDS.values()))
"""Matches a word that heads a row of statistics."""

_FOOT_ROWS, _RECENT_ROWS, _BLOCK_ROWS, _MOST_LABELLED = 10, 1000, 2**12, 1000
_STALENESS = 0.05  # a sheet's total may be older than some of its rows


class Observations(TableView):
    """A table without its rows of statistics, which are found when it is first read."""

    def __init__(self, table: BaseTable) -> None:
        super().__init__(table)
        self.n_rows = None
        worded = [at for at in table.columns[:3] if table.kind(at) in (Kind.TEXT, Kind.CATEGORY)]
        self._labels = [*([] if table.row_names is None else [table.row_names]), *worded[:2]]
        if table.n_rows is not None:
            self.prepare([])

    def prepare(self, columns: Sequence[int], text: Sequence[int] = ()) -> None:
        self._table.prepare(columns, [*text, *self._labels])
        if self.n_rows is None:
            self._leave_out_statistics()

    def _leave_out_statistics(self) -> None:
        table, n_rows = self._table, self._table.count_rows()
        edges, source = np.cumsum([0, *(table.rows_by_file or [n_rows])]), table.outer_numbers()
        labels = dict(pair for at in self._labels for pair in _labels_in(table.text(at), edges[1:]))
        files = itertools.starmap(range, itertools.pairwise(edges.tolist())) if source else ()
        found = [row for rows in files if source for row in statistic_rows(source, labels, rows)]
        self.n_rows, notes = n_rows - len(found), list(table.notes)
        if found:
            self.kept_rows = np.delete(np.arange(n_rows), found)
            self.index = None if table.index is None else table.index.take(self.kept_rows)
            self.n_stored_rows = n_rows
            notes.append(left_out_note(found, self.label))
        if source and n_rows - 1 in labels.keys() - found:
            row = f"Row {n_rows - 1} (counting from 0) of {self.label}"
            label, remedy = labels[n_rows - 1], "Remove it if it is no observation"
            notes.append(_warned(f"{row} is labelled {label!r}, and was fitted. {remedy}"))
        self.notes = notes

    def numbers(self, columns: Sequence[int]) -> Source:
        self.require_numbers(columns)
        self.prepare(columns)
        source = self._table.numbers(columns)
        if self.kept_rows is None:
            return source
        address = self.origin and {"table": self.origin, "columns": list(columns)}
        return _KeptRows(source, self.kept_rows, address)

    def values(self, column: int) -> pa.Array | pa.ChunkedArray:
        self.prepare([], [column])
        return self._of_kept_rows(self._table.values(column))

    def verbatim(self, column: int) -> Text:
        self.prepare([], [column])
        return self._of_kept_rows(self._table.verbatim(column))

    def _of_kept_rows(self, values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
        return values if self.kept_rows is None else values.take(from_numpy(self.kept_rows))


class _KeptRows(Selection):
    """A table's observations. The table's address serves, since it drops the same rows again."""

    def __init__(self, source: Source, rows: Indices, address: Address | None) -> None:
        super().__init__(source, ROWS, rows)
        self._address = address

    def address(self) -> Address | None:
        return self._address


def left_out_note(
    numbers: Sequence[int], table: object, place: str = "Row {} (counting from 0)"
) -> str:
    """Warn that the rows with these numbers are no observations, and return the message."""
    rows = place.format(", ".join(map(str, numbers[:_FOOT_ROWS])))
    return _warned(f"{rows} of {table} sums up the others or remarks on them, and was left out")


def statistic_rows(source: Source, labels: dict[int, str], rows: range) -> list[int]:
    """The `rows` of one file that hold statistics of its others. Some have `labels`."""
    labels = {row: label for row, label in labels.items() if row in rows}
    if len(rows) < 4 or not (labels or _may_end_in_sums(source, rows)):
        return []
    foot = rows[max(3, len(rows) - _FOOT_ROWS) :]
    singles = sorted({*labels, *foot})
    single_rows = Selection(source, ROWS, np.array(singles)).read() * 1.0
    values = dict(zip(singles, single_rows, strict=True))
    total = section = nothing = _Moments.of(np.empty((0, source.shape[1])))
    above, sections = {}, {}  # of the unlabelled rows before each: all, and since the last label
    for before, row in itertools.pairwise([rows.start - 1, *singles]):
        blocks = map(source.read, spans(row, max(_BLOCK_ROWS, source.chunks[ROWS]), before + 1))
        between = reduce(_Moments.merged, map(_Moments.of, blocks), nothing)
        above[row], sections[row] = total.merged(between), section.merged(between)
        own = nothing if row in labels else _Moments.of(values[row][None])
        total = above[row].merged(own)
        section = nothing if row in labels else sections[row].merged(own)
    found = [
        row
        for row, label in labels.items()
        if total.agree(values[row], label) or sections[row].agree(values[row], label)
    ]
    is_blank = {row: not np.isfinite(values[row]).any() for row in foot}
    last = list(itertools.takewhile(lambda row: row in labels or is_blank[row], reversed(foot)))
    if set(last) & set(found):  # one that is certain vouches for those beside it
        return sorted({*found, *last})
    unlabelled = {row: values[row] for row in foot if row not in found}
    return sorted({*found, *_unlabelled(unlabelled, above, last, source.label)})


def _unlabelled(
    foot: dict[int, Floats], above: dict[int, _Moments], remarks: list[int], label: str
) -> list[int]:
    """The last of the `foot` rows, from the first that sums up those `above` it beyond doubt."""
    rows, values = np.array(list(foot)), np.array(list(foot.values()))
    for at, start in enumerate(foot):
        rest, moments = rows[at:].tolist(), above[start]
        if not (certain := rows[at:][moments.are_surely(values[at:])].tolist()):
            continue
        if moments.agree(foot[start], "count"):  # as `describe` starts
            return rest
        explained = {*certain, *(row for row in rest if moments.are_means(foot[row]))}
        if start in explained:
            if others := sorted(set(rest) - explained - set(remarks)):
                raise BigridgeError(
                    f"Row {certain[0]} (counting from 0) of {label} sums up the rows above it, but "
                    f"row {others[0]} may be an observation. Remove the rows of statistics."
                )
            return rest
    return []


def _labels_in(values: Text, ends: Indices) -> Iterator[tuple[int, str]]:
    """Totals count anywhere. Other words may be categories, so count only once, ending a file."""
    import pyarrow.compute as pc

    words = values.drop_null().unique()
    for word in words.filter(pc.match_substring_regex(words, STATISTIC_LABEL)):
        rows = np.flatnonzero(to_numpy(pc.equal(values, word), bool))
        if _statistic_named(word.as_py()) == "total":
            is_label = len(rows) <= min(_MOST_LABELLED, len(values) / 3)
        else:
            from_end = ends[ends.searchsorted(rows, "right")] - rows
            is_label = len(rows) <= len(ends) and bool((from_end <= _FOOT_ROWS).all())
        if is_label:
            yield from ((row, word.as_py()) for row in rows.tolist())


def _statistic_named(label: str) -> str:
    named = (name for name, words in _WORDS.items() if re.match(_LABEL.format(words), label))
    return next(named, "other")


def _may_end_in_sums(source: Source, rows: range) -> bool:
    """Spares reading a long table, whose sums or counts would dwarf the rows before them."""
    if len(rows) <= _RECENT_ROWS * (20 if source.is_at_hand else 1):
        return True
    sizes = np.nan_to_num(np.abs(source.read(slice(rows.stop - _RECENT_ROWS, rows.stop)) * 1.0))
    return bool((sizes[-_FOOT_ROWS:].max(axis=0) > 2 * sizes[:-_FOOT_ROWS].max(axis=0)).any())


class _Moments(NamedTuple):
    """Of the finite values in each column of some rows."""

    present: Floats
    nonzero: Floats
    total: Floats
    squares: Floats
    least: Floats
    most: Floats

    @classmethod
    def of(cls, rows: Floats) -> _Moments:
        finite = np.isfinite(rows)
        values = np.where(finite, rows, 0.0).astype(float)
        with np.errstate(all="ignore"):
            sums = [each.sum(axis=0) for each in (finite, values != 0, values, values**2)]
        least = values.min(axis=0, where=finite, initial=np.inf)
        return cls._make([*sums, least, values.max(axis=0, where=finite, initial=-np.inf)])

    def merged(self, other: _Moments) -> _Moments:
        with np.errstate(all="ignore"):
            sums = map(np.add, self[:4], other[:4])
            extremes = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
            return _Moments._make([*sums, *extremes])

    @np.errstate(all="ignore")
    def agree(self, row: Floats, label: str) -> bool:
        """Whether most of a row's values are the statistic that its label names."""
        name, slack = _statistic_named(label), 2 * _rounding(row)
        telling = np.isfinite(row) & (self.present >= 2)
        mean, sds = self.total / self.present, self._deviations()
        is_stale_sum = self._dwarfs(row) & _near(row, [self.total], _STALENESS * np.abs(row))
        agrees = {
            "total": is_stale_sum
            | _near(row, [mean], slack)
            | _near(row, [self.total], slack * np.sqrt(self.present)),
            "mean": _near(row, [mean], slack),
            "spread": _near(row, [*sds, *sds**2, *sds / np.sqrt(self.present)], slack),
            "extreme": _near(row, [self.least, self.most], slack),
            "count": row == self.present,
            "median": _near(row, [mean], sds[0]),  # as a median always is
        }.get(name, False)
        is_plain = name == "total" and (is_stale_sum & (self.nonzero >= 10)).any()
        return bool(is_plain or 2 * (telling & agrees).sum() > telling.sum())

    @np.errstate(all="ignore")
    def are_surely(self, rows: Floats) -> Mask:
        """Which of some rows with no label hold the sums or the standard deviations."""
        rounding, sds = _rounding(rows), self._deviations()
        telling = np.isfinite(rows) & (self.nonzero >= 3)
        # A sheet sums its exact values, and then saves them and the sum rounded.
        slack = np.minimum(rounding * (1 + 2 * np.sqrt(self.present)), 1e-3 * np.abs(rows))
        is_sum = telling & _near(rows, [self.total], slack)
        is_precise = telling & (rounding < 0.01 * sds[0])
        is_mean = is_precise & _near(rows, [self.total / self.present], 2 * rounding)
        n_telling = telling.sum(axis=1)
        n_sds = (is_precise & _near(rows, sds, 2 * rounding)).sum(axis=1)
        # One column is enough only if it is the only one, and is long.
        stands_out = is_sum & self._dwarfs(rows) & ((n_telling > 1)[:, None] | (self.nonzero >= 10))
        enough = np.maximum(np.minimum(n_telling, 2), n_telling / 2)
        most_agree = (is_sum | is_mean).sum(axis=1) >= enough
        return (stands_out.any(axis=1) & most_agree) | (n_sds >= np.maximum(3, n_telling))

    @np.errstate(all="ignore")
    def are_means(self, row: Floats) -> bool:
        """Whether a row with no label holds the means, to more digits than chance would give."""
        rounding, telling = _rounding(row), np.isfinite(row) & (self.present >= 2)
        is_near = _near(row, [self.total / self.present], 2 * rounding)
        is_precise = telling & (rounding < 0.1 * self._deviations()[0])
        return bool(is_near[telling].all() and 2 * is_precise.sum() > telling.sum())

    def _deviations(self) -> Floats:
        """(2, columns): with and without Bessel's correction."""
        scatter = self.squares - self.total**2 / self.present
        return np.sqrt([scatter / (self.present - 1), scatter / self.present])

    def _dwarfs(self, row: Floats) -> Mask:
        return np.abs(row) > np.maximum(self.most, -self.least)


def _near(rows: Floats, statistics: Iterable[Floats], slack: Floats) -> Mask:
    """For each value, whether it is near any of these statistics of its column."""
    return np.logical_or.reduce([np.abs(rows - each) <= slack for each in statistics])


def _rounding(row: Floats) -> Floats:
    """Half a unit in the last decimal place that each value shows, and float32's error."""
    places = np.argmax([*(np.round(row, count) == row for count in range(7)), row == row], axis=0)
    return 0.5 * 0.1**places + 1e-6 * np.abs(row)


def _warned(message: str) -> str:
    warnings.warn(message, DataWarning, stacklevel=2)
    return message
