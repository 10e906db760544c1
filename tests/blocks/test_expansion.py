"""Columns that are computed a block at a time."""

import itertools
import json

import numpy as np
import pytest
from oracle import assert_close, assert_same_fit
from samples import simulate, store
from scipy.spatial.distance import cdist

import bigridge as br


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("n", [80, 15])
def test_expansions_equal_the_columns_written_out(tmp_path, n):
    def expand(X):
        products = [X[:, i] * X[:, j] for i, j in itertools.combinations(range(4), 2)]
        return np.column_stack([X, X**2, X**3, *products, cdist(X, knots) ** 3])

    X, y = simulate(n + 5, 4)
    knots = X[[0, n - 1]]
    lazy = br.Expanded(store("zarr3", tmp_path, X[:n], (9, 3)), powers=3, products=True, knots=2)
    br.summarize(lazy, y[:n]).save(tmp_path / "summary")
    fit, expected = br.load(tmp_path / "summary").fit(2.0), br.fit(expand(X[:n]), y[:n], 2.0)
    assert_same_fit(fit, expected, 1e-9)
    assert list(fit.table().index[[0, 5, 12, 19]]) == ["x0", "x1^2", "x0*x1", "knot1"]
    assert_close(fit.predict_interval(X[n:]), expected.predict_interval(expand(X[n:])))


@pytest.mark.slow
def test_cubic_blogfeedback_straight_from_its_file(tmp_path, cli, data, real, reference):
    arguments = ["--target", -1, "--powers", 3, "--unrestricted", "--json", "-o", tmp_path / "fit"]
    assert (
        round(
            json.loads(cli("fit", data / "BlogFeedback.zip/blogData_train.csv", *arguments).stdout)[
                "penalty"
            ],
            2,
        )
        == 410.88
    )
    X, y = real("blog_test")
    assert 1 - np.mean((y - br.load(tmp_path / "fit").predict(X)) ** 2) / y.var() == pytest.approx(
        reference["blog_cubic"]["test_r2"], rel=1e-4
    )
