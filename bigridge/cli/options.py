"""Options that several commands share. Their names are those of the Python arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import click

Decorator: TypeAlias = Callable[[Callable[..., Any]], Callable[..., Any]]


def _together(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _rule_or_number(_context: click.Context, _parameter: click.Parameter, text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


data = _together(
    click.argument("x"),
    click.argument("y", required=False),
    click.option("--covariates", metavar="PATH", help="Columns that are not penalised."),
    click.option("--weights", metavar="PATH", help="A precision for each row; 0 leaves it out."),
    click.option("--intercept/--no-intercept", default=True, help="Fit an intercept (default)."),
    click.option(
        "--standardize/--no-standardize",
        default=True,
        help="Penalise columns at unit variance (default).",
    ),
    click.option(
        "--missing",
        type=click.Choice(["error", "mean"]),
        default="error",
        help="Refuse NaN in X (default), or impute column means.",
    ),
    click.option(
        "--method", type=click.Choice(["auto", "gram"]), default="auto", help="How to reduce X."
    ),
)

runtime = _together(
    click.option(
        "--memory", metavar="SIZE", help="Working memory, like 2GB. Default: half the job's."
    ),
    click.option("--progress/--no-progress", default=None, help="Default: only on a terminal."),
)

tuning = _together(
    click.option(
        "--penalty",
        default="mml",
        metavar="RULE|NUMBER",
        callback=_rule_or_number,
        show_default=True,
        help="A rule, or a fixed penalty.",
    ),
    click.option(
        "--restricted/--unrestricted",
        default=True,
        help="Deduct the intercept and covariates from the row count, as REML does (default).",
    ),
)

training = click.option("--training-x", metavar="PATH", help="The training X, if it has moved.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
table = click.option(
    "--table", metavar="FILE", help="Write the coefficients (.csv, .tsv, .parquet)."
)


def out(description: str, required: bool = False) -> Decorator:
    return click.option("-o", "--out", metavar="PATH", required=required, help=description)
