"""The default's held-out score on public tables, beside scikit-learn's tuned ridge.

scikit-learn gets what its users would give it: imputed and scaled numbers, an indicator for each
level, and a wide grid of penalties. The score is R², or the accuracy for classes, over five folds
or on the table's own test rows.
"""

import warnings

import numpy as np
import pandas as pd
from of_tests import ROOT, load_dataset
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import RidgeClassifierCV, RidgeCV
from sklearn.metrics import accuracy_score, r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import bigridge as br
from bigridge import models

ARRAYS = (
    "diabetes64", "fearn_wheat", "eyedata", "riboflavin", "yarn", "phenowheat", "bglr_wheat",
    "bglr_mice", "dlbcl_shipp",
)  # fmt: skip
TARGETS = (
    ("ames_train", "SalePrice"), ("insurance", "charges"), ("mpg", "mpg"), ("mpg", "origin"),
    ("penguins", "body_mass_g"), ("penguins", "species"), ("penguins", "sex"),
)  # fmt: skip
PENALTIES = np.logspace(-4, 6, 41)


def read(name):
    path = ROOT / f"data/files/tables/{name}.csv"
    return pd.read_csv(path, keep_default_na=False, na_values=["NA", ""])


def tables():
    """Yield a name, X, y, and each row's fold. Rows of fold -1 are never held out."""

    def folded(name, X, y):
        return name, X, np.asarray(y), np.random.default_rng(0).permutation(len(y)) % 5

    for name, target in TARGETS:
        frame = read(name).dropna(subset=target).drop(columns="Id", errors="ignore")
        yield folded(f"{name}, {target}", frame.drop(columns=target), frame[target])
    yield folded("Hitters", read("Hitters_X_train").iloc[:, 1:], read("Hitters_y_train").iloc[:, 1])
    for name in ARRAYS:
        X, y = load_dataset(ROOT / "data", name)
        yield folded(name, pd.DataFrame(X).add_prefix("x"), y.astype(str) if "dlbcl" in name else y)
    (X, y), (X_new, y_new) = (load_dataset(ROOT / "data", name) for name in ("blog", "blog_test"))
    folds = np.repeat([-1, 0], [len(y), len(y_new)])
    yield "blog", pd.DataFrame(np.r_[X, X_new]).add_prefix("x"), np.r_[y, y_new], folds


def ours(X, y, new):
    text = list(X.select_dtypes(exclude="number"))
    fit = br.fit if y.dtype.kind in "fi" else models.classifier
    return fit(br.Table(X, categorical=text), y, missing="mean").predict(new)


def theirs(X, y, new):
    numeric = list(X.select_dtypes("number"))
    steps = [
        ("numbers", make_pipeline(SimpleImputer(), StandardScaler()), numeric),
        ("text", OneHotEncoder(handle_unknown="ignore"), list(X.drop(columns=numeric))),
    ]
    ridge = (RidgeCV if y.dtype.kind in "fi" else RidgeClassifierCV)(PENALTIES)
    return make_pipeline(ColumnTransformer(steps, sparse_threshold=0), ridge).fit(X, y).predict(new)


def score(predict, X, y, folds):
    held_out = [folds == fold for fold in range(folds.max() + 1)]
    predicted = np.concatenate([predict(X[~new], y[~new], X[new]) for new in held_out])
    measure = r2_score if y.dtype.kind in "fi" else accuracy_score
    return measure(np.concatenate([y[new] for new in held_out]), predicted)


def main():
    warnings.simplefilter("ignore", br.DataWarning)  # held-out rows have new levels
    rows = {name: [score(each, *data) for each in (ours, theirs)] for name, *data in tables()}
    scores = pd.DataFrame(rows, ["bigridge", "scikit-learn"]).T
    print(scores.round(3).to_string())


if __name__ == "__main__":
    main()
