"""The commands that make, use and describe summaries and fits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import bigridge
from bigridge.cli import options, report
from bigridge.cli.command import Command
from bigridge.cli.inputs import SIDE_OPTIONS, folds_from, take_inputs
from bigridge.cli.keeping import kept_on_failure
from bigridge.cli.options import Settings
from bigridge.cli.outputs import Outputs
from bigridge.cli.workers import CLUSTER_OPTIONS, arrange_workers
from bigridge.errors import BigridgeError

if TYPE_CHECKING:
    from bigridge.models.loading import AnyFit, Saved
    from bigridge.planning.planner import Planned
    from bigridge.reducing.direction import Direction
    from bigridge.reducing.preflight import Check
    from bigridge.results.fitting import Request

_RUNTIME = ("memory", "progress")


@click.command(cls=Command)
@options.data
@options.runtime
@options.cluster
@options.as_json
def plan(x: str, y: str | None, as_json: bool, **settings: Any) -> None:
    """Show the route, passes and memory, reading no data."""
    arrange_workers(settings)
    report.show(bigridge.plan(**take_inputs(x, y, settings), **settings), as_json)


@click.command(cls=Command)
@options.data
@options.runtime
@options.cluster
@click.option(
    "--shard",
    type=options.shard,
    metavar="I/N",
    help="Read one part of N, for `merge`. I counts from 0 or 1.",
)
@click.option(
    "--add-to",
    metavar="SUMMARY",
    help="Add these rows to a saved summary; without Y, these columns.",
)
@options.out("Where to save the summary.", required=True)
@options.keep_rows
@options.overwrite
@options.as_json
def summarize(
    x: str,
    y: str | None,
    shard: tuple[int, int] | None,
    add_to: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Read the data once, and save what every fit needs."""
    if shard and add_to:
        raise BigridgeError("A shard cannot be added to a summary. Merge the shards first.")
    outputs = Outputs.take(settings)
    arrange_workers(settings)
    inputs = take_inputs(x, y, settings)
    summary: bigridge.Summary | bigridge.Shard
    if shard:
        summary = bigridge.summarize_shard(index=shard[0], count=shard[1], **inputs, **settings)
    elif add_to:
        fixed = [name for name in settings if name not in (*_RUNTIME, "weights")]
        refuse_given(fixed, f"{add_to} fixes the options")
        earlier = bigridge.load(add_to, **{name: settings[name] for name in _RUNTIME})
        summary = _as_summary(earlier, add_to).update(**inputs, weights=settings["weights"])
    else:
        summary = bigridge.summarize(**inputs, **settings)
    kind, next_step = ("shard", "merge {} SHARD...") if shard else ("summary", "fit {}")
    with kept_on_failure(summary, kind, f"bigridge {next_step}", outputs.out):
        outputs.write(summary)
    report.show(summary, as_json)


@click.command(cls=Command)
@options.data
@options.random
@options.tuning
@options.runtime
@options.cluster
@options.training
@options.out("Where to save the fit.")
@options.keep_rows
@options.reports
@options.as_json
def fit(
    x: str, y: str | None, penalty: str | float, restricted: bool, as_json: bool, **settings: Any
) -> None:
    """Fit Y on X, or fit a saved summary.

    \b
    Examples:
      bigridge fit houses.csv --target price --table coefficients.csv
      bigridge fit data.zarr/X data.zarr/y --memory 2GB --checkpoint progress -o fit
    """
    from bigridge.results.fitting import Request
    from bigridge.solvers.limits import Need, require_spectrum
    from bigridge.tuning import check_request
    from bigridge.tuning.assignment import assign_early

    outputs, rule_options = Outputs.take(settings), options.take_rule_options(settings)
    if penalty == "kfold":
        rule_options["seed"] = settings["seed"]
    folds = rule_options.pop("folds", None)
    check_request(penalty, rule_options)
    outputs.check_penalty(penalty)
    folds = None if folds is None else folds_from(folds, settings)
    rule_options |= {"folds": folds} if penalty == "kfold" and folds is not None else {}
    request, seed = Request(penalty, rule_options, restricted), settings["seed"]

    def check(planned: Planned) -> None:
        if folds is not None:
            require_spectrum(planned, Need.EVERY_ROW, "--folds")
            assign_early(folds, seed, planned)

    with summary_of(x, y, settings, "fit", outputs.out, request, check, folds) as summary:
        outputs.check_against(summary._with_individuals()._reduction)
        result = request.fit_of(summary)
        result._report(outputs.prevalence).prepare()
        held_out = None if folds is None else result.held_out(folds, seed=seed)
        outputs.write(result)
        report.show(result, as_json, outputs.prevalence, held_out)


@click.command(cls=Command)
@options.data
@click.option("--rules", metavar="LIST", help="Like mml,loo,10. Default: all that need no pass.")
@options.restricted
@options.runtime
@options.cluster
@options.training
@options.as_json
def compare(
    x: str, y: str | None, rules: str | None, restricted: bool, as_json: bool, **settings: Any
) -> None:
    """Set the rules side by side, on data or a saved summary."""
    from bigridge.tuning import check_against_plan, check_request

    chosen = [options.rule_or_number(rule.strip()) for rule in rules.split(",")] if rules else None
    for rule in chosen or ():
        check_request(rule, {})

    def check(planned: Planned) -> None:
        for rule in chosen or ():
            check_against_plan(rule, {}, planned)

    with summary_of(x, y, settings, "compare", check=check) as summary:
        report.show_table(summary.compare(chosen, restricted=restricted), as_json)


@click.command(cls=Command)
@click.argument("saved", metavar="PATH")
@options.runtime
@options.cluster
@options.training
@options.reports
@options.as_json
def show(saved: str, as_json: bool, **settings: Any) -> None:
    """Describe a saved summary or fit."""
    outputs = Outputs.take(settings)
    result = _load(saved, settings)
    if outputs.needs_fit:
        fitted = _as_fit(result, saved)
        if isinstance(fitted, bigridge.Fit):
            outputs.check_against(fitted._reduction, fitted._posterior.known("tallies"))
        outputs.write(fitted)
    report.show(result, as_json, outputs.prevalence)


@click.command(cls=Command)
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
    from bigridge.api import _convert

    path = destination or out
    if not path or (destination and out):
        raise BigridgeError(
            "Name one store to write, like data.zarr or data.h5. Pass a response with --y."
        )
    notes = _convert(path=path, **take_inputs(x, y, settings), **settings)
    report.echo("\n  ".join([f"Wrote {path}", *notes]))


@click.command(cls=Command)
@click.argument("parts", metavar="PART...", nargs=-1, required=True)
@click.option(
    "--by",
    type=click.Choice(["rows", "columns"]),
    help="Whether the parts have other rows or other columns. Default: as names and ids show.",
)
@click.option("--memory", metavar="SIZE", help="Working memory, like 2GB.")
@options.out("Where to save the summary.", required=True)
@options.keep_rows
@options.overwrite
@options.as_json
def merge(
    parts: tuple[str, ...], by: Direction | None, memory: str | None, as_json: bool, **settings: Any
) -> None:
    """Join all the shards of a job, or summaries of different data."""
    outputs = Outputs.take(settings)
    summary = bigridge.merge(parts, by=by, memory=memory)
    outputs.write(summary)
    report.show(summary, as_json)


@click.command(cls=Command)
@click.argument("x")
@options.reading
@options.passing
@options.runtime
@options.cluster
@click.option("--components", type=int, default=10, metavar="N", help="How many. Default: 10.")
@options.out("The start of the files' names.", required=True)
@options.overwrite
def kinship(x: str, out: str, **settings: Any) -> None:
    """Write the kinship in GCTA's format, and its principal components.

    With --method randomized there are only the components, which then need no matrix.
    """
    refuse_given(["target", "repeated"], "A kinship has no response")
    arrange_workers(settings)
    inputs = take_inputs(x, None, settings)
    paths = bigridge.write_kinship(inputs["X"], out, covariates=inputs["covariates"], **settings)
    report.echo(f"Wrote {', '.join(map(str, paths))}")


ALL = (plan, summarize, merge, fit, compare, show, convert, kinship)


@contextmanager
def summary_of(
    x: str,
    y: str | None,
    settings: Settings,
    command: str,
    out: str | None = None,
    request: Request | None = None,
    check: Check = lambda planned: None,
    folds: Any = None,
) -> Iterator[bigridge.Summary]:
    """Open the summary that X names; or summarise the data, and keep that if the block fails.

    A `request`, and `check`, may refuse the data before the pass. `folds` may name a column.
    """
    from bigridge.reducing.arguments import prepare
    from bigridge.reducing.preflight import checked_first
    from bigridge.results.fitting import Request
    from bigridge.saving.ownership import is_saved
    from bigridge.tuning.assignment import folds_role

    if y is None and is_saved(Path(x).expanduser()):
        heeded: tuple[str, ...] = (*_RUNTIME, *CLUSTER_OPTIONS, *options.TRAINING, "seed")
        if "fold_columns" in settings:
            heeded += (*SIDE_OPTIONS, "id", "drop")
        unheeded = [name for name in settings if name not in heeded]
        refuse_given(unheeded, f"{x} is already summarised")
        yield _as_summary(_load(x, settings), x)
        return
    refuse_training(settings, f"{x} is not a saved summary")
    arrange_workers(settings)
    inputs = take_inputs(x, y, settings)
    labels = {"random": inputs.pop("random", None), **folds_role(folds)}
    prepared = prepare(inputs.pop("X"), inputs.pop("y"), inputs | settings, **labels)
    with checked_first(check):
        summary = (request.mixed_summary if request else Request("mml", {}).summary)(*prepared)
    # A mixed model has no summary to save, but its fit by REML holds as much.
    kept = summary._fit("mml", True, {}) if summary._reduction.training.terms else summary
    kind = "summary" if kept is summary else "model"
    with kept_on_failure(kept, kind, f"bigridge {command} {{}} [OPTIONS]", out):
        yield summary


def open_fit(path: str, settings: Settings) -> AnyFit:
    return _as_fit(_load(path, settings), path)


def _as_summary(saved: Saved, path: str) -> bigridge.Summary:
    if isinstance(saved, bigridge.Shard):
        raise BigridgeError(
            f"{path} is one shard. Join them all first: bigridge merge SHARD... --out SUMMARY"
        )
    if not (isinstance(saved, bigridge.Summary) or type(saved) is bigridge.Fit):
        raise BigridgeError(
            f"{path} is a model that holds no summary of ordinary ridge. "
            "Start from the data, or from a summary."
        )
    return saved.summary if isinstance(saved, bigridge.Fit) else saved


def _as_fit(saved: Saved, path: str) -> AnyFit:
    if isinstance(saved, bigridge.Summary | bigridge.Shard):
        _as_summary(saved, path)  # a shard has a further step to go
        raise BigridgeError(f"{path} is a summary. Make a fit of it: bigridge fit {path} --out FIT")
    return saved


def _load(path: str, settings: Settings) -> Saved:
    arrange_workers(settings)
    runtime = {name: settings[name] for name in _RUNTIME}
    moved = {role: settings[name] for name, role in options.TRAINING.items()}
    return bigridge.load(path, **moved, **runtime)


def refuse_training(settings: Settings, reason: str) -> None:
    """Remove the options for a saved file's data, where there is no such file."""
    refuse_given(options.TRAINING, reason)
    for name in options.TRAINING:
        del settings[name]


def refuse_given(names: Iterable[str], reason: str) -> None:
    context = click.get_current_context()
    for name in names:
        if context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            flag = name.removeprefix("as_").replace("_", "-")
            raise BigridgeError(f"{reason}, so --{flag} has no effect. Leave it out.")
