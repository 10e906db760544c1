"""Passes on real worker processes."""

import dask.array as da
import h5py
import numpy as np
import pytest
from distributed import get_task_stream
from oracle import assert_close, assert_same_fit
from samples import simulate, store

import bigridge as br
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.usefixtures("small_blocks")


@pytest.mark.slow
@pytest.mark.parametrize(
    "storage", ["zarr3", "zarr-zip", "hdf5-blosc", "hdf5-open", "npy", "numpy", "dask", "list"]
)
def test_workers_give_the_local_answer(tmp_path, client, shape, storage):
    X, Y = simulate(*shape, q=2)
    X[4, 4] = Y[:3, 0] = np.nan
    stored, local = store(storage, tmp_path, X, (8, 6)), br.fit(X, Y, missing="mean")
    with get_task_stream(client) as stream:
        fit = br.fit(stored, Y, missing="mean", client=client)
    assert len(stream.data) > 4
    assert_same_fit(fit, local)
    assert_close(fit.predict(stored), local.predict(X))
    assert_close(fit.predict_interval(stored), local.predict_interval(X))


def test_an_active_client_is_used_with_its_workers_memory(client, xy):
    with client.as_current():
        plan = br.plan(*xy)
    assert "2 workers" in repr(plan)
    assert plan.memory == 10**9


def test_a_dataset_that_the_caller_is_writing(tmp_path, client, xy):
    X, y = xy
    with h5py.File(tmp_path / "data.h5", "w") as file:
        assert_same_fit(br.fit(file.create_dataset("X", data=X), y, client=client), br.fit(X, y))


def test_data_that_cannot_travel_is_reduced_here(tmp_path, client, xy):
    X, y = xy
    expected = br.fit(X, y)
    wrapping_a_file = da.from_array(store("hdf5-open", tmp_path, X, (8, 6)))
    for stored in (
        wrapping_a_file,
        client.persist(da.from_array(X, 20)),
        store("zarr-url", tmp_path, X, (8, 6)),
    ):
        assert "this process's threads" in repr(br.plan(stored, y, client=client))
        assert_same_fit(br.fit(stored, y, client=client), expected)


def test_a_large_array_stays_out_of_the_graph(client):
    thresholds.reset()
    X, y = simulate(40_000, 40)
    assert_same_fit(br.fit(X, y, client=client), br.fit(X, y))


def test_a_workers_error_reaches_the_caller(client, xy):
    X, y = xy
    X[9, 3] = np.nan
    with pytest.raises(br.BigridgeError, match="row 9, column 3"):
        br.fit(X, y, client=client)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["loo", "kfold", "bayes"])
def test_later_passes_run_on_workers_too(client, xy, rule):
    fit, local = br.fit(*xy, rule, client=client), br.fit(*xy, rule)
    assert_same_fit(fit, local, 1e-8)
    assert_close(fit.diagnostics(), local.diagnostics())
    assert_close(fit.table().two_log_bf, local.table().two_log_bf)
