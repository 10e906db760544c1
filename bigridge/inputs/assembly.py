"""Put X, y, the covariates and the weights together as one dataset."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from bigridge.arrays import Index, Indices, Mask, Record
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.expansion import Terms
from bigridge.blocks.names import listed
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.blocks.views import Selection, Stack, stored_parts
from bigridge.engine.allowances import memory_allowance
from bigridge.engine.resources import Runtime, format_bytes
from bigridge.errors import BigridgeError, DataWarning, listing, require_count
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.specs import Expanded, as_keys, as_spellings
from bigridge.formats.statistic_rows import left_out_note, statistic_rows
from bigridge.formats.table import MatrixTable
from bigridge.inputs import covariates, features, leaks
from bigridge.inputs.column_kinds import expanded_kinds, kinds_of_levels, kinds_of_names
from bigridge.inputs.forms import (
    as_label_table,
    can_be_read_twice,
    in_parts,
    may_be_keys,
    without_counting_filters,
)
from bigridge.inputs.incomplete import rows_with_gaps, without_rows
from bigridge.inputs.labels import Label, coded_classes
from bigridge.inputs.missing_codes import case_control_in
from bigridge.inputs.opener import Opener
from bigridge.inputs.pipeline import resolve
from bigridge.inputs.predictors import Predictors, positions_in, role_letters
from bigridge.inputs.recipe import Recipe
from bigridge.inputs.records import for_each_record
from bigridge.inputs.roles import LABEL_ROLES, RoleColumns, with_role
from bigridge.inputs.schema import Schema
from bigridge.inputs.tables import Tables
from bigridge.inputs.terms import (
    Term,
    individual_term,
    require_estimable,
    require_other_than,
    terms_in,
    with_terms,
)
from bigridge.limits import Limit
from bigridge.storage.watching import OpenedFiles
from bigridge.thresholds import thresholds

_BYTES_A_PRODUCT = 100  # the least that its name, mean, scale and coefficient take
_SHEET_ROWS = 2**17  # a longer array hardly comes from a sheet, and y would be costly to hold


@dataclass(frozen=True)
class Inputs:
    """`sources` has "x", and those of "y", "covariates" and "weights" that there are.

    `files` are all that were opened for them, as they were then. `terms` are the random ones beside
    X, and `folds` are labels that a column gave.
    """

    sources: dict[str, Source]
    schema: Schema
    notes: tuple[str, ...] = ()
    ids: Ids | None = None
    classes: Sequence[Label] = ()
    index: Index | None = None
    recipe: Recipe = field(default_factory=Recipe)
    files: OpenedFiles = field(default_factory=OpenedFiles)
    terms: Sequence[Term] = ()
    folds: Term | None = None

    @property
    def is_panel(self) -> bool:
        return self.schema.counted_alleles is not None

    def dataset(self) -> Dataset:
        """The regression, whose X is followed by the columns of any terms."""
        self.files.verify()
        if "y" in self.sources:
            return Dataset(**self.sources | {"x": with_terms(self.sources["x"], self.terms)})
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
    """`given` has y, and any other roles: each is data, a path, columns of a table, or None.

    With `labels`, y holds classes, and becomes a column of ±1 for each. `records` are as in
    `Schema`, where `given` already has a row for each.
    """
    unfiltered = without_counting_filters(data)
    if unfiltered is not None and all(map(can_be_read_twice, given.values())):
        # Those filters take a pass, so any other fault is looked for first.
        with warnings.catch_warnings(action="ignore"):  # they come again
            trial = assemble(unfiltered, given, runtime, intercept, missing, labels, records)
        # While a parsed file is held, it is not parsed again.
        is_parsed = not all(part.reads_its_paths for part in stored_parts(trial.sources["x"]))
        _held = trial.sources["x"] if is_parsed else None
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
    x, given = tables.x, given | ({"y": as_label_table(given["y"])} if labels else {})
    requests = tables.requests(tables.with_stored(given, labels))
    tables.require_names_found()

    predictors = Predictors(tables, requests, labels)
    resolved = resolve(tables, requests, predictors.possible_ids, labels=labels)
    notes = [*x.all_notes, *resolved.notes]
    parts = [at if labels else _without_empty_traits(at, notes) for at in resolved.parts]
    columns, id_columns = predictors.columns_and_ids(resolved.matched, notes)
    x_part = RoleColumns("x", x, columns, rows=resolved.records)
    fixed, columns = leaks.without_responses(parts, x_part, notes)

    covariate_levels = tuple(covariates.find_levels(fixed))
    others = covariates.as_matrix(fixed, covariate_levels, intercept, notes) if fixed else None
    sources, classes = row_sources(parts, others, missing, runtime, notes, labels)
    y = None if labels else with_role(parts, "y")
    case_control = case_control_in(y, sources["y"], x.is_of_samples) if y else ()
    forced = x.table.find(as_keys(x.spec.categorical))
    levels = features.find_levels(x.table, columns, forced, missing, notes)
    matrix = features.coded(x.table, columns, levels, missing == "drop", x.keeps_codes)[0]
    if y and not x.is_of_samples and MatrixTable in (type(x.table), type(y.table)):
        sources = _without_totals(sources, matrix, notes)

    own = {at: part.role for part in parts[::-1] if part.opened is x for at in part.columns}
    records = records if resolved.records is None else resolved.records
    rows, ids, index = for_each_record(records, matrix, x.ids_from(id_columns), x.table.index)
    sources, random, folds = with_labels(parts, sources, rows.shape[ROWS], missing, notes)
    letters = dict.fromkeys(id_columns, "i") | {at: role[0] for at, role in own.items()}
    terms = _terms(x.expansion, matrix)
    if terms and x.expansion and isinstance(x.expansion.knots, int | np.integer):
        notes.append("the knots are rows of X, which a saved fit must therefore hold")
    kinds = kinds_of_levels(levels)
    if kinds is None:
        kinds = kinds_of_names(matrix.column_names or (), x.categories)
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
        terms=terms,
        samples=ids.digest() if ids and x.variants else None,
        weights_name=_weights_name(parts),
        case_control=case_control,
        records=records,
        keep_codes=x.spec.keep_codes,
        column_kinds=expanded_kinds(kinds, terms),
        stored_share=x.stored_share or features.stored_share(matrix),
        kinship=x.kinship,
        random_names=tuple(term.name for term in random if term.kind == "labels"),
        random_from=0 if x.kinship else None,
    ).with_variants(x.variants and x.variants.take(columns))
    if terms:
        schema.require_columns("Expanding X")
    sources = {"x": schema.expanded(rows), **sources}
    settings = {"intercept": intercept, "missing": missing, "labels": labels}
    recipe = Recipe.of(data, given, tables, requests, has_ids=bool(ids), **settings)
    found = tuple(dict.fromkeys(notes)), ids, classes, index, recipe
    return Inputs(sources, schema, *found, terms=random, folds=folds)


def open_x(data: object, given: Mapping[str, object], runtime: Runtime) -> AnnotatedTable:
    names = [key for value in given.values() if may_be_keys(value) for key in as_keys(value)[:100]]
    n_rows = _height(given["y"], runtime) if in_parts(data) else None
    return Opener(runtime, "X", n_rows=n_rows, names=names).open(data)


def row_sources(
    parts: Sequence[RoleColumns],
    covariates: Source | None,
    missing: str,
    runtime: Runtime,
    notes: list[str],
    labels: bool = False,
) -> tuple[dict[str, Source], Sequence[Label]]:
    """y, the weights and the covariates, by role; and the classes, if y holds `labels`.

    A sample that a joined table lacks, or has no value for, is left out as in PLINK.
    """
    sources: dict[str, Source] = {}
    classes: Sequence[Label] = ()
    for part in parts:
        if part.role == "y" and labels:
            sources["y"], classes = coded_classes(part)
        elif part.role in ("y", "weights"):
            sources[part.role] = part.source()
    sources |= {"covariates": covariates} if covariates else {}
    for role in ("weights", "covariates"):
        is_joined = any(part.may_lack_rows for part in parts if part.role == role)
        if {"y", role} <= set(sources) and (is_joined or missing == "drop"):
            sources, lost = without_rows(sources, rows_with_gaps(sources[role], runtime))
            if lost:
                notes.append(f"{lost:,} samples with a response were left out for want of {role}")
    return sources, classes


def with_labels(
    parts: Sequence[RoleColumns],
    sources: dict[str, Source],
    n_rows: int,
    missing: str,
    notes: list[str],
) -> tuple[dict[str, Source], list[Term], Term | None]:
    """The sources, the random terms and any folds. A missing level is as a missing covariate."""
    terms, folds = (terms_in(parts, role, n_rows) for role in LABEL_ROLES)
    may_lack = missing == "drop" or any(at.may_lack_rows for at in parts if at.role == "random")
    for term in terms if "y" in sources and sources["y"].shape[ROWS] == n_rows else ():
        lacking = np.asarray(term.codes) < 0
        if not may_lack and (rows := np.flatnonzero(lacking & recorded_rows(sources))).size:
            raise BigridgeError(
                f"Row {rows[0]} (counting from 0) has no label for the random term {term.name!r}. "
                'Fill it in, or leave such rows out with missing="drop" (--missing drop).'
            )
        sources, lost = without_rows(sources, lacking)
        if lost:
            notes.append(f"{lost:,} rows with a response were left out for want of {term.name!r}")
        require_estimable(term, recorded_rows(sources))
    return sources, terms, next(iter(folds), None)


def with_individuals(inputs: Inputs) -> Inputs:
    """With a term for the individual, if some have several records."""
    is_repeated = inputs.recipe.repeated and "y" in inputs.sources
    term = individual_term(inputs.ids, recorded_rows(inputs.sources)) if is_repeated else None
    if not term:
        return inputs
    for other in inputs.terms:
        require_other_than(term, other)
    return replace(inputs, terms=[*inputs.terms, term])


def recorded_rows(sources: Mapping[str, Source]) -> Mask:
    """The rows that have some response. It reads y alone."""
    y = sources["y"]
    blocks = y.cut(ROWS, 1 + thresholds.piece_cells // y.shape[COLUMNS])
    return np.concatenate([~np.isnan(y.read(rows)).all(axis=1) for rows in blocks])


def _without_empty_traits(y: RoleColumns, notes: list[str]) -> RoleColumns:
    """A table's responses less those with no value, unless the caller chose them."""
    is_chosen = y.is_named or y.opened.spec.columns is not None or isinstance(y.table, MatrixTable)
    if y.role != "y" or is_chosen or len(y.columns) < 2:
        return y
    source, is_empty = y.source(), np.ones(len(y.columns), bool)
    for rows in source.cut(ROWS, 1 + thresholds.piece_cells // len(y.columns)):
        is_empty &= np.isnan(source.read(rows)).all(axis=0)
        if not is_empty.any():
            return y
    if is_empty.all():
        return y
    names = listing(map(y.table.name, compress(y.columns, is_empty)))
    notes.append(f"{y.table.label} has no value of {names} for any sample, so that was not fitted")
    warnings.warn(notes[-1], DataWarning, stacklevel=2)
    return replace(y, columns=list(compress(y.columns, ~is_empty)))


def _without_totals(sources: dict[str, Source], x: Source, notes: list[str]) -> dict[str, Source]:
    """Leave out the last rows of a matrix, if both y and X hold their statistics there."""
    y, rows = sources["y"], range(x.shape[ROWS])
    if y.shape[ROWS] != len(rows) or not _ends_in_its_sum(y):
        return sources
    both = Stack([y, Selection(x, COLUMNS, np.arange(min(x.shape[COLUMNS], 8)))], COLUMNS)
    if not (found := statistic_rows(both, {}, rows)):
        return sources
    notes.append(left_out_note(found, x.label))
    return without_rows(sources, np.isin(rows, found))[0]


def _height(y: object, runtime: Runtime) -> int | None:
    """How many rows y has, where that is cheap to learn."""
    try:
        return None if y is None else Opener(runtime, "y").open(y).table.n_rows
    except BigridgeError:  # it names columns of X; or the error comes again in its turn
        return None


def _weights_name(parts: Sequence[RoleColumns]) -> str | None:
    """The column that held the weights. Not a Series' name: 1 / frame["sd"] is still "sd"."""
    part = with_role(parts, "weights")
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
    Limit.EXPANDED.check(
        powers * p + terms.n_products(p, Limit.EXPANDED.most) + len(knots), x.label
    )
    if (count := terms.n_products(p)) * _BYTES_A_PRODUCT > memory_allowance():
        raise BigridgeError(
            f"products={wanted.products} makes {count:,} products of X's {p:,} columns, whose "
            f"names and coefficients do not fit this job's {format_bytes(memory_allowance())}. "
            "Expand fewer columns, or take products of fewer."
        )
    return terms


def _products(value: object) -> bool | int:
    """The `products` option as `Terms` takes it. 1 equals True, and so means pairs."""
    if value is None or isinstance(value, bool | np.bool_):
        return bool(value)
    order = require_count("products", value, 0)
    return order if order > 2 else bool(order)


def _ends_in_its_sum(y: Source) -> bool:
    """A quick test, which spares X from being read."""
    if not y.is_at_hand or y.shape[ROWS] > _SHEET_ROWS:
        return False
    first = y.read(columns=slice(0, 1))[:, 0].astype(float)
    with np.errstate(all="ignore"):
        before = np.nancumsum(first)[-4:-1] if len(first) > 4 else np.nan
        return bool((np.abs(first[-3:] - before) < 1e-2 * np.abs(first[-3:])).any())
