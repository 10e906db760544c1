"""Conformal intervals, and the warning that calls for them."""

import pickle
import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from oracle import DenseFit, assert_close, coverage
from samples import counted, drawn, simulate, write_zarr

import bigridge as br
from bigridge import models
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.filterwarnings("error::bigridge.StatisticalWarning")


def skewed(n, p=3, seed=0):
    """Noise with a long tail, whose size grows with the mean."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, p))
    mean = 3 * X[:, 0]
    return X, mean + (0.05 + mean) * (rng.lognormal(size=n) - np.exp(0.5))


@pytest.mark.usefixtures("small_blocks")
def test_margins_are_order_statistics_of_the_refits(shape):
    X, Y = simulate(*shape, q=2)
    n = len(X)
    C, w, Y[2, 0] = np.cos(np.arange(n)), np.linspace(1, 3, n), np.nan
    options = {"covariates": C, "standardize": False}
    fit = br.fit(X, Y, 20.0, weights=w, **options)
    interval = fit.predict_interval(X + 1, 0.8, C, method="conformal", weights=4.0)
    for response, y in enumerate(Y.T):
        scores = []
        for row in np.flatnonzero(~np.isnan(y)):
            refit = DenseFit(X, y, 20.0, weights=w * (np.arange(n) != row), **options)
            scores.append(np.sqrt(w[row]) * (y[row] - refit.predict(X, C)[row]))
        scores, outside = sorted(scores), (len(scores) + 1) // 10
        means = DenseFit(X, y, 20.0, weights=w, **options).predict(X + 1, C)
        assert_close(interval.lower[:, response], means + scores[outside - 1] / 2)
        assert_close(interval.upper[:, response], means + scores[-outside] / 2)


@pytest.mark.parametrize("level", [0.5, 0.95])
@pytest.mark.parametrize("most_rows", [100_000, 4000])
def test_they_cover_where_the_noise_is_small_and_where_it_is_large(level, most_rows):
    thresholds.most_conformal_rows = most_rows
    (X, y), (X_new, y_new) = skewed(20_000), skewed(30_000, seed=1)
    order = np.argsort(y)  # a sample must not follow the order of the file
    fit = br.fit(X[order], y[order])
    for rows in (X_new[:, 0] < 0.3, X_new[:, 0] > 0.7):
        interval = fit.predict_interval(X_new[rows], level, method="conformal")
        assert coverage(interval, y_new[rows]) == pytest.approx(level, abs=0.03)
    n_bins = fit._posterior.known("conformal_quantiles").shape[2]
    assert n_bins == pytest.approx(min(most_rows // 400, 40), abs=1)


@pytest.mark.parametrize("kind", ["no signal", "categories", "wide"])
def test_rows_are_not_binned_by_their_own_residuals(kind):
    X, y, _ = drawn(12_000, 1200 if kind == "wide" else 2, 0.0 if kind == "no signal" else 0.6)
    X, n = (X > 0) * 1.0 if kind == "categories" else X, 900 if kind == "wide" else 6000
    fit = br.fit(X[:n], y[:n], np.inf if kind == "no signal" else "mml")
    interval = fit.predict_interval(X[n:], 0.8, method="conformal")
    assert coverage(interval, y[n:]) == pytest.approx(0.8, abs=0.03)


@pytest.mark.slow
def test_blogfeedback(real):
    fit, (X, y) = br.fit(*real("blog")), real("blog_test")
    with pytest.warns(br.StatisticalWarning, match=r'holds 9\d% .* method="conformal"'):
        fit.predict_interval(X[:5], method="student")
    for level in (0.5, 0.9, 0.95):
        lower, upper = fit.predict_interval(X, level)
        assert coverage((lower, upper), y) == pytest.approx(level, abs=0.03)
    assert np.median(upper - lower) < 8


def test_one_pass_if_tall_and_none_if_wide_and_none_once_saved(tmp_path, xy):
    X, y = xy
    x, reads = counted(tmp_path / "X", X, (10, 10))
    fit = br.fit(x, y, 5.0)
    fit.predict(X)
    reads.clear()
    fit.predict_interval(X, 0.5, method="conformal")
    expected = fit.predict_interval(X, 0.9, method="conformal")
    assert set(Counter(reads).values()) == ({1} if X.shape[0] > X.shape[1] else set())
    fit.save(tmp_path / "fit")
    shutil.rmtree(tmp_path / "X")
    loaded = br.load(tmp_path / "fit")
    assert_close(loaded.predict_interval(X, 0.9, method="conformal"), expected)


def test_on_workers_and_for_generalized_ridge(tmp_path, client):
    X, y = skewed(3000)
    expected = br.fit(X, y, 5.0).predict_interval(X, method="conformal")
    remote = br.fit(write_zarr(tmp_path / "X", X, (500, 3)), y, 5.0, client=client)
    for fit in (remote, models.generalized_ridge(X, y, 5.0)):
        assert_close(fit.predict_interval(X, method="conformal"), expected)


def test_refusals_and_doubts():
    X, y = simulate(38, 60)
    fit = br.fit(X, y)
    with pytest.raises(br.BigridgeError, match=r"needs 39 training rows .* there are fewer"):
        fit.predict_interval(X, method="conformal")
    with pytest.raises(br.BigridgeError, match="not for its mean"):
        fit.predict_interval(X, 0.5, method="conformal", noise=False)
    with pytest.raises(br.BigridgeError, match="Did you mean 'conformal'"):
        fit.predict_interval(X, method="conformol")
    with pytest.warns(br.StatisticalWarning, match="every row left in"):
        fit.summary.fit("generalized").predict_interval(X, 0.5, method="conformal")
    repeated = br.fit(np.r_[X, X[:20]], np.r_[y, y[:20]])
    with pytest.warns(br.StatisticalWarning, match="follow from the others"):
        repeated.predict_interval(X, 0.5, method="conformal")


@pytest.mark.parametrize("shape", [(1000, 3), (400, 500)], ids=["tall", "wide"])
def test_residuals_that_call_for_them_are_remembered(tmp_path, shape):
    X, y, _ = drawn(*shape, 0.3)
    br.fit(X, y).predict_interval(X[:2])
    y[::50] += 30
    np.save(tmp_path / "X.npy", X)
    np.save(tmp_path / "y.npy", y)
    is_tall = len(y) > X.shape[1]  # and so needs no training data for any interval
    fit = br.fit(X, y) if is_tall else br.fit(tmp_path / "X.npy", tmp_path / "y.npy")
    fit.predict_se(X[:2])
    fit.save(tmp_path / "fit")
    fit.summary.save(tmp_path / "summary")
    expected = br.fit(X, y).predict_interval(X[:2], method="conformal")
    copies = pickle.loads(pickle.dumps(fit)), br.load(tmp_path / "fit")
    for each in (fit, *copies, br.load(tmp_path / "summary").fit(), copies[1].summary.fit()):
        assert_close(each.predict_interval(X[:2]), expected)
        with pytest.warns(br.StatisticalWarning, match="do not follow the normal model"):
            each.predict_interval(X[:2], method="student")


@pytest.mark.parametrize(
    ("n", "chunk", "n_read"),
    [(40_000, 1000, 4), (5000, 100, 24), (5000, 5000, 1), (30_000, 20_000, 1)],
)
def test_every_store_is_glanced_at(tmp_path, n, chunk, n_read):
    X, y = skewed(n)
    store, reads = counted(tmp_path / "X", X, (chunk, 3))
    fit = br.fit(store, y)
    reads.clear()
    with pytest.warns(br.StatisticalWarning, match="of 2,000 training rows"):
        fit.predict_interval(X[:2], method="student")
    assert len(reads) == n_read


def test_the_default_follows_the_residuals_however_the_fit_was_made(tmp_path):
    (X, y), (X_new, y_new) = skewed(6000), skewed(8000, seed=1)
    br.convert(X, store := tmp_path / "data.zarr", y=y)
    by_columns = write_zarr(tmp_path / "columns", np.tile(X, 40), (6000, 1))
    halves = [br.summarize(X[rows], y[rows]) for rows in (slice(3000), slice(3000, None))]
    br.merge(halves).save(tmp_path / "merged")
    br.summarize(store).save(tmp_path / "summary")
    models.grouped_ridge(X, y, groups=[0, 1, 1]).save(tmp_path / "grouped")
    for fit in (
        br.load(tmp_path / "grouped"),
        br.fit(store),
        br.fit(X, y, method="randomized"),
        br.fit(by_columns, y, memory="12MB"),
        br.merge([br.summarize_shard(store, None, index, 2) for index in range(2)]).fit(),
        br.load(tmp_path / "merged").fit(),
        br.load(tmp_path / "summary").fit("gcv"),
        models.generalized_ridge(X, y, target=np.ones(3)),
    ):
        for level in (0.5, 0.683, 0.95):
            interval = fit.predict_interval(np.tile(X_new, fit.n_columns // 3), level)
            assert coverage(interval, y_new) == pytest.approx(level, abs=0.025)


def test_a_saved_fit_needs_no_rows_at_any_level(tmp_path, cli):
    X, y = skewed(6000)
    np.save(x := tmp_path / "X.npy", X)
    np.save(new := tmp_path / "new.npy", X[:9])
    np.save(tmp_path / "y.npy", y)
    cli("fit", x, tmp_path / "y.npy", "-o", tmp_path / "fit")
    x.unlink()
    for level in (0.5, 0.99):
        cli(
            "predict",
            tmp_path / "fit",
            new,
            "--level",
            level,
            "-o",
            out := tmp_path / f"{level}.csv",
        )
        table, fit = pd.read_csv(out), br.fit(X, y)
        assert_close(
            table[["lower", "upper"]].T, fit.predict_interval(new, level, method="conformal")
        )
        assert_close(table.se, fit.predict_se(new))


def test_each_response_gets_the_method_that_suits_it():
    X, y = skewed(3000)
    Y = np.c_[X @ [1, 2, 3] + np.random.default_rng(5).normal(size=3000), y]
    both = np.array(br.fit(X, Y).predict_interval(X[:9]))
    for response, method in enumerate(("student", "conformal")):
        alone = br.fit(X, Y[:, response]).predict_interval(X[:9], method=method)
        assert_close(both[..., response], alone)


@pytest.mark.parametrize("shape", [(40, 3), (400, 40), (3000, 5), (150, 600)])
def test_normal_noise_keeps_the_student_intervals(shape):
    X, Y, _ = drawn(*shape, 0.5, q=200)
    fit = br.fit(X, Y)
    assert_close(fit.predict_interval(X[:2]), fit.predict_interval(X[:2], method="student"))


def test_rows_that_are_out_of_reach_leave_a_warning(tmp_path):
    X, y = skewed(3000)
    br.summarize(X, y).save(tmp_path / "summary")
    with pytest.warns(br.StatisticalWarning, match="do not follow the normal model"):
        br.load(tmp_path / "summary").fit(5.0).predict_interval(X[:2])


@pytest.mark.parametrize("rule", ["mml", "gcv", 3.0])
def test_fits_of_a_saved_summary_know_what_its_residuals_call_for(tmp_path, rule):
    X, y = skewed(3000)
    Y = np.c_[X[:, 0] + np.random.default_rng(1).normal(size=3000), y]
    Y[5, 0] = np.nan  # two patterns
    np.savetxt(tmp_path / "X.csv", X, delimiter=",")
    np.save(tmp_path / "Y.npy", Y)
    br.summarize(tmp_path / "X.csv", tmp_path / "Y.npy").save(tmp_path / "summary")
    (tmp_path / "X.csv").unlink()
    br.load(tmp_path / "summary").save(tmp_path / "copy")
    br.load(tmp_path / "copy").fit().save(tmp_path / "fit")
    for summary in (br.load(tmp_path / "summary"), br.load(tmp_path / "fit").summary):
        with pytest.warns(br.StatisticalWarning, match=r"^Response 'y1': The residuals do not"):
            summary.fit(rule).predict_interval(X[:2])
