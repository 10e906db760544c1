"""Passes over sparse data give what dense ones do, at the cost of its entries."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit
from sparse_samples import scattered, stored

import bigridge as br
from bigridge.blocks.identity import identity
from bigridge.formats.sparse import SparseSource
from bigridge.thresholds import thresholds

FORMS = {
    "csr": scipy.sparse.csr_matrix,
    "csc": scipy.sparse.csc_array,
    "coo": scipy.sparse.coo_array,
    "stored csr": lambda X: stored(scipy.sparse.csr_array(X)),
    "stored csc": lambda X: stored(scipy.sparse.csc_array(X)),
    "transposed": lambda X: br.Table(scipy.sparse.csr_array(X.T), transpose=True),
    "stacked": lambda X: [scipy.sparse.csr_array(X[:7]), scipy.sparse.csc_array(X[7:])],
    "selected": lambda X: br.Table(scipy.sparse.csr_array(np.c_[X, X[:, :2]]), drop=[-1, -2]),
}
pytestmark = pytest.mark.filterwarnings("ignore:.* gaps, so")

SHAPES = {"tall": (60, 24), "wide": (24, 60)}


@pytest.fixture
def sparse_gram(small_blocks):
    thresholds.most_sparse_density = 1 / 3


def small(shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.integers(1, 9, shape) * (rng.random(shape) < 0.12) * 1.0, rng.normal(size=shape[0])


@pytest.mark.usefixtures("sparse_gram")
@settings(max_examples=12)
@given(
    n=st.integers(20, 50), p=st.integers(20, 50), seed=st.integers(0, 999),
    form=st.sampled_from(list(FORMS)), dtype=st.sampled_from(["f8", "f4", "i2", "?"]),
    missing=st.sampled_from(["error", "mean", "drop"]),
    options=st.fixed_dictionaries({"intercept": st.booleans(), "standardize": st.booleans()}),
)  # fmt: skip
def test_any_form_gives_the_dense_fit(n, p, seed, form, dtype, missing, options):
    rng, X = np.random.default_rng(seed), small((n, p), seed)[0].astype(dtype)
    Y, weights = rng.normal(size=(n, 2)), rng.uniform(0.1, 3, n)
    X[:, 1], Y[3, 0], weights[5] = 1, np.nan, 0
    if missing != "error" and X.dtype.kind == "f":
        X[rng.integers(0, n, 5), [0, 1, 1, 2, p - 1]] = X[5, 4] = np.nan
    options = dict(options, weights=weights, missing=missing)
    fit, dense = br.fit(FORMS[form](X), Y, 2.0, **options), br.fit(X, Y, 2.0, **options)
    assert_same_fit(fit, dense)
    assert fit.summary.n_imputed == dense.summary.n_imputed
    found, expected = fit.predict(FORMS[form](X)), dense.predict(X)
    assert (np.isnan(found) == np.isnan(expected)).all()
    assert_close(np.nan_to_num(found), np.nan_to_num(expected))


@pytest.mark.usefixtures("sparse_gram")
@pytest.mark.parametrize("route", SHAPES)
def test_a_filled_column_with_a_large_mean_keeps_its_digits(route):
    X, y = small(SHAPES[route])
    X[:, 2] = 1e11 + np.arange(len(X)) % 7
    X[::5, 2] = X[:, 3] = np.nan
    fit = br.fit(scipy.sparse.csr_array(X), y, 2.0, missing="mean")
    dense = br.fit(X, y, 2.0, missing="mean")
    assert_close(fit.predict(scipy.sparse.csc_array(X)), fit.predict(X), 1e-13)
    assert_close(fit.coef, dense.coef, 1e-5)  # a mean at 1e11 is itself rounded by 1e-5


@pytest.mark.usefixtures("sparse_gram")
def test_responses_share_a_kernel_and_its_filling_of_gaps():
    X, y = small(SHAPES["wide"])
    Y = np.c_[y, y[::-1]]
    X[[1, 2, 9], [4, 4, 30]] = Y[[2, 3], [0, 1]] = np.nan
    options = {"missing": "mean", "shared_scaling": True}
    fit = br.fit(scipy.sparse.csr_array(X), Y, 2.0, **options)
    assert_same_fit(fit, br.fit(X, Y, 2.0, **options))


@pytest.mark.usefixtures("sparse_gram")
@pytest.mark.parametrize("route", SHAPES)
@pytest.mark.parametrize(("value", "missing"), [(np.nan, "error"), (np.inf, "mean")])
def test_a_refused_value_is_named_by_its_cell(route, value, missing):
    X, y = small(SHAPES[route])
    fit = br.fit(X.copy(), y, 1.0, missing=missing)
    X[21, 22] = value
    message = "Found (NaN|infinity) at row 21, column 22 of X"
    for layout in (scipy.sparse.csr_array, scipy.sparse.csc_array):
        with pytest.raises(br.BigridgeError, match=message):
            br.fit(layout(X), y, 1.0, missing=missing)
        with pytest.raises(br.BigridgeError, match=message):
            fit.predict(layout(X))


@pytest.mark.usefixtures("sparse_gram")
def test_rows_are_rotated_sparsely():
    X, y = small(SHAPES["tall"])
    X[:, 2], Y = 1e6 + np.arange(len(X)) % 7, np.c_[y, y[::-1]]
    X[[4, 9], [2, 5]] = Y[7, 0] = np.nan
    options = {"missing": "mean", "covariates": np.cos(np.arange(len(X))), "weights": 1 + y**2}
    fits = [br.fit(each, Y, "loo", **options) for each in (scipy.sparse.csr_array(X), X)]
    assert_same_fit(*fits)
    assert_close(*(fit.diagnostics().select_dtypes(float).fillna(0).to_numpy() for fit in fits))


def test_codes_for_missing_values_and_categories_leave_a_matrix_sparse():
    X, y = small(SHAPES["tall"])
    X[4, 4] = -99
    fits = [
        br.fit(br.Table(each, na="-99", categorical=[0]), y, 1.0, missing="mean")
        for each in (scipy.sparse.csr_array(X), X)
    ]
    assert_same_fit(*fits)
    assert fits[0]._reduction.training.source("x").is_sparse


def test_sparse_columns_of_a_frame_stay_sparse():
    X, y = small(SHAPES["tall"])
    frame = pd.DataFrame(X).add_prefix("x")
    fit = br.fit(frame.astype(pd.SparseDtype(float, 0)), y, 1.0)
    assert fit._reduction.training.source("x").is_sparse
    assert_matches(fit, DenseFit(X, y, 1.0))
    with pytest.raises(br.BigridgeError, match="Found NaN"):
        br.fit(frame.replace(0, np.nan).astype(pd.SparseDtype(float)), y, 1.0)


def test_the_identity_of_a_sparse_matrix_is_that_of_every_entry():
    matrix = scattered((10**6, 10**6), 1000)
    changed = matrix.copy()
    changed.data[500] += 1e-9
    found = [
        identity(SparseSource(each, "X")) for each in (matrix, matrix.copy(), changed, matrix.T)
    ]
    assert found[0] == found[1]
    assert len(set(found)) == 3


@pytest.mark.parametrize(("shape", "missing"), [((150_000, 400), "drop"), ((400, 80_000), "mean")])
def test_uneven_entries_with_gaps_keep_to_the_budget(shape, missing):
    X = scattered(shape, 300_000, power=3)
    X.data[::50_000] = np.nan
    y, memory = np.sin(np.arange(shape[0])), 40 * 10**6
    br.fit(X[:9, :9], y[:9], missing="mean")  # what it imports is not counted
    tracemalloc.start()
    fit = br.fit(X, y, 1.0, missing=missing, memory=memory)
    predicted = fit.predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < memory
    assert_close(predicted[-5:], fit.predict(X[-5:].toarray()))
    assert len(pickle.dumps(fit)) < memory
