"""A table of predictors or covariates may hold the response too, which must not explain itself."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bigridge.errors import BigridgeError, listing
from bigridge.formats.table import MatrixTable
from bigridge.inputs.roles import RoleColumns


def covariates_without(
    y: RoleColumns, part: RoleColumns, named: bool
) -> tuple[RoleColumns, list[str]]:
    """The response may be under any name. If the caller `named` it, it is refused. And notes."""
    if part.table is y.table or MatrixTable in (type(part.table), type(y.table)):
        return part, []
    copies = _copies(part, y)
    rest = [column for column in part.columns if column not in copies]
    if copies and (named or not rest):
        raise BigridgeError(
            f"The covariates {listing(map(part.table.name, copies))} of {part.table.label} are the "
            "response itself. Name the response with --target, and others with --covariates."
        )
    return replace(part, columns=rest), _notes(part, copies)


def predictors_without(y: RoleColumns, x: RoleColumns) -> tuple[Sequence[int], list[str]]:
    """X's columns, less those with the name and the values of one in a file of responses."""
    if x.table is y.table or not (y.table.is_file and x.table.is_file):
        return x.columns, []
    names = [name for name in y.table.names_of(y.columns) or () if x.table.has_name(name)]
    namesakes = set(x.table.find(dict.fromkeys(names))).intersection(x.columns)
    copies = _copies(replace(x, columns=sorted(namesakes)), y)
    return [column for column in x.columns if column not in copies], _notes(x, copies)


def _notes(part: RoleColumns, copies: Sequence[int]) -> list[str]:
    names = listing(map(part.table.name, copies))
    return [f"{part.table.label} also holds the response, {names}, not fitted"] if copies else []


def _copies(part: RoleColumns, y: RoleColumns) -> list[int]:
    """Its columns that equal a response wherever both have a value."""
    copies = []
    for is_text in (False, True):
        mine, theirs = (
            [at for at in each.columns if each.table.is_text(at) == is_text] for each in (part, y)
        )
        if not (mine and theirs):
            continue
        values, responses = _values(part, mine, is_text), _values(y, theirs, is_text)
        if len(values) != len(responses):
            return []
        has_response = responses == responses
        for column, value in zip(mine, values.T[:, :, None], strict=True):
            both = has_response & (value == value)
            is_same = ((value == responses) | ~both).all(axis=0)
            # Where it is constant, as a flag for having been measured is, it may agree by chance.
            if any(len(set(value[rows, 0])) > 1 for rows in both.T[is_same]):
                copies.append(column)
    return copies


def _values(part: RoleColumns, columns: Sequence[int], is_text: bool) -> NDArray[np.generic]:
    """(n, columns), with NaN where one is missing."""
    if not is_text:
        return part.numbers(columns).read()
    texts = [part.text(column).to_pylist() for column in columns]
    return np.array(
        [[np.nan if each is None else each for each in text] for text in texts], object
    ).T
