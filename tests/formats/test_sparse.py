"""Sparse matrices, AnnData and MATLAB."""

import tracemalloc
import warnings

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit

import bigridge as br
from bigridge.thresholds import thresholds


@pytest.mark.slow
@pytest.mark.usefixtures("small_blocks")
@settings(max_examples=40)
@given(
    n=st.integers(20, 70), p=st.integers(4, 80), seed=st.integers(0, 999), plain=st.booleans(),
    options=st.fixed_dictionaries({"intercept": st.booleans(), "standardize": st.booleans()}),
)  # fmt: skip
def test_the_sparse_product_is_exact(n, p, seed, plain, options):
    thresholds.most_sparse_density = 1
    rng = np.random.default_rng(seed)
    X, Y = rng.normal(3, 1, (n, p)) * (rng.random((n, p)) < 0.15), rng.normal(size=(n, 2))
    X[:, 1], X[:, 2] = 0.1, rng.normal(1e8 * options["intercept"], 1, n)
    if not plain:
        X[n // 2, -1] = Y[3, 0] = np.nan
        options = dict(
            options,
            weights=rng.uniform(0.1, 3, n),
            covariates=rng.normal(5, 1, (n, 2)),
            missing="mean",
        )
    fit = br.fit(scipy.sparse.csr_array(X), Y, 2.0, **options)
    for response in (0, 1):
        assert_matches(fit, DenseFit(X, Y[:, response], 2.0, **options), response)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(100_000, 200), (200, 100_000)])
def test_never_dense_beyond_a_block(shape):
    X = scipy.sparse.random_array(shape, density=0.005, random_state=0, format="csr")
    y = X @ np.ones(shape[1]) + np.sin(np.arange(shape[0]))
    br.fit(X[:9, :9], y[:9])
    tracemalloc.start()
    br.fit(X, y, memory="30MB").predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6 < 8 * shape[0] * shape[1] / 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "response", "covariate"),
    [
        ("wu2020_200_v0_6.h5ad", None, "source"),
        ("10x_pbmc68k_reduced.h5ad", "n_counts", "phase"),
        ("10x_pbmc68k_reduced.zarr.zip", "n_counts", "phase"),
    ],
)
def test_public_anndata_files(tmp_path, data, name, response, covariate):
    with warnings.catch_warnings(action="ignore"):
        cells = anndata.read_h5ad(data / "files" / name.replace(".zarr.zip", ".h5ad"))
    response = response or "IR_VDJ_1_expr"
    X = cells.X.toarray() if scipy.sparse.issparse(cells.X) else cells.X
    coded = pd.get_dummies(cells.obs[covariate].astype(str), drop_first=True)
    dense = DenseFit(X, cells.obs[response], 500.0, coded)
    br.summarize(data / "files" / name, response, covariates=covariate).save(tmp_path / "summary")
    fit = br.load(tmp_path / "summary").fit(500.0)
    assert_matches(fit, dense)
    assert fit.column_names == tuple(cells.var_names)
    assert_close(fit.predict(data / "files" / name), dense.predict(X, coded))
    assert_same_fit(br.fit(cells, response, 500.0, covariates=covariate), fit)


def test_a_public_matlab_file_has_matlabs_orientation(data):
    path, arrays = data / "files/hrv_testfile4.mat", {}
    with h5py.File(path) as file:
        file["Res"].visititems(
            lambda name, node: (
                arrays.update({name: node[...]}) if getattr(node, "dtype", None) == "f8" else None
            )
        )
    name, stored = next(
        (name, each)
        for name, each in arrays.items()
        if min(each.shape) > 1 and each.shape[0] != each.shape[1] and np.isfinite(each).all()
    )
    y = np.sin(np.arange(stored.shape[1]))
    assert_same_fit(br.fit(f"{path}/Res/{name}", y, 1.0), br.fit(stored.T, y, 1.0))


def test_a_sparse_matlab_matrix(tmp_path):
    X, y = (
        scipy.sparse.random_array((40, 9), density=0.3, random_state=0, format="csc"),
        np.sin(np.arange(40)),
    )
    with h5py.File(tmp_path / "data.mat", "w") as file:
        group = file.create_group("X")
        group.attrs.update(MATLAB_class="double", MATLAB_sparse=np.uint64(40))
        group.update(data=X.data, ir=X.indices.astype("u8"), jc=X.indptr.astype("u8"))
    assert_same_fit(br.fit(tmp_path / "data.mat/X", y, 1.0), br.fit(X.toarray(), y, 1.0))
