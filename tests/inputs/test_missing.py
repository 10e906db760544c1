"""Incomplete rows can be left out, and the caller can say what stands for a missing value."""

import numpy as np
import pandas as pd
import pytest
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit
from samples import counted, save, simulate, store, text

import bigridge as br

pytestmark = pytest.mark.usefixtures("small_blocks", "in_folder")


def gappy(shape):
    (X, y), n = simulate(*shape), shape[0]
    covariates, weights = np.cos(np.arange(n)), np.linspace(1, 2, n)
    X[1, 0] = X[1, 3] = X[n - 1, -1] = covariates[4] = weights[7] = y[9] = np.nan
    return X, y, covariates, weights, ~np.isin(range(n), [1, 4, 7, 9, n - 1])


@pytest.mark.parametrize("method", ["gram", "tsqr"])
@pytest.mark.parametrize("storage", ["numpy", "zarr3", "csr"])
def test_dropping_equals_the_complete_cases(tmp_path, shape, storage, method):
    X, y, C, w, kept = gappy(shape)
    x = store(storage, tmp_path, X, (16, 9))
    summary = br.summarize(x, y, covariates=C, weights=w, missing="drop", method=method)
    dense = DenseFit(X[kept], y[kept], 2.0, C[kept], w[kept])
    assert_matches(summary.fit(2.0), dense)
    assert (summary.n_left_out, summary.n_imputed) == (5, 0)
    assert "5 rows left out (missing value" in repr(summary)
    assert_close(summary.fit(2.0).diagnostics().residual[kept], dense.residual)
    complete = br.fit(X[kept], y[kept], "loo", covariates=C[kept], weights=w[kept])
    assert_same_fit(summary.fit("loo"), complete, 1e-7)


def test_other_models_and_shards_drop_too(shape):
    X, y, C, w, kept = gappy(shape)
    given, cases = (
        {"covariates": C, "weights": w, "missing": "drop"},
        {"covariates": C[kept], "weights": w[kept]},
    )
    shards = [br.summarize_shard(X, y, index, 2, **given) for index in (0, 1)]
    assert_same_fit(br.merge(shards).fit(), br.fit(X[kept], y[kept], **cases))
    factors = np.linspace(1, 2, shape[1])
    assert_close(
        br.models.generalized_ridge(X, y, 2.0, penalty_factor=factors, **given).coef,
        br.models.generalized_ridge(X[kept], y[kept], 2.0, penalty_factor=factors, **cases).coef,
    )
    assert_close(
        br.models.logistic(X[y == y], y[y == y] > 3, 2.0, missing="drop").coef,
        br.models.logistic(np.delete(X, [1, 9, -1], 0), np.delete(y, [1, 9, -1]) > 3, 2.0).coef,
    )


@pytest.mark.parametrize(("shape", "passes"), [((90, 12), 1), ((30, 70), 2)])
def test_only_wide_data_is_read_again_to_find_the_gaps(tmp_path, shape, passes):
    X, y, *_ = gappy(shape)
    array, reads = counted(tmp_path / "X", X, (15, 12) if passes == 1 else (30, 7))
    assert br.plan(array, y, missing="drop").passes == passes
    assert reads == []
    br.summarize(array, y, missing="drop")
    assert len(reads) == passes * array.nchunks


@pytest.mark.parametrize("rule", ["mml", "bayes"])
def test_an_incomplete_row_is_predicted_as_nan(shape, rule):
    X, y, C, _, _ = gappy(shape)
    fit, whole = (
        br.fit(X, y, rule, covariates=C, missing="drop"),
        ~np.isnan(np.c_[X, C]).any(axis=1),
    )
    for method in (fit.predict, fit.predict_se, lambda x, c: fit.predict_interval(x, 0.9, c)[0]):
        with pytest.warns(br.DataWarning, match="3 rows have gaps"):
            values = method(X, C)
        assert np.isnan(values[~whole]).all()
        assert_close(values[whole], method(X[whole], C[whole]))


def test_an_incomplete_row_has_no_class():
    X, y, *_ = gappy((40, 5))
    model = br.models.classifier(X, y > 3, missing="drop")
    with pytest.warns(br.DataWarning), pytest.raises(br.BigridgeError, match=r"Row 1 .* no class"):
        model.predict(X)
    with pytest.warns(br.DataWarning):
        assert np.isnan(model.predict_proba(X)[1]).all()


def test_a_missing_category_is_dropped_too(frame):
    frame.loc[3, "site"] = None
    assert_same_fit(br.fit(frame, "outcome", missing="drop"), br.fit(frame.dropna(), "outcome"))


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_spellings_of_na_are_remembered(tmp_path, cli, frame, kind):
    frame["site"] = np.resize(["NA", "EU", None], 60)
    frame.loc[2, "outcome"] = np.nan
    coded = frame.fillna({"dose": -999, "outcome": -999, "site": "unknown"})
    if kind == "csv":
        path = save(tmp_path / "a.csv", text(coded).replace("-999.0", "unknown", 1))
    else:
        coded.to_parquet(path := tmp_path / "a.parquet")
    cli(
        "fit", path, "--target", "outcome", "--na", "-999,unknown", "--missing", "mean", "-o", "fit"
    )
    fit, expected = br.load("fit"), br.fit(frame, "outcome", missing="mean")
    assert_same_fit(fit, expected)
    assert fit.column_names[-3:] == ("site[EU]", "site[NA]", "site[<missing>]")
    assert_close(fit.predict(path), expected.predict(frame))
    assert_same_fit(fit.summary.fit("loo"), expected.summary.fit("loo"), 1e-7)


def test_na_reaches_arrays_and_side_files(tmp_path, cli):
    X, y, C, _, _ = gappy((40, 5))
    np.save("X.npy", np.nan_to_num(X, nan=-1).astype("f8"))
    for name, values in (("y", y), ("c", C)):
        save(tmp_path / f"{name}.csv", text(pd.DataFrame({name: values}), na_rep="-1"))
    cli(
        "fit",
        "X.npy",
        "y.csv",
        "--covariates",
        "c.csv",
        "--na",
        -1,
        "--missing",
        "drop",
        "-o",
        "fit",
    )
    fit = br.load("fit")
    assert_same_fit(fit, br.fit(X, y, covariates=C, missing="drop"))
    with pytest.warns(br.DataWarning, match="3 rows have gaps"):
        fit.predict("X.npy", "c.csv")


def test_na_in_a_frame_of_float32_and_of_words():
    X, y, *_ = gappy((40, 5))
    X = X.astype("f4")
    frame = pd.DataFrame(np.nan_to_num(X, nan=-999.9)).add_prefix("v")
    frame["v3"] = ["unknown" if each != each else repr(float(each)) for each in X[:, 3]]
    fit = br.fit(br.Table(frame, na=[-999.9, "unknown"]), y, missing="mean")
    assert_same_fit(fit, br.fit(X, y, missing="mean"))


def test_an_id_is_not_missing_for_being_a_code(tmp_path, cli):
    X, y = simulate(20, 2)
    frame = pd.DataFrame({"IID": range(20), "a": X[:, 0], "b": X[:, 1], "y": y})
    save(tmp_path / "X.csv", text(frame.drop(columns="y")))
    save(tmp_path / "y.csv", text(frame[["IID", "y"]][::-1]))
    cli("fit", "X.csv", "y.csv", "--na", 9, "-o", "fit")
    assert_same_fit(br.load("fit"), br.fit(X, y))
