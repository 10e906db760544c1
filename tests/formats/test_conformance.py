"""Every storage gives the same fit."""

import json
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit
from samples import STORAGES, opened, simulate, store, write_hdf5, write_zarr

import bigridge as br
from bigridge.engine.resources import Runtime
from bigridge.inputs.opener import Opener


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("storage", STORAGES)
def test_conformance(tmp_path, xy, storage):
    X, y = xy
    stored = store(storage, tmp_path, X, (16, 9))
    fit, dense = br.fit(stored, y, 2.0), DenseFit(X, y, 2.0)
    assert_matches(fit, dense)
    assert_close(fit.predict(stored), dense.predict(X))

    source = Opener(Runtime(), "X", n_rows=len(y)).open(stored).matrix()
    copies = [source]
    copies += [pickle.loads(pickle.dumps(source))] if source.portable else []
    copies += (
        [Opener(Runtime(), "X").reopen(json.loads(json.dumps(source.address())))]
        if source.address()
        else []
    )
    for copy in copies:
        assert np.array_equal(copy.read(slice(3, 20), slice(2, 11)), X[3:20, 2:11])


def test_urls(tmp_path, web_folder):
    X, y = simulate(50, 6)
    write_zarr(tmp_path / "data.zarr", X, (20, 6), name="X")
    write_hdf5(tmp_path, y, None)
    expected = br.fit(X, y)
    assert_same_fit(br.fit(f"{web_folder}/data.zarr/X", y), expected)
    assert_same_fit(br.fit(f"file://{tmp_path}/data.zarr/X", y), expected)
    import fsspec

    fsspec.filesystem("memory").put_file(tmp_path / "data.h5", "/bucket/data.h5")
    assert_same_fit(br.fit(X, "memory://bucket/data.h5/group/X"), expected)


@pytest.mark.parametrize("axis", [0, 1])
def test_equal_parts_stack_the_way_that_matches_y(axis):
    X, y = simulate(24, 24)
    fit, parts = br.fit(X, y, 1.0), np.split(X, 3, axis)
    assert_same_fit(br.fit(parts, np.split(y, 2), 1.0), fit)
    assert_close(fit.predict(parts), fit.predict(X))


def test_lists_of_numbers_and_of_rows_are_matrices():
    X, y = simulate(6, 6)
    expected = br.fit(X, y, 1.0)
    assert_same_fit(br.fit(X.tolist(), y.tolist(), 1.0), expected)
    assert_same_fit(br.fit(list(X), list(y), 1.0), expected)
    assert_close(expected.predict(list(X[:2])), expected.predict(X[:2]))


def test_masked_and_nullable_values_are_missing():
    X, y = simulate(40, 3)
    X = X.round()
    X[5, 1] = np.nan
    expected = br.fit(X, y, missing="mean")
    masked = np.ma.masked_array(np.nan_to_num(X, nan=99).astype(int), np.isnan(X))
    assert_same_fit(br.fit(masked, y, missing="mean"), expected)
    assert_same_fit(br.fit(pd.DataFrame(X).astype("Int64"), y, missing="mean"), expected)


def test_named_columns_reach_the_table_and_are_matched_at_prediction(xy):
    X, y = xy
    frame = pd.DataFrame(X).add_prefix("gene")
    fit = br.fit(frame, y)
    assert fit.table().loc["gene3", "coef"] == fit.coef[3]
    shuffled = frame.iloc[:, ::-1].assign(extra=1.0)
    assert_close(fit.predict(shuffled), fit.predict(X))
    assert_close(fit.predict_se(shuffled), fit.predict_se(X))
    assert_same_fit(br.fit([frame[:10], frame[10:].iloc[:, ::-1]], y), fit)


def test_a_dataset_may_be_open_for_writing_and_closed_before_the_coefficients(tmp_path, xy):
    X, y = xy
    with h5py.File(tmp_path / "data.h5", "w") as file:
        fit = br.fit(file.create_dataset("X", data=X), y)
    assert_same_fit(fit, br.fit(X, y))


def test_later_passes_survive_a_change_of_folder(tmp_path, monkeypatch):
    X, y = simulate(10, 30)
    monkeypatch.chdir(tmp_path)
    write_zarr("X.zarr", X, (10, 10))
    fits = [br.fit("X.zarr", y), br.fit(zarr.open_array("X.zarr"), y)]
    monkeypatch.chdir(tmp_path.parent)
    for fit in fits:
        assert_same_fit(fit, br.fit(X, y))


@pytest.mark.usefixtures("small_blocks")
def test_a_dask_chunk_is_computed_once():
    X, y = simulate(200, 6)
    computed = []
    lazy = da.from_array(X, chunks=((50, 3, 47, 100), 6))
    br.summarize(lazy.map_blocks(lambda block: computed.append(len(block)) or block, meta=X[:0]), y)
    assert sorted(computed) == [3, 47, 50, 100]


def test_absent_chunks_are_counted(tmp_path):
    X, y = simulate(40, 4)
    X[10:21] = 0  # a stored row is as blank as the absent ones
    zarr.create_array(tmp_path / "X.zarr", data=X, chunks=(10, 4))
    with h5py.File(tmp_path / "data.h5", "w") as file:
        partial = file.create_dataset("X", X.shape, "f8", chunks=(10, 4), compression="gzip")
        partial[:10], partial[20:] = X[:10], X[20:]
    for path in (tmp_path / "X.zarr", tmp_path / "data.h5/X"):
        with pytest.warns(br.DataWarning, match="1 of the 4 chunks .* are absent"):
            fit = br.fit(path, y)
        assert_same_fit(fit, br.fit(X, y))
        assert "absent" in repr(fit)


def test_threads_can_inflate_one_dataset_at_once(tmp_path):
    X, _ = simulate(90, 12)
    source = opened(store("hdf5-shuffled", tmp_path, X, (16, 9))).matrix()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)  # so that a call made outside h5py's lock is soon overtaken
    try:
        with ThreadPoolExecutor(4) as pool:
            assert all(pool.map(lambda _: np.array_equal(source.read(), X), range(1000)))
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.parametrize("name", ["X.zarr", "shards.zarr", "data.h5/X"])
@pytest.mark.parametrize("written", [0, 30])
def test_absent_chunks_that_blank_unlikely_rows_are_refused(tmp_path, name, written):
    X, y = simulate(40, 4)
    layout = {"shape": X.shape, "dtype": "f8", "chunks": (10, 2)}
    zarr.create_array(tmp_path / "X.zarr", **layout)[:written] = X[:written]
    zarr.create_array(tmp_path / "shards.zarr", shards=(20, 4), **layout)[:written] = X[:written]
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.create_dataset("X", **layout)[:written] = X[:written]
    with pytest.raises(br.BigridgeError, match=f"No chunk of .* from row {written} to"):
        br.fit(tmp_path / name, y)


def test_absent_chunks_of_a_response_that_read_as_missing(tmp_path):
    X, y = simulate(40, 4)
    zarr.create_array(tmp_path / "y", shape=40, chunks=10, dtype="f8", fill_value=np.nan)[:30] = y[
        :30
    ]
    with pytest.warns(br.DataWarning, match="1 of the 4 chunks"):
        assert_same_fit(br.fit(X, tmp_path / "y"), br.fit(X[:30], y[:30]))
