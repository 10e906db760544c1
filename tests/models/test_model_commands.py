"""Every model from the command line."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close
from samples import simulate

import bigridge as br
from bigridge import models

COMMANDS = {
    "classify --target kind --drop y": lambda f: models.classifier(f.drop(columns="y"), "kind"),
    "classify --target kind --drop y --logistic": lambda f: models.logistic(
        f.drop(columns="y"), "kind"
    ),
    "generalized --target y --covariates kind --penalty-factor f.txt --shrink-to f.txt": lambda f: (
        models.generalized_ridge(
            f, "y", covariates="kind", penalty_factor=[0, 1, 2], target=[0, 1, 2]
        )
    ),
    "generalized --target y --drop kind --penalty-matrix fused": lambda f: models.generalized_ridge(
        f.drop(columns="kind"), "y", penalty_matrix="fused"
    ),
    "lasso --target y --covariates kind --penalty kfold --l1-ratio 0.7": lambda f: models.lasso(
        br.summarize(f, "y", covariates="kind"), "kfold", l1_ratio=0.7
    ),
    "sign-constrained --target y --covariates kind --signs -1": lambda f: models.sign_constrained(
        br.summarize(f, "y", covariates="kind"), -1
    ),
    "spike-and-slab --target y --covariates kind --seed 3": lambda f: models.spike_and_slab(
        br.summarize(f, "y", covariates="kind"), seed=3
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_every_model_from_the_command_line(tmp_path, monkeypatch, cli, command):
    monkeypatch.chdir(tmp_path)
    X, y = simulate(60, 3)
    frame = pd.DataFrame(X, columns=list("abc")).assign(
        y=y, kind=np.where(y + np.sin(np.arange(60)) * 2 > y.mean(), "up", "down")
    )
    frame.to_csv("data.csv", index=False)
    np.savetxt("f.txt", [0, 1, 2])
    name, *flags = command.split()
    assert (
        json.loads(
            cli(name, "data.csv", *flags, "-o", "model", "--table", "coef.csv", "--json").stdout
        )["n_rows"]
        == 60
    )
    expected = COMMANDS[command](frame)
    assert cli("show", "model").stdout == f"{expected}\n"
    assert_close(pd.read_csv("coef.csv").coef, expected.table().coef)
    predicted = pd.read_csv(io.StringIO(cli("predict", "model", "data.csv").stdout)).prediction
    assert list(predicted) == pytest.approx(list(expected.predict(frame)))


@pytest.mark.parametrize("flags", [[], ["--logistic"]])
def test_the_predicted_label_is_the_likeliest(tmp_path, monkeypatch, cli, flags):
    monkeypatch.chdir(tmp_path)
    X, y = simulate(500, 3)
    frame = pd.DataFrame(X, columns=list("abc"))
    frame.assign(ill=y > np.quantile(y, 0.92)).to_csv("data.csv", index=False)
    cli("classify", "data.csv", "--target", "ill", *flags, "--out", "model")
    cli("predict", "model", "data.csv", "--out", "classes.csv")
    table = pd.read_csv("classes.csv")
    assert table.prediction.any()
    assert (table.prediction == (table.iloc[:, -1] > 0.5)).all()
