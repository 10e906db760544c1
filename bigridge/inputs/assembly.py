"""Put X, y, the covariates and the weights together as one dataset."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from glob import has_magic
from typing import Any

import numpy as np

from bigridge.errors import BigridgeError, listing, require_count
from bigridge.inputs.labels import as_label_table, coded_classes
from bigridge.inputs.opened import Ids, Opened
from bigridge.inputs.opening import Opener, is_path
from bigridge.inputs.schema import Schema
from bigridge.inputs.sides import ReadSource, Side, open_annotations, own_side, separate_side
from bigridge.inputs.specs import Expanded, Table, as_keys
from bigridge.reduce.resources import Runtime
from bigridge.sources.base import ROWS, Source
from bigridge.sources.dataset import Dataset
from bigridge.sources.expansion import Terms
from bigridge.sources.views import Selection


@dataclass(frozen=True)
class Assembled:
    """`sources` has "x", and those of "y", "covariates" and "weights" that there are."""

    sources: dict[str, Source]
    schema: Schema
    ids: Ids | None
    notes: tuple[str, ...]
    opened: Opened | None = None
    classes: Sequence[Any] = ()

    @property
    def is_panel(self) -> bool:
        return self.schema.counted_alleles is not None

    def dataset(self) -> Dataset:
        if "y" not in self.sources:
            names = self.schema.column_names
            columns = (
                f" or name one of its columns (--target): {listing(names)}"
                if names and not self.is_panel
                else ""
            )
            raise BigridgeError(
                f"There is no response. Pass y, with one value for each row of X{columns}."
            )
        return Dataset(**self.sources)


def assemble(
    data: Any, given: dict[str, Any], runtime: Runtime, intercept: bool = True, labels: bool = False
) -> Assembled:
    """`given` has y, covariates and weights: each data, a path, columns of X's table, or None."""
    names = [
        key for value in given.values() if isinstance(value, str | list) for key in as_keys(value)
    ]
    plain = data
    while isinstance(plain, Table | Expanded):
        plain = plain.data
    n_rows = (
        _height(given["y"], runtime)
        if isinstance(plain, list | tuple) or (is_path(plain) and has_magic(str(plain)))
        else None
    )
    x = Opener(runtime, "X", n_rows=n_rows, names=names).open(data)
    given = {role: x.stored.get(role) if value is None else value for role, value in given.items()}
    given = {role: value for role, value in given.items() if value is not None}
    by_key = any(
        isinstance(value, str | int | np.integer | list | tuple) for value in given.values()
    )
    annotations = open_annotations(x) if by_key else None
    sides = {
        role: side for role, value in given.items() if (side := own_side(value, x, annotations))
    }
    if "covariates" in sides:
        sides["covariates"].find_categories()

    if labels and "y" in sides:
        sides["y"].categorical = list(sides["y"].columns)

    own = {role: side for role, side in sides.items() if side.opened is x}
    taken = [column for side in own.values() for column in side.columns]
    if len(set(taken)) < len(taken):
        raise BigridgeError(
            f"A column of {x.table.label} was given two roles. Give each column one."
        )
    columns, id_columns = x.free_columns(taken), x.id_columns()
    numeric = [column for side in own.values() for column in side.numeric]
    text = [column for side in own.values() for column in side.categorical]
    x.table.prepare([*columns, *numeric] if numeric else columns, [*text, *id_columns])
    matrix, ids = x.table.numbers(columns), x.ids_from(id_columns)

    for role in given.keys() - sides.keys():
        value = as_label_table(given[role]) if labels and role == "y" else given[role]
        opened = Opener(
            runtime, role, n_rows=matrix.shape[0] if role == "covariates" else None, names=("IID",)
        ).open(value)
        side = sides[role] = separate_side(opened, x, ids)
        if role == "covariates":
            side.find_categories(x.spec.categorical)
        if role == "y" and labels:
            side.categorical = list(side.columns)
        side.load(ids, x)
    levels = sides["covariates"].levels() if "covariates" in sides else []
    sources = {
        role: side.source(levels if role == "covariates" else (), intercept)
        for role, side in sides.items()
        if not (labels and role == "y")
    }
    classes: Sequence[Any] = ()
    if labels and "y" in sides:
        sources["y"], classes = coded_classes(sides["y"])
    notes = [*x.notes, *(note for role in given for note in sides[role].notes)]
    notes += _leave_out_incomplete(sources, sides)

    covariates = sides.get("covariates")
    schema = Schema(
        n_columns=matrix.shape[1],
        column_names=matrix.column_names,
        counted_alleles=x.alleles and tuple(x.alleles.counted[column] for column in columns),
        other_alleles=x.alleles and tuple(x.alleles.other[column] for column in columns),
        covariate_names=covariates.table.names_of(covariates.columns) if covariates else None,
        covariate_levels=tuple(levels),
        covariate_positions=_positions(x, own.get("covariates")),
        id_names=(x.table.names_of(id_columns) or ()) if x.spec.id is not None else (),
        roles=_roles(x, columns, id_columns, own),
        terms=_terms(x.expansion, matrix),
    )
    return Assembled(
        {"x": schema.expanded(matrix), **sources}, schema, ids, tuple(notes), x, classes
    )


def _height(y: Any, runtime: Runtime) -> int | None:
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
    return Terms(
        require_count("powers", wanted.powers, 1),
        bool(wanted.products),
        tuple(map(tuple, knots.tolist())),
    )


def _positions(x: Opened, side: Side | None) -> tuple[int, ...]:
    counted = side and all(column in x.table.columns for column in side.columns)
    return tuple(map(x.table.columns.index, side.columns)) if side and counted else ()


def _roles(
    x: Opened, columns: Sequence[int], id_columns: Sequence[int], own: dict[str, Side]
) -> str:
    if list(columns) != sorted(columns) or len(columns) == len(x.table.columns):
        return ""
    letters = dict.fromkeys(columns, "x") | dict.fromkeys(id_columns, "i")
    letters |= {column: role[0] for role, side in own.items() for column in side.columns}
    return "".join(letters.get(column, "-") for column in x.table.columns)


def _leave_out_incomplete(sources: dict[str, Source], sides: dict[str, Side]) -> list[str]:
    """A sample that a joined table lacks, or has no value for, is left out as in PLINK."""
    notes = []
    for role in ("covariates", "weights"):
        side = sides.get(role)
        if "y" not in sources or side is None or not (side.from_panel or side.rows is not None):
            continue
        y, values = sources["y"], sources[role].read()
        lacking = np.isnan(values).any(axis=1)
        if not lacking.any() or len(values) != y.shape[0]:
            continue
        responses = y.read().astype(float)
        lost = int((lacking & ~np.isnan(responses).all(axis=1)).sum())
        notes += [f"{lost:,} samples with a response were left out for want of {role}"] * bool(lost)
        responses[lacking] = np.nan
        sources["y"] = ReadSource(responses[:, 0] if y.is_vector else responses, y)
        if role == "weights":
            sources[role] = ReadSource(np.nan_to_num(values, posinf=np.inf), sources[role])
    return notes
