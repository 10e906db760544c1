"""Put X, y, the covariates and the weights together as one dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Record
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.expansion import Terms
from bigridge.blocks.source import ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, listing, require_count
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.specs import Expanded, as_keys, as_spellings
from bigridge.formats.table import MatrixTable
from bigridge.inputs import covariates, features, leaks
from bigridge.inputs.claims import Claim, Tables, in_parts, may_be_keys
from bigridge.inputs.ids import Candidate, headed_columns, self_evident
from bigridge.inputs.incomplete import rows_with_gaps, without_rows
from bigridge.inputs.labels import Label, as_label_table, coded_classes
from bigridge.inputs.opener import Opener
from bigridge.inputs.resolving import named_columns, resolve, x_id_columns
from bigridge.inputs.roles import RoleColumns
from bigridge.inputs.schema import Schema


@dataclass(frozen=True)
class Inputs:
    """`sources` has "x", and those of "y", "covariates" and "weights" that there are."""

    sources: dict[str, Source]
    schema: Schema
    notes: tuple[str, ...] = ()
    ids: Ids | None = None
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
    data: object,
    given: Record,
    runtime: Runtime,
    intercept: bool = True,
    missing: str = "error",
    labels: bool = False,
) -> Inputs:
    """`given` has y, covariates and weights: each data, a path, columns of a table, or None.

    With `labels`, y holds classes, and becomes a column of ±1 for each.
    """
    tables = Tables(open_x(data, given, runtime), runtime)
    x, as_text = tables.x, ["y"] if labels else []
    given = {role: x.stored.get(role) if value is None else value for role, value in given.items()}
    given |= {"y": as_label_table(given["y"])} if labels else {}
    claims = tables.all_claims(given)
    tables.require_names_found()

    columns, id_columns, headed = _read_x(tables, claims, as_text)
    resolved = resolve(tables, claims, id_columns, as_text)
    found = [each for each in (*resolved.matched, *self_evident(x, headed)) if each.columns]
    notes = [*x.all_notes, *_id_notes(x, found, columns), *resolved.notes]
    if found and x.spec.columns is None:
        left_out = {column for each in found for column in each.columns}
        columns = [column for column in columns if column not in left_out]
    id_columns = x.named_id_columns() or _own_ids(found) or x.id_columns()
    ids = x.ids if x.ids and not x.named_id_columns() else x.ids_from(id_columns)

    parts = list(zip(claims, resolved.columns, strict=True))
    sources, classes = responses_and_weights(parts, labels)
    fixed, columns = _without_responses(parts, RoleColumns(x, columns), notes)
    levels = tuple(covariates.find_levels(fixed))
    if fixed:
        sources["covariates"], more = covariates.as_matrix(fixed, levels, intercept)
        notes += more
    sources = leave_out_incomplete(sources, parts, missing, runtime, notes)

    forced = x.table.find(as_keys(x.spec.categorical))
    column_levels = features.find_levels(x.table, columns, forced, missing)
    matrix, _ = features.coded(x.table, columns, column_levels, gaps=missing == "drop")
    notes += features.describe(x.table, columns, column_levels)
    counted, other = x.alleles.take(columns) if x.alleles else (None, None)
    own = {claim: part for claim, part in enumerate(resolved.columns) if part.opened is x}
    roles = {at: claims[claim].role[0] for claim, part in own.items() for at in part.columns}
    schema = Schema(
        n_columns=len(columns),
        column_names=x.table.names_of(columns) if column_levels else matrix.column_names,
        column_levels=column_levels,
        category_gaps=missing == "drop",
        counted_alleles=counted,
        other_alleles=other,
        covariate_names=covariates.names_of(fixed),
        covariate_levels=levels,
        covariate_positions=_positions(x, fixed),
        id_names=tuple(
            x.heading(at) for at in id_columns if at not in x.label_columns() and x.table.names
        ),
        side_id_names=tuple(key for key in as_keys(tables.given.spec.id) if isinstance(key, str)),
        na=as_spellings(x.spec.na),
        covariate_na=next((as_spellings(part.opened.spec.na) for part in fixed), None),
        roles=_role_letters(x, columns, dict.fromkeys(id_columns, "i") | roles),
        terms=_terms(x.expansion, matrix),
        samples=ids.digest() if ids and x.alleles else None,
    )
    sources = {"x": schema.expanded(matrix), **sources}
    return Inputs(sources, schema, tuple(dict.fromkeys(notes)), ids, classes)


def open_x(data: object, given: Mapping[str, object], runtime: Runtime) -> AnnotatedTable:
    names = [key for value in given.values() if may_be_keys(value) for key in as_keys(value)[:100]]
    n_rows = _height(given["y"], runtime) if in_parts(data) else None
    return Opener(runtime, "X", n_rows=n_rows, names=names).open(data)


def responses_and_weights(
    parts: Sequence[tuple[Claim, RoleColumns]], labels: bool = False
) -> tuple[dict[str, Source], Sequence[Label]]:
    """By role; and the classes, if y holds `labels`."""
    sources: dict[str, Source] = {}
    classes: Sequence[Label] = ()
    for claim, part in parts:
        if claim.role == "y" and labels:
            sources["y"], classes = coded_classes(part)
        elif claim.role != "covariates":
            sources[claim.role] = part.source()
    return sources, classes


def leave_out_incomplete(
    sources: dict[str, Source],
    parts: Sequence[tuple[Claim, RoleColumns]],
    missing: str,
    runtime: Runtime,
    notes: list[str],
) -> dict[str, Source]:
    """A sample that a joined table lacks, or has no value for, is left out as in PLINK."""
    for role in ("weights", "covariates"):
        joined = any(part.may_lack_rows for claim, part in parts if claim.role == role)
        if {"y", role} <= set(sources) and (joined or missing == "drop"):
            sources, lost = without_rows(sources, rows_with_gaps(sources[role], runtime))
            if lost:
                notes.append(f"{lost:,} samples with a response were left out for want of {role}")
    return sources


def _read_x(
    tables: Tables, claims: Sequence[Claim], as_text: Sequence[str]
) -> tuple[Sequence[int], list[int], list[int]]:
    """Read X's table once for all its roles.

    Returns the columns that are left for X, those that a join may look at, and those whose headings
    suggest that they are no predictors.
    """
    x = tables.x
    named = named_columns(x, claims)
    columns, id_columns = x.free_columns(named), x_id_columns(tables, named)
    text = x.table.find(as_keys(x.spec.categorical))
    headed = [] if x.spec.columns is not None or len(columns) < 2 else headed_columns(x)
    headed = [column for column in headed if column in columns and column not in text]
    text += named_columns(x, [claim for claim in claims if claim.role in as_text])
    if not isinstance(x.table, MatrixTable):
        wanted = [column for column in (*columns, *named) if column not in text]
        x.table.prepare(wanted, [*text, *id_columns, *headed])
    return columns, id_columns, headed


def _own_ids(found: Sequence[Candidate]) -> list[int]:
    """The best of the columns that were found to be X's ids."""
    named = [each for each in found if each.ids.named and not each.is_label]
    unnamed = [each for each in found if not each.is_label]
    return list((named or unnamed)[0].columns) if unnamed else []


def _id_notes(x: AnnotatedTable, found: Sequence[Candidate], columns: Sequence[int]) -> list[str]:
    names = [x.table.name(at) for each in found for at in each.columns if at in columns]
    if not names or x.spec.columns is not None:
        return []
    return [f"{x.table.label} identifies its rows by {listing(dict.fromkeys(names))}, not fitted"]


def _without_responses(
    parts: Sequence[tuple[Claim, RoleColumns]], x: RoleColumns, notes: list[str]
) -> tuple[list[RoleColumns], Sequence[int]]:
    """The covariates and X's columns."""
    fixed = [(claim, part) for claim, part in parts if claim.role == "covariates"]
    y = next((part for claim, part in parts if claim.role == "y"), None)
    if y is None:
        return [part for _, part in fixed], x.columns
    checked = [leaks.covariates_without(y, part, bool(claim.keys)) for claim, part in fixed]
    columns, found = leaks.predictors_without(y, x)
    notes += [*found, *(note for _, more in checked for note in more)]
    return [part for part, _ in checked], columns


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


def _positions(x: AnnotatedTable, fixed: Sequence[RoleColumns]) -> tuple[int, ...]:
    """Of the covariates, if all are in X's own table."""
    columns = [column for part in fixed for column in part.columns]
    if any(part.opened is not x for part in fixed) or any(
        at not in x.table.columns for at in columns
    ):
        return ()
    return tuple(map(x.table.columns.index, columns))


def _role_letters(x: AnnotatedTable, columns: Sequence[int], others: Mapping[int, str]) -> str:
    if list(columns) != sorted(columns) or len(columns) == len(x.table.columns):
        return ""
    letters = dict.fromkeys(columns, "x") | dict(others)
    return "".join(letters.get(column, "-") for column in x.table.columns)
