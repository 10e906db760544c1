"""Turn the reading options into the arguments that the library takes."""

import csv
import glob
import os
from pathlib import Path
from typing import Any

import bigridge
from bigridge.cli.options import Settings

_TEXT_FORMAT = ("delimiter", "decimal", "encoding", "header", "skip_rows")
_COLUMN_OPTIONS = ("id", "drop", "categorical")
_TERMS = ("powers", "products", "knots")
_FILTERS = {
    "keep": "samples", "remove": "remove", "extract": "variants", "exclude": "exclude",
    "chr": "chromosomes", "mind": "mind", "geno": "geno", "maf": "maf", "hard_calls": "hard_calls",
}  # fmt: skip


SIDE_OPTIONS = (*_TEXT_FORMAT, "na", "by_position")
"""Those that apply to every file of a command."""


def take_inputs(x: str, y: str | None, settings: Settings) -> Settings:
    """Remove the reading options from `settings`, and return the inputs with them."""
    from bigridge.formats.specs import TableBesideFolds

    shared = _shared(settings)
    for name in SIDE_OPTIONS:
        del settings[name]
    settings |= {name: settings[name] or None for name in ("chr", "hard_calls")}
    filters = _given({argument: settings.pop(flag) for flag, argument in _FILTERS.items()})
    terms = _given({name: settings.pop(name, None) for name in _TERMS})
    terms |= _given({"products": settings.pop("products_of", None)})
    own: Settings = {name: _one_or_all(_split(settings.pop(name))) for name in _COLUMN_OPTIONS}
    own |= {
        name: settings.pop(name) for name in ("transpose", "keep_zeros", "keep_codes", "repeated")
    }
    own["fold_columns"] = settings.pop("fold_columns", ())
    target = _one_or_all(_split(settings.pop("target")))

    matrix = TableBesideFolds(bigridge.Genotypes(x, **filters) if filters else x, **own, **shared)
    covariates = [_as_table(item, shared) for item in _split(settings.pop("covariates"))]
    inputs: Settings = {"X": matrix, "y": target, "covariates": _one_or_all(covariates)}
    if random := [_as_table(item, shared) for item in _split(settings.pop("random", ()))]:
        inputs["random"] = _one_or_all(random)
    if terms:
        inputs["X"] = bigridge.Expanded(matrix, **terms)
    if y is not None:
        inputs["y"] = bigridge.Table(y, columns=target, **shared) if target or shared else y
    if settings.get("weights"):
        settings["weights"] = _as_table(settings["weights"], shared)
    return inputs


def folds_from(folds: int | str, settings: Settings) -> Any:
    """A file of folds is read like the other files. `settings` learn which columns it has."""
    from bigridge.engine.resources import Runtime
    from bigridge.inputs.opener import Opener
    from bigridge.tuning.assignment import folds_role

    if isinstance(folds, int) or folds_role(folds):
        return folds
    shared = _shared(settings)
    table = Opener(Runtime(), "folds").open(bigridge.Table(folds, **shared)).table
    ids, drop = (list(filter(table.has_name, _split(settings[name]))) for name in ("id", "drop"))
    settings["fold_columns"] = table.names or ()
    return bigridge.Table(folds, id=ids or None, drop=drop, **shared)


def _shared(settings: Settings) -> Settings:
    options = {name: settings[name] for name in _TEXT_FORMAT}
    return _given(
        options
        | {"na": _split(settings["na"]) or None, "by_position": settings["by_position"] or None}
    )


def _as_table(item: str, options: Settings) -> object:
    """A path with the options, if there are any; a column's name as it is."""
    path = Path(item)
    is_stored = glob.glob(item) or any(map(os.path.exists, (path, *path.parents[:-1])))
    return bigridge.Table(item, **options) if options and is_stored else item


def _given(options: Settings) -> Settings:
    return {name: value for name, value in options.items() if value is not None}


def _split(values: tuple[str, ...]) -> list[str]:
    """A repeated or comma-separated option. Double quotes keep a name that has a comma whole."""
    items = []
    for value in values:
        items += [value] if os.path.exists(value) or "," not in value else next(csv.reader([value]))
    return items


def _one_or_all(items: list[Any]) -> Any:
    return items if len(items) > 1 else next(iter(items), None)
