"""A table of predictors or covariates may hold the response too, which must not explain itself."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bigridge.blocks.names import folded, shared_names
from bigridge.errors import BigridgeError, listing
from bigridge.formats.table import MatrixTable
from bigridge.inputs.roles import RoleColumns, with_role


def without_responses(
    parts: Sequence[RoleColumns], x: RoleColumns, notes: list[str]
) -> tuple[list[RoleColumns], Sequence[int]]:
    """The covariates, and X's columns, less any that repeat a response."""
    fixed = [part for part in parts if part.role == "covariates"]
    if (y := with_role(parts, "y")) is None:
        return fixed, x.columns
    kept = [_without(part, _among_covariates(part, y), notes) for part in fixed]
    return kept, _without(x, _among_predictors(x, y), notes).columns


def _among_covariates(part: RoleColumns, y: RoleColumns) -> list[int]:
    """The covariates that equal a response. One is refused if it was named, or is the only one."""
    if part.table is y.table or MatrixTable in (type(part.table), type(y.table)):
        return []
    copies = _copies(part, y)
    if copies and (part.is_named or len(copies) == len(part.columns)):
        raise BigridgeError(
            f"The covariates {listing(map(part.table.name, copies))} of {part.table.label} are the "
            "response itself. Name the response with --target, and others with --covariates."
        )
    return copies


def _among_predictors(x: RoleColumns, y: RoleColumns) -> list[int]:
    """The predictors that have a response's name and its values."""
    if x.table is y.table or x.opened.variants:
        return []
    names = shared_names(y.table.names_of(y.columns), x.table.names)
    namesakes = [at for at in x.columns if folded(x.table.name(at)) in names] if names else []
    return _copies(replace(x, columns=namesakes), y) if len(namesakes) < len(x.columns) else []


def _without(part: RoleColumns, copies: Sequence[int], notes: list[str]) -> RoleColumns:
    if not copies:
        return part
    names = listing(map(part.table.name, copies))
    notes.append(f"{part.table.label} also holds the response, {names}, not fitted")
    return replace(part, columns=[column for column in part.columns if column not in copies])


def _copies(part: RoleColumns, y: RoleColumns) -> list[int]:
    """The part's columns that equal a response wherever both have a value."""
    copies = []
    for is_text in (False, True):
        own, others = (
            [at for at in each.columns if each.table.is_text(at) == is_text] for each in (part, y)
        )
        if not (own and others):
            continue
        values, responses = _values(part, own, is_text), _values(y, others, is_text)
        if len(values) != len(responses):
            return []
        has_response = responses == responses
        for column, value in zip(own, values.T[:, :, None], strict=True):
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
