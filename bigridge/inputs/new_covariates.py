"""Find the fitted covariates beside new rows, and code them as they were."""

import itertools
from collections.abc import Sequence

from bigridge.blocks.names import shared_names
from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable
from bigridge.inputs import covariates
from bigridge.inputs.roles import RoleColumns
from bigridge.inputs.schema import Schema
from bigridge.inputs.tables import RoleRequest, Tables, likeliest_first


def covariate_requests(
    schema: Schema, tables: Tables, offered: object, places: dict[str, list[int]]
) -> list[RoleRequest]:
    """Each fitted covariate is looked for by name: in what was offered, and then beside X."""
    x, names = tables.x, schema.covariate_names or ()
    if offered is None and places.get("c"):
        return [RoleRequest("covariates", x, [x.table.columns.index(at) for at in places["c"]])]
    requests = [] if offered is None else tables.requests_for("covariates", offered, names)
    holders = [request.opened for request in requests]
    if requests and not (names and all(holder.table.names for holder in holders)):
        return requests
    if len(requests) == 1 and holders[0].table.names_of(holders[0].table.columns) == names:
        return requests
    keys = [key for request in requests for key in request.keys or ()]
    if len(keys) == len(names) > 0 and not shared_names(list(map(str, keys)), names):
        return requests  # the caller names other columns to stand for them
    beside = [holder for holder in (tables.annotations, x, *tables.sides) if holder]
    holders += likeliest_first(beside, names, tables.annotations) if x.variants else beside
    found = [
        next((holder for holder in holders if holder.table.has_name(name)), None) for name in names
    ]
    absent = [name for name, holder in zip(names, found, strict=True) if holder is None]
    if absent and requests:
        holders[0].table.find_names(absent)  # says what it has instead
    if absent or not names:
        which = listing(absent) if names else len(schema.covariate_levels)
        raise BigridgeError(f"The fit has covariates ({which}). Pass covariates= (--covariates).")
    runs = itertools.groupby(zip(names, found, strict=True), lambda pair: id(pair[1]))
    groups = [list(run) for _, run in runs]
    return [RoleRequest("covariates", run[0][1] or x, [name for name, _ in run]) for run in groups]


def label_requests(
    schema: Schema, tables: Tables, requests: Sequence[RoleRequest], places: dict[str, list[int]]
) -> list[RoleRequest]:
    """The labels of the random terms that none of the `requests` gives, if a table has them."""
    x, offered = tables.x, [each for each in requests if each.role == "random"]
    if places.get("r") and not offered:
        return [RoleRequest("random", x, [x.table.columns.index(at) for at in places["r"]])]
    if any(not (each.keys or each.opened.kinship) for each in offered):  # a whole table of them
        return []
    named = {key for each in offered for key in each.keys or ()}
    holders, found = [*tables.holders("random"), *tables.sides], []
    for name in (name for name in schema.random_names if name not in named):
        having = [holder for holder in holders if holder.table.has_name(name)]
        found += [RoleRequest("random", holder, [name]) for holder in having[:1]]
    return found


def coded_covariates(
    schema: Schema, x: AnnotatedTable, requests: Sequence[RoleRequest]
) -> list[int]:
    """The columns of X's own table that hold categorical covariates."""
    keys = [
        (each.opened, key)
        for each in requests
        if each.role == "covariates"
        for key in each.keys or ()
    ]
    pairs = zip(keys, schema.covariate_levels, strict=False)
    return x.table.find(key for (opened, key), levels in pairs if levels and opened is x)


def covariates_as_fitted(
    schema: Schema, parts: Sequence[RoleColumns], intercept: bool
) -> Source | None:
    levels, count = schema.covariate_levels, sum(len(part.columns) for part in parts)
    if count != len(levels):
        raise BigridgeError(
            f"{parts[0].table.label} gives {count:,} covariates, but {len(levels):,} are "
            "expected. Pass those that were fitted."
        )
    return covariates.as_matrix(parts, levels, intercept, notes=[]) if parts else None
