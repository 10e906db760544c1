"""Whole public tables, with no cleaning, against a scikit-learn pipeline."""

import json

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close, assert_same_fit
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import bigridge as br

pytestmark = [
    pytest.mark.usefixtures("in_folder"),
    pytest.mark.filterwarnings("ignore:X has categories that were not fitted"),
]


def read(path):
    return pd.read_csv(path, keep_default_na=False, na_values=["NA", ""])  # "None" is a category


def pipeline(X, ridge):
    numeric = list(X.select_dtypes("number"))
    coder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    numbers = make_pipeline(SimpleImputer(), StandardScaler())
    steps = [("numbers", numbers, numeric), ("text", coder, list(X.drop(columns=numeric)))]
    return make_pipeline(ColumnTransformer(steps), ridge)


def test_ames_in_two_commands(cli, data):
    train, test = (data / f"files/tables/ames_{part}.csv" for part in ("train", "test"))
    cli("fit", train, "--target", "SalePrice", "--missing", "mean", "-o", "fit")
    cli("predict", "fit", test, "-o", "out.csv")
    X, written = read(train).drop(columns=["Id", "SalePrice"]), pd.read_csv("out.csv")
    peer = pipeline(X, Ridge(br.load("fit").penalty)).fit(X, read(train).SalePrice)
    assert_close(written.prediction, peer.predict(read(test)))
    assert list(written.Id) == list(read(test).Id)


@pytest.mark.slow
def test_ames_has_the_cross_validated_error_of_ridgecv(data):
    frame, grid = read(data / "files/tables/ames_train.csv"), np.geomspace(1, 1e4, 41)
    X, y, errors = frame.drop(columns=["Id", "SalePrice"]), frame.SalePrice, []
    for train, test in KFold(5, shuffle=True, random_state=0).split(X):
        ours = br.fit(frame.iloc[train], "SalePrice", "loo", grid=grid, missing="mean")
        peer = pipeline(X, RidgeCV(grid)).fit(X.iloc[train], y[train])
        predictions = ours.predict(frame.iloc[test]), peer.predict(X.iloc[test])
        errors.append([np.mean((each - y[test]) ** 2) for each in predictions])
    assert_close(*np.transpose(errors), 1e-6)


@pytest.mark.parametrize(
    ("name", "target"), [("insurance", "charges"), ("penguins", "body_mass_g")]
)
def test_other_tables(cli, data, name, target):
    path = data / f"files/tables/{name}.csv"
    report = json.loads(cli("fit", path, "--target", target, "--json", "-o", "fit").stdout)
    frame = read(path).dropna(subset=target)
    X = frame.drop(columns=target)
    peer = pipeline(X, Ridge(report["penalty"])).fit(X, frame[target])
    assert_close(br.load("fit").predict(frame), peer.predict(X))


def test_hitters_has_named_rows_and_numbered_responses(data):
    x, y = (data / f"files/tables/Hitters_{part}_train.csv" for part in "Xy")
    assert_same_fit(br.fit(x, y), br.fit(read(x).iloc[:, 1:].to_numpy(), read(y).x.to_numpy()))
    assert "matched by position" in repr(br.fit(x, y))
