"""Try the rules on simulated and real data, and find those that are wrong in silence."""

import itertools
import warnings

import numpy as np
import pandas as pd
from default_trials import SIGNALS
from public_data import ROOT, load_dataset

import bigridge as br
from bigridge.spectrum.rules import RULES
from bigridge.tuning import VALIDATORS

ALL_RULES = [rule for rule in (*RULES, *VALIDATORS) if rule != "edf"]  # which tunes nothing
LEAST_COVERAGE = 0.85


def simulated(shapes, repeats):
    """Yield a name, then training and new rows from the ridge model, with y's variance 1."""
    cells = itertools.product(shapes.items(), SIGNALS.items(), range(repeats))
    for seed, ((shape, (n, p)), (signal, share), _) in enumerate(cells):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n + 1000, p))
        y = X @ rng.normal(0, np.sqrt(share / p), p) + rng.normal(0, np.sqrt(1 - share), len(X))
        yield f"{shape}, {signal}", (X[:n], y[:n]), (X[n:], y[n:])


def real(names):
    """Yield the same for five folds of each set, or for BlogFeedback's own test files."""
    for name in names:
        X, y = load_dataset(ROOT / "data", name)
        if name == "blog":
            X_new, y_new = load_dataset(ROOT / "data", "blog_test")
            yield name, (X, y / y.std()), (X_new, y_new / y.std())
            continue
        y, folds = y / y.std(), np.random.default_rng(0).permutation(len(y)) % 5
        for new in (folds == fold for fold in range(5)):
            yield name, (X[~new], y[~new]), (X[new], y[new])


def trial(summary, rule, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = summary.fit(rule)
        lower, upper = fit.predict_interval(X)
    slack = 1e-9  # without noise an interval may have no width, and miss by rounding
    return {
        "sigma2": fit.sigma2,
        "error": np.mean((y - fit.predict(X)) ** 2),
        "coverage": np.mean((lower - slack <= y) & (y <= upper + slack)),
        "warned": any(each.category is br.StatisticalWarning for each in caught),
    }


def run(problems, rules=ALL_RULES):
    """Means for each data set and rule. `silent_coverage` is over the fits that did not warn."""
    rows = []
    for name, training, new in problems:
        summary = br.summarize(*training)
        rows += [{"data": name, "rule": rule, **trial(summary, rule, *new)} for rule in rules]
    trials = pd.DataFrame(rows)
    trials["silent_coverage"] = trials.coverage.where(~trials.warned)
    return trials.groupby(["data", "rule"], sort=False).mean()


def silently_wrong(cells):
    return cells[cells.silent_coverage < LEAST_COVERAGE]
