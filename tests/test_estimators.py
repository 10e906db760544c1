"""The scikit-learn estimators."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from oracle import DenseFit, assert_close
from samples import simulate
from sklearn import linear_model
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_classifiers_train, parametrize_with_checks

import bigridge as br
from bigridge.estimators import LogisticRidge, Ridge, RidgeClassifier


def expected_failures(estimator):
    failures = {}
    if estimator.penalty == "mml" and not isinstance(estimator, LogisticRidge):
        reason = "Weight 2 is one more precise row, not two rows, so the evidence differs."
        failures |= {
            f"check_sample_weight_equivalence_on_{kind}_data": reason
            for kind in ("dense", "sparse")
        }
    return failures


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@parametrize_with_checks(
    [Ridge(), Ridge(1.0), RidgeClassifier(), LogisticRidge()],
    expected_failed_checks=expected_failures,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


class TwoClasses(RidgeClassifier):
    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def test_student_probabilities_pass_the_training_check_for_two_classes():
    check_classifiers_train("RidgeClassifier", TwoClasses(probabilities="student"))


@pytest.mark.parametrize(
    ("ours", "peer"),
    [
        (Ridge(3.0), linear_model.Ridge(3.0)),
        (RidgeClassifier(3.0, probabilities="student"), linear_model.RidgeClassifier(3.0)),
        (LogisticRidge(4.0), linear_model.LogisticRegression(C=0.25, tol=1e-10)),
    ],
)
def test_pipelines_score_as_scikit_learns_own(xy, ours, peer):
    X, y = xy
    y = y if isinstance(ours, Ridge) else np.where(y > np.median(y), "high", "low")
    expected = cross_val_score(make_pipeline(StandardScaler(), peer), X, y)
    assert_close(cross_val_score(ours, X, y), expected)
    assert_close(cross_val_score(make_pipeline(StandardScaler(), ours), X, y), expected)


def test_paths_dask_arrays_names_and_errors(tmp_path, xy):
    X, y = xy
    frame = pd.DataFrame(X).add_prefix("v")
    frame.assign(y=y).to_parquet(tmp_path / "data.parquet")
    dense = DenseFit(X, y, 2.0, weights=y**2)
    for data, response in (
        (frame, y),
        (da.from_array(X, 9), da.from_array(y, 7)),
        (str(tmp_path / "data.parquet"), "y"),
    ):
        model = Ridge(2.0).fit(data, response, sample_weight=y**2)
        assert_close([model.intercept_, *model.coef_], [dense.intercept, *dense.coef])
        assert_close(model.predict(data, return_std=True), [dense.predict(X), dense.predict_se(X)])
        assert list(getattr(model, "feature_names_in_", frame.columns)) == list(frame.columns)
        assert (model.n_features_in_, model.penalty_) == (X.shape[1], 2.0)


def test_partial_fit_equals_one_fit_and_keeps_no_rows():
    X, y = simulate(4000, 12)
    model = Ridge()
    for rows in np.split(np.arange(4000), [8, 9, 2000]):
        model.partial_fit(X[rows], y[rows])
    assert_close(model.coef_, br.fit(X, y).coef)
    assert len(pickle.dumps(model)) < X.nbytes / 10


@pytest.mark.parametrize("form", [pl.from_pandas, pa.Table.from_pandas])
def test_text_in_any_frame_is_coded(form):
    X, y = simulate(60, 2)
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(site=np.resize(["u", "v", "w"], 60))
    ours, expected = Ridge().fit(form(frame), y), Ridge().fit(frame, y)
    np.testing.assert_allclose(ours.predict(form(frame)), expected.predict(frame))
    assert list(ours.feature_names_in_) == ["a", "b", "site"]
