"""Turn the reading options into the arguments that the library takes."""

import os

import bigridge
from bigridge.cli.options import Settings

_TEXT_FORMAT = ("delimiter", "decimal", "encoding", "header", "skip_rows")
_TERMS = ("powers", "products", "knots")
_FILTERS = {"keep": "samples", "extract": "variants", "maf": "maf"}


def take_inputs(x: str, y: str | None, settings: Settings) -> Settings:
    """Remove the reading options from `settings`, and return X, y and covariates with them.

    The text format applies to every text file of the command.
    """
    text = {name: settings.pop(name) for name in _TEXT_FORMAT}
    filters = _given({argument: settings.pop(flag) for flag, argument in _FILTERS.items()})
    terms = _given({name: settings.pop(name, None) for name in _TERMS})
    roles: Settings = {name: _split(settings.pop(name)) for name in ("id", "drop", "categorical")}
    target, covariates = _split(settings.pop("target")), _split(settings.pop("covariates"))

    matrix = bigridge.Table(bigridge.Genotypes(x, **filters) if filters else x, **roles, **text)
    inputs: Settings = {"X": matrix, "y": target if y is None else y, "covariates": covariates}
    if terms:
        inputs["X"] = bigridge.Expanded(matrix, **terms)
    if y is not None and (target or _given(text)):
        inputs["y"] = bigridge.Table(y, columns=target, **text)
    if isinstance(covariates, str) and os.path.isfile(covariates):
        inputs["covariates"] = bigridge.Table(covariates, **text)
    return inputs


def _given(options: Settings) -> Settings:
    return {name: value for name, value in options.items() if value is not None}


def _split(values: tuple[str, ...]) -> str | list[str] | None:
    """A repeated or comma-separated option: None, one item, or a list."""
    items = []
    for value in values:
        items += [value] if os.path.exists(value) else value.split(",")
    return items if len(items) > 1 else next(iter(items), None)
