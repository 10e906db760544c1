"""The steps that rows to fit and rows to predict share: parse, join, and mark what is missing."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from bigridge.arrays import Indices
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.specs import as_keys
from bigridge.genotypes.conventions import fitted_columns, is_pedigree
from bigridge.inputs.id_columns import IdColumn, Samples, id_columns_in, possible_columns
from bigridge.inputs.join import Join, join
from bigridge.inputs.missing_codes import CaseControl, with_missing_codes
from bigridge.inputs.position import namesakes, refuse_disagreement, refuse_reordered
from bigridge.inputs.records import by_record
from bigridge.inputs.roles import LABEL_ROLES, RoleColumns
from bigridge.inputs.tables import RoleRequest, Tables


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
    """The columns of a table that the requests name. That of the folds may have another role."""
    own = [each for each in requests if each.opened is opened and each.keys]
    found = [(each.role, at) for each in own for at in opened.table.find(each.keys or ())]
    if len(set(named := [at for role, at in found if role != "folds"])) < len(named):
        raise _two_roles(opened)
    return list(dict.fromkeys(at for _, at in found))


def label_columns(opened: AnnotatedTable, requests: Sequence[RoleRequest]) -> list[int]:
    """The `named_columns` that are wanted as text alone."""
    others = named_columns(opened, [each for each in requests if each.role not in LABEL_ROLES])
    return [column for column in named_columns(opened, requests) if column not in others]


def x_id_columns(tables: Tables, taken: Sequence[int]) -> list[int]:
    """The columns of X that a join may look at, which are to be parsed with the rest."""
    x = tables.x
    shared = [column for side in tables.sides for column, _ in namesakes(x.table, side.table)]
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
    x_ids = id_columns_in(x, id_columns, dropped) if tables.sides else []
    samples = Samples(x_ids, x.table.index, x.table)
    joins = {id(side): _join(samples, tables, side, requests, labels) for side in tables.sides}
    by_position = [side for side in tables.sides if joins[id(side)].rows is None]
    unasked = [side.table for side in by_position if not side.spec.by_position]
    for first, second in itertools.combinations(unasked, 2):
        refuse_reordered(first.index, second.index, first.label, second.label)
        refuse_disagreement(first, second, first.label)
    notes = [note for side in tables.sides for note in (*side.all_notes, *joins[id(side)].notes)]
    parts = [
        _columns(each, x, requests, joins.get(id(each.opened)), labels, notes) for each in requests
    ]
    matched = [joined.x_ids for joined in joins.values() if joined.x_ids]
    if (kept := x.unfiltered[1] if x.unfiltered else x.table.kept_rows) is not None:
        # A table with no ids may also have the rows that X has lost, as GEMMA's have.
        n_rows = x.unfiltered[0].table.n_rows if x.unfiltered else x.table.n_stored_rows
        full = {id(side) for side in by_position if side.table.count_rows() == n_rows}
        joins |= {key: joins[key]._replace(rows=kept) for key in full}
        parts = _with_rows(parts, dict.fromkeys(full, kept))
    y = next((each.opened for each in requests if each.role == "y"), None)
    records = by_record(x, tables.sides, joins, y, notes) if tables.repeated else None
    if records:
        rows = {id(part.opened): records.x_rows for part in parts} | records.side_rows
        parts = _with_rows(parts, rows)
    parts = [
        with_missing_codes(part, tables, notes, case_control, _is_text(part.role, labels))
        for part in parts
    ]
    return Resolved(parts, matched, notes, records.x_rows if records else None)


def _may_have_ids(side: AnnotatedTable, x: AnnotatedTable) -> bool:
    own, other = x.table.index, side.table.index
    is_aligned = own is not None and other is not None and own.equals(other)
    return bool(side.ids or possible_columns(side, side.label_columns() if is_aligned else ()))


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
    asked = as_keys(side.spec.columns)
    named, chosen = named_columns(side, own), table.find(filter(table.has_name, asked))
    if set(named) & set(chosen):
        raise _two_roles(side)
    shared, taken = {at for _, at in namesakes(tables.x.table, table)}, [*named, *chosen]
    possible = {*possible_columns(side, taken), *(shared if len(table.columns) > 1 else ())}
    possible -= set(taken)
    takes_the_rest = any(not each.keys for each in own) and all(map(table.has_name, asked))
    wanted = [*named, *(side.free_columns(named) if takes_the_rest else ())]
    text = {*possible, *table.find(as_keys(side.spec.categorical)), *label_columns(side, own)}
    text.update(wanted if any(_is_text(each.role, labels) for each in own[:1]) else ())
    table.prepare([column for column in wanted if column not in text], sorted(text | shared))
    return join(samples, side, sorted(possible), possible - set(wanted), tables.repeated)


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
    follows_plink = bool(x.is_of_samples and (is_listing or not joined))
    follows_plink &= not opened.kinship
    follows_plink |= bool(joined and table.is_file and is_pedigree(table))
    if request.keys:
        columns = table.find(request.keys)
        return RoleColumns(role, opened, columns, request.is_vector, rows, follows_plink, True)
    # Positions skip the ids that the caller knows to be there, as PLINK's do.
    is_known = (x.ids or x.id_columns()) and (rows is not None or opened.spec.by_position)
    skipped = {*opened.id_columns(), *(keys if is_known else ())}
    among = [column for column in table.columns if column not in skipped] if skipped else None
    named = named_columns(opened, requests)
    wants_numbers = role != "covariates" and not _is_text(role, labels)
    free = opened.free_columns([*named, *keys], among)
    free = fitted_columns(opened, role, free, named, wants_numbers, notes)
    names_one = not isinstance(opened.spec.columns, list | tuple | None)
    is_vector = len(free) == 1 and (is_listing or names_one or table.is_vector)
    return RoleColumns(role, opened, free, is_vector, rows, follows_plink)


def _is_text(role: str, labels: bool) -> bool:
    """Whether a role is read as text. With `labels`, y is."""
    return role in LABEL_ROLES or (labels and role == "y")


def _two_roles(opened: AnnotatedTable) -> BigridgeError:
    return BigridgeError(
        f"A column of {opened.table.label} was given two roles. Give each column one."
    )
