"""Options that several commands share. Their names are those of the Python arguments."""

from collections.abc import Callable
from typing import Any, TypeAlias

import click

Command: TypeAlias = Callable[..., Any]
Decorator: TypeAlias = Callable[[Command], Command]

Settings: TypeAlias = dict[str, Any]
"""A command's options by name. Each part of the command line removes those that it handles."""


def _together(*decorators: Decorator) -> Decorator:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def rule_or_number(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def shard(text: str) -> tuple[int, int]:
    index, slash, count = text.partition("/")
    if not (slash and index.isdigit() and count.isdigit()):
        raise ValueError(f"{text!r} is not like 3/8")
    return int(index), int(count)


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def count_or_path(text: str) -> int | str:
    return int(text) if text.isdigit() else text


def _columns(name: str, description: str) -> Decorator:
    return click.option(name, metavar="COLUMNS", multiple=True, help=description)


def _list_file(name: str, description: str) -> Decorator:
    """click would keep only the last of several, and the others would go unheeded."""

    def only(_: click.Context, __: click.Parameter, paths: tuple[str, ...]) -> str | None:
        if len(paths) > 1:
            raise click.BadParameter("Pass it once, with one file or a glob in quotes.")
        return paths[0] if paths else None

    return click.option(name, metavar="FILE", multiple=True, callback=only, help=description)


def _choice(name: str, choices: list[str], description: str) -> Decorator:
    """The first choice is the default."""
    return click.option(name, type=click.Choice(choices), default=choices[0], help=description)


reading = _together(
    _columns(
        "--target", "The response: columns of Y if it is given, else of X. Names or positions."
    ),
    click.option(
        "--covariates", metavar="PATH|COLUMNS", multiple=True, help="Not penalised. Text is coded."
    ),
    _columns("--id", "The column that identifies rows, in any of the files."),
    click.option(
        "--repeated", is_flag=True, help="Y may have several records for one id. Each is a row."
    ),
    _columns("--drop", "Columns to ignore, in any of the files."),
    _columns("--categorical", "Columns to code as categories, whatever they look like."),
    click.option(
        "--by-position", is_flag=True, help="Match the files' rows by position, not by id."
    ),
    click.option(
        "--keep-zeros", is_flag=True, help="Genotypes: in a trait of 0, 1 and 2, 0 is not missing."
    ),
    click.option("--keep-codes", is_flag=True, help="Numbers like -9 and -999 are not missing."),
    click.option("--transpose", is_flag=True, help="X has its samples as columns."),
    click.option("--na", metavar="WORDS", multiple=True, help="What stands for a missing value."),
    click.option("--delimiter", metavar="CHAR", help="Text: one character, tab or space."),
    click.option("--decimal", metavar="CHAR", help="Text: the decimal mark."),
    click.option("--encoding", metavar="NAME", help="Text: like cp1250 or shift_jis."),
    click.option(
        "--header/--no-header", default=None, help="Text: whether the first row is names."
    ),
    click.option("--skip-rows", type=int, metavar="N", help="Text: lines before the header."),
    click.option("--hard-calls", is_flag=True, help="Genotypes: read calls, and not dosages."),
    _list_file("--keep", "Genotypes: the samples to keep."),
    _list_file("--remove", "Genotypes: the samples to leave out."),
    _list_file("--extract", "Genotypes: the variants to keep."),
    _list_file("--exclude", "Genotypes: the variants to leave out."),
    click.option(
        "--chr", metavar="LIST", multiple=True, help="Genotypes: the chromosomes, like 1-5,X."
    ),
    click.option("--mind", type=float, help="Genotypes: a sample's largest missing-call rate."),
    click.option("--geno", type=float, help="Genotypes: a variant's largest missing-call rate."),
    click.option("--maf", type=float, help="Genotypes: the least minor allele frequency."),
)

weights = click.option("--weights", metavar="PATH|COLUMN", help="Precisions; 0 leaves a row out.")

random = click.option(
    "--random",
    metavar="PATH|COLUMNS",
    multiple=True,
    help="Random terms: columns of labels, or a kinship (.grm.bin, .rel).",
)
passing = _together(
    click.option(
        "--standardize/--no-standardize",
        default=None,
        callback=lambda context, option, value: "auto" if value is None else value,
        help="Penalise every column at unit variance, or none. Default: all but indicators, rare "
        "variants and sparse matrices.",
    ),
    _choice(
        "--missing",
        ["error", "mean", "drop"],
        "Refuse NaN in X (default), impute column means, or leave out incomplete rows.",
    ),
    _choice("--method", ["auto", "gram", "tsqr", "randomized"], "How to reduce X."),
    _choice("--precision", ["auto", "double", "single"], "Of the products."),
    click.option(
        "--checkpoint", metavar="FOLDER", help="Keep the pass's progress here, and resume from it."
    ),
    click.option("--seed", type=int, default=0, help="For random probes and folds."),
    click.option(
        "--tolerance", type=float, default=1e-3, help="randomized: the error at which to stop."
    ),
    click.option(
        "--max-passes",
        type=int,
        help="randomized: the most passes. Default: 39, or more if sparse.",
    ),
)

data = _together(
    click.argument("x"),
    click.argument("y", required=False),
    reading,
    weights,
    click.option("--powers", type=int, metavar="N", help="Add each column's powers up to N."),
    click.option(
        "--products", is_flag=True, default=None, help="Add the products of pairs of columns."
    ),
    click.option(
        "--products-of",
        type=click.IntRange(2),
        metavar="N",
        help="Add the products of 2 to N different columns.",
    ),
    click.option(
        "--knots", type=int, metavar="N", help="Add cubic radial splines at N of the rows."
    ),
    click.option("--intercept/--no-intercept", default=True, help="Fit an intercept (default)."),
    click.option(
        "--shared-scaling",
        is_flag=True,
        help="Wide data: scale and impute from all rows, so that traits share one kernel.",
    ),
    passing,
)

runtime = _together(
    click.option(
        "--memory", metavar="SIZE", help="Working memory, like 2GB. Default: half the job's."
    ),
    click.option(
        "--progress/--no-progress", default=None, help="A bar. Default: only on a terminal."
    ),
)

cluster = _together(
    click.option(
        "--cluster", metavar="FILE", help="Start workers as batch jobs, from a YAML file."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Use a Dask cluster that is running."),
    click.option(
        "--workers",
        type=click.IntRange(1),
        metavar="N",
        help="Worker processes; local without --cluster.",
    ),
    click.option("--adaptive", is_flag=True, help="Start only as many of them as the load needs."),
    click.option(
        "--worker-timeout",
        metavar="TIME",
        help="Give up after this long without workers. Default: 6h.",
    ),
    click.option("--dry-run", is_flag=True, help="Print the job script, and stop."),
)

restricted = click.option(
    "--restricted/--unrestricted",
    default=True,
    help="Deduct the intercept and covariates from the row count, as REML does (default).",
)

_RULE_OPTIONS: dict[str, tuple[Callable[[str], object], str]] = {
    "noise_df": (float, "bayes, mml and its kin: the noise variance's prior degrees of freedom."),
    "noise_scale": (float, "bayes, mml and its kin: the noise variance's prior scale."),
    "coef_df": (float, "bayes: the coefficient variance's prior degrees of freedom."),
    "coef_scale": (float, "bayes: the coefficient variance's prior scale."),
    "prior_heritability": (float, "bayes: sets the default scales."),
    "delta": (float, "power: fix the exponent."),
    "grid": (_numbers, "loo, kfold: penalties to try, like 0.1,1,10."),
    "folds": (
        count_or_path,
        "How many, or a column or file of labels. Each fold's accuracy is shown.",
    ),
    "components": (int, "pcr: how many to keep."),
    "edf": (float, "edf: the effective degrees of freedom wanted."),
}

tuning = _together(
    click.option(
        "--penalty",
        default="mml",
        metavar="RULE|NUMBER",
        type=rule_or_number,
        help="A number, or mml (default), em, bayes, power, g-prior, generalized, gcv, "
        "aic, bic, hkb, hk, loo, kfold, pcr or edf.",
    ),
    restricted,
    *(
        click.option(f"--{name.replace('_', '-')}", type=kind, metavar="VALUE", help=text)
        for name, (kind, text) in _RULE_OPTIONS.items()
    ),
)


def take_rule_options(settings: Settings) -> Settings:
    """Remove the rules' own options from `settings`, and return those that were given."""
    return {name: value for name in _RULE_OPTIONS if (value := settings.pop(name)) is not None}


TRAINING = {
    f"training_{role.lower()}": role for role in ("X", "y", "covariates", "weights", "random")
}
"""The options that say where a saved file's data is now, with the arguments of `load` for them."""

training = _together(
    *(
        click.option(
            f"--training-{role.lower()}",
            metavar="PATH",
            help=f"The training {role}, if no longer at the saved path, or at a URL.",
        )
        for role in TRAINING.values()
    )
)
keep_rows = click.option(
    "--keep-rows", is_flag=True, help="Let --out hold individual rows, to spare a later pass."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
table = click.option(
    "--table", metavar="FILE", help="Write the coefficients (.csv, .tsv, .parquet)."
)
scores = click.option("--scores", metavar="FILE", help="Write marker effects for plink2 --score.")
reports = _together(
    table,
    click.option(
        "--hdbrr-c",
        type=click.FloatRange(1, min_open=True),
        metavar="C",
        help="bayes: the c of HDBRR's threshold, in --table. Default: 100.",
    ),
    click.option("--diagnostics", metavar="FILE", help="Write each row's residuals and leverage."),
    click.option(
        "--estimates", metavar="FILE", help="Write the variance components and the fixed effects."
    ),
    click.option("--effects", metavar="FILE", help="Write the random terms' predicted effects."),
    click.option(
        "--prevalence",
        type=_numbers,
        metavar="SHARE",
        help="Of a case-control trait: report the heritability of its liability.",
    ),
    click.option("--association", metavar="FILE", help="Write each variant's z and p."),
    click.option(
        "--test",
        metavar="PANEL",
        multiple=True,
        help="Test these variants of the same samples in place of X's, like 'chr*.pgen'.",
    ),
    click.option("--manhattan", metavar="FILE", help="Draw those, with their QQ plot."),
    scores,
    click.option("--plot", metavar="FILE", help="Draw the fit (.png, .pdf, .svg)."),
    overwrite,
)


def out(description: str, required: bool = False) -> Decorator:
    return click.option("-o", "--out", metavar="PATH", required=required, help=description)
