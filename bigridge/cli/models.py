"""The commands for models other than ordinary ridge."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import bigridge
from bigridge.cli import options, report
from bigridge.cli.command import Command
from bigridge.cli.commands import refuse_training, summary_of
from bigridge.cli.inputs import folds_from, take_inputs
from bigridge.cli.keeping import kept_on_failure
from bigridge.cli.options import Settings
from bigridge.cli.outputs import Outputs
from bigridge.cli.workers import arrange_workers

if TYPE_CHECKING:
    from bigridge.arrays import Block
    from bigridge.models.classification import Probabilities
    from bigridge.models.loading import AnyFit

ALL: list[click.Command] = []


def _model_command(function: Callable[..., AnyFit], is_gaussian: bool = False) -> None:
    """A command from a function of (x, y, settings, its own options) that returns a model.

    A Gaussian model has all the outputs of `fit`.
    """
    own = list(getattr(function, "__click_params__", []))

    def run(x: str, y: str | None, as_json: bool, **settings: Any) -> None:
        outputs = Outputs.take(settings)
        chosen = {parameter.name: settings.pop(parameter.name) for parameter in own}
        model = function(x, y, settings, **chosen)
        with kept_on_failure(model, "model", "bigridge show {} [OPTIONS]", outputs.out):
            outputs.write(model)
            report.show(model, as_json, outputs.prevalence)

    written = [options.overwrite, options.table, options.scores]
    shared = (
        options.as_json,
        *([options.reports] if is_gaussian else written),
        options.keep_rows,
        options.out("Where to save the fit."),
        options.training,
        options.cluster,
        options.runtime,
    )
    for decorator in shared:
        decorator(run)
    run.__click_params__ += own  # type: ignore[attr-defined]
    name = function.__name__.replace("_", "-")
    ALL.append(click.command(name, Command, help=function.__doc__)(options.data(run)))


def _penalty(default: str, description: str) -> options.Decorator:
    return click.option(
        "--penalty",
        default=default,
        metavar="RULE|NUMBER",
        type=options.rule_or_number,
        help=description,
        show_default=True,
    )


def _from_data(x: str, y: str | None, settings: Settings) -> Settings:
    refuse_training(settings, "This command starts from the data")
    arrange_workers(settings)
    return take_inputs(x, y, settings) | settings


def _matrix(path: str) -> Block:
    from bigridge.engine.resources import Runtime
    from bigridge.inputs.opener import Opener

    return Opener(Runtime(), path).open(path).matrix().read()


def _vector(path: str | None) -> Block | None:
    return None if path is None else _matrix(path).ravel()


@_model_command
@_penalty("mml", "A number, or a rule as for `fit`; with --logistic, mml or loo.")
@click.option("--logistic", is_flag=True, help="Logistic ridge, for two classes.")
@click.option(
    "--probabilities",
    type=click.Choice(["calibrated", "student"]),
    help="Fitted to leave-one-out scores (the default), or the predictive Student's mass above 0.",
)
def classify(
    x: str,
    y: str | None,
    settings: Settings,
    penalty: str | float,
    logistic: bool,
    probabilities: Probabilities | None,
) -> AnyFit:
    """Fit labels, by ridge on ±1 codes or by logistic ridge."""
    if logistic and probabilities:
        raise bigridge.BigridgeError(
            f"--probabilities {probabilities} is for ridge on ±1 codes, and --logistic has "
            "probabilities of its own. Leave one out."
        )
    data = _from_data(x, y, settings)
    if logistic:
        return bigridge.models.logistic(penalty=penalty, **data)
    kind = probabilities or "calibrated"
    return bigridge.models.classifier(penalty=penalty, probabilities=kind, **data)


@partial(_model_command, is_gaussian=True)
@_penalty("mml", "A number, or a rule as for `fit`.")
@click.option("--penalty-factor", metavar="PATH", help="One for each column; 0 is no penalty.")
@click.option("--penalty-matrix", metavar="PATH|fused", help="A full penalty matrix.")
@click.option("--shrink-to", metavar="PATH", help="The coefficients to shrink towards.")
def generalized(
    x: str, y: str | None, settings: Settings, penalty: str | float, **paths: str | None
) -> AnyFit:
    """Fit with penalty factors, a penalty matrix or a target."""
    matrix = paths["penalty_matrix"]
    return bigridge.models.generalized_ridge(
        penalty=penalty,
        penalty_factor=_vector(paths["penalty_factor"]),
        penalty_matrix=matrix if matrix is None or matrix == "fused" else _matrix(matrix),
        target=_vector(paths["shrink_to"]),
        **_from_data(x, y, settings),
    )


@partial(_model_command, is_gaussian=True)
@click.option(
    "--groups",
    required=True,
    metavar="PATH|chromosome|frequency",
    help="A file with a label for each column, one to a line or as name,label rows.",
)
@options.random
def grouped(x: str, y: str | None, settings: Settings, groups: str, **random: Any) -> AnyFit:
    """Fit a penalty and a heritability for each group of columns."""
    return bigridge.models.grouped_ridge(groups=groups, **_from_data(x, y, settings | random))


@_model_command
@_penalty("auto", "A number, or auto, kfold, gic or bic.")
@click.option("--l1-ratio", type=float, default=1.0, help="Below 1 for the elastic net.")
@click.option(
    "--folds",
    type=options.count_or_path,
    default="10",
    metavar="VALUE",
    help="How many, or a column or file of labels.",
)
def lasso(x: str, y: str | None, settings: Settings, **chosen: Any) -> AnyFit:
    """Fit the lasso or the elastic net, on data or a saved summary."""
    from bigridge.models.lasso import check_lasso

    chosen |= {"folds": folds_from(chosen["folds"], settings), "seed": settings["seed"]}
    check = partial(check_lasso, options=chosen)
    with summary_of(x, y, settings, "lasso", check=check, folds=chosen["folds"]) as summary:
        return bigridge.models.lasso(summary, **chosen)


@partial(_model_command, is_gaussian=True)
@_penalty("mml", "A number, or a rule as for `fit`.")
@click.option(
    "--signs", default="1", metavar="1|-1|PATH", help="For all columns, or 1, -1 or 0 for each."
)
def sign_constrained(
    x: str, y: str | None, settings: Settings, penalty: str | float, signs: str
) -> AnyFit:
    """Fit ridge with fixed signs, on data or a saved summary."""
    from bigridge.models.signs import check_signs

    wanted = int(signs) if signs in ("1", "+1", "-1") else _matrix(signs).ravel()
    check = partial(check_signs, signs=wanted, penalty=penalty)
    with summary_of(x, y, settings, "sign-constrained", check=check) as summary:
        return bigridge.models.sign_constrained(summary, wanted, penalty)


@_model_command
@click.option("--sweeps", type=int, default=1000, help="Kept from each of two chains.")
@click.option("--burn-in", type=int, default=300, help="Sweeps to discard first.")
def spike_and_slab(x: str, y: str | None, settings: Settings, **chosen: Any) -> AnyFit:
    """Fit a spike-and-slab prior, on data or a saved summary."""
    from bigridge.models.spike_slab import check_spike_and_slab

    chosen["seed"] = settings["seed"]
    check = partial(check_spike_and_slab, **chosen)
    with summary_of(x, y, settings, "spike-and-slab", check=check) as summary:
        return bigridge.models.spike_and_slab(summary, **chosen)
