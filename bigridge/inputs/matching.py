"""Read new rows the way that the training rows were read."""

from typing import NamedTuple

from bigridge.blocks.source import Source
from bigridge.blocks.views import with_columns
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.genotypes.panels import aligned
from bigridge.formats.table import MatrixTable
from bigridge.inputs.opener import Opener, open_annotations
from bigridge.inputs.roles import RoleColumns, apart_from_x, named_in_x
from bigridge.inputs.schema import Schema


class Matched(NamedTuple):
    x: Source
    covariates: Source | None
    ids: Ids | None


def match(
    schema: Schema,
    data: object,
    covariates: object,
    intercept: bool,
    runtime: Runtime,
    x_only: bool = False,
) -> Matched:
    """X with the fitted columns, and covariates coded as they were. Names win over positions."""
    names = (schema.column_names or ())[:100]
    x = Opener(runtime, "X", n_columns=schema.n_columns, names=names).open(data)
    places = _places(schema, x)
    wanted = bool(schema.covariate_levels) and not x_only
    if covariates is not None and not wanted:
        raise BigridgeError("The fit has no covariates. Leave covariates= out.")
    if covariates is None:
        covariates = x.stored.get("covariates")
    found = _own_covariates(schema, x, places, covariates) if wanted else None
    id_columns = x.id_columns() or places.get("i", [])
    if found and found.opened is x:
        x.table.prepare([*places["x"], *found.numeric], [*found.categorical, *id_columns])
    else:
        x.table.prepare(places["x"], id_columns)
    if x.alleles and schema.column_names and schema.alleles:
        matrix = aligned(x.table, x.alleles, schema.column_names, schema.alleles)
    else:
        matrix = with_columns(x.table.numbers(places["x"]), None, schema.n_columns)
    ids = x.ids_from(id_columns)
    if wanted and found is None:
        names = schema.covariate_names or ()
        opener = Opener(runtime, "covariates", n_rows=matrix.shape[0], names=names)
        found = _as_fitted(schema, apart_from_x(opener.open(covariates), x, ids))
        found.load(ids, x)
    coded = found.source(schema.covariate_levels, intercept) if found else None
    return Matched(schema.expanded(matrix), coded, ids)


def _places(schema: Schema, x: AnnotatedTable) -> dict[str, list[int]]:
    """The table's columns for X and, where it has them, for covariates (c) and ids (i)."""
    table = x.table
    if x.alleles and schema.counted_alleles:
        return {"x": []}
    if table.names and schema.column_names:
        ids = [name for name in schema.id_names if table.has(name)]
        return {"x": table.find_names(schema.column_names), "i": table.find(ids)}
    free = list(x.free_columns())
    if isinstance(table, MatrixTable) and schema.column_names:
        return {"x": free}  # a bare array has no response to skip
    # The table may be laid out as in training, or lack what only training needs.
    for absent in ("", "y", "yw"):
        positions = [at for at, role in enumerate(schema.roles) if role not in absent]
        if len(positions) == len(free) > 0:
            found = dict(zip(positions, free, strict=True))
            places = {
                role: [found[at] for at in positions if schema.roles[at] == role] for role in "xi"
            }
            return places | {"c": [found[at] for at in schema.covariate_positions]}
    return {"x": free}


def _own_covariates(
    schema: Schema, x: AnnotatedTable, places: dict[str, list[int]], given: object
) -> RoleColumns | None:
    """The covariates if they are in X's table or its annotations; None if they are apart."""
    if given is None and places.get("c"):
        return _as_fitted(schema, RoleColumns(x, places["c"], is_vector=False), by_name=False)
    annotations = open_annotations(x)
    if given is not None:
        named = named_in_x(given, x, annotations)
        return _as_fitted(schema, named, by_name=False) if named else None
    names = schema.covariate_names
    for home in filter(None, (annotations, x)):
        if names and home.table.names and all(map(home.table.has, names)):
            found = RoleColumns(home, [], is_vector=False, missing_code=x.missing_code)
            return _as_fitted(schema, found)
    which = listing(names) if names else len(schema.covariate_levels)
    raise BigridgeError(f"The fit has covariates ({which}). Pass covariates= (--covariates).")


def _as_fitted(schema: Schema, found: RoleColumns, by_name: bool = True) -> RoleColumns:
    if by_name and schema.covariate_names and found.table.names:
        found.columns = found.table.find_names(schema.covariate_names)
    if len(found.columns) != len(schema.covariate_levels):
        raise BigridgeError(
            f"{found.table.label} gives {len(found.columns):,} covariates, but "
            f"{len(schema.covariate_levels):,} are expected. Pass those that were fitted."
        )
    found.categorical = [
        each for each, levels in zip(found.columns, schema.covariate_levels, strict=True) if levels
    ]
    return found
