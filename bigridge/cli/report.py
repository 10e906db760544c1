"""Print results for people or for programs."""

from __future__ import annotations

import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING

import click

import bigridge
from bigridge.errors import BigridgeError

if TYPE_CHECKING:
    import pandas as pd

    from bigridge.models.loading import AnyFit, Saved

_DATA_FIELDS = (
    "method", "precision", "n_rows", "n_columns", "n_left_out", "n_imputed", "rank",
    "constant_columns",
)  # fmt: skip


@contextmanager
def standard_output() -> Iterator[IO[str]]:
    """Yield it, and explain a failure to write there."""
    try:
        yield sys.stdout
        sys.stdout.flush()
    except BrokenPipeError:  # click ends quietly
        raise
    except OSError as error:
        with suppress(OSError, ValueError):  # or Python would try again, and fail again, at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise BigridgeError(
            f"Could not write to standard output: {error.strerror or error}. What it has is "
            "incomplete. Check the free space there."
        ) from error


def echo(text: str) -> None:
    with standard_output():
        click.echo(text)


def show(
    result: Saved | bigridge.Plan,
    as_json: bool,
    prevalence: list[float] | None = None,
    held_out: pd.DataFrame | None = None,
) -> None:
    if as_json:
        folds = {} if held_out is None else {"folds": held_out.reset_index().to_dict("records")}
        echo(json.dumps(_plain(_fields(result, prevalence) | folds), allow_nan=False))
        return
    echo(result._report(prevalence).text() if isinstance(result, bigridge.Fit) else repr(result))
    if held_out is not None:
        echo("Held out, at these penalties:")
        show_table(held_out, as_json=False)


def show_table(table: pd.DataFrame, as_json: bool) -> None:
    rows = table.reset_index()
    if as_json:
        echo(json.dumps(_plain({"rows": rows.to_dict("records")}), allow_nan=False))
    else:
        echo(rows.to_string(index=False, float_format="{:.7g}".format))


def _fields(result: Saved | bigridge.Plan, prevalence: list[float] | None) -> dict[str, object]:
    if isinstance(result, bigridge.Plan):
        return vars(result)
    if isinstance(result, bigridge.Shard):
        return {"shard": str(result._gathered.label)}
    if isinstance(result, bigridge.Summary):
        return _data_fields(result)
    if isinstance(result, bigridge.Fit):
        return result._report(prevalence).fields() | _data_fields(result)
    if isinstance(result, bigridge.models.Classifier):
        own = {"classes": result.classes, "probabilities": result.probabilities}
        return own | _fields(result.fit, None)
    return {**result.details, "intercept": result.intercept, **_data_fields(result)}


def _data_fields(result: AnyFit | bigridge.Summary) -> dict[str, object]:
    fields = {name: getattr(result, name) for name in _DATA_FIELDS}
    return fields | {"notes": result._reduction.notes}


def _plain(value: object) -> object:
    """Strict JSON: arrays become lists, and NaN and infinity become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
