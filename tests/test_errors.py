"""Bad input names its cause and the remedy."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from samples import refused, simulate, store, write_zarr

import bigridge as br
from bigridge.formats.zarr.array import create_array, mark_complete

pytestmark = pytest.mark.usefixtures("small_blocks")


@pytest.mark.parametrize("storage", ["zarr3", "zarr2", "zarr-zip", "hdf5", "npz"])
def test_a_wrong_array_name_lists_what_is_there(tmp_path, storage):
    X, y = simulate(20, 3)
    path = store(storage, tmp_path, X, (5, 3))
    for wrong in (path[:-1] + "Z", path[:-2]):
        with refused(r"holds '(\w+/)?X'.*Name one"):
            br.fit(wrong, y)


def test_a_wrong_path_lists_its_folder(tmp_path):
    (tmp_path / "blob.bin").write_bytes(bytes(range(256)))
    with refused(r"nothing\.zarr/X does not exist.*'blob\.bin'"):
        br.fit(tmp_path / "nothing.zarr/X", [1])
    with refused("no format that bigridge reads"):
        br.fit(tmp_path / "blob.bin", [1])


@pytest.mark.parametrize("role", ["y", "covariates", "weights"])
def test_mismatched_lengths(xy, role):
    X, y = xy
    with refused(f"X has {len(y)} rows but {role} has {len(y) - 1}"):
        br.fit(X, **{"y": y, role: np.ones(len(y) - 1)})


def test_a_transposed_matrix(xy):
    with refused("Transpose X"):
        br.fit(xy[0].T, xy[1])


@pytest.mark.parametrize(
    ("value", "missing", "pattern"),
    [
        (np.nan, "error", 'NaN at {}.*missing="mean"'),
        (np.inf, "error", "infinity at {}"),
        (-np.inf, "mean", "-infinity at {}"),
    ],
)
def test_a_bad_cell_is_named_by_row_and_column(xy, value, missing, pattern):
    X, y = xy
    fit = br.fit(X, y, missing=missing)
    X = X.copy()
    X[27, 11] = value
    for attempt in (lambda X: br.fit(X, y, missing=missing), fit.predict, fit.predict_se):
        with refused(pattern.format("row 27, column 11 of X")):
            attempt(X)


@pytest.mark.parametrize(
    ("role", "value", "pattern"),
    [
        ("y", np.inf, "infinity at row 21 of y"),
        ("covariates", np.nan, "NaN at row 21 of covariates"),
        ("weights", -2, "-2 at row 21 of weights.*not negative"),
        ("weights", np.nan, "NaN at row 21 of weights"),
        ("weights", np.inf, "infinity at row 21 of weights"),
    ],
)
def test_a_bad_value_beside_x(xy, role, value, pattern):
    X, y = xy
    values = np.ones(len(y))
    values[21] = value
    with refused(pattern):
        br.fit(X, **{"y": y, role: values})


@pytest.mark.parametrize(("factor", "word"), [(1e200, "large"), (1e-200, "small")])
def test_values_whose_squares_leave_float64(xy, factor, word):
    X, y = xy
    with refused(f"values in y are too {word}"):
        br.fit(X, y * factor)
    X[:, 7] *= factor
    with refused(f"column 7 of X are too {word}"):
        br.fit(X, y)


def test_too_few_rows(xy):
    X, y = xy
    rows = np.arange(len(y))
    cases = [
        {"X": X[:0], "y": y[:0]},
        {"X": X[:1], "y": y[:1]},
        {"X": X[:2], "y": y[:2]},
        {"X": X, "y": y * np.nan},
        {"X": X, "y": y, "weights": 0 * rows},
        {"X": X, "y": y, "weights": rows < 4, "covariates": X[:, :3]},
        {"X": X, "y": np.c_[y, np.where(rows == 0, y, np.nan)]},
    ]
    for case in cases:
        with refused("Too few rows"):
            br.fit(**case)


@pytest.mark.parametrize(
    "storage",
    ["zarr3", "zarr2", "zarr-raw-big-endian", "zarr-blosc", "zarr-sharded", "hdf5-gzip", "npy"],
)
def test_a_corrupt_chunk(tmp_path, storage):
    X, y = simulate(600, 4)
    path = store(storage, tmp_path, X, (100, 4))
    file = max(
        (each for each in tmp_path.rglob("*") if each.is_file()),
        key=lambda each: each.stat().st_size,
    )
    content = file.read_bytes()
    file.write_bytes(content[:-900] + bytes(900) * (storage == "hdf5-gzip"))
    with refused(r"rows \d+ to \d+.*corrupt|cut short"):
        br.fit(path, y)


def test_our_own_stores_are_read_strictly(tmp_path):
    X, y = simulate(20, 3)
    array = create_array(tmp_path / "X", shape=X.shape, dtype="f8", chunks=(5, 3))
    array[:] = X
    with refused("never finished"):
        br.fit(tmp_path / "X", y)
    mark_complete(array)
    (tmp_path / "X/c/2/0").unlink()
    with refused("lost 1 of its 4 chunks, first c/2/0"):
        br.fit(tmp_path / "X", y)


def test_jobs_that_cannot_fit_are_refused_from_metadata():
    def empty(shape, chunks):
        return zarr.create_array({}, shape=shape, chunks=chunks, dtype="f4")

    with refused(r"20,000 x 20,000 Gram matrix.*budget is 1GB.*memory=\"6.58GB"):
        br.summarize(
            empty((10**6, 20_000), (100, 20_000)),
            empty((10**6,), (1000,)),
            memory="1GB",
            method="gram",
        )
    with refused("smaller than"):
        br.summarize(empty((10**6, 100), (10**6, 100)), empty((10**6,), (1000,)), memory="100MB")
    with refused("LAPACK stops"):
        br.plan(
            empty((10**6, 10**5), (100, 1000)),
            empty((10**6,), (1000,)),
            memory="9TB",
            method="gram",
        )


@pytest.mark.parametrize("shape", [(400, 100), (100, 400)])
def test_more_patterns_of_missing_responses_than_fit(shape):
    X, Y = simulate(*shape, q=40)
    Y[np.arange(40), np.arange(40)] = np.nan
    with refused("(R|r)esponses that miss different rows"):
        br.summarize(X, Y, memory="2MB", method="gram")


def test_wrong_columns_at_prediction():
    X, y = simulate(30, 3)
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    fit, adjusted = br.fit(frame, y), br.fit(X, y, covariates=np.arange(30))
    with refused("2 columns, but 3 are expected"):
        fit.predict(X[:, :2])
    with refused(r"X\[None, :\]"):
        fit.predict(X[0])
    with refused("lacks the columns 'b'"):
        fit.predict(frame.rename(columns={"b": "z"}))
    with refused("Leave covariates= out"):
        fit.predict(X, y)
    with refused("Pass covariates="):
        adjusted.predict(X)
    with refused("30 rows but covariates has 5"):
        adjusted.predict(X, y[:5])
    with refused("level=95 is not a probability"):
        fit.predict_interval(X, 95)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"penalty": "MML"}, "Did you mean 'mml'"),
        ({"penalty": -1}, "penalty=-1"),
        ({"penalty": np.nan}, "penalty=nan"),
        ({"penalty": [1, 2]}, "2 penalties for 1 response"),
        ({"missing": "omit"}, "missing='omit'"),
        ({"intercept": "no"}, "True or False"),
        ({"memory": "lots"}, "not a size"),
        ({"client": "cluster"}, "not a running"),
        ({"X": np.ones((9, 2, 2))}, "a matrix or a vector"),
        ({"X": np.ones((9, 2), complex)}, "complex128"),
        ({"X": np.ones((9, 0))}, "no columns"),
        ({"X": {"a": 1}}, "not an array of numbers"),
        ({"X": pd.DataFrame({"site": list("abcdefghi")})}, "not look like categories: 'site'"),
        ({"X": [np.ones((4, 2)), np.ones((5, 3))]}, "Cannot stack"),
        ({"X": da.ones(9)[da.ones(9) > 0]}, "compute_chunk_sizes"),
        ({"y": None}, "no response"),
        ({"weights": np.ones((9, 2))}, "one weight for each row"),
    ],
)
def test_bad_arguments(options, pattern):
    X, y = simulate(9, 2)
    with refused(pattern):
        br.fit(**{"X": X, "y": y, **options})


@pytest.mark.parametrize("change", ["cell", "rows", "shift"])
def test_wide_data_that_changes_after_the_summary(tmp_path, change):
    X, y = simulate(20, 60)
    fit = br.fit(write_zarr(tmp_path / "X", X, (20, 8)), y)
    if change == "cell":
        X[7, 41] += 1e-6
    elif change == "rows":
        X[:, 41:] = X[::-1, 41:]
    else:
        X[:, 41] += 1
    zarr.open_array(tmp_path / "X")[:] = X
    with refused("has changed.*column 41"):
        fit.table()
