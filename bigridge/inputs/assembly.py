"""Put X, y, the covariates and the weights together as one dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from glob import has_magic

import numpy as np

from bigridge.arrays import Record
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.expansion import Terms
from bigridge.blocks.memory import held_copy
from bigridge.blocks.source import ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, listing, require_count
from bigridge.files import is_path
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.specs import Columns, Expanded, Table, as_keys
from bigridge.inputs.categories import Levels
from bigridge.inputs.labels import Label, as_label_table, coded_classes
from bigridge.inputs.opener import Opener, open_annotations
from bigridge.inputs.roles import RoleColumns, apart_from_x, column_keys, may_be_keys, named_in_x
from bigridge.inputs.schema import Schema


@dataclass(frozen=True)
class Inputs:
    """`sources` has "x", and those of "y", "covariates" and "weights" that there are."""

    sources: dict[str, Source]
    schema: Schema
    notes: tuple[str, ...] = ()
    ids: Ids | None = None
    opened: AnnotatedTable | None = None
    classes: Sequence[Label] = ()

    @property
    def is_panel(self) -> bool:
        return self.schema.counted_alleles is not None

    def dataset(self) -> Dataset:
        if "y" in self.sources:
            return Dataset(**self.sources)
        remedy = "Pass y, with one value for each row of X"
        if self.schema.column_names and not self.is_panel:
            remedy += f" or name one of its columns (--target): {listing(self.schema.column_names)}"
        raise BigridgeError(f"There is no response. {remedy}.")


def assemble(
    data: object, given: Record, runtime: Runtime, intercept: bool = True, labels: bool = False
) -> Inputs:
    """`given` has y, covariates and weights: each data, a path, columns of X's table, or None.

    With `labels`, y holds classes, and becomes a column of ±1 for each.
    """
    x = _open_x(data, given, runtime)
    given = {role: x.stored.get(role) if value is None else value for role, value in given.items()}
    given = {role: value for role, value in given.items() if value is not None}
    given = _with_columns_of_y(given, x, runtime)

    annotations = open_annotations(x) if any(map(may_be_keys, given.values())) else None
    roles: dict[str, RoleColumns] = {}
    for role, value in given.items():
        if named := named_in_x(value, x, annotations):
            roles[role] = named
            _mark_text(role, named, labels)
    own = {role: each for role, each in roles.items() if each.opened is x}
    columns, id_columns = _parse_own_table(x, list(own.values())), x.id_columns()
    matrix, ids = x.table.numbers(columns), x.ids_from(id_columns)

    for role in [role for role in given if role not in roles]:
        n_rows = matrix.shape[0] if role == "covariates" else None
        value = as_label_table(given[role]) if labels and role == "y" else given[role]
        opened = Opener(runtime, role, n_rows=n_rows, names=("IID",)).open(value)
        roles[role] = apart_from_x(opened, x, ids)
        _mark_text(role, roles[role], labels, x.spec.categorical)
        roles[role].load(ids, x)

    sources: dict[str, Source] = {}
    levels: list[Levels] = []
    classes: Sequence[Label] = ()
    for role, each in roles.items():
        if role == "y" and labels:
            sources[role], classes = coded_classes(each)
        elif role == "covariates":
            levels = each.levels()
            sources[role] = each.source(levels, intercept)
        else:
            sources[role] = each.source()
    notes = [*x.notes, *(note for role in given for note in roles[role].notes)]
    notes += _leave_out_incomplete(sources, roles)

    covariates = roles.get("covariates")
    counted, other = x.alleles.take(columns) if x.alleles else (None, None)
    schema = Schema(
        n_columns=matrix.shape[1],
        column_names=matrix.column_names,
        counted_alleles=counted,
        other_alleles=other,
        covariate_names=covariates.table.names_of(covariates.columns) if covariates else None,
        covariate_levels=tuple(levels),
        covariate_positions=_positions(x, own.get("covariates")),
        id_names=(x.table.names_of(id_columns) or ()) if x.spec.id is not None else (),
        roles=_role_letters(x, columns, own),
        terms=_terms(x.expansion, matrix),
        samples=ids.digest() if ids and x.alleles else None,
    )
    return Inputs({"x": schema.expanded(matrix), **sources}, schema, tuple(notes), ids, x, classes)


def _open_x(data: object, given: Mapping[str, object], runtime: Runtime) -> AnnotatedTable:
    names = [key for value in given.values() if may_be_keys(value) for key in as_keys(value)[:100]]
    plain = data
    while isinstance(plain, Table | Expanded):
        plain = plain.data
    in_parts = isinstance(plain, list | tuple) or (is_path(plain) and has_magic(str(plain)))
    n_rows = _height(given["y"], runtime) if in_parts else None
    return Opener(runtime, "X", n_rows=n_rows, names=names).open(data)


def _with_columns_of_y(given: Record, x: AnnotatedTable, runtime: Runtime) -> Record:
    """Covariates and weights may be named among the columns of a separate response file."""
    spec = given["y"] if isinstance(given.get("y"), Table) else Table(given.get("y"))
    named = {
        role: keys
        for role in ("covariates", "weights")
        if (keys := column_keys(given.get(role), x.table)) and not all(map(x.table.has, keys))
    }
    if not named or not is_path(spec.data) or column_keys(spec.data, x.table):
        return given
    table = Opener(runtime, "y").open(spec).table
    named = {role: keys for role, keys in named.items() if all(map(table.has, keys))}
    moved = {role: replace(spec, columns=keys) for role, keys in named.items()}
    dropped = [*as_keys(spec.drop), *(key for keys in named.values() for key in keys)]
    return given | moved | {"y": replace(spec, drop=dropped)}


def _mark_text(
    role: str, chosen: RoleColumns, labels: bool, categorical: Columns | None = None
) -> None:
    if role == "covariates":
        chosen.find_categories(categorical)
    elif role == "y" and labels:
        chosen.categorical = list(chosen.columns)


def _parse_own_table(x: AnnotatedTable, own: Sequence[RoleColumns]) -> Sequence[int]:
    """Read X's table once for all its roles, and return the columns that are left for X."""
    taken = [column for each in own for column in each.columns]
    if len(set(taken)) < len(taken):
        raise BigridgeError(
            f"A column of {x.table.label} was given two roles. Give each column one."
        )
    columns = x.free_columns(taken)
    numeric = [column for each in own for column in each.numeric]
    text = [column for each in own for column in each.categorical]
    x.table.prepare([*columns, *numeric] if numeric else columns, [*text, *x.id_columns()])
    return columns


def _height(y: object, runtime: Runtime) -> int | None:
    """How many rows y has, where that is cheap to learn."""
    try:
        return None if y is None else Opener(runtime, "y").open(y).table.n_rows
    except BigridgeError:  # it names columns of X; or the error comes again in its turn
        return None


def _terms(wanted: Expanded | None, x: Source) -> Terms | None:
    if wanted is None:
        return None
    (n, p), knots = x.shape, wanted.knots
    if isinstance(knots, int | np.integer):
        rows = np.linspace(0, n - 1, require_count("knots", knots, 1, n)).round().astype(np.intp)
        knots = Selection(x, ROWS, rows).read()
    knots = np.empty((0, p)) if knots is None else np.asarray(knots, dtype=float)
    if knots.shape[1:] != (p,) or not np.isfinite(knots).all():
        raise BigridgeError(
            f"The knots have shape {knots.shape}. Pass finite points, each with X's {p:,} "
            "coordinates."
        )
    powers = require_count("powers", wanted.powers, 1)
    return Terms(powers, bool(wanted.products), tuple(map(tuple, knots.tolist())))


def _positions(x: AnnotatedTable, covariates: RoleColumns | None) -> tuple[int, ...]:
    if covariates is None or not all(column in x.table.columns for column in covariates.columns):
        return ()
    return tuple(map(x.table.columns.index, covariates.columns))


def _role_letters(x: AnnotatedTable, columns: Sequence[int], own: dict[str, RoleColumns]) -> str:
    if list(columns) != sorted(columns) or len(columns) == len(x.table.columns):
        return ""
    letters = dict.fromkeys(columns, "x") | dict.fromkeys(x.id_columns(), "i")
    letters |= {column: role[0] for role, each in own.items() for column in each.columns}
    return "".join(letters.get(column, "-") for column in x.table.columns)


def _leave_out_incomplete(sources: dict[str, Source], roles: dict[str, RoleColumns]) -> list[str]:
    """A sample that a joined table lacks, or has no value for, is left out as in PLINK."""
    notes = []
    for role in ("covariates", "weights"):
        if "y" not in sources or role not in roles or not roles[role].may_lack_rows:
            continue
        y, values = sources["y"], sources[role].read()
        lacking = np.isnan(values).any(axis=1)
        if not lacking.any() or len(values) != y.shape[0]:
            continue
        responses = y.read().astype(float)
        lost = int((lacking & ~np.isnan(responses).all(axis=1)).sum())
        if lost:
            notes.append(f"{lost:,} samples with a response were left out for want of {role}")
        responses[lacking] = np.nan
        sources["y"] = held_copy(y, responses)
        if role == "weights":
            sources[role] = held_copy(sources[role], np.nan_to_num(values, posinf=np.inf))
    return notes
