"""A pickle holds what a saved file does."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close
from samples import simulate

import bigridge as br
from bigridge.estimators import Ridge

pytestmark = pytest.mark.usefixtures("in_folder")

MODELS = {
    "fit": lambda x, y: br.fit(x, y, 2.0),
    "summary": br.summarize,
    "classifier": br.models.classifier,
    "logistic": lambda x, y: br.models.logistic(x, y, 2.0),
    "generalized": lambda x, y: br.models.generalized_ridge(x, y, 2.0, penalty_matrix="fused"),
    "lasso": lambda x, y: br.models.lasso(br.summarize(x, y), 0.05),
}


def answers(model, X):
    model = model.fit() if isinstance(model, br.Summary) else model
    values = [model.predict(X), model.table().select_dtypes(float).dropna(axis=1, how="all")]
    values += [model.predict_proba(X)] if hasattr(model, "predict_proba") else []
    values += model.predict_interval(X) if type(model) is br.Fit else []
    return np.concatenate([np.ravel(each) for each in values])


@pytest.mark.slow
def test_models_of_a_text_file_outlive_their_process(xy):
    X, y = xy
    pd.DataFrame(X).add_prefix("c").assign(y=np.sign(y - np.median(y)).clip(0)).to_csv(
        "a.csv", index=False
    )
    dump = (
        f"import pickle, sys; sys.path[:0] = {sys.path!r}; from test_pickles import MODELS; "
        "pickle.dump({k: make('a.csv', 'y') for k, make in MODELS.items()}, open('all.pkl', 'wb'))"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", dump], check=True)
    for name, model in pickle.loads(Path("all.pkl").read_bytes()).items():
        assert_close(answers(model, X), answers(MODELS[name]("a.csv", "y"), X), name=name)


@pytest.mark.parametrize("name", MODELS)
def test_a_tall_model_leaves_its_rows_behind(name):
    X, y = simulate(20_000, 4)
    model = MODELS[name](X, 1.0 * (y > np.median(y)))
    dumped = pickle.dumps(model)
    assert len(dumped) < y.nbytes / 4
    assert_close(answers(pickle.loads(dumped), X[:50]), answers(model, X[:50]))


@pytest.mark.parametrize("name", MODELS)
def test_a_wide_model_reads_its_files_again(name):
    X, y = simulate(30, 80)
    np.save("X.npy", X)
    np.save("y.npy", 1.0 * (y > np.median(y)))
    model = MODELS[name]("X.npy", "y.npy")
    assert_close(answers(pickle.loads(pickle.dumps(model)), X), answers(model, X))


def test_what_needs_the_rows_says_so_unless_they_have_a_path():
    X, y = simulate(200, 4)
    np.save("X.npy", X)
    np.save("y.npy", y)
    expected = br.fit(X, y).diagnostics()
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(br.fit("X.npy", "y.npy"))).diagnostics(), expected
    )
    pd.testing.assert_frame_equal(copy.deepcopy(br.fit(X, y)).diagnostics(), expected)
    with pytest.raises(br.BigridgeError, match="needs the training X"):
        pickle.loads(pickle.dumps(br.fit(X, y))).diagnostics()


def test_an_estimator_leaves_its_rows_behind():
    X, y = simulate(20_000, 4)
    fitted = Ridge().fit(X, y)
    dumped = pickle.dumps(fitted)
    assert len(dumped) < y.nbytes / 4
    assert_close(pickle.loads(dumped).predict(X), fitted.predict(X))
