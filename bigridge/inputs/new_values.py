"""The weights and the responses of new rows, which a prediction can do without.

What the caller passes is joined as in fitting, and refused if it is wrong. What is
merely found beside X may be anything, so it is used if it can be, and never raises.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Block
from bigridge.blocks.names import NameIndex
from bigridge.blocks.source import COLUMNS, ROWS, Key, Source
from bigridge.blocks.views import View, with_columns
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.specs import Column, as_keys
from bigridge.inputs.missing_codes import with_missing_codes
from bigridge.inputs.roles import RoleColumns, with_role
from bigridge.inputs.schema import Schema
from bigridge.inputs.tables import RoleRequest, Tables


class Responses(NamedTuple):
    """`values` has a column for each of the fit's responses at these `positions`."""

    values: Source
    positions: list[int]


class NewValues(NamedTuple):
    """`notes` say how the weights and the responses were joined, or why they were not used."""

    weights: Source | None = None
    responses: Responses | None = None
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Scoring:
    """What to read beside new rows, in order to score their predictions.

    Attributes:
        n_responses, response_names: Of the fit.
        is_weighted: Whether the fit is. If not, weights that X's store keeps are left alone.
        weights: Data or a column; None to look for those of training.
        y: Data that holds the responses; None to look for them.
        targets: The columns to look for, in place of those of training.
    """

    n_responses: int
    response_names: Sequence[str]
    is_weighted: bool
    weights: object = None
    y: object = None
    targets: Sequence[Column] = ()

    def passed(self, schema: Schema, tables: Tables) -> list[RoleRequest]:
        """Of a table with several columns, those that have the names of training are taken."""
        requests = []
        for role, value in {"y": self.y, "weights": self.weights}.items():
            if value is None:
                continue
            names = self._names(schema, role)
            (request,) = tables.requests_for(role, value, names)
            keys = list(filter(request.opened.table.has_name, names))
            is_chosen = request.keys or request.opened.spec.columns is not None
            requests.append(request if is_chosen or not keys else replace(request, keys=keys))
        return requests

    def found(
        self, schema: Schema, tables: Tables, places: Mapping[str, list[int]], taken: Sequence[int]
    ) -> list[RoleRequest]:
        """`places` are X's columns by their letters in `Schema.roles`; the `taken` have roles."""
        requests = []
        if self.y is None and self.targets:
            holders = [
                holder for holder in _holders(tables) if all(map(holder.table.has, self.targets))
            ]
            requests += [RoleRequest("y", holder, self.targets) for holder in holders[:1]]
        elif self.y is None:
            requests += self._as_in_training("y", schema, tables, places, taken)
        if self.weights is None and (self.is_weighted or schema.weights_name):
            requests += self._as_in_training("weights", schema, tables, places, taken)
        return requests

    def read(
        self,
        schema: Schema,
        tables: Tables,
        parts: Sequence[RoleColumns],
        found: Sequence[RoleRequest],
        n_rows: int,
    ) -> NewValues:
        """`parts` are the requests that were resolved, among them those that were `passed`."""
        notes: list[str] = []
        weights = responses = None

        def as_in_training(y: RoleColumns) -> Responses:
            positions = self._responses(y.source(), n_rows).positions
            coded = (
                schema.case_control
                and np.flatnonzero(np.isin(positions, schema.case_control)).tolist()
            )
            return Responses(with_missing_codes(y, tables, notes, coded).source(), positions)

        if part := with_role(parts, "weights"):
            weights = _weights(part.source(), n_rows)
        if part := with_role(parts, "y"):
            responses = as_in_training(part)
        for request in found:
            try:
                part = _columns_of(request, parts, tables.x)
                if request.role == "y":
                    responses = as_in_training(part)
                else:
                    weights = _weights(with_missing_codes(part, tables, notes).source(), n_rows)
            except BigridgeError as error:
                what = "response was" if request.role == "y" else "weights were"
                notes.append(f"The {what} not used: {error}")
        return NewValues(weights, responses, notes)

    def _names(self, schema: Schema, role: str) -> Sequence[str]:
        if role == "y":
            return self.response_names
        return [schema.weights_name] if schema.weights_name else []

    def _as_in_training(
        self,
        role: str,
        schema: Schema,
        tables: Tables,
        places: Mapping[str, list[int]],
        taken: Sequence[int],
    ) -> list[RoleRequest]:
        """One request or none: by the layout, on what X's store keeps for the role, or by name."""
        x, names = tables.x, self._names(schema, role)
        if at := [column for column in places.get(role[0], ()) if column not in taken]:
            return [RoleRequest(role, x, [x.table.columns.index(column) for column in at])]
        holders = _holders(tables)
        if isinstance(stored := x.stored.get(role), Source):
            holders.append(AnnotatedTable.of(stored))
            if role == "weights" or not (names and stored.column_names):
                return [RoleRequest(role, holders[-1])]
        # A predictor may have the name that the response had in a file of its own.
        others = [*map(str, as_keys(tables.given.spec.drop)), *(schema.covariate_names or ())]
        for holder in holders if names else ():
            own = x.table.names_of(taken) if holder is x else None
            used = NameIndex([*others, *(own or ())], "X")
            if keys := [name for name in names if name not in used and holder.table.has_name(name)]:
                return [RoleRequest(role, holder, keys)]
        return []

    def _responses(self, source: Source, n_rows: int) -> Responses:
        require_rows(source, n_rows)
        fitted, names = NameIndex(self.response_names, "The fit"), source.column_names or ()
        if names and all(name in fitted for name in names):
            return Responses(source, fitted.find_all(names))
        if source.shape[COLUMNS] != self.n_responses:
            offered = listing(names) if names else f"{source.shape[COLUMNS]:,} columns"
            raise BigridgeError(
                f"{source.label} gives {offered}, but the fit's responses number "
                f"{self.n_responses:,}. Name one column for each with --target."
            )
        return Responses(source, list(range(self.n_responses)))


class OneIfAbsent(View):
    """Weights with 1 for 0 and NaN, which leave a row out of a fit but not out of a prediction."""

    def __init__(self, weights: Source) -> None:
        super().__init__([weights], weights.shape, np.dtype(float), weights.chunks)

    def _read(self, key: Key) -> Block:
        values = self.parts[0].read(*key).astype(float)
        return np.where((values == 0) | np.isnan(values), 1.0, values)

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        return self.parts[0].read_bytes(n_rows, n_columns) + 16 * n_rows

    def describe_cell(self, row: int, column: int) -> str:
        return self.parts[0].describe_cell(row, column)


def numeric_columns(x: AnnotatedTable, found: Sequence[RoleRequest]) -> list[int]:
    """The columns of X's own table that were `found`, and are worth parsing with the rest."""
    columns = []
    for request in found:
        with suppress(BigridgeError):  # `Scoring.read` will note it
            columns += x.table.find(request.keys or ()) if request.opened is x else []
    return [column for column in columns if not x.table.is_text(column)]


def require_rows(source: Source, n_rows: int) -> None:
    if source.shape[ROWS] != n_rows:
        raise BigridgeError(
            f"X has {n_rows:,} rows but {source.label} has {source.shape[ROWS]:,}. Pass one row of "
            "each for every prediction."
        )


def _weights(source: Source, n_rows: int) -> Source:
    require_rows(source, n_rows)
    return with_columns(source, None, 1)


def _holders(tables: Tables) -> list[AnnotatedTable]:
    """A variant is neither a response nor a weight."""
    holders = (tables.annotations, tables.x, *tables.sides)
    return [holder for holder in holders if holder and not holder.variants]


def _columns_of(
    request: RoleRequest, parts: Sequence[RoleColumns], x: AnnotatedTable
) -> RoleColumns:
    """A table that another role has joined to X is joined in the same way."""
    table = request.opened.table
    columns = table.find(request.keys) if request.keys else table.columns
    if text := [table.name(column) for column in columns if table.is_text(column)]:
        raise BigridgeError(
            f"{table.label} has text in {listing(text)}. If that stands for a missing value, "
            "name it with --na."
        )
    joined = next((part for part in parts if part.opened is request.opened), None)
    if joined:
        return replace(joined, role=request.role, columns=columns, codes={})
    return RoleColumns(
        request.role, request.opened, columns, follows_plink=bool(x.variants and request.keys)
    )
