"""The steps that rows to fit and rows to predict share: parse, join, and mark what is missing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from bigridge.arrays import Indices
from bigridge.blocks.names import folded, shared_names
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.specs import as_keys
from bigridge.formats.table import MatrixTable
from bigridge.genotypes.conventions import fitted_columns, is_pedigree
from bigridge.inputs.id_columns import IdColumn, Samples, id_columns_in, possible_columns
from bigridge.inputs.join import Join, disagreeing_columns, join, refuse_reordered
from bigridge.inputs.missing_codes import CaseControl, with_missing_codes
from bigridge.inputs.records import by_record
from bigridge.inputs.roles import RoleColumns
from bigridge.inputs.tables import RoleRequest, Tables

_MOST_NAMESAKES = 8


class Resolved(NamedTuple):
    """The roles' columns, with X's rows.

    Attributes:
        parts: One for each request.
        matched: Those of X's ids that a join used.
        records: The row of X for each row of the parts, if an individual has several.
    """

    parts: list[RoleColumns]
    matched: list[IdColumn]
    notes: list[str]
    records: Indices | None

    @property
    def covariates(self) -> list[RoleColumns]:
        return [part for part in self.parts if part.role == "covariates"]


def named_columns(opened: AnnotatedTable, requests: Sequence[RoleRequest]) -> list[int]:
    """The columns of a table that the requests name."""
    keys = [each.keys for each in requests if each.opened is opened and each.keys]
    named = [column for each in keys for column in opened.table.find(each)]
    if len(set(named)) < len(named):
        raise _two_roles(opened)
    return named


def x_id_columns(tables: Tables, taken: Sequence[int]) -> list[int]:
    """The columns of X that a join may look at, which are to be parsed with the rest."""
    x = tables.x
    shared = [column for side in tables.sides for column, _ in _namesakes(x, side)]
    if shared or any(_may_have_ids(side, x) for side in tables.sides):
        return x.named_id_columns() or sorted({*possible_columns(x, taken), *shared} - set(taken))
    return x.id_columns()


def resolve(
    tables: Tables,
    requests: Sequence[RoleRequest],
    id_columns: Sequence[int],
    case_control: CaseControl = None,
    labels: bool = False,
) -> Resolved:
    """Read each table once. `id_columns` are X's; with `labels`, y is read as text."""
    x = tables.x
    dropped = x.table.find(as_keys(x.spec.drop))
    samples = Samples(id_columns_in(x, id_columns, dropped) if tables.sides else [], x.table.index)
    joins = {id(side): _join(samples, tables, side, requests, labels) for side in tables.sides}
    by_position = [side for side in tables.sides if joins[id(side)].rows is None]
    unasked = [side.table for side in by_position if not side.spec.by_position]
    frames = [table for table in unasked if table.index is not None]
    for frame in frames[1:]:
        refuse_reordered(frames[0].index, frame.index, frames[0].label, frame.label)
    notes = [note for side in tables.sides for note in (*side.all_notes, *joins[id(side)].notes)]
    parts = [
        _columns(each, x, requests, joins.get(id(each.opened)), labels, notes) for each in requests
    ]
    matched = [joined.x_ids for joined in joins.values() if joined.x_ids]
    if x.unfiltered:  # a table with no ids may list all the samples, as GEMMA's do
        whole, kept = x.unfiltered
        full = {id(side) for side in by_position if side.table.count_rows() == whole.table.n_rows}
        joins |= {key: joins[key]._replace(rows=kept) for key in full}
        parts = _with_rows(parts, dict.fromkeys(full, kept))
    y = next((each.opened for each in requests if each.role == "y"), None)
    records = by_record(x, tables.sides, joins, y, notes) if tables.repeated else None
    if records:
        parts = _with_rows(
            parts, {id(at.opened): records.x_rows for at in parts} | records.side_rows
        )
    parts = [
        with_missing_codes(part, tables, notes, case_control, labels and part.role == "y")
        for part in parts
    ]
    return Resolved(parts, matched, notes, records.x_rows if records else None)


def _may_have_ids(side: AnnotatedTable, x: AnnotatedTable) -> bool:
    own, other = x.table.index, side.table.index
    is_aligned = own is not None and other is not None and own.equals(other)
    return bool(side.ids or possible_columns(side, side.label_columns() if is_aligned else ()))


def _namesakes(x: AnnotatedTable, side: AnnotatedTable) -> list[tuple[int, int]]:
    """A few columns that both have, which show whether their rows agree: X's, and the other's."""
    tables = x.table, side.table
    if x.ids or any(isinstance(table, MatrixTable) for table in tables):
        return []
    if not (names := shared_names(x.table.names, side.table.names) - {""}):
        return []
    own, other = (
        {folded(table.name(at)): at for at in table.columns if folded(table.name(at)) in names}
        for table in tables
    )
    return [(at, other[name]) for name, at in own.items() if name in other][:_MOST_NAMESAKES]


def _with_rows(parts: Sequence[RoleColumns], rows: Mapping[int, Indices]) -> list[RoleColumns]:
    """`rows` are for some of the tables, by their `id()`."""
    return [replace(part, rows=rows.get(id(part.opened), part.rows)) for part in parts]


def _join(
    samples: Samples,
    tables: Tables,
    side: AnnotatedTable,
    requests: Sequence[RoleRequest],
    labels: bool,
) -> Join:
    """Parse the ids with the values that are wanted, as far as those can be told before it."""
    table, own = side.table, [each for each in requests if each.opened is side]
    asked, namesakes = as_keys(side.spec.columns), _namesakes(tables.x, side)
    named, chosen = named_columns(side, own), table.find(filter(table.has_name, asked))
    if set(named) & set(chosen):
        raise _two_roles(side)
    shared = {column for _, column in namesakes}
    possible = {
        *possible_columns(side, [*named, *chosen]),
        *(shared if len(table.columns) > 1 else ()),
    }
    possible -= {*named, *chosen}
    takes_the_rest = any(not each.keys for each in own) and all(map(table.has_name, asked))
    wanted = [*named, *(side.free_columns(named) if takes_the_rest else ())]
    text = {*possible, *table.find(as_keys(side.spec.categorical))}
    text.update(wanted if labels and any(each.role == "y" for each in own) else ())
    table.prepare([column for column in wanted if column not in text], sorted(text | shared))
    disagreeing = partial(disagreeing_columns, tables.x.table, table, namesakes)
    return join(
        samples, side, sorted(possible), possible - set(wanted), tables.repeated, disagreeing
    )


def _columns(
    request: RoleRequest,
    x: AnnotatedTable,
    requests: Sequence[RoleRequest],
    joined: Join | None,
    labels: bool,
    notes: list[str],
) -> RoleColumns:
    """`joined` is None if the request is for columns that have X's own rows."""
    role, opened, table = request.role, request.opened, request.opened.table
    rows, keys = (joined.rows, joined.keys) if joined else (None, ())
    is_listing = table.is_file or bool(keys)
    follows_plink = bool(x.variants and (is_listing or not joined))
    follows_plink |= bool(joined and table.is_file and is_pedigree(table))
    if request.keys:
        columns = table.find(request.keys)
        return RoleColumns(role, opened, columns, request.is_vector, rows, follows_plink, True)
    # Positions skip the ids that the caller knows to be there, as PLINK's do.
    is_known = (x.ids or x.id_columns()) and (rows is not None or opened.spec.by_position)
    skipped = {*opened.id_columns(), *(keys if is_known else ())}
    among = [column for column in table.columns if column not in skipped] if skipped else None
    named, wants_numbers = (
        named_columns(opened, requests),
        role != "covariates" and not (labels and role == "y"),
    )
    free = fitted_columns(
        opened, role, opened.free_columns([*named, *keys], among), named, wants_numbers, notes
    )
    names_one = not isinstance(opened.spec.columns, list | tuple | None)
    is_vector = len(free) == 1 and (is_listing or names_one or table.is_vector)
    return RoleColumns(role, opened, free, is_vector, rows, follows_plink)


def _two_roles(opened: AnnotatedTable) -> BigridgeError:
    return BigridgeError(
        f"A column of {opened.table.label} was given two roles. Give each column one."
    )
