"""Tell the text that is categories from the text that would be nonsense as categories."""

import re
import shlex
from collections import Counter
from collections.abc import Mapping
from enum import Enum

import numpy as np

from bigridge.errors import BigridgeError, listing
from bigridge.formats.arrow.buffers import to_numpy
from bigridge.formats.table import BaseTable, Kind, Text

_MOST_LEVELS_SEEN = 2000
_MIN_IDS, _MANY_LEVELS = 5, 12

_DIGITS = r"(?:\d+(?:[.,'’ \xa0\u202f]\d+)*\.?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_CURRENCY = (
    r"[$€£¥₹₩₽₺]|[A-Z]{1,2}\$|(?i:(?:usd|eur|gbp|chf|inr|jpy|cad|aud)\b|(?:rs|kr)[. ])"  # not Cad11
)
_SIGNS = rf"(?:[-+−–~≈=±(\['\"\s]|{_CURRENCY})*"
_NUMBER = re.compile(rf"{_SIGNS}{_DIGITS}(?:[-%‰)\]\"*†\s]|{_CURRENCY})*")
_BOUND = re.compile(rf"[<>≤≥]=?{_SIGNS}{_DIGITS}\W*|{_DIGITS}\+")
_QUANTITY = re.compile(rf"{_SIGNS}{_DIGITS}(\s*[^\d\s.,_–-]\D{{0,10}}[23]?|[/'’]\d+\D?)")
_FRACTION = re.compile(r"\d\.\d")
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|"
    r"oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
_DATE = re.compile(
    r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?("
    r"\d{4}[-/]\d\d?([-/]\d\d?)?|\d{4}[._年]\d\d?[._月]\d\d?日?|\d{8}(?=T)|\d\d?/\d{4}"
    r"|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d\d?:\d\d(:\d\d)?"
    rf"|\d\d?\w{{0,2}}[-/. ]*{_MONTH}[-/, ]*\d{{0,4}}"
    rf"|{_MONTH}[-/ ]*(\d{{4}}|\d\d?(st|nd|rd|th)?(,? \d{{4}})?))([T ].*)?",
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
    counts = to_numpy(counted.field("counts")[:_MOST_LEVELS_SEEN], np.int64)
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
    many = len(levels) > _MANY_LEVELS
    if numeric.any() or many:  # "<65" and "65+" by themselves are groups
        numeric |= [bool(_BOUND.fullmatch(each)) for each in levels]
    # "1st", "1Story", "4G" and "plot 7" are names. Amounts share a unit, or have fractions.
    shapes = [re.sub(_DIGITS, "#", each) for each in levels]
    alike = Counter(shapes)
    for at, (level, shape) in enumerate(zip(levels, shapes, strict=True)):
        is_quantity = len(level) > 2 and _QUANTITY.fullmatch(level)
        is_amount = is_quantity or (_FRACTION.search(level) and many)
        numeric[at] |= bool(is_amount and alike[shape] > 2)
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
