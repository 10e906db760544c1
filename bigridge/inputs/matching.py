"""Read new rows the way that the training rows were read."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from bigridge.arrays import Floats, Record
from bigridge.blocks.source import ROWS, Source
from bigridge.blocks.views import with_columns
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, DataWarning, listing
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.table import MatrixTable
from bigridge.genotypes.alignment import Alignment, aligned
from bigridge.inputs import features
from bigridge.inputs.assembly import Inputs, row_sources, with_labels
from bigridge.inputs.forms import as_label_table, with_defaults
from bigridge.inputs.new_covariates import (
    coded_covariates,
    covariate_requests,
    covariates_as_fitted,
    label_requests,
)
from bigridge.inputs.new_values import NewValues, Scoring, numeric_columns
from bigridge.inputs.opener import Opener
from bigridge.inputs.pipeline import label_columns, named_columns, resolve, x_id_columns
from bigridge.inputs.recipe import Recipe
from bigridge.inputs.records import for_each_record, require_a_record_each
from bigridge.inputs.roles import LABEL_ROLES, RoleColumns
from bigridge.inputs.schema import Schema
from bigridge.inputs.tables import RoleRequest, Tables
from bigridge.inputs.terms import Offered, offered_in, require_one_for_each
from bigridge.storage.watching import OpenedFiles


class Matched(NamedTuple):
    x: Source
    covariates: Source | None
    ids: Ids | None
    values: NewValues
    alignment: Alignment | None = None
    offered: Sequence[Offered] = ()  # for the random terms


class _Read(NamedTuple):
    """`unseen` has, for each coded column of X, its values that were not fitted."""

    matched: Matched
    unseen: dict[str, list[str]]
    parts: list[RoleColumns]
    notes: list[str]
    recipe: Recipe


def match(
    schema: Schema,
    data: object,
    given_covariates: object,
    intercept: bool,
    runtime: Runtime,
    scoring: Scoring | None = None,
    means: Floats | None = None,
    random: object = None,
) -> Matched:
    """X with the fitted columns, and covariates coded as they were. Names win over positions.

    A variant that a panel lacks is all `means`, or by default all NaN.
    """
    given = {"covariates": given_covariates, "random": random}
    with OpenedFiles().reading():
        read = _read(schema, data, given, intercept, runtime, scoring, means, keeps_rows=True)
    if read.unseen:
        warnings.warn(
            f"{_unseen(read.unseen)}. Each counts as none of the fitted ones.",
            DataWarning,
            stacklevel=2,
        )
    sources = filter(None, (read.matched.x, read.matched.covariates))
    if not schema.unpacks and (packed := [each.label for each in sources if each.is_unpacked]):
        warnings.warn(
            f"{packed[0]} was unpacked by its scale_factor and add_offset, which bigridge ignored "
            "when it saved this fit. If the training data has them too, fit it again.",
            DataWarning,
            stacklevel=2,
        )
    return read.matched


def match_x(schema: Schema, data: object, runtime: Runtime) -> Source:
    """The training X, where it has moved to."""
    with OpenedFiles().reading():
        matched = _read(
            schema.without_covariates(), data, {"covariates": None}, True, runtime
        ).matched
    _require_every_variant(matched.alignment, "Point to the panel that was fitted.")
    return for_each_record(schema.records, matched.x)[0]


def match_more_rows(
    schema: Schema,
    data: object,
    given: Record,
    intercept: bool,
    missing: str,
    runtime: Runtime,
    labels: bool = False,
) -> Inputs:
    """Further training rows. `given` and `labels` are as in `assemble`."""
    with OpenedFiles().reading() as files:
        matched, unseen, parts, notes, recipe = _read(
            schema, data, given, intercept, runtime, labels=labels
        )
    x, fixed, ids, _, alignment, _ = matched
    _require_every_variant(alignment, "Summarise the variants that both panels have (--extract).")
    notes += [alignment.note] if alignment else []
    if unseen:
        raise BigridgeError(f"{_unseen(unseen)}. Summarise all the rows together.")
    sources, _ = row_sources(parts, fixed, missing, runtime, notes, labels)
    sources, terms, folds = with_labels(parts, sources, x.shape[ROWS], missing, notes)
    if schema.column_kinds is None and not schema.terms:
        schema = replace(schema, stored_share=x.density)
    recipe = replace(recipe, missing=missing, has_ids=bool(ids), follows_schema=True)
    found: Record = {"recipe": recipe, "files": files, "terms": terms, "folds": folds}
    return Inputs({"x": x, **sources}, schema, tuple(notes), ids, **found)


def _require_every_variant(alignment: Alignment | None, remedy: str) -> None:
    """Training rows may not take means for a variant, as rows to predict may."""
    if alignment and alignment.is_absent.any():
        raise BigridgeError(f"{alignment.absences} {remedy}")
    if alignment and alignment.is_inferred.any():
        warnings.warn(alignment.inferences, DataWarning, stacklevel=2)


def _read(
    schema: Schema,
    data: object,
    given: Record,
    intercept: bool,
    runtime: Runtime,
    scoring: Scoring | None = None,
    means: Floats | None = None,
    keeps_rows: bool = False,
    labels: bool = False,
) -> _Read:
    names = (schema.column_names or ())[:100]
    opener = Opener(runtime, "X", n_columns=schema.n_columns, names=names, keeps_rows=keeps_rows)
    opened = opener.open(with_defaults(data, schema.na, schema.keep_codes))
    tables = Tables(opened, runtime, schema.covariate_na, schema.side_id_names, keeps_rows)
    x, fitted = tables.x, bool(schema.covariate_levels)
    _require_same_kinship(schema, x)
    if given["covariates"] is not None and not fitted:
        raise BigridgeError("The fit has no covariates. Leave covariates= out.")
    asked = given | ({"y": as_label_table(given["y"])} if labels else {})
    given = tables.with_stored(asked, labels)
    offered, later = given.pop("covariates"), {role: given.pop(role, None) for role in LABEL_ROLES}
    passed = scoring.passed(schema, tables) if scoring else []
    requests = [*tables.requests(given), *passed]
    requests += tables.requests(later)
    if schema.column_levels and _is_coded(schema, x):
        schema = schema.as_coded()
    places = _places(schema, x, passed)
    requests += covariate_requests(schema, tables, offered, places) if fitted else []
    requests += label_requests(schema, tables, requests, places)
    tables.require_names_found()

    columns, named = places["x"], named_columns(x, requests)
    id_columns = x.named_id_columns() or places.get("i") or x.id_columns()
    possible = x_id_columns(tables, [*columns, *named])
    coded = [at for at, levels in zip(columns, schema.column_levels, strict=False) if levels]
    coded += [*coded_covariates(schema, x, requests), *label_columns(x, requests)]
    numeric = [column for column in (*columns, *named) if column not in coded]
    found = scoring.found(schema, tables, places, [*columns, *named]) if scoring else []
    _prepare(x, numeric, [*coded, *id_columns, *possible], numeric_columns(x, found))
    case_control = () if scoring else schema.case_control  # `scoring` pairs the responses itself
    resolved = resolve(tables, requests, possible, case_control, labels)
    matrix, unseen, alignment = _as_fitted(schema, x, columns, means)
    parts, fixed = resolved.parts, resolved.covariates
    if scoring and resolved.records is not None:
        require_a_record_each(fixed)
    matrix, ids, _ = for_each_record(resolved.records, matrix, x.ids_from(id_columns))
    sources = schema.expanded(matrix), covariates_as_fitted(schema, fixed, intercept)
    values = (
        scoring.read(schema, tables, parts, found, matrix.shape[ROWS]) if scoring else NewValues()
    )
    if passed or resolved.records is not None:
        values = values._replace(notes=list(dict.fromkeys([*resolved.notes, *values.notes])))
    for part, each in (random := list(offered_in(parts, "random"))):
        require_one_for_each(part, each.values, matrix.shape[ROWS])
    matched = Matched(*sources, ids, values, alignment, [each for _, each in random])
    recipe = Recipe.of(data, asked, tables, requests, intercept=intercept, labels=labels)
    return _Read(matched, unseen, parts, [*x.all_notes, *resolved.notes], recipe)


def _require_same_kinship(schema: Schema, x: AnnotatedTable) -> None:
    """The roots of two matrices have nothing in common, however alike those are."""
    if x.kinship != schema.kinship and not schema.kinship:
        raise BigridgeError(f"{x.table.label} is a kinship, but the fit's X was none. Pass that.")
    if x.kinship != schema.kinship:
        raise BigridgeError(
            f"{x.table.label} is not the kinship that was fitted. Pass that one, as a "
            "bigridge.Kinship. To predict other individuals, fit with a kinship that has them too: "
            "they need no record."
        )


def _prepare(x: AnnotatedTable, numeric: list[int], text: list[int], optional: list[int]) -> None:
    """Parse X's table once; or again without the `optional` columns, if they may be at fault."""
    try:
        x.table.prepare([*numeric, *optional], text)
    except BigridgeError:
        if not optional:
            raise
        x.table.prepare(numeric, text)


def _as_fitted(
    schema: Schema, x: AnnotatedTable, columns: Sequence[int], means: Floats | None
) -> tuple[Source, dict[str, list[str]], Alignment | None]:
    if x.variants and schema.column_names and schema.variants:
        calls, alignment = aligned(x.table, x.variants, schema.column_names, schema.variants, means)
        return calls, {}, alignment
    if not schema.column_levels:
        numbers, _ = features.coded(x.table, columns, (), keep_codes=x.keeps_codes)
        return with_columns(numbers, None, schema.n_columns), {}, None
    if len(columns) != schema.n_columns:
        raise BigridgeError(
            f"{x.table.label} has {len(columns):,} columns, but {schema.n_columns:,} are "
            "expected. Pass the columns that were fitted, in the same order."
        )
    levels, gaps = schema.column_levels, schema.category_gaps
    return *features.coded(x.table, columns, levels, gaps, x.keeps_codes), None


def _is_coded(schema: Schema, x: AnnotatedTable) -> bool:
    """Whether the table has the indicators themselves, as a converted store does."""
    names = schema.as_coded().column_names or ()
    if x.table.names:
        return all(map(x.table.has_name, names))
    return (
        isinstance(x.table, MatrixTable) and len(x.table.columns) == len(names) != schema.n_columns
    )


def _places(
    schema: Schema, x: AnnotatedTable, passed: Sequence[RoleRequest]
) -> dict[str, list[int]]:
    """The table's columns for X and, where it has them, for the other letters of `Schema.roles`.

    The columns that the caller `passed` as weights or as the response are set aside first.
    """
    table = x.table
    if x.variants and schema.counted_alleles:
        return {"x": []}
    if table.names and schema.column_names:
        ids = [name for name in schema.id_names if table.has_name(name)]
        return {"x": table.find_names(schema.column_names), "i": table.find(ids)}
    free = list(x.free_columns(named_columns(x, passed)))
    if isinstance(table, MatrixTable) and schema.column_names:
        return {"x": free}  # a bare array has no response to skip
    # The table may be laid out as in training, or lack what only training needs.
    aside = "".join(request.role[0] for request in passed if request.opened is x)
    for absent in (aside, f"{aside}y", "yw", "ywf", "ywfr"):
        positions = [at for at, role in enumerate(schema.roles) if role not in absent]
        if len(positions) == len(free) > 0:
            found = dict(zip(positions, free, strict=True))
            places = {
                role: [found[at] for at in positions if schema.roles[at] == role]
                for role in "xiywr"
            }
            if len(table.columns) + 1 == len(schema.roles) and "y" in absent:
                places["w"] = []  # the one column that it lacks could be either
            return places | {"c": [found[at] for at in schema.covariate_positions]}
    return {"x": free}


def _unseen(unseen: dict[str, list[str]]) -> str:
    shown = [f"{name!r} has {listing(values, 3)}" for name, values in unseen.items()]
    more = f"; and {len(shown) - 5} more columns" if len(shown) > 5 else ""
    return f"X has categories that were not fitted: {'; '.join(shown[:5])}{more}"
