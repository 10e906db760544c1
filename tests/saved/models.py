"""Save a small file of each kind, beside its answers: `python models.py models-N`.

It runs on every release, so it uses only what their manuals show.
"""

import inspect
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import bigridge as br

SHAPES = {"tall": (24, 4), "wide": (12, 16)}


def data(side):
    rng, (n, p) = np.random.default_rng(0), SHAPES[side]
    X, C = rng.normal(size=(n, p)), rng.normal(size=(n, 1))
    Y = X[:, :2] @ [[1, 2, 0.5], [-1, 0.5, 1]] + rng.normal(0, 0.5, (n, 3))
    Y[:2, 1] = np.nan
    return X, Y, C


def made(X, Y, C):
    y, p, models = Y[:, 0], X.shape[1], br.models
    yield "summary", br.summarize(X, Y, covariates=C)
    halves = (br.summarize(X[at::2], Y[at::2], covariates=C[at::2]) for at in (0, 1))
    yield "merged", br.merge(halves)
    yield "tsqr", br.summarize(X, Y, covariates=C, method="tsqr")
    yield "kfold", br.fit(X, Y, "kfold", folds=3, covariates=C)
    yield "bayes", br.fit(X, Y, "bayes", covariates=C)
    yield "randomized", br.fit(X, y, 2.0, covariates=C, method="randomized")
    shrunk = {"penalty_matrix": "fused", "target": np.linspace(0, 1, p)}
    yield "generalized", models.generalized_ridge(X, y, 2.0, covariates=C, **shrunk)
    yield "logistic", models.logistic(X, y > 0, 2.0, covariates=C)
    yield "classifier", models.classifier(X, y > 0, 2.0, covariates=C)
    yield "signs", models.sign_constrained(br.summarize(X, y, covariates=C), 1, 2.0)
    if hasattr(models, "grouped_ridge"):
        yield "grouped", models.grouped_ridge(X, Y, groups=np.arange(p) < 2, covariates=C)
    if hasattr(br, "Kinship"):
        terms = [np.arange(len(X)) // 3, br.Kinship(np.eye(len(X)) + np.cos(C - C.T))]
        yield "mixed", br.fit(X, Y, covariates=C, random=terms)


def ways_to_save(kind):
    """The options of `save`, by the ending of the name. Up to format 2, it always kept the rows."""
    if "keep_rows" not in inspect.signature(br.Fit.save).parameters:
        return {"": {}}
    return {"": {"keep_rows": True}} | ({"-bare": {}} if kind in ("bayes", "grouped") else {})


def answers(model, given):
    X, _, C = given
    model = model.fit(2.0) if isinstance(model, br.Summary) else model
    if hasattr(model, "predict_proba"):
        return {"decisions": model.decision_function(X, C), "chances": model.predict_proba(X, C)}
    found = {"coef": model.coef, "intercept": model.intercept, "means": model.predict(X, C)}
    if hasattr(model, "predict_interval"):
        found["interval"] = np.array(model.predict_interval(X, 0.9, C))
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        for side in SHAPES:
            for kind, model in made(*data(side)):
                for ending, options in ways_to_save(kind).items():
                    path = Path(folder, f"{side}-{kind}{ending}")
                    model.save(path, **options)
                    np.savez(path.with_suffix(".npz"), **answers(model, data(side)))
        shutil.make_archive(sys.argv[1], "xztar", folder)
