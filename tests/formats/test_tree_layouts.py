"""Shards; and AnnData and VCF Zarr, told from trees that only resemble them."""

import tracemalloc
import warnings

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from oracle import assert_same_fit
from reading import assert_reads
from samples import opened, refused, simulate

import bigridge as br


@pytest.mark.parametrize("location", ["start", "end"])
def test_unwritten_chunks_inside_shards(tmp_path, location):
    X, y = simulate(45, 5)
    shards = {"shape": (20, 6), "index_location": location}
    array = zarr.create_array(tmp_path / "X", data=X, chunks=(10, 3), shards=shards)
    assert_same_fit(br.fit(tmp_path / "X", y), br.fit(X, y))  # none lies beyond the edge
    array[10:20, :3] = array[39:] = X[10:20, :3] = X[39:] = 0
    with pytest.warns(br.DataWarning, match="3 of the 10 chunks .* are absent"):
        assert_same_fit(br.fit(tmp_path / "X", y), br.fit(X, y))


def test_names_alone_make_no_convention(tmp_path):
    X, _ = simulate(10, 3)
    members = {"X": X, "obs": np.arange(10), "var/a": np.arange(3), "call_genotype": X}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(members)
    for name, values in members.items():
        zarr.create_array(tmp_path / "a.zarr", name=name, data=values)
    for tree in ("a.h5", "a.zarr"):
        assert_reads(tmp_path / tree / "X", X)
        assert_reads(tmp_path / tree / "call_genotype", X)
        with refused("collection of arrays"):
            opened(tmp_path / tree)


def test_a_member_that_zarr_cannot_open_does_not_hide_the_others(tmp_path):
    for name in ("X", "odd/records"):
        zarr.create_array(tmp_path / "a.zarr", name=name, data=np.eye(2))
    metadata = tmp_path / "a.zarr/odd/records/zarr.json"
    metadata.write_text(metadata.read_text().replace("float64", "unknown"))
    with refused("no array 'Z'. It holds 'X'"):
        opened(tmp_path / "a.zarr/Z")


def test_calls_without_the_rest_of_vcf_zarr(tmp_path):
    zarr.create_array(tmp_path / "a.vcz", name="call_genotype", data=np.ones((3, 4, 2), "i1"))
    with refused("lacks 'variant_allele'"):
        opened(tmp_path / "a.vcz")


def test_anndata_from_before_version_0_7(tmp_path):
    X, y = simulate(30, 3)
    rows = [(f"c{i}", y[i], i % 3) for i in range(30)]
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file["X"], file["raw.X"] = X, X[:, :2]
        file["obs"] = np.array(rows, [("index", "S3"), ("y", "f8"), ("batch", "i1")])
        file["var"] = np.array([("a",), ("b",), ("c",)], [("index", "S1")])
        file["raw.var"], file["uns/batch_categories"] = file["var"][:2], [b"u", b"v", b"w"]
    with warnings.catch_warnings(action="ignore"):
        cells = anndata.read_h5ad(tmp_path / "a.h5ad")
    fit = br.fit(tmp_path / "a.h5ad", "y", covariates="batch")
    assert_same_fit(fit, br.fit(X, y, covariates=pd.get_dummies(cells.obs.batch, drop_first=True)))
    assert assert_reads(tmp_path / "a.h5ad/raw", cells.raw.X).column_names == ("a", "b")


def write_cells(folder, X, y, kind):
    obs = pd.DataFrame({"y": y}, index=[f"c{i}" for i in range(len(y))])
    cells = anndata.AnnData(kind(X), obs)
    cells.raw = anndata.AnnData(kind(2 * X[:, 1:]), obs)
    cells.write_h5ad(folder / "a.h5ad")
    return cells


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("backed", [None, "r"])
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_raw_and_views(tmp_path, kind, backed):
    X, y = simulate(30, 6)
    write_cells(tmp_path, X, y, kind)
    cells, raw = anndata.read_h5ad(tmp_path / "a.h5ad", backed=backed), 2 * X[:, 1:]
    rows, columns = np.random.default_rng(0).permutation(30)[:20], [4, 0, 2]
    for data, values, response in [
        (cells, X, y),
        (cells.raw, raw, y),
        (cells[rows, columns], X[rows][:, columns], y[rows]),
        (cells[y > 2], X[y > 2], y[y > 2]),
        (cells[5:].raw, raw[5:], y[5:]),
        (cells.raw[:, columns], raw[:, columns], y),
    ]:
        source = assert_reads(data, values)
        assert source.column_names == tuple(data.var_names)
        block = source.read_sparse(slice(1, 9), slice(0, 3))
        assert np.array_equal(block.toarray(), values[1:9, :3])
        assert_same_fit(br.fit(data, "y", 1.0), br.fit(values, response, 1.0))
    assert_reads(cells.X, X)
    assert_reads(cells.raw.X, raw)
    assert_reads(cells[:12].X, X[:12])
    assert_reads(tmp_path / "a.h5ad/raw", raw)
    cells.file.close()


def test_lazy_forms(tmp_path):
    X, y = simulate(30, 6)
    with warnings.catch_warnings(action="ignore"):
        write_cells(tmp_path, X, y, scipy.sparse.csr_matrix).write_zarr(tmp_path / "sparse.zarr")
        write_cells(tmp_path, X, y, np.array).write_zarr(tmp_path / "dense.zarr")
        lazy = anndata.experimental.read_lazy(tmp_path / "dense.zarr")
    assert_same_fit(br.fit(lazy, "y"), br.fit(X, y))
    assert_same_fit(br.fit(lazy[5:], "y"), br.fit(X[5:], y[5:]))
    with warnings.catch_warnings(action="ignore"):
        lazy = anndata.experimental.read_lazy(tmp_path / "sparse.zarr")
    assert_same_fit(br.fit(lazy, "y"), br.fit(X, y))
    group = zarr.open_group(tmp_path / "sparse.zarr", mode="r")["X"]
    assert assert_reads(anndata.io.sparse_dataset(group), X).address()


def test_anndata_with_no_x():
    cells = anndata.AnnData(layers={"counts": np.eye(3)}, shape=(3, 3))
    with refused("no X.*'counts'"):
        opened(cells)


@pytest.mark.slow
def test_a_shuffled_view_of_a_backed_file_is_never_loaded(tmp_path):
    X = scipy.sparse.random(200_000, 300, density=0.04, random_state=np.random.default_rng(0))
    X, y = X.tocsr(), np.sin(np.arange(200_000))
    write_cells(tmp_path, X, y, scipy.sparse.csr_matrix)
    rows = np.random.default_rng(0).permutation(200_000)[:5000]
    cells, expected = anndata.read_h5ad(tmp_path / "a.h5ad", "r"), br.fit(X[rows], y[rows], 1.0)
    view = cells[rows]
    tracemalloc.start()
    fit = br.fit(view, y[rows], 1.0, memory="80MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    cells.file.close()
    assert peak < X.data.nbytes + X.indices.nbytes
    assert_same_fit(fit, expected)
