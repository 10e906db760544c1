"""What every command has: a log, --quiet, and help in which the options are grouped."""

from typing import Any

import click

from bigridge.cli.log import logging_to_stderr
from bigridge.cli.report import standard_output
from bigridge.errors import listing

_OWN = "Options"
_GROUPS = {
    "Roles of the columns": "y target covariates random weights id repeated drop categorical",
    "Choosing the penalty": (
        "penalty rules restricted grid folds components edf delta "
        "noise_df noise_scale coef_df coef_scale prior_heritability"
    ),
    "Outputs": (
        "out table hdbrr_c diagnostics estimates effects prevalence plot keep_rows overwrite "
        "as_json"
    ),
    "Outputs for variants": "association test manhattan scores",
    "The model": "intercept standardize shared_scaling missing powers products products_of knots",
    "Reading files": (
        "na keep_zeros keep_codes "
        "delimiter decimal encoding header skip_rows transpose by_position "
        "hard_calls"
    ),
    "The data of a saved file": (
        "training_x training_y training_covariates training_weights training_random"
    ),
    "Filters": "keep remove extract exclude chr mind geno maf",
    "The pass": "memory checkpoint method precision seed tolerance max_passes",
    "Workers": "workers cluster scheduler adaptive worker_timeout dry_run",
    "Messages": "progress quiet help",
}
_GROUP_OF = {name: group for group, names in _GROUPS.items() for name in names.split()}
_FOR_SEVERAL_FILES = (
    "To read several files as X, put a glob in quotes, like 'chr*.bed'. An option takes one "
    "value, so write a list with commas and no spaces."
)


class Command(click.Command):
    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        description = "No log or bar. Without it, a run that takes over 5 s logs its steps."
        self.params.append(click.Option(["-q", "--quiet"], is_flag=True, help=description))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.allow_extra_args = True  # to explain them better than click does
        with standard_output():  # for --help
            extra = super().parse_args(ctx, args)
        if extra and not ctx.resilient_parsing:
            remedy = _FOR_SEVERAL_FILES if "x" in ctx.params else ""
            ctx.fail(f"Got unexpected extra arguments: {listing(extra, 3)}. {remedy}".rstrip())
        return extra

    def invoke(self, ctx: click.Context) -> object:
        quiet = ctx.params.pop("quiet")
        if quiet and "progress" in ctx.params and ctx.params["progress"] is None:
            ctx.params["progress"] = False
        ctx.with_resource(logging_to_stderr(quiet))
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows: dict[str, list[tuple[str, str]]] = {group: [] for group in (_OWN, *_GROUPS)}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                name = "help" if "--help" in parameter.opts else parameter.name
                rows[_GROUP_OF.get(name or "", _OWN)].append(row)
        for group in filter(rows.get, rows):
            with formatter.section(group):
                formatter.write_dl(rows[group])
