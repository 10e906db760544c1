"""Tell the text that is categories from the text that would be nonsense as categories."""

import re
import shlex
from collections.abc import Mapping
from enum import Enum

import numpy as np

from bigridge.errors import BigridgeError, listing
from bigridge.formats.table import BaseTable, Kind, Text

_MOST_LEVELS_SEEN = 2000
_MIN_IDS, _MANY_LEVELS = 5, 12

_DIGITS = r"(\d[\d.,'’ \xa0\u202f]*|[.,]\d+)([eEdD][-+]?\d+)?"
_MARKS = r"[-+−–~≈<>≤≥=±($€£¥₹'\s]*"
_NUMBER = re.compile(rf"(?:[A-Z]{{3}} |[A-Z]{{1,2}}\$)?{_MARKS}{_DIGITS}[-%‰)*$€£¥₹\s]*")
_QUANTITY = re.compile(rf"{_MARKS}{_DIGITS}\s*(?P<unit>[^\W\d_]{{1,8}}(/\w+)?[.²³]?|°.?)")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\w{3,9},? )?("
    r"\d{4}[-/]\d\d?([-/]\d\d?)?|\d{4}\.\d\d?\.\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d\d?/\d{4}"
    rf"|\d\d?\w{{0,2}}[-/. ]*{_MONTH}[-/, ]*\d{{0,4}}|{_MONTH}[-/ ]*\d\d?\w{{0,2}}(,? \d{{4}})?"
    r"|\d\d?:\d\d(:\d\d)?)([T ].*)?",
    re.IGNORECASE,
)


class Unfit(Enum):
    """What a column looks like, where that is not categories."""

    IDS = "ids"
    DATES = "dates or times"
    FREE_TEXT = "free text"
    NUMBERS = "numbers with stray words or signs"
    OTHER = "neither numbers nor text"


def looks_like(values: Text, kind: Kind, as_covariate: bool = False) -> Unfit | None:
    """None if the column can be coded. A covariate may be a few dates or numbered batches."""
    if kind is Kind.OTHER:
        return Unfit.OTHER
    counted = values.drop_null().value_counts()
    n_levels, n_present = len(counted), len(values) - values.null_count
    levels = counted.field("values")[:_MOST_LEVELS_SEEN].to_pylist()
    counts = counted.field("counts")[:_MOST_LEVELS_SEEN].to_numpy()
    mostly_distinct = n_present >= _MIN_IDS and n_levels > 0.8 * n_present
    if kind is Kind.CATEGORY or not levels:
        return Unfit.IDS if mostly_distinct else None
    if kind is Kind.DATE or np.mean([bool(_DATE.fullmatch(each)) for each in levels]) > 0.5:
        return None if as_covariate and not mostly_distinct else Unfit.DATES
    numbered = as_covariate and all(each.isdigit() for each in levels)
    if not numbered and _are_numbers(levels, counts):
        return Unfit.NUMBERS
    wordy = np.mean([len(each.split()) for each in levels]) >= 5
    if wordy and (mostly_distinct or n_levels > max(_MANY_LEVELS, n_present / 5)):
        return Unfit.FREE_TEXT
    return Unfit.IDS if mostly_distinct else None


def _are_numbers(levels: list[str], counts: np.typing.NDArray[np.int64]) -> bool:
    """Whether half of the levels or of the rows are like 1.5, (1.32), 5%, <0.1 or 12 kg."""
    numeric = np.array([bool(_NUMBER.fullmatch(each)) for each in levels])
    quantities = [_QUANTITY.fullmatch(each) for each in levels]
    units = [found["unit"] for found in quantities if found]
    # "1st", "2nd" and "1Story", "1Fam" are names; a shared unit, or many values, are amounts.
    if len(units) > _MANY_LEVELS or (len(units) > 2 and len(set(units)) == 1):
        numeric |= [bool(found) for found in quantities]
    return bool(2 * numeric.sum() >= len(levels) or 2 * counts @ numeric >= counts.sum())


def refuse_unfit(table: BaseTable, unfit: Mapping[int, Unfit]) -> None:
    """Name every such column at once."""
    if not unfit:
        return
    findings = [
        f"{table.name(column)!r} ({look.value}, such as {_examples(table, column, look)})"
        for column, look in unfit.items()
    ]
    names = [table.name(column) for column in unfit]
    quoted = ['"' + name.replace('"', '""') + '"' if "," in name else name for name in names]
    remedies = [
        f"Leave them out with --drop {shlex.quote(','.join(quoted))}, or "
        f"bigridge.Table(..., drop={names})."
    ]
    if Unfit.IDS in unfit.values():
        remedies.append("--id keeps a column of ids for the output.")
    if Unfit.NUMBERS in unfit.values():
        remedies.append("Write numbers plainly, and pass --na a word that means missing.")
    raise BigridgeError(
        f"{table.label} has columns that do not look like categories: {'; '.join(findings)}. "
        f"{' '.join(remedies)} --categorical codes a column whatever it looks like."
    )


def _examples(table: BaseTable, column: int, look: Unfit) -> str:
    levels = table.text(column).drop_null().unique()[:_MOST_LEVELS_SEEN].to_pylist()
    if look is Unfit.NUMBERS:  # the stray words first
        levels.sort(key=lambda each: bool(_NUMBER.fullmatch(each)))
    return listing(each[:30] for each in dict.fromkeys(levels[:1] + levels[-1:]))
