"""Held-out error and time of the rules and sparse models, and the ROC of the selection criteria."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import dask.config
import numpy as np
from of_tests import ROOT, load_dataset
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits

import bigridge as br
from bigridge import models

DATA = (
    "blog",
    "diabetes64",
    "eyedata",
    "riboflavin",
    "yarn",
    "phenowheat",
    "bglr_wheat",
)
RULES = ("mml", "em", "bayes", "power", "generalized", "gcv", "hkb", "loo", "kfold")
FITS = {rule: lambda summary, rule=rule: summary.fit(rule) for rule in RULES} | {
    "lasso": models.lasso,
    "lasso, GIC": lambda summary: models.lasso(summary, "gic"),
    "elastic net": lambda summary: models.lasso(summary, l1_ratio=0.5),
}
FOLDS = 5
SIMULATED = ((100, 60), (100, 500))


def splits(name):
    """BlogFeedback has its own test set. Small sets get five folds, and large ones one of them."""
    X, y = load_dataset(ROOT / "data", name)
    if name == "blog":
        yield X, y, *load_dataset(ROOT / "data", "blog_test")
        return
    labels = np.random.default_rng(0).permutation(len(y)) % FOLDS
    for fold in range(FOLDS if X.size < 5e5 else 1):
        yield X[labels != fold], y[labels != fold], X[labels == fold], y[labels == fold]


def held_out(name):
    """For each fit, R² against the training mean, and the seconds from the summary to `coef`."""
    errors, seconds, total = {fit: [] for fit in FITS}, {fit: [] for fit in FITS}, 0
    for X, y, X_test, y_test in splits(name):
        summary = br.summarize(X, y)
        total += np.sum((y_test - y.mean()) ** 2)
        for fit, make in FITS.items():
            start = time.perf_counter()
            result = make(summary)
            result.coef  # noqa: B018
            seconds[fit].append(time.perf_counter() - start)
            errors[fit].append(np.sum((y_test - result.predict(X_test)) ** 2))
    return {
        fit: f"{1 - sum(errors[fit]) / total:.3f} ({np.median(seconds[fit]):.2g})" for fit in FITS
    }


def selection_scores(X, y):
    summary = br.summarize(X, y)
    table, bayes = summary.fit().table(), summary.fit("bayes").table()
    lasso = models.lasso(summary, "gic")
    return {
        "interval (coef / se)": abs(table.coef / table.se),
        "scaled neighbourhood": -table.neighbourhood,
        "Bayes factor": table.two_log_bf,
        "HDBRR's score": bayes.hdbrr_score,
        "lasso, order of entry": (lasso.path["coef"] != 0).sum(axis=0),
        "spike and slab, inclusion": models.spike_and_slab(summary, sweeps=300, burn_in=100)
        .table()
        .inclusion,
    }


def mean_auc(n, p, repeats=10):
    """Ten effects of ±1 among columns with correlation 0.5 to their neighbours; h² is 0.75."""
    rng, areas = np.random.default_rng(0), []
    root = np.linalg.cholesky(0.5 ** abs(np.subtract.outer(range(p), range(p))))
    for _ in range(repeats):
        X, effects = (
            rng.standard_normal((n, p)) @ root.T,
            rng.permutation(np.r_[rng.choice([-1, 1], 10), np.zeros(p - 10)]),
        )
        y = X @ effects + rng.normal(0, np.std(X @ effects) / np.sqrt(3), n)
        areas.append(
            {
                name: roc_auc_score(effects != 0, score)
                for name, score in selection_scores(X, y).items()
            }
        )
    return {name: f"{np.mean([each[name] for each in areas]):.3f}" for name in areas[0]}


def print_table(corner, columns):
    print("|", " | ".join([corner, *columns]), "|")
    print("|---" * (1 + len(columns)) + "|")
    for row in next(iter(columns.values())):
        print("|", " | ".join([row, *(column[row] for column in columns.values())]), "|")
    print()


def use_one_core():
    warnings.simplefilter("ignore", br.AccuracyWarning)
    dask.config.set(num_workers=1)
    threadpool_limits(1)


def main():
    with ProcessPoolExecutor(initializer=use_one_core) as pool:
        errors = pool.map(held_out, DATA)
        areas = {f"n = {n}, p = {p}": pool.submit(mean_auc, n, p) for n, p in SIMULATED}
        print_table("R² (seconds)", dict(zip(DATA, errors, strict=True)))
        print_table(
            "area under the ROC curve", {name: area.result() for name, area in areas.items()}
        )


if __name__ == "__main__":
    main()
