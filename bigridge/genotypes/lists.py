"""Lists of samples, variants and chromosomes, as for PLINK's --keep, --extract and --chr."""

import re
from collections.abc import Collection, Sequence, Set
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Mask
from bigridge.blocks.names import folded
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import Ids
from bigridge.formats.arrow.buffers import strings
from bigridge.formats.ids import plainly_spelled
from bigridge.formats.specs import as_keys
from bigridge.formats.table import Text
from bigridge.genotypes.variants import (
    HUMAN_NUMBERS,
    NO_ID,
    PVAR_HEADINGS,
    listed_variants,
    plain_chromosome,
)

_Rows: TypeAlias = Sequence[Sequence[str]]

_ID_HEADING = re.compile(r"(?i)id|(snp|rs|variant|marker)s?[._ ]?(id|name)?")
_BIM_COLUMNS = (1, 0, 3, 4, 5)  # those of PVAR_HEADINGS
_NUMBER = re.compile(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?")
_HUMAN_SYNONYMS = HUMAN_NUMBERS | {number: name for name, number in HUMAN_NUMBERS.items()}


def listed_samples(rows: _Rows, ids: Ids, label: str, named: Sequence[str]) -> tuple[Ids, str]:
    """The ids in a list, and where they are. `ids` are the panel's; `named` may head the list's.

    They are under that heading or IID; else in the first two columns, if those are the panel's
    families and individuals; else in the one column that has any of the panel's.
    """
    known = set(plainly_spelled(ids.individual).to_pylist())
    if len(rows) == 1 and len(known.intersection(rows[0])) > 1 and not _are_pairs(rows, ids):
        rows = [[cell] for cell in rows[0]]
    first = list(rows[0]) if rows else []
    headings = [] if known & {*first, "_".join(first[:2])} else list(map(folded, first))
    chosen = [headings.index(name) for name in map(folded, named) if name in headings]
    if not chosen and "iid" in headings:
        chosen = [headings.index(name) for name in ("fid", "iid") if name in headings]
    below = {cell for row in rows[1:] for cell in row}
    is_unlike = len(rows) > 1 and not any(at in below or at[-1:].isdigit() for at in first[:2])
    body = rows[1:] if chosen or (headings and is_unlike) else rows
    if min(map(len, body), default=1) == 1:  # where some lines give no family, none counts
        body, chosen = [row[:2][-1:] for row in body], [0]
    chosen = chosen or ([0, 1] if _are_pairs(body, ids) else [])

    def column(at: int) -> Text:
        return plainly_spelled(strings([row[at] if at < len(row) else None for row in body]))

    if not chosen:
        columns = [column(at).to_pylist() for at in range(min(map(len, body)))]
        chosen = [at for at, cells in enumerate(columns) if not known.isdisjoint(cells)]
        chosen = [at for at in chosen if 2 * len(set(columns[at])) > len(body)] or chosen
        if len({frozenset(columns[at]) for at in chosen}) > 1:
            raise BigridgeError(
                f"{label} has two columns that could be the ids: they start with "
                f"{listing(first[at] for at in chosen)}. Name the right one with --id."
            )
        chosen = chosen[:1] or [1]
    names = [
        repr(first[at] if body is not rows and at < len(first) and headings else str(at))
        for at in chosen
    ]
    family = column(chosen[0]) if len(chosen) > 1 else None
    return Ids(column(chosen[-1]), family), f"{label} (column {' with '.join(names)})"


def _are_pairs(rows: _Rows, ids: Ids) -> bool:
    """Whether the rows that have a sample start with its family and its id, as PLINK's do."""
    individuals = ids.individual.to_pylist()
    known = set(individuals)
    if any("_".join(row[:2]) in known for row in rows):  # as in a VCF
        return True
    pairs = {(row[0], row[1]) for row in rows if row[1] in known or row[0] in known}
    families = [] if ids.family is None else ids.family.to_pylist()
    if set(families) <= {"0"}:
        return bool(pairs) and all(
            first in (own, "0") or first not in known for first, own in pairs
        )
    if len(known) < len(individuals):  # an id alone would name the namesakes in other families
        return any(own in known for _, own in pairs)
    return bool(pairs) and pairs <= set(zip(families, individuals, strict=True))


def variant_ids(rows: _Rows, known: Set[str], label: str) -> set[str]:
    """The ids in a list, which may be a .bim, a .pvar or a table. `known` are the panel's."""
    if not rows:
        return set()
    header, body = rows[0], rows[1:]
    is_header = known.isdisjoint(header)
    if is_header and {len(row) for row in body} == {len(header) + 1}:
        header = ["", *header]  # R leaves out the heading of its row names
    headed = [at for at, cell in enumerate(header) if is_header and _ID_HEADING.fullmatch(cell)]
    if headed and all(len(row) > headed[-1] for row in body):
        if set(PVAR_HEADINGS) <= set(header) and all(len(row) >= len(header) for row in body):
            return _names(body, [header.index(heading) for heading in PVAR_HEADINGS])
        return _in_columns([[row[at] for at in headed] for row in body], known, label)
    if all(map(_is_bim_line, rows)):
        return _names(rows, _BIM_COLUMNS)
    return _in_columns(rows, known, label)


def _is_bim_line(row: Sequence[str]) -> bool:
    """Whether a row is a .bim's: six cells, with numbers for its place, and then two alleles."""
    if len(row) != 6:
        return False
    are_numbers = [bool(_NUMBER.fullmatch(cell)) for cell in row]
    has_alleles = not all(are_numbers[4:]) or set(row[4:]) <= set("01234")
    return all(are_numbers[2:4]) and has_alleles


def _names(rows: _Rows, columns: Sequence[int]) -> set[str]:
    """A variant with no id has the name that a panel gives it."""
    return set(listed_variants(*([row[at] for row in rows] for at in columns))[0])


def _in_columns(rows: _Rows, known: Set[str], label: str) -> set[str]:
    """The ids in any column, as in PLINK. But a position is not the variant of that number."""
    if len(rows) > 1 and len({len(row) for row in rows}) == 1:
        columns = [column for column in zip(*rows, strict=True) if not known.isdisjoint(column)]
        worded = [each for each in columns if not all(map(_NUMBER.fullmatch, known & set(each)))]
        if not worded and len(columns) > 1 and not _are_all_ids(rows, known):
            raise BigridgeError(
                f"{label} has several columns that could be the variants' ids: they start with "
                f"{listing(column[0] for column in columns)}. Head the right one ID."
            )
        rows = worded or columns or rows
    cells = {cell for row in rows for cell in row}
    # A list that is typed by hand may have commas on only some lines.
    split = {part for cell in cells - known for part in cell.split(",")}
    return ((cells & known) | split).difference(NO_ID)


def _are_all_ids(rows: _Rows, known: Set[str]) -> bool:
    cells = [cell for row in rows for cell in row]
    return len(known & set(cells)) == len(cells)


def on_chromosomes(chromosomes: Sequence[str], listed: object, label: str) -> tuple[Mask, str]:
    """Which variants are on the listed ones; and the list, for a note."""
    plain = {spelled: plain_chromosome(spelled) for spelled in dict.fromkeys(chromosomes)}
    present = dict.fromkeys(plain.values())
    items = [item for each in as_keys(listed) for item in re.findall(r"[^,\s]+", str(each))]
    found = {item: _named_by(item, present, label) for item in items}
    wanted = {name for names in found.values() for name in names}
    if not wanted:
        raise BigridgeError(
            f"No variants of {label} are on the chromosomes {listing(items)}. It has "
            f"{listing(plain, 30)}. Correct --chr (chromosomes=)."
        )
    described = ",".join(items)
    if absent := [item for item, names in found.items() if not names]:
        described += f" (none on {','.join(absent)})"
    return np.array([plain[spelled] in wanted for spelled in chromosomes]), described


def _named_by(item: str, present: Collection[str], label: str) -> list[str]:
    name = plain_chromosome(item)
    if name in present:  # a contig may have a dash in its name
        return [name]
    if (synonym := _HUMAN_SYNONYMS.get(name)) in present:
        raise BigridgeError(
            f"{label} has no chromosome {item}, but has {synonym}, which is the same in humans. "
            "Name it as the panel does, or leave it out."
        )
    if "-" not in item:
        return []
    first, _, last = map(plain_chromosome, item.partition("-"))
    if not (first.isdecimal() and last.isdecimal() and int(first) <= int(last)):
        raise BigridgeError(
            f"{item!r} is neither a chromosome of {label} nor a range of numbers. Write the list "
            "like 1-5,X."
        )
    return [each for each in present if each.isdecimal() and int(first) <= int(each) <= int(last)]
