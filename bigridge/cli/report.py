"""Print results for people or for programs."""

from __future__ import annotations

import json
import math
from typing import Any

import click

import bigridge

_DATA_FIELDS = (
    "method",
    "n_rows",
    "n_columns",
    "n_left_out",
    "n_imputed",
    "rank",
    "constant_columns",
)


def show(result: Any, as_json: bool) -> None:
    """Print a Plan, a Summary or a Fit."""
    click.echo(json.dumps(_plain(_fields(result)), allow_nan=False) if as_json else repr(result))


def show_table(table: Any, as_json: bool) -> None:
    rows = table.reset_index()
    if as_json:
        click.echo(json.dumps(_plain({"rows": rows.to_dict("records")}), allow_nan=False))
    else:
        click.echo(rows.to_string(index=False, float_format="{:.7g}".format))


def _fields(result: Any) -> dict[str, Any]:
    from bigridge.results.fit import SCALARS, Fit
    from bigridge.results.summary import Shard

    if isinstance(result, bigridge.Plan):
        return vars(result)
    if isinstance(result, bigridge.models.Classifier):
        return {"classes": result.classes, **_fields(result.fit)}
    if isinstance(result, bigridge.models.LinearFit | bigridge.models.GeneralizedFit):
        fitted = result if isinstance(result, bigridge.models.LinearFit) else result.transformed
        sizes = {"n_rows": fitted.n_rows, "n_columns": len(result.coef)}
        return {**result.details, "intercept": result.intercept, **sizes}
    if isinstance(result, Shard):
        return {"shard": str(result._reduction.shard)}
    names = (
        ("rule", "restricted", *SCALARS, "converged", "details", "intercept")
        if isinstance(result, Fit)
        else ()
    )
    return {name: getattr(result, name) for name in (*names, *_DATA_FIELDS)}


def _plain(value: Any) -> Any:
    """Strict JSON: arrays become lists, and NaN and infinity become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
