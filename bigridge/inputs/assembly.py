"""Put X, y, the covariates and the weights together as one dataset."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from bigridge.arrays import Index, Indices, Record
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.expansion import Terms
from bigridge.blocks.names import listed
from bigridge.blocks.source import ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.engine.allowances import memory_allowance
from bigridge.engine.resources import Runtime, format_bytes
from bigridge.errors import BigridgeError, listing, require_count
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.specs import Expanded, as_keys, as_spellings
from bigridge.formats.watching import OpenedFiles
from bigridge.inputs import covariates, features, leaks
from bigridge.inputs.claims import Tables
from bigridge.inputs.forms import in_parts, may_be_keys
from bigridge.inputs.incomplete import rows_with_gaps, without_rows
from bigridge.inputs.labels import Label, as_label_table, coded_classes
from bigridge.inputs.missing_codes import case_control_in, with_missing_codes
from bigridge.inputs.opener import Opener
from bigridge.inputs.records import for_each_record
from bigridge.inputs.rehearsal import if_spooled, needs_rehearsal, without_pass
from bigridge.inputs.resolving import resolve
from bigridge.inputs.roles import Part, RoleColumns
from bigridge.inputs.schema import Schema
from bigridge.inputs.totals import without_totals
from bigridge.inputs.x_table import positions_in, predictors_and_ids, read_x, role_letters

_BYTES_A_PRODUCT = 100  # the least that its name, mean, scale and coefficient take


@dataclass(frozen=True)
class Inputs:
    """`sources` has "x", and those of "y", "covariates" and "weights" that there are.

    `files` are all that were opened for them, as they were then.
    """

    sources: dict[str, Source]
    schema: Schema
    notes: tuple[str, ...] = ()
    ids: Ids | None = None
    classes: Sequence[Label] = ()
    index: Index | None = None
    files: OpenedFiles = field(default_factory=OpenedFiles)

    @property
    def is_panel(self) -> bool:
        return self.schema.counted_alleles is not None

    def dataset(self) -> Dataset:
        self.files.verify()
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
    records: Indices | None = None,
) -> Inputs:
    """`given` has y, covariates and weights: each data, a path, columns of a table, or None.

    With `labels`, y holds classes, and becomes a column of ±1 for each. `records` are as in
    `Schema`, where `given` already has a row for each.
    """
    if needs_rehearsal(data, given.values()):
        with warnings.catch_warnings(action="ignore"):  # they come again
            trial = assemble(
                without_pass(data), given, runtime, intercept, missing, labels, records
            )
        _held = if_spooled(trial.sources["x"])  # its file is then not parsed again
        del trial
    with OpenedFiles().reading() as files:
        inputs = _assembled(data, given, runtime, intercept, missing, labels, records)
        return replace(inputs, files=files)


def _assembled(
    data: object,
    given: Record,
    runtime: Runtime,
    intercept: bool,
    missing: str,
    labels: bool,
    records: Indices | None,
) -> Inputs:
    tables = Tables(open_x(data, given, runtime), runtime)
    x, as_text = tables.x, ["y"] if labels else []
    given = {role: x.stored.get(role) if value is None else value for role, value in given.items()}
    given |= {"y": as_label_table(given["y"])} if labels else {}
    claims = tables.all_claims(given)
    tables.require_names_found()

    unsorted = read_x(tables, claims, as_text)
    resolved = resolve(tables, claims, unsorted.possible_ids, as_text)
    notes = [*x.all_notes, *resolved.notes]
    parts = with_missing_codes(resolved.parts, tables, notes, labels=labels)
    columns, id_columns = predictors_and_ids(x, unsorted, resolved.matched, notes)
    fixed, columns = leaks.without_responses(
        parts, RoleColumns(x, columns, rows=resolved.records), notes
    )

    sources, classes = responses_and_weights(parts, labels)
    is_scored = "y" in sources and not labels
    case_control = case_control_in(dict(parts)["y"], sources["y"], tables) if is_scored else ()
    covariate_levels = tuple(covariates.find_levels(fixed))
    if fixed:
        sources["covariates"] = covariates.as_matrix(fixed, covariate_levels, intercept, notes)
    forced = x.table.find(as_keys(x.spec.categorical))
    levels = features.find_levels(x.table, columns, forced, missing, notes)
    matrix, _ = features.coded(x.table, columns, levels, gaps=missing == "drop")

    own = {at: role for role, part in parts if part.opened is x for at in part.columns}
    labelling = [*compress(columns, levels), *own, *id_columns, *x.label_columns()]
    sources = without_totals(sources, x.table, filter(x.table.is_text, labelling), notes)
    sources = leave_out_incomplete(sources, parts, missing, runtime, notes)

    records = records if resolved.records is None else resolved.records
    rows, ids, index = for_each_record(records, matrix, x.ids_from(id_columns), x.table.index)
    letters = dict.fromkeys(id_columns, "i") | {at: role[0] for at, role in own.items()}
    schema = Schema(
        n_columns=len(columns),
        column_names=x.table.names_of(columns) if levels else listed(matrix.column_names),
        column_levels=levels,
        category_gaps=missing == "drop",
        covariate_names=covariates.names_of(fixed),
        covariate_levels=covariate_levels,
        covariate_positions=positions_in(x, fixed),
        id_names=x.table.names_of(at for at in id_columns if at not in x.label_columns()) or (),
        side_id_names=tuple(key for key in as_keys(tables.given.spec.id) if isinstance(key, str)),
        na=as_spellings(x.spec.na),
        covariate_na=as_spellings(fixed[0].opened.spec.na) if fixed else None,
        roles=role_letters(x, columns, letters),
        terms=_terms(x.expansion, matrix),
        samples=ids.digest() if ids and x.variants else None,
        weights_name=_weights_name(parts),
        case_control=case_control,
        records=records,
    ).with_variants(x.variants and x.variants.take(columns))
    sources = {"x": schema.expanded(rows), **sources}
    return Inputs(sources, schema, tuple(dict.fromkeys(notes)), ids, classes, index)


def open_x(data: object, given: Mapping[str, object], runtime: Runtime) -> AnnotatedTable:
    names = [key for value in given.values() if may_be_keys(value) for key in as_keys(value)[:100]]
    n_rows = _height(given["y"], runtime) if in_parts(data) else None
    return Opener(runtime, "X", n_rows=n_rows, names=names).open(data)


def responses_and_weights(
    parts: Sequence[Part], labels: bool = False
) -> tuple[dict[str, Source], Sequence[Label]]:
    """By role; and the classes, if y holds `labels`."""
    sources: dict[str, Source] = {}
    classes: Sequence[Label] = ()
    for role, part in parts:
        if role == "y" and labels:
            sources["y"], classes = coded_classes(part)
        elif role != "covariates":
            sources[role] = part.source()
    return sources, classes


def leave_out_incomplete(
    sources: dict[str, Source],
    parts: Sequence[Part],
    missing: str,
    runtime: Runtime,
    notes: list[str],
) -> dict[str, Source]:
    """A sample that a joined table lacks, or has no value for, is left out as in PLINK."""
    for role in ("weights", "covariates"):
        joined = any(part.may_lack_rows for its_role, part in parts if its_role == role)
        if {"y", role} <= set(sources) and (joined or missing == "drop"):
            sources, lost = without_rows(sources, rows_with_gaps(sources[role], runtime))
            if lost:
                notes.append(f"{lost:,} samples with a response were left out for want of {role}")
    return sources


def _height(y: object, runtime: Runtime) -> int | None:
    """How many rows y has, where that is cheap to learn."""
    try:
        return None if y is None else Opener(runtime, "y").open(y).table.n_rows
    except BigridgeError:  # it names columns of X; or the error comes again in its turn
        return None


def _weights_name(parts: Sequence[Part]) -> str | None:
    """That of a Series says nothing, since 1 / frame["sd"] is still called "sd"."""
    part = dict(parts).get("weights")
    if not part or not (part.is_named or part.table.paths):
        return None
    names = part.table.names_of(part.columns)
    return names[0] if names else None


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
    terms = Terms(powers, _products(wanted.products), tuple(map(tuple, knots.tolist())))
    if (count := terms.n_products(p)) * _BYTES_A_PRODUCT > memory_allowance():
        raise BigridgeError(
            f"products={wanted.products} makes {count:,} products of X's {p:,} columns, whose "
            f"names and coefficients do not fit this job's {format_bytes(memory_allowance())}. "
            "Expand fewer columns, or take products of fewer."
        )
    return terms


def _products(value: object) -> bool | int:
    """As in `Terms`. 1 equals True, and so means pairs."""
    if value is None or isinstance(value, bool | np.bool_):
        return bool(value)
    order = require_count("products", value, 0)
    return order if order > 2 else bool(order)
