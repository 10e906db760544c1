"""Sparse matrices stay sparse in converted stores and in saved fits."""

import shutil
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from oracle import DenseFit, assert_close, assert_matches
from sparse_samples import scattered

import bigridge as br
from bigridge.thresholds import thresholds

SUFFIXES = ["zarr", "h5"]


def root_of(path, mode="r"):
    return zarr.open_group(path, mode=mode) if path.suffix == ".zarr" else h5py.File(path, mode)


def size_of(folder):
    return sum(file.stat().st_size for file in folder.rglob("*"))


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("shape", "layout"), [((200_000, 100_000), "csr"), ((50, 70), "csc")])
def test_a_matrix_is_compressed_along_its_long_axis(tmp_path, suffix, shape, layout):
    X, path = scattered(shape, 900), tmp_path / f"store.{suffix}"
    scipy.sparse.save_npz(tmp_path / "X.npz", X.tocsc() if layout == "csr" else X)
    br.convert(tmp_path / "X.npz", path)
    root = root_of(path)
    found = anndata.io.read_elem(root["X"])
    assert (found.format, (found != X).nnz, root.attrs["bigridge_converted"]) == (layout, 0, 2)
    assert size_of(tmp_path) < 4e6


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("suffix", "dtype"), [("zarr", "?"), ("h5", "f4")])
def test_names_and_ids_are_kept_across_chunks(tmp_path, suffix, dtype):
    thresholds.sparse_chunk_entries = 50
    X, y = scattered((40, 20), 150).astype(dtype), np.sin(np.arange(40))
    ids, names = [f"cell{at}" for at in range(40)], [f"gene{at}" for at in range(20)]
    cells = anndata.AnnData(X, obs=pd.DataFrame(index=ids), var=pd.DataFrame(index=names))
    br.convert(cells, path := tmp_path / f"store.{suffix}")
    fit = br.fit(path, pd.Series(y, ids)[::-1], 1.0)
    assert fit.column_names == tuple(names)
    assert_matches(fit, DenseFit(X.toarray(), y, 1.0))
    assert_close(fit.predict(cells[:, ::-1].copy()), fit.predict(X.toarray()))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_matrix_with_no_entries(tmp_path, suffix):
    br.convert(scipy.sparse.csr_array((9, 4)), path := tmp_path / f"store.{suffix}")
    fit = br.fit(np.eye(4), np.arange(4.0), 1.0)
    assert_close(fit.predict(path), fit.predict(np.zeros((9, 4))))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_sparse_store_is_replaced_unless_others_added_to_it(tmp_path, suffix):
    X, path = scattered((30, 20), 60), tmp_path / f"store.{suffix}"
    br.convert(X, path)
    br.convert(X, path, overwrite=True)
    root_of(path, "r+")["X"].create_group("notes")
    with pytest.raises(br.BigridgeError, match="X/notes"):
        br.convert(X, path, overwrite=True)


def test_what_is_only_nominally_sparse_stays_dense(tmp_path):
    table = pd.DataFrame({"site": list("abcdefghij" * 4), "age": np.sin(np.arange(40))})
    for name, X in {"table.h5": table, "full.h5": scattered((20, 10), 150)}.items():
        br.convert(X, tmp_path / name)
        root = root_of(tmp_path / name)
        assert (root["X"].ndim, root.attrs["bigridge_converted"]) == (2, 1)


def test_a_damaged_store_and_a_later_layout_are_refused(tmp_path):
    br.convert(scattered((30, 20), 60), path := tmp_path / "store.zarr", y=np.arange(30.0))
    (path / "X/indices/c/0").unlink()
    with pytest.raises(br.BigridgeError, match="has lost 1 of its 1 chunks"):
        br.fit(path)
    root_of(path, "r+").attrs["bigridge_converted"] = 3
    with pytest.raises(br.BigridgeError, match="layout version 3"):
        br.fit(path)


def test_a_saved_fit_holds_a_sparse_copy(tmp_path):
    X, y = scattered((30, 2000), 500), np.sin(np.arange(30))
    br.summarize(X, y).save(path := tmp_path / "summary")
    assert size_of(path / "sparse_training_0") < 50_000
    assert_matches(br.load(path).fit(1.0), DenseFit(X.toarray(), y, 1.0, standardize=False))


def test_a_sparse_store_and_a_sparse_copy_in_a_fit_still_open(tmp_path):
    """Two stores of one matrix, and its summary from memory."""
    shutil.unpack_archive(Path(__file__).parents[1] / "saved/format-2-sparse.zip", tmp_path)
    dense = DenseFit(np.load(tmp_path / "X.npy"), np.load(tmp_path / "y.npy"), 2.0)
    assert_matches(br.load(tmp_path / "summary").fit(2.0), dense)
    for suffix in SUFFIXES:
        fit = br.fit(tmp_path / f"store.{suffix}", None, 2.0)
        assert_matches(fit, dense)
        assert fit.column_names[:2] == ("x0", "x1")
