"""Saved summaries, fits and predictions."""

import json
import pickle
import shutil
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit
from samples import simulate, write_zarr

import bigridge as br
from bigridge.saving import records
from bigridge.thresholds import thresholds


def test_round_trip(tmp_path, shape):
    X, Y = simulate(*shape, q=3)
    X[2, 1] = Y[:3, 1] = np.nan
    Y[:, 2] = 5
    covariates = np.cos(np.arange(len(X)))
    frame = pd.DataFrame(X).add_prefix("v")
    summary = br.summarize(frame, Y, covariates=covariates, missing="mean")
    fit = summary.fit()
    summary.save(tmp_path / "summary")
    is_wide = shape[0] < shape[1]  # and so needs its rows for its errors
    fit.save(tmp_path / "fit", keep_rows=is_wide)
    br.load(tmp_path / "fit").save(tmp_path / "again", keep_rows=is_wide)
    fit.save(tmp_path / "bare")
    shutil.rmtree(tmp_path / "fit")
    assert repr(br.load(tmp_path / "summary")) == repr(summary)
    for loaded in (
        br.load(tmp_path / "summary").fit(),
        br.load(tmp_path / "again"),
        br.load(tmp_path / "bare", X=frame, y=Y, covariates=covariates),
        pickle.loads(pickle.dumps(summary)).fit() if is_wide else pickle.loads(pickle.dumps(fit)),
    ):
        assert repr(loaded) == repr(fit)
        pd.testing.assert_frame_equal(loaded.table(), fit.table())
        assert_close(
            loaded.predict_interval(frame, 0.9, covariates),
            fit.predict_interval(frame, 0.9, covariates),
        )


def test_a_wide_fit_predicts_means_without_its_data_and_follows_it_when_moved(tmp_path):
    X, y = simulate(15, 40)
    fit = br.fit(write_zarr(tmp_path / "X.zarr", X, (15, 8)), y)
    fit.save(tmp_path / "fit")
    (tmp_path / "X.zarr").rename(tmp_path / "moved.zarr")
    loaded = br.load(tmp_path / "fit")
    assert_close(loaded.predict(X), br.fit(X, y).predict(X))
    with pytest.raises(br.BigridgeError, match=r"needs the training X.*X=\.\.\."):
        loaded.predict_se(X)
    for moved in (tmp_path / "moved.zarr", X):
        assert_same_fit(br.load(tmp_path / "fit", X=moved, y=y), br.fit(X, y))
    for other in (X[::-1], X[:, 1:]):
        with pytest.raises(br.BigridgeError, match=r"has changed|39 columns"):
            br.load(tmp_path / "fit", X=other, y=y).table()


def test_a_lazy_array_has_no_path_to_save(tmp_path):
    X, y = simulate(15, 40)
    br.summarize(da.from_array(X), y).save(tmp_path / "summary")
    with pytest.raises(br.BigridgeError, match="no path to save"):
        br.load(tmp_path / "summary").fit().table()


def test_nothing_is_overwritten_unasked_and_an_input_never(tmp_path):
    X, y = simulate(30, 4)
    write_zarr(tmp_path / "data.zarr", X, (10, 4), name="X")
    write_zarr(tmp_path / "other.zarr", y, (10,))
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/chapter.tex").touch()
    summary = br.summarize(tmp_path / "data.zarr/X", y)
    summary.fit(1).save(tmp_path / "fit")
    with pytest.raises(br.BigridgeError, match="already exists"):
        summary.fit(2).save(tmp_path / "fit")
    summary.fit(3).save(tmp_path / "fit", overwrite=True)
    assert br.load(tmp_path / "fit").penalty == 3
    for name in ("data.zarr", "data.zarr/X", "data.zarr/X/c", "other.zarr", "thesis", "no/folder"):
        with pytest.raises(br.BigridgeError):
            summary.save(tmp_path / name, overwrite=True)
    with pytest.raises(br.BigridgeError, match="would change the input"):
        br.load(tmp_path / "fit").predict(X, out=tmp_path / "data.zarr", overwrite=True)
    assert np.array_equal(zarr.open_array(tmp_path / "data.zarr/X"), X)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    summary = br.summarize(*simulate(30, 4))
    summary.fit(1).save(tmp_path / "fit")

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(records, "_write_array", full_disk)
    with pytest.raises(br.BigridgeError, match="No space left"):
        summary.fit(2).save(tmp_path / "fit", overwrite=True)
    assert br.load(tmp_path / "fit").penalty == 1
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


@pytest.mark.parametrize("damage", ["flip", "chunk", "array", "version", "header"])
def test_damage_is_refused(tmp_path, damage):
    br.fit(*simulate(30, 4)).save(tmp_path / "fit")
    chunk, header = tmp_path / "fit/solved/solvers/z/flat/c/0", tmp_path / "fit/zarr.json"
    if damage == "flip":
        content = bytearray(chunk.read_bytes())
        content[-8] ^= 1
        chunk.write_bytes(content)
    elif damage == "chunk":
        chunk.unlink()
    elif damage == "array":
        shutil.rmtree(chunk.parents[1])
    elif damage == "version":
        metadata = json.loads(header.read_text())
        metadata["attributes"]["bigridge"]["format"] = 99
        header.write_text(json.dumps(metadata))
    else:
        header.write_text("{")
    with pytest.raises(br.BigridgeError, match=r"(?i)restore|upgrade|not a saved"):
        br.load(tmp_path / "fit")


@pytest.mark.parametrize("route", ["tall", "wide"])
def test_format_1_still_opens(tmp_path, route):
    shutil.unpack_archive(Path(__file__).parents[1] / "saved/format-1.zip", tmp_path)
    with np.load(tmp_path / f"{route}.npz") as arrays:
        X, Y, covariates = arrays["X"], arrays["Y"], arrays["covariates"]
    fit = br.load(tmp_path / route)
    for response, y in enumerate(Y.T):
        dense = DenseFit(X, y, fit.penalty[response], covariates)
        assert_matches(fit, dense, response)
        assert_close(fit.predict_se(X, covariates)[:, response], dense.predict_se(X, covariates))
    assert_close(fit.summary.fit().penalty, fit.penalty)


def test_a_format_1_fit_warns_of_packed_data(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "saved/format-1.zip", tmp_path)
    with np.load(tmp_path / "tall.npz") as arrays:
        X, covariates = arrays["X"], arrays["covariates"]
    packed = write_zarr(tmp_path / "X.zarr", X / 2, X.shape, attributes={"scale_factor": 2})
    fit = br.load(tmp_path / "tall")
    with pytest.warns(br.DataWarning, match="fit it again"):
        assert_close(fit.predict(packed, covariates), fit.predict(X, covariates))


def test_format_2_still_opens(tmp_path):
    """A wide fit with coded columns, ids and a spelling of NA, at the penalty 2."""
    shutil.unpack_archive(Path(__file__).parents[1] / "saved/format-2.zip", tmp_path)
    fit, table = br.load(tmp_path / "fit"), tmp_path / "table.csv"
    frame = pd.read_csv(table, na_values="-99", index_col="who")
    X = pd.get_dummies(frame.drop(columns="y"), dtype=float).to_numpy()
    dense = DenseFit(X, frame.y, 2.0)
    assert_matches(fit, dense)
    assert_close(fit.predict(table), dense.predict(X))
    untold = dense.untold(np.isnan(X), wide=True) ** 0.5
    assert_close(fit.predict_se(table), np.hypot(dense.predict_se(X), untold))
    folds = pd.Series(np.arange(len(X)) % 3, frame.index)
    expected = br.fit(X, frame.y.to_numpy(), "kfold", folds=folds.to_numpy(), missing="mean")
    assert_close(fit.summary.fit("kfold", folds=folds[::-1]).penalty, expected.penalty)


def test_a_format_2_fit_without_eigenvectors_still_opens(tmp_path):
    """A wide fit at the penalty 50, saved as it would be at a large order."""
    shutil.unpack_archive(Path(__file__).parents[1] / "saved/format-2-factored.zip", tmp_path)
    X, y = np.load(tmp_path / "X.npy"), np.load(tmp_path / "y.npy")
    for least_large_order in (20, 1500):
        thresholds.large_order = least_large_order
        fit = br.load(tmp_path / "fit")
        assert ("rank" in repr(fit.summary)) == (least_large_order > len(X))
        assert_matches(fit, DenseFit(X, y, 50.0))


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_randomized_fits_still_open(tmp_path, name):
    """Of tall data, which format 1 has on the rows' side, and format 2 on the columns'."""
    shutil.unpack_archive(Path(__file__).parents[1] / "saved/randomized.zip", tmp_path)
    fit = br.load(tmp_path / name)
    with np.load(tmp_path / f"{name}.npz") as saved:
        for attribute in ("penalty", "edf", "coef"):
            assert_close(getattr(fit, attribute), saved[attribute], 1e-12)
        dense = DenseFit(saved["X"], saved["y"], fit.penalty)
        assert_close(fit.predict_se(saved["X"]), dense.predict_se(saved["X"]), 1e-6)
    fit.save(tmp_path / "again", keep_rows=True)
    assert_close(br.load(tmp_path / "again").coef_se_of([0, 3]), dense.coef_se[[0, 3]], 1e-6)
    assert fit.summary.fit().penalty == pytest.approx(fit.penalty, rel=0.02)


READERS = {
    "npy": np.load,
    "zarr": lambda path: zarr.open_array(path)[:],
    "h5": lambda path: h5py.File(path)["values"][:],
    "csv": lambda path: pd.read_csv(path).to_numpy(),
    "tsv": lambda path: pd.read_table(path).to_numpy(),
    "parquet": lambda path: pd.read_parquet(path).to_numpy(),
}


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("suffix", READERS)
def test_predictions_are_written_block_by_block_or_not_at_all(tmp_path, suffix):
    X, Y = simulate(90, 12, q=2)
    fit, path = br.fit(X, Y), tmp_path / f"out.{suffix}"
    fit.predict(X, out=path)
    assert_close(READERS[suffix](path), fit.predict(X), 1e-14)
    fit.predict_interval(X, out=path, overwrite=True)
    expected = np.stack(fit.predict_interval(X), axis=-1)
    X[-1, 0] = np.nan
    with pytest.raises(br.BigridgeError, match="NaN"):
        fit.predict(X, out=path, overwrite=True)
    assert_close(READERS[suffix](path).reshape(expected.shape), expected, 1e-14)
    assert list(tmp_path.iterdir()) == [path]


def test_predictions_fill_an_array_of_the_right_shape(xy):
    X, y = xy
    fit, out = br.fit(X, y), zarr.zeros(len(y), dtype="f8")
    assert fit.predict(X, out=out) is out
    assert_close(out[:], fit.predict(X))
    assert fit.predict(X[:0]).shape == (0,)
    for wrong in (np.zeros(3), np.zeros(len(y), int), [], "out.xlsx"):
        with pytest.raises(br.BigridgeError):
            fit.predict(X, out=wrong)
