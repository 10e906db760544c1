"""By default, what is rare is not scaled up, however the data arrives."""

import json
import shutil
from pathlib import Path

import generators
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from breeding import write_bed
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit, indicators_unscaled
from samples import refused
from sklearn.linear_model import Ridge

import bigridge as br
from bigridge import estimators, models

pytestmark = pytest.mark.usefixtures("in_folder")
SHAPES = {"tall": (240, 60), "wide": (120, 200)}


@pytest.fixture(params=SHAPES.values(), ids=SHAPES)
def size(request):
    return request.param


def panel(n, p, seed=0):
    """Calls of which half are rare, with a trait; and which variants are common."""
    rng = np.random.default_rng(seed)
    X = rng.binomial(2, np.where(np.arange(p) % 2, 0.3, 0.006), (n, p)).astype(float)
    return X, X @ rng.normal(0, 0.2, p) + rng.normal(size=n), X.var(axis=0) >= 0.0198


def table(n, levels, seed=0):
    """A frame, and its columns as they are coded."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"size": 1000 * rng.normal(size=n), "is[x]": rng.random(n) < 0.5})
    frame["shop"] = pd.Categorical([f"s{k:03}" for k in rng.integers(levels, size=n)])
    frame["age"] = rng.normal(40, 9, n)
    coded = np.column_stack([frame.iloc[:, :2], pd.get_dummies(frame.shop), frame.age]) * 1.0
    y = frame["size"] / 1000 + rng.normal(size=levels)[frame.shop.cat.codes] + rng.normal(size=n)
    return frame, y.to_numpy(), coded.astype(float)


def words(n, p, density, seed=0):
    rng = np.random.default_rng(seed)
    X = scipy.sparse.random_array((n, p), density=density, format="csr", rng=rng)
    return X, X @ rng.normal(size=p) + rng.normal(size=n)


@pytest.mark.parametrize("method", ["gram", "tsqr", "randomized"])
def test_rare_variants_are_left_unscaled(size, method):
    X, y, is_common = panel(*size)
    fit = br.fit(write_bed("p", X, y=y), penalty=20.0, method=method, tolerance=1e-10)
    dense = DenseFit(X, y, 20.0, standardize=is_common)
    assert_close(fit.coef, dense.coef, 1e-6)
    assert_close(fit.heritability, dense.heritability)
    rare = (~is_common & (X.var(axis=0) > 0)).sum()
    assert rare > 5
    assert f"not scaled: the variants of frequency under 1% ({rare})" in repr(fit)


def test_a_variant_is_rare_in_the_rows_that_are_fitted(size):
    X, y, _ = panel(*size)
    X[:20, ::2], Y = 1, np.c_[y, np.where(np.arange(len(y)) < 20, np.nan, y)]
    X[0] = 0
    fit = br.fit(write_bed("p", X), Y, 20.0)
    for response, rows in enumerate((slice(None), slice(20, None))):
        dense = DenseFit(X, Y[:, response], 20.0, standardize=X[rows].var(axis=0) >= 0.0198)
        assert_matches(fit, dense, response)


@pytest.mark.parametrize("standardize", [True, False])
def test_true_and_false_apply_to_every_column(cli, size, standardize):
    X, y, _ = panel(*size)
    flag = "--standardize" if standardize else "--no-standardize"
    report = cli("fit", write_bed("p", X, y=y), "--penalty", 20, flag, "-o", "fit").stdout
    assert "scaled" not in report
    assert_matches(br.load("fit"), DenseFit(X, y, 20.0, standardize=standardize))
    frame, y, coded = table(size[0], size[1])
    sparse, z = words(*size, 0.02)
    for x, dense, response in ((frame, coded, y), (sparse, sparse.toarray(), z)):
        fit = br.fit(x, response, 2.0, standardize=standardize)
        assert_matches(fit, DenseFit(dense, response, 2.0, standardize=standardize), None, 1e-6)
    with refused('Pass True or False, or "auto"'):
        br.fit(frame, y, standardize="yes")


@pytest.mark.parametrize("levels", [4, 80])
def test_indicators_are_left_unscaled_in_every_model_and_store(cli, levels):
    frame, y, coded = table(300, levels)
    is_number = np.isin(np.arange(coded.shape[1]), [0, 1, coded.shape[1] - 1])
    dense = DenseFit(coded, y, 2.0, standardize=is_number)
    for path in ("a.zarr", "a.h5"):
        br.convert(frame, path, y=y)
    br.convert("a.zarr", "again.zarr")
    shards = [br.summarize_shard(frame, y, index, 2) for index in range(2)]
    sides = [br.summarize(frame[names], y) for names in (["size", "is[x]"], ["shop", "age"])]
    for fit in (
        br.fit(frame, y, 2.0),
        *(br.fit(path, y, 2.0) for path in ("a.zarr", "a.zarr/X", "a.h5", "again.zarr")),
        br.merge(shards).fit(2.0),
        br.merge(sides).fit(2.0),
        sides[0].update(frame[["shop", "age"]]).fit(2.0),
        models.generalized_ridge(frame, y, 2.0),
        estimators.Ridge(2.0).fit(frame, y).fit_,
    ):
        assert_close(fit.coef, dense.coef)
        assert f"not scaled: the indicators of categories ({(~is_number).sum()})" in repr(fit)
    assert "not scaled" in json.loads(cli("fit", "a.zarr", "--json").stdout)["notes"][0]
    grouped = models.grouped_ridge(frame, y, groups=[0] * 4)
    assert_close(grouped.coef, br.fit(frame, y).coef, 1e-5)


def test_converted_stores_that_are_cut_or_stacked_keep_their_indicators():
    frame, y, _ = table(200, 4)
    for name, rows in (("a", slice(100)), ("b", slice(100, None))):
        br.convert(frame[rows], f"{name}.zarr")
    assert_same_fit(br.fit(["a.zarr", "b.zarr"], y), br.fit(frame, y))
    fewer = br.fit(br.Table("a.zarr", drop="size"), y[:100])
    assert_same_fit(fewer, br.fit(frame[:100].drop(columns="size"), y[:100]))


@pytest.mark.parametrize("levels", [4, 80])
def test_a_store_of_an_earlier_release_shows_its_indicators_by_their_names(levels):
    frame, y, _ = table(300, levels)
    frame = frame.rename(columns={"is[x]": "flag"})
    br.convert(frame, "a.zarr", y=y)
    del zarr.open_group("a.zarr").attrs["bigridge_stored_share"]
    shutil.rmtree(Path("a.zarr/X_kinds"))
    assert_same_fit(br.fit("a.zarr"), br.fit(frame, y))


def test_powers_and_products_of_indicators_are_indicators():
    frame, y, _ = table(150, 3)
    expanded = br.Expanded(frame.drop(columns="is[x]"), powers=2, products=True)
    fit = br.fit(expanded, y, 2.0)
    br.convert(expanded, "a.zarr")
    X = zarr.open_array("a.zarr/X")[:]
    has_number = [indicators_unscaled(name.split("*")).any() for name in fit.column_names]
    assert_matches(fit, DenseFit(X, y, 2.0, standardize=np.array(has_number)))
    assert_same_fit(br.fit("a.zarr", y, 2.0), fit)


@pytest.mark.parametrize(("density", "is_scaled"), [(0.049, False), (0.051, True)])
def test_a_sparse_matrix_is_left_unscaled(size, density, is_scaled):
    X, y = words(*size, density)
    dense = DenseFit(X.toarray(), y, 2.0, standardize=is_scaled)
    scipy.sparse.save_npz("X.npz", X)
    br.convert(X, "a.zarr")
    for x in (X, X.tocsc(), "X.npz", "a.zarr", pd.DataFrame.sparse.from_spmatrix(X).fillna(0)):
        assert_matches(fit := br.fit(x, y, 2.0), dense)
        assert ("no column was scaled" in repr(fit)) != is_scaled
    assert_matches(br.fit(X.toarray(), y, 2.0), DenseFit(X.toarray(), y, 2.0))


@settings(max_examples=15)
@given(st.floats(0.01, 0.1), st.floats(0.01, 0.1), st.integers(0, 1), st.booleans())
def test_merged_sparse_parts_are_scaled_as_their_whole_is(first, second, axis, is_wide):
    shape = (40, 70) if is_wide else (100, 25)
    (a, y), (b, z) = words(*shape, first), words(*shape, second, seed=1)
    whole = (scipy.sparse.hstack if axis else scipy.sparse.vstack)([a, b], format="csr")
    if whole.nnz * 20 == np.prod(whole.shape):  # rounding decides
        return
    expected = br.fit(whole, y if axis else np.r_[y, z], 2.0)
    left = br.summarize(a, y)
    assert_same_fit(br.merge([left, br.summarize(b, y if axis else z)]).fit(2.0), expected, 1e-8)
    assert_same_fit(left.update(b, None if axis else z).fit(2.0), expected, 1e-8)


def test_a_summary_that_scaled_everything_merges_where_auto_does_too():
    frame, y, coded = table(200, 3)
    halves = slice(100), slice(100, None)
    numbers, tables = (
        [
            br.summarize(x[rows], y[rows], standardize=how)
            for rows, how in zip(halves, (True, "auto"), strict=True)
        ]
        for x in (coded, frame)
    )
    assert_same_fit(br.merge(numbers).fit(), br.fit(coded, y))
    with refused("they differ in 'standardize'"):
        br.merge(tables)


@pytest.mark.slow
def test_the_randomized_method_has_the_passes_that_unscaled_words_need():
    X, rng = generators.documents((150_000, 60_000), 10), np.random.default_rng(0)
    y = X @ rng.normal(size=60_000) + 0.7 * rng.normal(size=150_000)
    fit = br.fit(X, y, method="randomized")
    assert fit.converged
    assert fit.details["passes"] > 39
    peer = Ridge(fit.penalty, tol=1e-10).fit(X, y)
    assert_close(fit.coef, peer.coef_, 1e-3)
