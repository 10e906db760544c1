"""The commands that make, use and describe summaries and fits."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import click
from click.core import ParameterSource

import bigridge
from bigridge.cli import options, report
from bigridge.cli.inputs import take_inputs
from bigridge.cli.outputs import Outputs
from bigridge.errors import BigridgeError

_RUNTIME = ("memory", "progress")


@click.command()
@options.data
@options.runtime
@options.as_json
def plan(x: str, y: str | None, as_json: bool, **settings: Any) -> None:
    """Show the route, passes and memory, reading no data."""
    report.show(bigridge.plan(**take_inputs(x, y, settings), **settings), as_json)


@click.command()
@options.data
@options.runtime
@options.out("Where to save the summary.", required=True)
@options.overwrite
@options.as_json
def summarize(x: str, y: str | None, as_json: bool, **settings: Any) -> None:
    """Read the data once, and save what every fit needs."""
    outputs = Outputs.take(settings)
    outputs.check(x, y, *settings["covariates"], settings["weights"])
    summary = bigridge.summarize(**take_inputs(x, y, settings), **settings)
    outputs.write(summary)
    report.show(summary, as_json)


@click.command()
@options.data
@options.tuning
@options.runtime
@options.training
@options.out("Where to save the fit.")
@options.reports
@options.as_json
def fit(
    x: str, y: str | None, penalty: str | float, restricted: bool, as_json: bool, **settings: Any
) -> None:
    """Fit Y on X, or fit a saved summary."""
    from bigridge.tuning import check_request

    outputs, rule_options = Outputs.take(settings), options.take_rule_options(settings)
    outputs.check(x, y, *settings["covariates"], settings["weights"])
    check_request(penalty, rule_options)
    result = _summary(x, y, settings).fit(penalty, restricted=restricted, **rule_options)
    outputs.write(result)
    report.show(result, as_json)


@click.command()
@options.data
@click.option("--rules", metavar="LIST", help="Like mml,loo,10. Default: all that need no pass.")
@options.restricted
@options.runtime
@options.training
@options.as_json
def compare(
    x: str, y: str | None, rules: str | None, restricted: bool, as_json: bool, **settings: Any
) -> None:
    """Set the rules side by side, on data or a saved summary."""
    from bigridge.tuning import check_request

    chosen = [options.rule_or_number(rule.strip()) for rule in rules.split(",")] if rules else None
    for rule in chosen or ():
        check_request(rule, {})
    report.show_table(_summary(x, y, settings).compare(chosen, restricted=restricted), as_json)


@click.command()
@click.argument("saved", metavar="FIT")
@click.argument("x")
@options.reading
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
def predict(saved: str, x: str, level: float | None, **settings: Any) -> None:
    """Predict the rows of X from a saved fit."""
    from bigridge.posterior.new_rows import NewRows
    from bigridge.posterior.prediction import Prediction

    outputs = Outputs.take(settings)
    outputs.check(saved)
    result = _load(saved, settings, needs_fit=True)
    # A response beside the predictors is only in the way here.
    settings["drop"], settings["target"] = settings["drop"] + settings["target"], ()
    inputs = take_inputs(x, None, settings)
    prediction = Prediction(
        result._models, NewRows.open(result._contents, inputs["X"], inputs["covariates"])
    )
    if level is not None:
        prediction = replace(prediction, fields=("prediction", "se", "lower", "upper"), level=level)
    if outputs.out:
        prediction.deliver(outputs.out, outputs.overwrite)
    else:
        prediction.write_csv(sys.stdout)


@click.command()
@click.argument("saved", metavar="PATH")
@options.runtime
@options.training
@options.reports
@options.as_json
def show(saved: str, as_json: bool, **settings: Any) -> None:
    """Describe a saved summary or fit."""
    outputs = Outputs.take(settings)
    outputs.check(saved)
    result = _load(saved, settings, outputs.needs_fit)
    outputs.write(result)
    report.show(result, as_json)


@click.command()
@click.argument("x")
@click.argument("destination", metavar="[STORE]", required=False)
@click.option("--y", metavar="PATH", help="A file that holds the response.")
@options.reading
@options.weights
@options.runtime
@options.out("The same as STORE.")
@options.overwrite
def convert(
    x: str, destination: str | None, y: str | None, out: str | None, **settings: Any
) -> None:
    """Copy X, with its names, to a well-chunked .zarr or .h5 STORE."""
    path = destination or out
    if not path or (destination and out):
        raise BigridgeError(
            "Name one store to write, like data.zarr or data.h5. Pass a response with --y."
        )
    bigridge.convert(path=path, **take_inputs(x, y, settings), **settings)
    click.echo(f"Wrote {path}")


ALL = (plan, summarize, fit, compare, predict, show, convert)


def _summary(x: str, y: str | None, settings: dict[str, Any]) -> Any:
    """Summarise the data, or open the summary that X names."""
    from bigridge.summary.storage import is_saved

    if y is None and is_saved(x):
        ignored = [name for name in settings if name not in (*_RUNTIME, "training_x")]
        _refuse_given(ignored, f"{x} is already summarised")
        saved = _load(x, settings)
        return getattr(saved, "summary", saved)
    _refuse_given(["training_x"], f"{x} is not a saved summary")
    del settings["training_x"]
    return bigridge.summarize(**take_inputs(x, y, settings), **settings)


def _load(path: str, settings: dict[str, Any], needs_fit: bool = False) -> Any:
    result = bigridge.load(
        path, X=settings["training_x"], **{name: settings[name] for name in _RUNTIME}
    )
    if needs_fit and isinstance(result, bigridge.Summary):
        raise BigridgeError(f"{path} is a summary. Make a fit of it: bigridge fit {path} --out FIT")
    return result


def _refuse_given(names: Iterable[str], reason: str) -> None:
    context = click.get_current_context()
    for name in names:
        if context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            raise BigridgeError(
                f"{reason}, so --{name.replace('_', '-')} has no effect. Leave it out."
            )
