"""Every public operation, as a case of the `budget` suite or as one that costs nothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter, methodcaller
from pathlib import Path

import numpy as np

import bigridge as br
from benchmarks.budget_data import (
    FACTORS,
    HELD,
    MAPPED,
    MAPPED_PACKED,
    MAPPED_TALL,
    PACKED,
    PANEL,
    PATTERNED,
    TALL,
    TALL_800,
    TALL_2000,
    TALL_PACKED,
    TALL_SPARSE,
    TEXT,
    UNFORESEEN,
    WIDE,
    WIDE_800,
    WIDE_2000,
    WIDE_SPARSE,
    Data,
)
from bigridge import estimators, models


@dataclass(frozen=True)
class Given:
    """What a case has to work with: the data's parts, the budget, and a folder to write in."""

    parts: dict[str, Path]
    memory: int | str
    folder: Path

    def __getitem__(self, name):
        return self.parts[name]

    def call(self, function, y="y", **options):
        return function(self["X"], self[y], memory=self.memory, **options)


@dataclass(frozen=True)
class Case:
    """`run(subject, given)` is measured. What `prepare(given)` made for it counts as held.

    Attributes:
        covers: The public names that it calls, with spaces between.
    """

    covers: str
    variant: str
    data: Data
    prepare: Callable
    run: Callable

    def __str__(self):
        return " ".join(filter(None, [self.covers.split()[0], self.variant]))


BOTH, LARGE_MATRICES = (TALL, WIDE), (TALL_800, WIDE_800)
CASES = []


def add(covers, prepare, run, on=BOTH, variant=""):
    CASES.extend(Case(covers, variant, data, prepare, run) for data in on)


def add_call(covers, function, on=BOTH, variant="", **options):
    add(covers, nothing, lambda _, given: given.call(function, **options), on, variant)


def add_plain(covers, prepare, run, on=BOTH, variant=""):
    """For an operation that needs only its subject."""
    add(covers, prepare, lambda subject, _: run(subject), on, variant)


def made_by(function, **options):
    return methodcaller("call", function, **options)


def nothing(given):
    return None


def on_part(name, part="X", **options):
    return lambda subject, given: getattr(subject, name)(given[part], **options)


def save(subject, given):
    subject.save(given.folder / "saved")


def saved(prepare):
    def prepare_and_save(given):
        save(prepare(given), given)
        return given.folder / "saved"

    return prepare_and_save


def load(path, given):
    return br.load(path, memory=given.memory)


def errors_once_loaded(path, given):
    return br.load(path, memory=given.memory).coef_se


def saved_shards(given):
    paths = [given.folder / f"shard{index}" for index in range(3)]
    for index, path in enumerate(paths):
        given.call(br.summarize_shard, index=index, count=3).save(path)
    return paths


def two_summaries(given):
    return [given.call(br.summarize, y) for y in ("y", "other")]


def merge(parts, given):
    return br.merge(parts, memory=given.memory)


def convert(suffix, _, given):
    br.convert(given["X"], given.folder / f"copy{suffix}", y=given["y"], memory=given.memory)


def expanded(given):
    x = br.Expanded(given["X"], products=True)
    return br.fit(x, given["y"], memory=given.memory)


def write_table(fit, given):
    fit.table(out=given.folder / "table.parquet")


def with_factors(x, y, **options):
    factors = np.linspace(0.5, 2, br.plan(x, y).n_columns)
    return models.generalized_ridge(x, y, penalty_factor=factors, **options)


def with_target(x, y, **options):
    return models.generalized_ridge(x, y, target=np.ones(br.plan(x, y).n_columns), **options)


def in_groups(x, y, **options):
    """Interleaved, which takes more copies than runs of columns do."""
    return models.grouped_ridge(x, y, groups=np.arange(br.plan(x, y).n_columns) % 3, **options)


def in_cages(x, y, **options):
    return br.fit(x, y, random=np.arange(br.plan(x, y).n_rows) % 20, **options)


def write_kinship(method, _, given):
    br.write_kinship(given["X"], given.folder / "kinship", memory=given.memory, method=method)


def fitted(kind, y, given):
    return kind(memory=given.memory).fit(given["X"], given[y])


def panel_fit(given):
    return br.fit(given["X"], memory=given.memory)


def panel_fit_with_gaps(given):
    """Six traits that each miss a twentieth of the samples."""
    y, rng = np.loadtxt(given["X"].with_suffix(".fam"), usecols=5), np.random.default_rng(0)
    traits = np.where(rng.random((len(y), 6)) < 0.05, np.nan, y[:, None])
    return br.fit(given["X"], traits, memory=given.memory, method="randomized")


def in_two_parts(_, given):
    model = estimators.Ridge(memory=given.memory)
    return model.partial_fit(given["X"], given["y"]).partial_fit(given["X"], given["other"])


summary, fit, bayes = made_by(br.summarize), made_by(br.fit), made_by(br.fit, penalty="bayes")
classifier = made_by(models.classifier, y="labels")
logistic = made_by(models.logistic, y="labels", penalty=100.0)
generalized, grouped = made_by(with_factors), made_by(in_groups)

# Summaries
for data, y in ((TALL, "y"), (WIDE, "y"), (PATTERNED, "gappy.npy"), (UNFORESEEN, "gappy")):
    add(
        "plan",
        made_by(br.plan, y=y),
        lambda _, g, y=y: g.call(br.summarize, y),
        [data],
        "and its summary",
    )
add_call("summarize", br.summarize, BOTH + LARGE_MATRICES, "gram", method="gram")
add_call("summarize", br.summarize, BOTH, "tsqr", method="tsqr")
add_call("summarize", br.summarize, BOTH, "single", precision="single")
add_call("summarize", br.summarize, BOTH, "imputing", missing="mean")
add_call("summarize", br.summarize, [WIDE], "30 patterns", y="gappy", method="gram")
add_call("fit", br.fit, BOTH, "randomized patterns", y="gappy.npy", method="randomized")
add("summarize", nothing, lambda _, g: br.summarize(g["X"], "y", memory=g.memory), [TEXT])
add("summarize", nothing, lambda _, given: expanded(given), [FACTORS])
add(
    "summarize",
    nothing,
    lambda _, g: br.summarize(g["X"], memory=g.memory),
    [PANEL, PACKED, TALL_PACKED],
)
add(
    "summarize",
    nothing,
    lambda _, g: br.summarize(g["crosswise"], g["y"], memory=g.memory),
    variant="rechunking",
)
add_call("summarize_shard", br.summarize_shard, index=0, count=3)
add("Shard.save", made_by(br.summarize_shard, index=0, count=3), save, [WIDE])
add("merge", saved_shards, merge, BOTH + LARGE_MATRICES[:1], "shards")
add("merge", two_summaries, merge, [TALL, TALL_800], "summaries")
add("Summary.update", summary, lambda s, g: s.update(g["X"], g["other"]), [TALL, TALL_800], "rows")
add("Summary.update", summary, on_part("update", "more"), [WIDE], "columns")
add("Summary.save", summary, save)
add("load", saved(summary), load, BOTH + LARGE_MATRICES[1:], "a summary")
add("convert", nothing, partial(convert, ".zarr"), variant="to Zarr")
add("convert", nothing, partial(convert, ".h5"), variant="to HDF5")

# Rules
add("fit", nothing, lambda _, given: fit(given).coef, variant="and coef")
for rule in ("loo", "kfold"):
    add_plain("Summary.fit", summary, methodcaller("fit", rule), BOTH + LARGE_MATRICES, rule)
add_plain("Summary.compare", summary, methodcaller("compare"))
add_plain("Summary.path", summary, methodcaller("path"))

# Without eigenvectors, and the eigensolve in place
for covers, run in {
    "Summary.fit": lambda subject, _: subject.summary.fit(500.0).coef,
    "Summary.eigenvalues": lambda subject, _: subject.summary.eigenvalues,
    "Fit.heritability_se": lambda subject, _: subject.heritability_se,
    "Fit.coef_se": lambda subject, _: subject.coef_se,
    "Fit.predict_interval": on_part("predict_interval", "few"),
    "Fit.save": save,
}.items():
    add(covers, fit, run, [TALL_2000, WIDE_2000])
add("fit", nothing, lambda _, given: fit(given).coef, [TALL_2000, WIDE_2000], "and coef")
add_plain("Fit.coef_se", bayes, attrgetter("coef_se"), [TALL_2000, WIDE_2000], "bayes")

# The randomized method, and sparse data
SPARSE, approximate = (TALL_SPARSE, WIDE_SPARSE), made_by(br.fit, method="randomized")
LARGE = (TALL_2000, WIDE_2000, *SPARSE)
add("fit", nothing, lambda _, given: approximate(given).coef, BOTH + LARGE, "randomized")
add(
    "plan",
    made_by(br.plan, method="randomized"),
    lambda _, given: given.call(br.summarize, method="randomized"),
    LARGE,
    "randomized",
)
add_plain("Fit.coef_se", approximate, attrgetter("coef_se"), LARGE, "randomized")
add("Fit.predict_se", approximate, on_part("predict_se", "few"), LARGE[:2], "randomized")
add("Fit.predict", approximate, on_part("predict"), SPARSE)
add("convert", nothing, partial(convert, ".zarr"), SPARSE, "to Zarr")

# Coefficients
add_plain("Fit.coef Fit.intercept Fit.covariate_coef", fit, attrgetter("coef", "intercept"))
add_plain("Fit.coef_se", fit, attrgetter("coef_se"), BOTH + LARGE_MATRICES[1:])
add_plain("Fit.coef_se_of", fit, methodcaller("coef_se_of", ["x1", 2]))
add_plain("Fit.intercept_se Fit.covariate_se", fit, attrgetter("intercept_se"))
add_plain("Fit.coef_interval", fit, methodcaller("coef_interval"))
add_plain("Fit.coef_covariance", fit, methodcaller("coef_covariance", list(range(12))))
add_plain("Fit.table", fit, methodcaller("table"))
add_plain("Fit.table", bayes, methodcaller("table"), [TALL, HELD], "bayes")
add_plain("Fit.table", expanded, methodcaller("table"), [FACTORS])
add("Fit.table", expanded, write_table, [FACTORS], "to Parquet")
add("Fit.table", fit, lambda f, g: f.table(out=g.folder / "t.csv"), [WIDE], "to CSV")
add("Fit.save", fit, save)
add("Fit.save", expanded, save, [FACTORS])
add("load", saved(fit), load, variant="a fit")
add("load", saved(fit), errors_once_loaded, [WIDE], "and the rows again")
add("load", saved(expanded), load, [FACTORS], "a fit")

# As a mixed model
add(
    "Fit.save_scores LinearFit.save_scores LogisticFit.save_scores Classifier.save_scores "
    "GeneralizedFit.save_scores",
    panel_fit,
    lambda subject, given: subject.save_scores(given.folder / "scores"),
    [PANEL],
)
add_plain(
    "Fit.association",
    panel_fit,
    methodcaller("association"),
    [PANEL, PACKED, MAPPED, MAPPED_PACKED, MAPPED_TALL],
)
add(
    "Fit.association",
    panel_fit,
    lambda f, g: f.association(out=g.folder / "z.csv"),
    [PANEL],
    "to CSV",
)
add("Fit.genetic_values", fit, on_part("genetic_values"))
add_plain("Fit.estimates", fit, methodcaller("estimates"), (*BOTH, TALL_2000, WIDE_2000))

# Predictions
add("Fit.predict", fit, on_part("predict"))
add("Fit.predict", fit, lambda f, g: f.predict(g["X"], out=g.folder / "p.csv"), variant="to CSV")
add("Fit.predict_se", fit, on_part("predict_se"))
add("Fit.predict_interval", fit, on_part("predict_interval"), BOTH + LARGE_MATRICES, "Student")
add("Fit.predict_interval", bayes, on_part("predict_interval", "few"), variant="bayes")
add("Fit.predict_interval", fit, on_part("predict_interval", method="conformal"), BOTH, "conformal")
add(
    "Fit.predict_interval",
    made_by(br.fit, missing="mean"),
    on_part("predict_interval"),
    BOTH,
    "gaps",
)
add(
    "Fit.predict_interval",
    made_by(br.fit, y="labels"),
    on_part("predict_interval"),
    BOTH,
    "not normal",
)
add("Fit.predict_covariance", fit, on_part("predict_covariance", "few"))

# The rest of the posterior
add_plain("Fit.draw", fit, methodcaller("draw", 1000), [TALL], "1,000")
add_plain("Fit.draw", fit, methodcaller("draw", 20), [WIDE], "20")
add_plain("Fit.diagnostics", fit, methodcaller("diagnostics"), BOTH + LARGE_MATRICES[1:])
add("Fit.diagnostics", fit, lambda f, g: f.diagnostics(out=g.folder / "d.csv"), variant="to CSV")
add_plain("Fit.influence", fit, methodcaller("influence", 3))
add_plain("Fit.sampling_error", fit, methodcaller("sampling_error"))

# Other models
add("classifier", nothing, lambda _, given: classifier(given))
add(
    "Classifier.predict_proba Classifier.predict Classifier.decision_function",
    classifier,
    lambda model, given: (model.predict_proba(given["X"]), model.predict(given["X"])),
)
add_plain("Classifier.table", classifier, methodcaller("table"), [WIDE])
add("Classifier.save", classifier, save, [WIDE])
add("logistic", nothing, lambda _, given: logistic(given), BOTH + LARGE_MATRICES, "fixed")
add_call("logistic", models.logistic, variant="mml", y="labels")
add_call("logistic", models.logistic, [WIDE], "loo", y="labels", penalty="loo")
add(
    "LogisticFit.predict_proba LogisticFit.predict LogisticFit.decision_function",
    logistic,
    lambda model, given: (model.predict_proba(given["X"]), model.predict(given["X"])),
)
add_plain("LogisticFit.table LinearFit.table", logistic, methodcaller("table"), [WIDE])
add("LogisticFit.save LinearFit.save", logistic, save, [WIDE])
add_call("generalized_ridge", with_target, variant="target")
add("generalized_ridge", nothing, lambda _, given: generalized(given), variant="factors")
add_call(
    "generalized_ridge fused_penalty",
    models.generalized_ridge,
    variant="fused",
    penalty_matrix="fused",
)
add_plain(
    "GeneralizedFit.table GeneralizedFit.coef GeneralizedFit.coef_se GeneralizedFit.intercept "
    "GeneralizedFit.covariate_coef GeneralizedFit.transformed",
    generalized,
    methodcaller("table"),
)
add("GeneralizedFit.predict", generalized, on_part("predict"))
add(
    "GeneralizedFit.predict_interval GeneralizedFit.predict_se",
    generalized,
    on_part("predict_interval", "few"),
)
add("GeneralizedFit.genetic_values", generalized, on_part("genetic_values", "few"))
add("GeneralizedFit.save", generalized, save, [WIDE])
add_call("grouped_ridge", in_groups, [*BOTH, *LARGE_MATRICES, TALL_2000, WIDE_2000])
add_call("grouped_ridge", in_groups, [TALL, HELD], "patterns", y="gappy.npy")
add_plain(
    "GroupedFit.table GroupedFit.coef GroupedFit.coef_se GroupedFit.intercept "
    "GroupedFit.covariate_coef GroupedFit.transformed",
    grouped,
    methodcaller("table"),
    [*BOTH, TALL_800, replace(WIDE_800, megabytes=62)],  # which its kernels need
)
add("GroupedFit.predict", grouped, on_part("predict"))
add("GroupedFit.genetic_values", grouped, on_part("genetic_values", "few"))
for prepare, on, variant in (
    (grouped, BOTH, ""),
    (made_by(in_groups, y="gappy.npy"), [replace(HELD, megabytes=60)], "patterns"),
):
    covers = "GroupedFit.predict_interval GroupedFit.predict_se"
    add(covers, prepare, on_part("predict_interval", "few"), on, variant)
add(
    "Fit.association",
    panel_fit,
    lambda f, g: f.association(g["X"], out=g.folder / "z.csv"),
    [PANEL, MAPPED_PACKED],
    "of a panel",
)
add(
    "Fit.association",
    panel_fit_with_gaps,
    lambda f, g: f.association(out=g.folder / "z.csv"),
    [replace(MAPPED_PACKED, megabytes=200)],
    "patterns",
)
add("GroupedFit.save", grouped, save, [WIDE])
add(
    "GroupedFit.save_scores",
    lambda given: in_groups(given["X"], None, memory=given.memory),
    lambda subject, given: subject.save_scores(given.folder / "scores"),
    [PANEL],
)
for kind, prepare in (("GeneralizedFit", generalized), ("GroupedFit", grouped)):
    for names, run in {
        "coef_se_of": methodcaller("coef_se_of", ["x1", 2]),
        "intercept_se covariate_se": attrgetter("intercept_se"),
        "coef_interval": methodcaller("coef_interval"),
        "coef_covariance": methodcaller("coef_covariance", list(range(12))),
        "association": methodcaller("association"),
        "estimates": methodcaller("estimates"),
        "draw": methodcaller("draw", 20),
        "diagnostics": methodcaller("diagnostics"),
        "influence": methodcaller("influence", 3),
        "sampling_error": methodcaller("sampling_error"),
    }.items():
        add_plain(" ".join(f"{kind}.{name}" for name in names.split()), prepare, run)
    add(f"{kind}.predict_covariance", prepare, on_part("predict_covariance", "few"))
add_plain("GroupedFit.summary", grouped, attrgetter("summary"))
add_call(
    "grouped_ridge", in_groups, [replace(WIDE_2000, megabytes=60)], "probes", method="randomized"
)
add_call("fit", in_cages, [*BOTH, *LARGE_MATRICES], "random terms")
for name in ("random_effects", "held_out"):
    covers = " ".join(f"{kind}.{name}" for kind in ("Fit", "GeneralizedFit", "GroupedFit"))
    add_plain(covers, made_by(in_cages), methodcaller(name))
for method in ("gram", "randomized"):
    add("write_kinship", nothing, partial(write_kinship, method), [PACKED], method)
add_plain("lasso", summary, models.lasso, [TALL, TALL_800, HELD])
add_plain("lasso", summary, partial(models.lasso, penalty="kfold"), [TALL], "kfold")
add_plain("sign_constrained", summary, models.sign_constrained, [TALL, TALL_800, HELD])
add_plain(
    "spike_and_slab", summary, partial(models.spike_and_slab, sweeps=20, burn_in=6), [TALL, HELD]
)
add("LinearFit.predict", lambda g: models.sign_constrained(summary(g)), on_part("predict"), [TALL])

# Estimators
for kind, y, methods in (
    (estimators.Ridge, "y", "fit predict"),
    (estimators.RidgeClassifier, "labels", "fit predict predict_proba decision_function"),
    (
        partial(estimators.LogisticRidge, 100.0),
        "labels",
        "fit predict predict_proba decision_function",
    ),
):
    name = type(kind()).__name__
    add(
        " ".join(f"{name}.{method}" for method in methods.split()),
        nothing,
        lambda _, given, kind=kind, y=y: fitted(kind, y, given).predict(given["X"]),
        variant="and predict",
    )
add("Ridge.partial_fit", nothing, in_two_parts, [TALL])

FREE = {
    # They wrap an input, start other processes, or are records of numbers.
    "Table", "Genotypes", "Expanded", "Kinship", "start_cluster", "Plan",
    # Attributes that are already held, or are at most one number for each column.
    "n_rows", "n_columns", "n_left_out", "n_imputed", "rank", "method", "precision",
    "column_names",
    "covariate_names", "constant_columns", "eigenvalues", "probabilities", "LinearFit.path",
    "LogisticFit.path", "LogisticFit.coef_se", "LogisticFit.intercept_se",
    "LogisticFit.covariate_se", "LogisticFit.intercept", "LogisticFit.covariate_coef",
    "LinearFit.intercept", "LinearFit.covariate_coef", "rule", "restricted", "Fit.summary",
    "GeneralizedFit.summary", "Classifier.offsets",
    # Functions of the spectrum alone.
    "penalty", "status", "converged", "details", "component_penalties", "criterion", "sigma2",
    "edf", "variance_df", "error_df", "r2", "log_evidence", "heritability", "heritability_se",
    "heritability_interval", "hyperparameters", "penalty_density", "components", "repeatability",
}  # fmt: skip
"""A bare name stands for that attribute of any class."""


def public_names():
    """Functions, and each class's own methods and properties as `Class.name`."""
    for module in (br, models, estimators):
        for name in module.__all__:
            value = getattr(module, name)
            if not isinstance(value, type) or name in FREE:
                yield name
            elif not issubclass(value, Exception):
                ours = [each for each in value.__mro__ if each.__module__.startswith("bigridge")]
                members = {member for each in ours for member in vars(each)}
                # scikit-learn adds a set_..._request to each estimator.
                hidden = ("_", "set_")
                yield from (f"{name}.{each}" for each in members if not each.startswith(hidden))


def uncovered():
    known = FREE | {name for case in CASES for name in case.covers.split()}
    return sorted(
        name for name in public_names() if name not in known and name.split(".")[-1] not in FREE
    )
