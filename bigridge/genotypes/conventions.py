"""PLINK's conventions for tables of samples: missing values, and the columns of a pedigree."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigridge.arrays import Block, Mask
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.specs import Genotypes, Table, as_keys
from bigridge.formats.table import BaseTable

MISSING_PHENOTYPE = -9

MISSING_CATEGORY = "NONE"
"""In capitals only: "None" and "none" are categories."""

SEX = "SEX"

FAM_HEADINGS = ("FID", "IID", "PAT", "MAT", SEX)
_PEDIGREE = ("SID", "PAT", "MAT", SEX)
PEDIGREE_SUFFIXES = (".fam", ".psam")
_STARTS_WITH_A_NUMBER = re.compile(r"[-+]?\.?\d")
_FEW_VARIANTS = 10
_ROLES = {"y": "the response"}


def fam_headings(width: int) -> list[str]:
    """The names that plink2 gives to the columns of a .fam."""
    return [*FAM_HEADINGS, *(f"PHENO{at + 1}" for at in range(width - len(FAM_HEADINGS)))]


def could_be_case_control(values: Block) -> Mask:
    """Which columns hold nothing but 0, 1, 2 and NaN."""
    return np.logical_and.reduce(np.isin(values, (0, 1, 2)) | np.isnan(values), axis=0)


def is_case_control(values: Block) -> Mask:
    """Which columns have 1 for a control and 2 for a case. Without both, 0 is a class."""
    has_both: Mask = (values == 1).any(axis=0) & (values == 2).any(axis=0)
    return has_both & could_be_case_control(values)


def is_category(cells: Sequence[str]) -> bool:
    """To plink2, no category starts with a number. So a number with a stray word is none."""
    return not any(map(_STARTS_WITH_A_NUMBER.match, cells))


def is_pedigree(table: BaseTable) -> bool:
    """Whether it is a .fam or a .psam, or has their columns."""
    headings = _headings(table)
    is_named_so = any(path.suffix in PEDIGREE_SUFFIXES for path in table.paths)
    return "IID" in headings and (is_named_so or {"PAT", "MAT"} <= set(headings))


def pedigree_columns(table: BaseTable, as_covariates: bool) -> list[int]:
    """The columns, ids aside, that are not fitted unless they are named."""
    headings = _headings(table)
    if "IID" not in headings:
        return []
    if is_pedigree(table):
        found = [name for name in _PEDIGREE if name in headings]
        has_others = len(table.columns) > len({*found, "FID", "IID"} & set(headings))
        keeps_sex = as_covariates and not has_others
    else:  # only PLINK's own spelling, in PLINK's own place
        found = []
        for name in ("SID", SEX):
            at = headings["IID"] + len(found) + 1
            found += [name] if headings.get(name) == at and table.name(at) == name else []
        keeps_sex = as_covariates or len(table.columns) == headings["IID"] + len(found) + 1
    return [headings[name] for name in found if not (name == SEX and keeps_sex)]


def no_predictors(table: BaseTable) -> list[int]:
    """In a .psam or a .raw that is X as a table: the pedigree, and the .raw's phenotype."""
    headings = _headings(table) if is_pedigree(table) else {}
    return [headings[name] for name in (*_PEDIGREE, "PHENOTYPE") if name in headings]


def _headings(table: BaseTable) -> dict[str, int]:
    """The first columns, where a pedigree would be, by their headings in capitals."""
    columns = table.columns[:1000] if table.names else ()
    return {table.name(column).lstrip("#").upper(): column for column in columns}


def pedigree_names(opened: AnnotatedTable, role: str) -> list[str]:
    """The pedigree's columns, unless the caller chose the table's columns."""
    if opened.spec.columns is not None:
        return []
    return list(map(opened.table.name, pedigree_columns(opened.table, role == "covariates")))


def fitted_columns(
    opened: AnnotatedTable,
    role: str,
    columns: Sequence[int],
    named: Sequence[int],
    wants_numbers: bool,
    notes: list[str],
) -> Sequence[int]:
    """The `columns` left for a role, less any pedigree. Other roles have the `named` ones."""
    table, pedigree = opened.table, pedigree_columns(opened.table, role == "covariates")
    if opened.spec.columns is not None:
        asked = table.find(filter(table.has_name, as_keys(opened.spec.columns)))
        if strays := [table.name(at) for at in pedigree if at in columns and at not in asked]:
            raise BigridgeError(
                f"That position in {table.label} is its pedigree's {listing(strays)}. Name the "
                f"column instead: it has {listing(table.names or ())}."
            )
        return columns
    if unfitted := [table.name(at) for at in pedigree if at not in named]:
        if not columns:
            raise BigridgeError(
                f"{table.label} has no column for {role}, only the pedigree's {listing(unfitted)}. "
                "Pass another file, or name one of those."
            )
        remedy = f"; --covariates {SEX} fits that" if SEX in map(str.upper, unfitted) else ""
        notes.append(f"{table.label} has the pedigree's {listing(unfitted)}, not fitted{remedy}")
    if wants_numbers and is_pedigree(table):
        return _without_categories(opened, columns, notes)
    return columns


def _without_categories(
    opened: AnnotatedTable, columns: Sequence[int], notes: list[str]
) -> Sequence[int]:
    """A .psam keeps populations and the like among its phenotypes."""
    table = opened.table
    categories = [
        column
        for column in filter(table.is_text, columns)
        if is_category(table.text(column).drop_null().unique().to_pylist())
    ]
    if not 0 < len(categories) < len(columns):
        return columns
    notes.append(
        f"{table.label} has the categorical {listing(map(table.name, categories))}, not fitted; "
        "--covariates may name them"
    )
    return [column for column in columns if column not in categories]


def checked_side_panel(opened: AnnotatedTable, role: str, given: object) -> AnnotatedTable:
    """Refuse a panel in another role than X, which is where a shell's glob puts the second one.

    Variants may be covariates, if they are few or the caller chose them.
    """
    if not opened.variants:
        return opened
    table, columns = opened.table, opened.free_columns()
    if role == "covariates" and (len(columns) <= _FEW_VARIANTS or _has_chosen(given)):
        names = listing(map(table.name, columns), 3)
        return replace(opened, notes=(*opened.notes, f"The variants {names} are covariates"))
    remedy = (
        " To condition on a few variants, pass bigridge.Genotypes(path, variants=[...])."
        if role == "covariates"
        else ""
    )
    raise BigridgeError(
        f"{table.label} is a panel of genotypes, and cannot be {_ROLES.get(role, role)}. To read "
        "several panels as X, put a glob in quotes, like 'chr*.bed', or pass a list of them."
        + remedy
    )


def _has_chosen(given: object) -> bool:
    if isinstance(given, Table):
        return given.columns is not None or _has_chosen(given.data)
    if isinstance(given, list | tuple):
        return all(map(_has_chosen, given))
    return isinstance(given, Genotypes) and given.variants is not None
