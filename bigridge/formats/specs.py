"""The forms that an input may take, and wrappers with which a caller says more about it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike

from bigridge.files import PathLike


class Shaped(Protocol):
    """An array or a table of NumPy, SciPy, pandas, h5py, Zarr, Dask or AnnData."""

    @property
    def shape(self) -> tuple[float, ...]: ...


Column: TypeAlias = str | int
"""A name; or a position from 0, or back from -1."""

Columns: TypeAlias = Column | Iterable[Column]


@dataclass(frozen=True)
class Table:
    """A table, with instructions for reading it. Use it wherever a path would go.

    Columns are given by name, or by position from 0, or back from -1; one, or a list. The names in
    X's `id`, `drop` and `categorical` also apply to the tables that go with it. Positions skip row
    names; and, in those tables, the ids that are joined to X's `id` or to a panel's.

    Attributes:
        data: A path, a glob, a DataFrame, an array, or a list of them.
        columns: The columns to use. By default, all that have no other role.
        id: The column that identifies rows, or two for PLINK's family and individual ids.
        drop: Columns to ignore.
        categorical: Columns to code as categories, whatever they look like.
        by_position: Whether to match rows to X's by position, although there are ids.
        keep_zeros: Whether 0 is a value in a trait of 0, 1 and 2 beside a panel. By default it is
            missing, as in PLINK. On X, it applies to all the tables.
        keep_codes: Whether a number like -9 or -999 is a value, even where it looks like a code for
            a missing one. On X, it applies to all the tables, and a fit remembers it.
        repeated: Whether the table of responses may have several records for one id, each of
            which is then a row of the fit. Set it on that table, or on X.
        transpose: Whether the samples are stored as columns.
        na: What stands for a missing value besides an empty cell, like "unknown" or -999.
        delimiter: One character, "tab", or "space" for any run of spaces.
        decimal: "." or ",".
        encoding: Any that Python knows.
        header: Whether the first row holds names.
        skip_rows: How many lines come before the header, or before the data if there is none.
    """

    data: Data | None
    _: KW_ONLY
    columns: Columns | None = None
    id: Columns | None = None
    drop: Columns | None = None
    categorical: Columns | None = None
    by_position: bool = False
    keep_zeros: bool = False
    keep_codes: bool = False
    repeated: bool = False
    transpose: bool = False
    na: str | float | Iterable[str | float] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None


NO_INSTRUCTIONS = Table(None)


@dataclass(frozen=True)
class TableBesideFolds(Table):
    """X on a command line, whose `id` and `drop` may name columns of the file of folds instead."""

    fold_columns: Sequence[str] = ()


@dataclass(frozen=True)
class Genotypes:
    """A panel of genotypes, with filters. Use it wherever its path would go.

    As in PLINK, the lists come first, and then `mind`, `geno` and `maf`, each among what is left.
    Those three share a pass; the last two take another if `mind` drops any sample.

    Attributes:
        data: A panel or a converted store; or a glob or a list, one for each chromosome.
        samples: The individual ids to keep, or a file of them as for PLINK's --keep.
        remove: Those to leave out, in the same forms.
        variants: The variant ids to keep, or a file of them as for PLINK's --extract.
        exclude: Those to leave out, in the same forms.
        chromosomes: Those to keep, like "1-5,X" or [1, 2]. "chr1" is the same as 1.
        mind: The largest share of missing calls that a sample may have.
        geno: The largest share of missing calls that a variant may have.
        maf: The least minor allele frequency to keep.
        hard_calls: Whether to read a panel's calls, although it has dosages.
    """

    data: Data
    _: KW_ONLY
    samples: PathLike | Iterable[object] | None = None
    remove: PathLike | Iterable[object] | None = None
    variants: PathLike | Iterable[object] | None = None
    exclude: PathLike | Iterable[object] | None = None
    chromosomes: str | int | Iterable[str | int] | None = None
    mind: float | None = None
    geno: float | None = None
    maf: float | None = None
    hard_calls: bool = False


@dataclass(frozen=True)
class Expanded:
    """X with further columns, computed a block at a time. A fit expands new rows by itself.

    Attributes:
        data: X, in any form.
        powers: The highest power of each column: 3 gives [X, X², X³].
        products: True (or 2) adds the product of each pair of different columns; 3 adds those of
            three columns too, and so on. Their names, like "a*b*c", are held in memory.
        knots: Points (K, p) in X's units, for cubic radial splines ‖x - knot‖³; or how many of X's
            own rows, evenly spaced, to take as knots.
    """

    data: Data
    _: KW_ONLY
    powers: int = 1
    products: bool | int = False
    knots: int | ArrayLike | None = None


@dataclass(frozen=True)
class Kinship:
    """A matrix of relationships among individuals. Use it as X, or among the `random` terms.

    It must be symmetric and positive semidefinite. It may have individuals with no record.

    Attributes:
        data: An array, whose rows go by position; a frame or a table, with ids as its index or its
            headings; or the path of GCTA's .grm.bin or of PLINK's .rel, beside its file of ids.
    """

    data: PathLike | Shaped


Data: TypeAlias = PathLike | Shaped | Sequence[object] | Table | Genotypes | Expanded | Kinship
"""A path, a glob or a URL; an array; a list of those, or of numbers; or one of the wrappers."""

DataOrColumns: TypeAlias = Data | Column | None
"""Data of its own, or some columns of X's table."""

Random: TypeAlias = DataOrColumns
"""Columns of labels, given as covariates are; a `Kinship`; or a list of those."""


def as_keys(value: Any) -> list[Column]:
    """One column, several or none, as a list."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)


def as_spellings(na: object) -> tuple[str, ...] | None:
    """`Table.na` as text."""
    return None if na is None else tuple(str(each).strip() for each in as_keys(na))
