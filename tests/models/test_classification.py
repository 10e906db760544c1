"""The classifier and logistic ridge against independent answers."""

import numpy as np
import pytest
from fitted import reloaded
from oracle import DenseFit, assert_close
from scipy import stats
from sklearn import linear_model

from bigridge import models


@pytest.mark.parametrize("classes", [["no", "yes"], [10, 2, 33], ["a", "b", "c"]])
def test_the_classifier(tmp_path, xy, classes):
    X, y = xy
    labels = np.array(classes)[stats.rankdata(y).astype(int) * len(classes) // (len(y) + 1)]
    model = reloaded(models.classifier(X, labels, 8.0, standardize=False), tmp_path)
    peer = linear_model.RidgeClassifier(8.0).fit(X, labels)
    assert_close(model.decision_function(X), peer.decision_function(X))
    assert np.array_equal(model.predict(X), peer.predict(X))
    fits = [
        DenseFit(X, 2.0 * (labels == each) - 1, 8.0, standardize=False) for each in peer.classes_
    ]
    masses = np.array([stats.t.sf(0, fit.m, fit.predict(X), fit.predict_se(X)) for fit in fits]).T
    assert_close(model.predict_proba(X), masses / masses.sum(axis=1, keepdims=True))
