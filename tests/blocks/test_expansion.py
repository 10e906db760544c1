"""Columns that are computed a block at a time."""

import itertools
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close, assert_same_fit
from samples import refused, simulate, store
from scipy.spatial.distance import cdist
from sklearn.preprocessing import PolynomialFeatures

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


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("n", "p", "products", "degree"),
    [(80, 5, 3, 3), (15, 6, 3, 3), (15, 5, 4, 4), (20, 2, 3, 3), (20, 1, 3, 3), (20, 4, 2, 2),
     (20, 4, 1, 2), (20, 4, 0, 1)],
)  # fmt: skip
def test_products_equal_scikit_learns(tmp_path, n, p, products, degree):
    X, y = simulate(n + 5, p)
    peer = PolynomialFeatures(degree, interaction_only=True, include_bias=False).fit(X)
    lazy = br.Expanded(store("zarr3", tmp_path, X[:n], (9, 3)), products=products)
    br.summarize(lazy, y[:n]).save(tmp_path / "summary")
    br.load(tmp_path / "summary").fit(2.0).save(tmp_path / "fit")
    fit, expected = br.load(tmp_path / "fit", y=y[:n]), br.fit(peer.transform(X[:n]), y[:n], 2.0)
    assert_same_fit(fit, expected, 1e-9)
    assert [name.replace("*", " ") for name in fit.column_names] == [*peer.get_feature_names_out()]
    assert_close(fit.predict_interval(X[n:]), expected.predict_interval(peer.transform(X[n:])))


@pytest.mark.usefixtures("in_folder")
def test_products_from_the_command_line(cli):
    X, y = simulate(30, 3)
    pd.DataFrame(X, columns=list("abc")).assign(y=y).to_csv("d.csv", index=False)
    flags = ["d.csv", "--target", "y", "--penalty", 2]
    cli("fit", "--products", *flags, "-o", "pairs")
    assert br.load("pairs").column_names == ("a", "b", "c", "a*b", "a*c", "b*c")
    cli("fit", "--products-of", 3, "--powers", 2, "--knots", 1, *flags, "-o", "triples")
    a, b, c = X.T
    columns = np.c_[X, X**2, a * b, a * c, b * c, a * b * c, cdist(X, X[:1]) ** 3]
    assert_same_fit(br.load("triples"), br.fit(columns, y, 2.0), 1e-9)
    assert br.load("triples").column_names[-3:] == ("b*c", "a*b*c", "knot0")


@pytest.mark.slow
def test_three_way_products_are_never_held_whole():
    X, y = simulate(400, 40)
    br.fit(X[:9], y[:9], 10.0).predict(X)  # so that lazy imports are not counted
    tracemalloc.start()
    fit = br.fit(br.Expanded(X, products=3), y, 10.0, memory="12MB")
    fit.predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12e6 < 8 * len(X) * fit.n_columns / 2


@pytest.mark.parametrize(
    ("products", "message"),
    [(2.5, "products=2.5"), (-1, "products=-1"), (3, "columns once expanded, and the limit")],
)
def test_impossible_products_are_refused(products, message):
    with refused(message):
        br.plan(br.Expanded(np.ones((3, 100_000)), products=products), np.arange(3))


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
