"""The command that predicts new rows, and scores the predictions if the rows have a response."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

import bigridge
from bigridge.cli import options, report
from bigridge.cli.command import Command
from bigridge.cli.commands import open_fit, refuse_given
from bigridge.cli.inputs import take_inputs
from bigridge.cli.options import Settings
from bigridge.cli.outputs import Outputs
from bigridge.errors import BigridgeError

if TYPE_CHECKING:
    from bigridge.inputs.matching import Matched
    from bigridge.inputs.new_values import NewValues
    from bigridge.models.loading import AnyFit
    from bigridge.results.held_out import HeldOutScores
    from bigridge.results.intervals import IntervalMethod
    from bigridge.results.prediction import Prediction
    from bigridge.solvers.reduction import Reduction


@click.command(cls=Command)
@click.argument("saved", metavar="FIT")
@click.argument("x")
@click.argument("y", required=False)
@options.reading
@options.random
@click.option(
    "--weights",
    metavar="PATH|COLUMN",
    help="Precisions of the new responses. Default: the column that held them in training.",
)
@click.option(
    "--level",
    "--interval",
    type=float,
    help="Add standard errors and intervals at this level, like 0.95.",
)
@click.option(
    "--method",
    type=click.Choice(["auto", "student", "conformal"]),
    default="auto",
    help="Intervals from the normal model, or from the leave-one-out residuals. Default: the "
    "second where those are not normal.",
)
@click.option(
    "--genetic",
    is_flag=True,
    help="Breeding values, with their errors and reliabilities. They need no covariates.",
)
@options.runtime
@options.cluster
@options.training
@options.out("A .csv, .tsv, .parquet, .npy, .zarr or .h5 file. Default: CSV on standard output.")
@options.overwrite
@options.as_json
def predict(
    saved: str,
    x: str,
    y: str | None,
    level: float | None,
    method: IntervalMethod,
    genetic: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Predict the rows of X from a saved fit.

    If Y is given, or X has the response, R², MSE and MAE go to standard error. With --out and
    --json they go to standard output.
    """
    from bigridge.inputs.new_values import NewValues
    from bigridge.saving.output import TABLE_SUFFIXES, require_suffix

    outputs = Outputs.take(settings, saves=False)
    if level is None:
        refuse_given(["method"], "There is no --level")
    result = open_fit(saved, settings)
    outputs.check_paths(result._reduction.training.paths())
    if genetic:
        if y is not None:
            raise BigridgeError(f"Genetic values are not scored. Leave out {y}, or --genetic.")
        _deliver(_genetic(result, saved, x, level, settings), NewValues(), outputs, as_json)
        return
    if level is not None and not hasattr(result, "predict_interval"):
        raise BigridgeError(f"{saved} has no predictive intervals. Leave out --level.")
    if y is None:  # a response beside the predictors is none of them
        settings["drop"] += settings["target"]
    if isinstance(result, bigridge.models.Classifier | bigridge.models.LogisticFit):
        if y is not None:
            raise BigridgeError(f"{saved} predicts classes, which are not scored. Leave out {y}.")
        refuse_given(["weights", "as_json"], f"{saved} predicts classes")
        if outputs.out:
            require_suffix(outputs.out, TABLE_SUFFIXES)
        inputs = take_inputs(x, None, settings)
        matched = result._reduction.match(inputs["X"], inputs["covariates"])
        sources = filter(None, (matched.x, matched.covariates))
        outputs.check_paths(path for source in sources for path in source.paths)
        outputs.write_labels(result._labelled(matched, None))
        if matched.alignment:
            click.echo(matched.alignment.note, err=True)
        return

    rows = _match(result, x, y, settings)
    if level is not None and not isinstance(result, bigridge.models.LinearFit):
        errors = ("se",) if method != "conformal" else ()
        fields = ("prediction", *errors, "lower", "upper")
        prediction = result._prediction(rows, None, fields, level, method)
    else:
        prediction = result._prediction(rows, None)
    _deliver(prediction, rows.values, outputs, as_json)


def _genetic(
    result: AnyFit, saved: str, x: str, level: float | None, settings: Settings
) -> Prediction:
    from bigridge.results.prediction import Prediction

    refuse_given(["weights", "method"], "A genetic value has no noise of its own")
    fit = result.fit if isinstance(result, bigridge.models.Classifier) else result
    if not isinstance(fit, bigridge.Fit):
        raise BigridgeError(
            f"{saved} has no posterior of genetic values. Leave out --genetic, or write its marker "
            f"effects: bigridge show {saved} --scores FILE"
        )
    if settings["covariates"]:
        click.echo("The covariates are no part of a genetic value, and were not read.", err=True)
    return Prediction.genetic(fit._posterior, take_inputs(x, None, settings)["X"], level)


def _deliver(prediction: Prediction, values: NewValues, outputs: Outputs, as_json: bool) -> None:
    """Write it, and report on it."""
    from bigridge.results.held_out import HeldOutScores

    if values.responses:
        outputs.check_paths(values.responses.values.paths)
    scores = HeldOutScores(values, prediction.reduction.layout.n_responses, prediction.fields)
    prediction = replace(prediction, observe=scores.add)
    if outputs.out:
        prediction.deliver(outputs.out, outputs.overwrite)
    else:
        with report.standard_output() as file:
            prediction.write_csv(file)

    notes = _notes(prediction, values, scores)
    if as_json and outputs.out:
        report.echo(_as_json(prediction, values, scores, notes))
    elif as_json:
        click.echo(_as_json(prediction, values, scores, notes), err=True)
    else:
        for line in (*_as_lines(prediction, values, scores), *notes):
            click.echo(line, err=True)


def _match(result: AnyFit, x: str, y: str | None, settings: Settings) -> Matched:
    from bigridge.formats.specs import as_keys
    from bigridge.inputs.new_values import Scoring

    reduction, inputs = result._reduction, take_inputs(x, y, settings)
    scoring = Scoring(
        n_responses=reduction.layout.n_responses,
        response_names=reduction.layout.response_names or (),
        is_weighted=_is_weighted(reduction),
        weights=settings["weights"],
        y=None if y is None else inputs["y"],
        targets=as_keys(inputs["y"]) if y is None else (),
    )
    return reduction.match(inputs["X"], inputs["covariates"], scoring, inputs.get("random"))


def _is_weighted(reduction: Reduction) -> bool:
    """Weights of 0 and 1 only leave rows out, so they do not count."""
    standards = [side.standardisation for side in reduction.sides]
    return any(each.weight != each.n_rows or each.log_weight != 0 for each in standards)


def _notes(prediction: Prediction, values: NewValues, scores: HeldOutScores) -> list[str]:
    """What was joined, and each place where the weights or the response fell short."""
    notes, reduction = list(values.notes), prediction.reduction
    if alignment := prediction.new.alignment:
        notes.append(alignment.note)
    if scores.failure and values.responses:
        notes.append(f"Nothing was scored: {scores.failure}")
    if "genetic_value" in prediction.fields:  # weights play no part in it
        return notes
    effects = []
    if "lower" in prediction.fields:
        standard = reduction.sides[0].standardisation
        mean = standard.weight / standard.n_rows
        effects.append(f"have intervals for weight 1 (the mean in training was {mean:.3g})")
    if values.weights and scores.n_unweighted:
        effects += ["are not scored"] if values.responses else []
        problem = f"The weight is 0 or missing in {scores.n_unweighted:,} of the new rows"
        remedy = "Fill it in, if they have one"
    elif not values.weights and _is_weighted(reduction):
        effects += ["count alike in the scores"] if values.responses else []
        problem = "The fit is weighted, but no weights were found for the new rows"
        remedy = "Pass --weights, if they have any"
    else:
        return notes
    if effects:
        notes.append(f"Warning: {problem}, so they {' and '.join(effects)}. {remedy}.")
    return notes


def _as_json(
    prediction: Prediction, values: NewValues, scores: HeldOutScores, notes: list[str]
) -> str:
    layout = prediction.reduction.layout
    each = {"response": layout.response_labels(), **scores.values()}
    if layout.single_response:
        each = {name: column[0] for name, column in each.items()}
    fields = {"n_rows": prediction.shape[0], **each, "weighted": bool(values.weights)}
    if prediction.calls:
        fields["variance_lost"] = prediction.calls.lost
    return json.dumps(report._plain(fields | {"notes": notes}), allow_nan=False)


def _as_lines(prediction: Prediction, values: NewValues, scores: HeldOutScores) -> list[str]:
    from bigridge.results.text import align

    each = {"response": prediction.reduction.layout.response_labels(), **scores.values()}
    rows = zip(*each.values(), strict=True)
    scored = [row for row, count in zip(rows, each["n_scored"], strict=True) if count]
    if not scored:
        return []
    heading = "Weighted scores" if values.weights else "Scores"
    return [f"{heading}, with R² = 1 - MSE / variance of these rows", *align([list(each), *scored])]
