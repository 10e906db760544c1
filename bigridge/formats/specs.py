"""Wrappers with which a caller says more about an input than its path."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True)
class Table:
    """A table, with instructions for reading it. Use it wherever a path would go.

    Columns are given by name, or by position from 0, or back from -1; one, or a list.

    Attributes:
        data: A path, a glob, a DataFrame, an array, or a list of them.
        columns: The columns to use. By default, all that have no other role.
        id: The column that identifies rows, or two for PLINK's family and individual ids.
        drop: Columns to ignore.
        categorical: Covariates to code as categories although they hold numbers.
        delimiter: One character, "tab", or "space" for any run of spaces.
        decimal: "." or ",".
        encoding: Any that Python knows.
        header: Whether the first row holds names.
        skip_rows: How many lines come before the header, or before the data if there is none.
    """

    data: Any
    _: KW_ONLY
    columns: Any = None
    id: Any = None
    drop: Any = None
    categorical: Any = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None


@dataclass(frozen=True)
class Genotypes:
    """A panel of genotypes, with filters. Use it wherever its path would go.

    Attributes:
        data: A .bed, a VCF Zarr or a converted store; or a glob or a list, one for each chromosome.
        samples: The individual ids to keep, or a file of them as for PLINK's --keep.
        variants: The variant ids to keep, or a file of them as for PLINK's --extract.
        maf: The least minor allele frequency to keep, among the samples kept. It costs a pass.
    """

    data: Any
    _: KW_ONLY
    samples: Any = None
    variants: Any = None
    maf: float | None = None


@dataclass(frozen=True)
class Expanded:
    """X with further columns, computed a block at a time. A fit expands new rows by itself.

    Attributes:
        data: X, in any form.
        powers: The highest power of each column: 3 gives [X, X², X³].
        products: Whether to add the product of each pair of different columns.
        knots: Points (K, p) in X's units, for cubic radial splines ‖x - knot‖³; or how many of X's
            own rows, evenly spaced, to take as knots.
    """

    data: Any
    _: KW_ONLY
    powers: int = 1
    products: bool = False
    knots: Any = None


def as_keys(value: Any) -> list[Any]:
    """One column, several or none, as a list."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)
