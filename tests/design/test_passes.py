"""How often the data is read, and in how much memory."""

import tracemalloc
from collections import Counter

import dask
import numpy as np
import pytest
import scipy.sparse
from oracle import DenseFit, assert_matches, assert_same_fit
from samples import counted, simulate, store, write_zarr

import bigridge as br
from bigridge.thresholds import thresholds


def times_read(reads):
    return set(Counter(reads).values())


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("everything", [False, True])
def test_one_pass_for_a_summary_and_none_for_tuning(tmp_path, shape, everything):
    X, Y = simulate(*shape, q=3)
    options = {}
    if everything:
        X[::5, 2] = Y[:4, 0] = Y[-3:, 2] = np.nan
        options = {
            "missing": "mean",
            "weights": np.linspace(1, 2, len(X)),
            "covariates": np.sin(range(len(X))),
        }
    x, reads = counted(tmp_path / "X", X, (7, 5))
    y, y_reads = counted(tmp_path / "y", Y, (25, 2))

    plan = br.plan(x, y, **options)
    assert (plan.passes, reads, y_reads) == (1, [], [])
    assert plan.n_blocks > 4
    summary = br.summarize(x, y, **options)
    assert (len(reads), len(y_reads)) == (x.nchunks, y.nchunks)
    assert times_read(reads) == times_read(y_reads) == {1}
    for penalty in ("mml", 3.0):
        repr(summary.fit(penalty))
    assert (times_read(reads), times_read(y_reads)) == ({1}, {1})


@pytest.mark.usefixtures("small_blocks")
def test_coefficients_and_errors_cost_a_pass_each_only_when_wide(tmp_path, xy):
    x, reads = counted(tmp_path / "X", xy[0], (7, 5))
    fit, wide = br.fit(x, xy[1]), x.shape[1] > x.shape[0]
    fit.predict(xy[0]), fit.coef, fit.intercept
    assert times_read(reads) == {1 + wide}
    fit.table(), fit.coef_interval(0.5)
    assert times_read(reads) == {1 + 2 * wide}


@pytest.mark.usefixtures("small_blocks")
def test_a_long_response_streams_without_being_decoded_for_each_block(tmp_path):
    thresholds.preload_bytes = 0
    X, y = simulate(400, 10)
    stored, reads = counted(tmp_path / "y", y, (150,))
    with dask.config.set(num_workers=2):
        assert_matches(br.fit(X, stored, 1.0), DenseFit(X, y, 1.0))
    assert len(reads) == 4  # three chunks, one of them on the border between the two tasks


@pytest.mark.parametrize(("shape", "chunks"), [((40, 4000), (2, 4000)), ((4000, 40), (4000, 2))])
def test_chunks_against_the_pass_are_rechunked_once(tmp_path, shape, chunks):
    X, y = simulate(*shape)
    x, reads = counted(tmp_path / "X", X, chunks)
    assert br.plan(x, y).passes == 1
    plan = br.plan(x, y, memory="1.5MB")
    assert plan.passes == 2
    assert "scratch" in repr(plan)
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    with dask.config.set({"temporary-directory": str(scratch)}):
        fit = br.fit(x, y, memory="1.5MB")
        assert_same_fit(fit, br.fit(X, y))
    assert times_read(reads) == {1}
    assert any(scratch.iterdir())
    del fit
    assert not any(scratch.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["error", "mean"])
@pytest.mark.parametrize("storage", ["zarr3", "hdf5-gzip", "npy"])
@pytest.mark.parametrize(
    ("shape", "chunks"), [((40_000, 100), (1000, 100)), ((200, 20_000), (200, 500))]
)
def test_projected_memory_covers_what_is_allocated(tmp_path, shape, chunks, storage, missing):
    X = np.random.default_rng(0).integers(0, 3, shape).astype("f4")
    y = X[:, :9].sum(axis=1) + np.sin(np.arange(len(X)))
    X[::3, ::2] = np.nan if missing == "mean" else 1
    stored, options = store(storage, tmp_path, X, chunks), {"memory": "8MB", "missing": missing}
    plan = br.plan(stored, y, **options)
    br.fit(X[:9, :20], y[:9], missing=missing).predict(X[:2, :20])  # imports are not working memory
    tracemalloc.start()
    fit = br.fit(stored, y, **options)
    summary_peak = tracemalloc.get_traced_memory()[1]
    fit.coef_se, fit.predict(stored)
    overall_peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plan.peak_memory / 5 < summary_peak <= plan.peak_memory
    assert overall_peak <= plan.memory < X.nbytes


def test_a_refusal_names_a_budget_that_works(tmp_path, xy):
    X, y = xy
    x = write_zarr(tmp_path / "X", X, (10, 10))
    with pytest.raises(br.BigridgeError, match="budget is 1kB") as refusal:
        br.plan(x, y, memory="1kB")
    enough = str(refusal.value).split('"')[1]
    assert br.summarize(x, y, memory=enough).fit().penalty == pytest.approx(br.fit(X, y).penalty)


@pytest.mark.slow
def test_prediction_leaves_room_for_the_fit_itself():
    """What a wide fit keeps for each column takes a third of this budget."""
    X = scipy.sparse.random_array((200, 125_000), density=0.005, rng=0, format="csc")
    y = X @ np.ones(X.shape[1]) + np.sin(np.arange(200))
    br.fit(X[:9, :9], y[:9])
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        br.fit(X, y, memory="30MB").predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.9 * 30e6
