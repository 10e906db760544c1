"""Turn the reading options into the arguments that the library takes."""

from __future__ import annotations

import os
from typing import Any

import bigridge

_TEXT_FORMAT = ("delimiter", "decimal", "encoding", "header", "skip_rows")
_TERMS = ("powers", "products", "knots")
_FILTERS = {"keep": "samples", "extract": "variants", "maf": "maf"}


def take_inputs(x: str, y: str | None, settings: dict[str, Any]) -> dict[str, Any]:
    """Remove the reading options from `settings`, and return X, y and covariates with them.

    The text format applies to every text file of the command.
    """
    text = {name: settings.pop(name) for name in _TEXT_FORMAT}
    filters = {
        argument: value
        for flag, argument in _FILTERS.items()
        if (value := settings.pop(flag)) is not None
    }
    target, covariates, *roles = (
        _split(settings.pop(name)) for name in ("target", "covariates", "id", "drop", "categorical")
    )
    panel = bigridge.Genotypes(x, **filters) if filters else x
    matrix = bigridge.Table(panel, id=roles[0], drop=roles[1], categorical=roles[2], **text)
    terms = {name: value for name in _TERMS if (value := settings.pop(name, None)) is not None}
    if isinstance(covariates, str) and os.path.isfile(covariates):
        covariates = bigridge.Table(covariates, **text)
    formatted = any(value is not None for value in text.values())
    response = (
        target
        if y is None
        else bigridge.Table(y, columns=target, **text)
        if target or formatted
        else y
    )
    return {
        "X": bigridge.Expanded(matrix, **terms) if terms else matrix,
        "y": response,
        "covariates": covariates,
    }


def _split(values: tuple[str, ...]) -> Any:
    """A repeated or comma-separated option: None, one item, or a list."""
    items = [
        item
        for value in values
        for item in ([value] if os.path.exists(value) else value.split(","))
    ]
    return items if len(items) > 1 else next(iter(items), None)
