"""Errors allow for what a new row does not tell: its gaps, its missing calls and its new levels."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from breeding import listing, write_bed
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, coverage, is_wide
from samples import drawn, refused, simulate, write_zarr

import bigridge as br
from bigridge import models
from bigridge.thresholds import thresholds

pytestmark = [
    pytest.mark.usefixtures("in_folder"),
    pytest.mark.filterwarnings("ignore:X has categories that were not fitted"),
]


@pytest.mark.usefixtures("small_blocks")
@settings(max_examples=20)
@given(st.integers(12, 40), st.integers(3, 50), st.integers(1, 9), st.booleans(), st.booleans())
def test_gaps_add_their_variance_in_any_chunks(n, p, chunk, intercept, standardize):
    X, Y = simulate(n + 9, p, q=2, seed=n * p)
    Y[0, 1], gaps = np.nan, np.random.default_rng(n).random((9, p)) < 0.3
    options, C = {"intercept": intercept, "standardize": standardize}, np.cos(np.arange(n + 9))
    fit = br.fit(X[:n], Y[:n], 3.0, covariates=C[:n], missing="mean", **options)
    new = np.where(gaps, np.nan, X[n:])
    stored = zarr.open_array(write_zarr({}, new, (chunk, 10 - chunk)))
    for response, y in enumerate(Y[:n].T):
        dense = DenseFit(X[:n], y, 3.0, C[:n], **options)
        errors = np.hypot(dense.predict_se(new, C[n:]), dense.untold(gaps, is_wide(fit)) ** 0.5)
        for x in (stored, scipy.sparse.csr_array(new)):
            assert_close(fit.predict_se(x, C[n:])[:, response], errors)
        lower, upper = np.array(fit.predict_interval(new, 0.9, C[n:]))[..., response]
        assert_close((upper - lower) / 2, dense.half_width(0.9) * errors)


FITS = {
    "ridge": br.fit,
    "bayes": lambda X, y, **options: br.fit(X, y, "bayes", **options),
    "randomized": lambda X, y, **options: br.fit(X, y, method="randomized", **options),
    "fused": lambda X, y, **options: models.generalized_ridge(
        X, y, penalty_matrix="fused", **options
    ),
    "grouped": lambda X, y, **options: models.grouped_ridge(X, y, groups=[0, 0, 1, 1], **options),
}


@pytest.mark.parametrize("method", ["student", "conformal"])
@pytest.mark.parametrize("model", FITS)
def test_intervals_cover_a_row_with_gaps(model, method):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 4)) * [1, 10, 100, 1]
    y = X @ [2, 0.2, 0.01, 1] + 0.3 * rng.normal(size=4000)
    fit = FITS[model](X[:2000], y[:2000], missing="mean")
    new = np.where(rng.random((2000, 4)) < 0.3, np.nan, X[2000:])
    lower, upper = fit.predict_interval(new, method=method)
    for rows in (np.isnan(new[:, 0]), np.isnan(new[:, 2]), ~np.isnan(new).any(axis=1)):
        assert coverage((lower[rows], upper[rows]), y[2000:][rows]) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("signs", [[1] * 8, [1, -1] * 4], ids=["adding", "cancelling"])
def test_correlated_columns_that_go_missing_together(signs):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 100))
    X[:, :8] = X[:, :1] + 0.3 * rng.normal(size=(4000, 8))
    y = X[:, :8] @ signs + X[:, 9] + 0.5 * rng.normal(size=4000)
    fit = br.fit(X[:2000], y[:2000], missing="mean")
    X[:, :8] = np.nan
    assert coverage(fit.predict_interval(X[2000:], 0.8), y[2000:]) == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("how", ["new", "unmeasured", "converted", "scaled", "wide"])
def test_intervals_cover_a_level_that_was_not_fitted(how):
    rng = np.random.default_rng(0)
    level = np.r_[np.arange(600) % 150, 150 + np.arange(2000) % 1000]
    frame = pd.DataFrame(rng.normal(size=(2600, 700 if how == "wide" else 1))).add_prefix("x")
    y = frame.x0.to_numpy() + 2 * rng.normal(size=1150)[level] + rng.normal(size=2600)
    if how == "wide":
        y += frame.to_numpy() @ rng.normal(0, 0.01, 700)
    x = frame = frame.assign(shop=pd.Categorical([f"s{each}" for each in level]))
    measured = np.where(np.arange(2600) < 600, y, np.nan)
    if how == "converted":
        br.convert(frame, x := "data.zarr")
    if how in ("unmeasured", "converted"):
        fit = br.fit(x, measured)
    else:
        fitted = frame[:600].assign(shop=frame.shop[:600].cat.remove_unused_categories())
        fit = br.fit(fitted, y[:600], standardize="auto" if how == "new" else True)
    lower, upper = fit.predict_interval(x)
    assert 0.99 > coverage((lower[600:], upper[600:]), y[600:]) > 0.9
    if how != "wide":  # a level that was fitted adds nothing
        assert (upper - lower)[:600].max() < 0.6 * (upper - lower)[600:].min()


def population(n, p, traits=20):
    """Calls, and the genetic values and records of traits of heritability 0.8."""
    rng = np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.1, 0.5, p), (n + 300, p)).astype(float)
    values = (X - X[:n].mean(axis=0)) / X.std(axis=0) @ rng.normal(0, (0.8 / p) ** 0.5, (p, traits))
    return X, values, values + 0.2**0.5 * rng.normal(size=values.shape)


def field(table, name):
    return table.filter(regex=f"_{name}$").to_numpy()


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("share", [0.3, 0.9])
@pytest.mark.parametrize(("n", "p"), [(600, 150), (300, 400)])
def test_reliability_is_the_squared_accuracy_at_any_call_rate(n, p, share, packed):
    thresholds.least_packed_work = 0 if packed else np.inf
    X, values, Y = population(n, p)
    fit = br.fit(write_bed("old", X[:n]), Y[:n])
    gaps = np.random.default_rng(1).random((300, p)) < share
    gaps[0] = True
    table = fit.genetic_values(write_bed("new", np.where(gaps, np.nan, X[n:])), 0.95)
    found, truth = field(table, "genetic_value"), values[n:]
    squared_accuracy = np.corrcoef(found.ravel(), truth.ravel())[0, 1] ** 2
    assert field(table, "reliability").mean() == pytest.approx(squared_accuracy, abs=0.03)
    interval = field(table, "lower"), field(table, "upper")
    assert coverage(interval, truth) == pytest.approx(0.95, abs=0.02)
    assert_close(table.y0_call_rate, 1 - gaps.mean(axis=1))
    assert field(table, "reliability")[0].max() < 1e-9
    assert field(table, "se")[0].mean() == pytest.approx(0.8**0.5, rel=0.1)


def test_a_variant_with_no_call_counts_as_an_absent_one(cli):
    X, _, Y = population(200, 100, traits=1)
    br.fit(write_bed("old", X[:200]), Y[:200, 0]).save("fit")
    fit, reports = br.load("fit"), []
    for kept in (slice(10, None), slice(80, None)):
        uncalled = np.full((300, 100), np.nan)
        uncalled[:, kept] = X[200:, kept]
        panels = write_bed("absent", X[200:, kept], listing(100)[kept]), write_bed("gaps", uncalled)
        with pytest.warns(br.DataWarning, match="lacks .* loses") as caught:
            assert_close(*(fit.genetic_values(each, 0.9) for each in panels))
        assert len({str(each.message).partition("They take")[2] for each in caught}) == 1
        for each in panels:
            if kept.start == 80:  # bare predictions would not show how little is left
                with refused("no errors. Ask for those"):
                    fit.predict(each, out="never.csv")
                continue
            with pytest.warns(br.DataWarning, match="lacks"):
                fit.predict(each)
            with warnings.catch_warnings(action="ignore"):
                reports.append(cli("predict", "fit", each, "-o", f"{each}.csv", "--json").stdout)
    first, second = (json.loads(each)["variance_lost"] for each in reports)
    assert 0 < first == pytest.approx(second)
    assert not Path("never.csv").exists()


def test_bare_predictions_warn_of_a_sample_with_few_calls():
    X, _, Y = population(200, 100, traits=1)
    fit = br.fit(write_bed("old", X[:200]), Y[:200, 0])
    X[np.random.default_rng(0).random(X.shape) < 0.05] = np.nan
    fit.predict(write_bed("usual", X))
    X[3, :60] = np.nan
    with pytest.warns(br.DataWarning, match="missing in 1 row"):
        fit.predict(write_bed("poor", X))


def test_on_workers(client):
    X, y, _ = drawn(200, 8, 0.8)
    new = write_zarr(Path("new").resolve(), np.where(X > 1, np.nan, X), (30, 3))
    here, there = (br.fit(X, y, missing="mean", client=each) for each in (None, client))
    assert_close(there.predict_se(new), here.predict_se(new))
