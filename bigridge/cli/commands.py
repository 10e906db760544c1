"""plan, summarize, fit, predict and show."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import bigridge
from bigridge.cli import options, report
from bigridge.errors import BigridgeError
from bigridge.files import check_target

_RUNTIME = ("memory", "progress")


@click.command()
@options.data
@options.runtime
@options.as_json
def plan(x: str, y: str | None, as_json: bool, **settings: Any) -> None:
    """Show the route, passes and memory, reading no data."""
    report.show(bigridge.plan(x, y, **settings), as_json)


@click.command()
@options.data
@options.runtime
@options.out("Where to save the summary.", required=True)
@options.overwrite
@options.as_json
def summarize(
    x: str, y: str | None, out: str, overwrite: bool, as_json: bool, **settings: Any
) -> None:
    """Read the data once, and save what every fit needs."""
    _check_outputs(overwrite, _input_paths(x, y, settings), saved=out)
    summary = bigridge.summarize(x, y, **settings)
    summary.save(out, overwrite=overwrite)
    report.show(summary, as_json)


@click.command()
@options.data
@options.tuning
@options.runtime
@options.training
@options.out("Where to save the fit.")
@options.table
@options.overwrite
@options.as_json
def fit(
    x: str,
    y: str | None,
    penalty: str | float,
    restricted: bool,
    training_x: str | None,
    out: str | None,
    table: str | None,
    overwrite: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Fit Y on X, or fit a saved summary."""
    from bigridge.summary.storage import is_saved

    if y is None and is_saved(x):
        _refuse_given(
            [name for name in settings if name not in _RUNTIME], f"{x} is already summarised"
        )
        saved = bigridge.load(x, X=training_x, **{name: settings[name] for name in _RUNTIME})
        _check_outputs(overwrite, [Path(x).resolve()], saved=out, table=table)
        result = getattr(saved, "summary", saved).fit(penalty, restricted=restricted)
    else:
        _refuse_given(["training_x"], f"{x} is not a saved summary")
        _check_outputs(overwrite, _input_paths(x, y, settings), saved=out, table=table)
        result = bigridge.fit(x, y, penalty, restricted=restricted, **settings)
    _write_table(result, table, overwrite)
    if out:
        result.save(out, overwrite=overwrite)
    report.show(result, as_json)


@click.command()
@click.argument("saved", metavar="FIT")
@click.argument("x")
@click.option("--covariates", metavar="PATH", help="Covariates of the new rows.")
@click.option(
    "--level",
    "--interval",
    type=float,
    help="Add standard errors and intervals at this level, like 0.95.",
)
@options.runtime
@options.training
@options.out("A .csv, .tsv, .parquet, .npy, .zarr or .h5 file. Default: CSV on standard output.")
@options.overwrite
def predict(
    saved: str,
    x: str,
    covariates: str | None,
    level: float | None,
    training_x: str | None,
    out: str | None,
    overwrite: bool,
    **runtime: Any,
) -> None:
    """Predict the rows of X from a saved fit."""
    from bigridge.posterior.new_rows import NewRows
    from bigridge.posterior.prediction import Prediction

    result = _load_fit(saved, training_x, runtime)
    prediction = Prediction(result._models, NewRows.open(result._contents, x, covariates))
    if level is not None:
        prediction = replace(prediction, fields=("prediction", "se", "lower", "upper"), level=level)
    if out:
        _check_outputs(overwrite, [Path(saved).resolve()], other=out)
        prediction.deliver(out, overwrite)
    else:
        prediction.write_csv(sys.stdout)


@click.command()
@click.argument("saved", metavar="PATH")
@options.runtime
@options.training
@options.table
@options.overwrite
@options.as_json
def show(
    saved: str,
    training_x: str | None,
    table: str | None,
    overwrite: bool,
    as_json: bool,
    **runtime: Any,
) -> None:
    """Describe a saved summary or fit."""
    _check_outputs(overwrite, [Path(saved).resolve()], table=table)
    result = _load_fit(saved, training_x, runtime) if table else bigridge.load(saved)
    _write_table(result, table, overwrite)
    report.show(result, as_json)


ALL = (plan, summarize, fit, predict, show)


def _load_fit(path: str, training_x: str | None, runtime: dict[str, Any]) -> Any:
    result = bigridge.load(path, X=training_x, **runtime)
    if not isinstance(result, bigridge.Fit):
        raise BigridgeError(f"{path} is a summary. Make a fit of it: bigridge fit {path} --out FIT")
    return result


def _write_table(result: Any, path: str | None, overwrite: bool) -> None:
    if path:
        from bigridge.output import write_tables

        inputs = result._contents.training.paths()
        write_tables(path, [result.table().reset_index()], overwrite=overwrite, inputs=inputs)


def _input_paths(x: str, y: str | None, settings: dict[str, Any]) -> list[Path]:
    texts = (x, y, settings["covariates"], settings["weights"])
    return [Path(text).expanduser().resolve() for text in texts if text]


def _check_outputs(
    overwrite: bool,
    inputs: list[Path],
    saved: str | None = None,
    table: str | None = None,
    other: str | None = None,
) -> None:
    """Refuse a bad destination now, not after the pass."""
    from bigridge.output import TABLE_SUFFIXES, require_suffix

    if table:
        require_suffix(table, TABLE_SUFFIXES)
    for path in filter(None, (saved, table, other)):
        inputs = [*inputs, check_target(path, overwrite=overwrite, inputs=inputs)]


def _refuse_given(names: Iterable[str], reason: str) -> None:
    context = click.get_current_context()
    for name in names:
        if context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            raise BigridgeError(
                f"{reason}, so --{name.replace('_', '-')} has no effect. Leave it out."
            )
