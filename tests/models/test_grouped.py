"""Grouped ridge against a dense REML, ordinary ridge and GEMMA."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import zarr
from dense_reml import DenseReml, assert_is_reml, draw_groups
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_close
from samples import refused, write_zarr

import bigridge as br
from bigridge.models import grouped_ridge
from bigridge.thresholds import thresholds

SHAPES = {"tall": (70, (8, 10, 6)), "wide": (55, (12, 40, 20))}
SIGNAL = (0.45, 0.15, 0.0)


@pytest.fixture(params=SHAPES)
def sizes(request):
    return SHAPES[request.param]


@pytest.fixture
def xyg(sizes):
    return draw_groups(*sizes, SIGNAL, seed=4)


def test_a_fit_that_is_fine_says_nothing(xyg):
    X, y, groups = xyg
    with warnings.catch_warnings(action="error"):
        fit = grouped_ridge(X, y, groups=groups)
        fit.predict_interval(X)
    assert (fit.status, fit.converged) == ("interior", True)
    assert fit.log_evidence > br.fit(X, y).log_evidence
    assert list(fit.components())[:3] == ["penalty", "heritability", "heritability_se"]
    assert list(fit.table().group) == list(groups)
    assert "in 3 groups" in repr(fit)


@settings(max_examples=10)
@given(
    n=st.integers(52, 64),
    sizes=st.lists(st.integers(1, 40), min_size=2, max_size=4),
    chunk=st.integers(15, 70),
    flags=st.tuples(*[st.booleans()] * 5),
)
def test_it_is_reml_for_any_shape_chunks_and_options(n, sizes, chunk, flags):
    intercept, standardize, is_weighted, has_covariates, has_gaps = flags
    X, y, groups = draw_groups(n, sizes, np.linspace(0.3, 0, len(sizes)), seed=chunk)
    rng, options = np.random.default_rng(n), {"intercept": intercept, "standardize": standardize}
    covariates = rng.normal(size=(n, 2)) if has_covariates else None
    y = y - 3 * (not intercept) + rng.normal(size=n)
    if is_weighted:
        options["weights"] = np.append(0, rng.uniform(0.3, 3, n - 1))
    if has_gaps:
        X[rng.random(X.shape) < 0.03], y[5], options["missing"] = np.nan, np.nan, "mean"
    x = zarr.open_array(write_zarr({}, X, (chunk, chunk)))
    fit = grouped_ridge(x, y, groups=groups, covariates=covariates, **options)
    assert fit.converged
    if fit.status != "interpolating":
        assert_is_reml(fit, DenseReml(X, y, groups, covariates, **options), X, covariates)


@pytest.mark.parametrize(("kind", "standardize"), [("tall", True), ("wide", True), ("wide", False)])
def test_each_response_has_its_own_penalties(kind, standardize):
    """Unscaled, wide patterns are cut from kernels that they share."""
    X, Y, groups = draw_groups(*SHAPES[kind], (0.3, 0.1, 0.1), q=3, seed=1)
    Y[:3, 1] = np.nan
    fit = grouped_ridge(X, Y, groups=groups, standardize=standardize)
    for response in range(3):
        dense = DenseReml(X, Y[:, response], groups, standardize=standardize)
        assert_is_reml(fit, dense, X[:4], response=response)
    assert fit.components().loc["y1"].penalty.tolist() == fit.penalty[1].tolist()
    assert_close(fit.table().loc["y2"].coef, fit.coef[2])
    assert_close(fit.transformed.coef, fit.coef)
    alone = grouped_ridge(X, Y[:, 1], groups=groups, standardize=standardize)
    for method in ("student", "conformal"):
        both = (each.predict_interval(X[:4], 0.8, method=method) for each in (fit, alone))
        assert_close(np.array(next(both))[..., 1], next(both), 1e-6)


@pytest.mark.parametrize("case", ["plain", "weighted", "repeated rows", "no noise"])
def test_one_group_is_ordinary_ridge(xyg, case):
    X, y, groups = xyg
    options = {"weights": np.linspace(1, 3, len(y))} if case == "weighted" else {}
    if case == "repeated rows":
        X, y = np.vstack([X, X[:4]]), np.append(y, y[:4])
    if case == "no noise":
        y = 2 + X @ np.cos(groups)
    fit, plain = grouped_ridge(X, y, groups=0 * groups, **options), br.fit(X, y, **options)
    assert fit.status == plain.status
    assert_close(fit.penalty[0], plain.penalty)
    for name in ("coef", "coef_se", "intercept", "sigma2", "edf", "log_evidence", "heritability"):
        assert_close(getattr(fit, name), getattr(plain, name), 1e-6, name)
    np.testing.assert_allclose(fit.heritability_se, plain.heritability_se, rtol=1e-8)
    for noise in (True, False):
        assert_close(*(each.predict_se(X + 1, noise=noise) for each in (fit, plain)), 1e-6)


def test_many_groups():
    X, y, groups = draw_groups(115, [5] * 24, [0.04, 0.0] * 12)
    fit = grouped_ridge(X, y, groups=groups)
    assert 0 < np.isinf(fit.penalty).sum() < 24
    assert_is_reml(fit, DenseReml(X, y, groups), X[:3])


def test_few_rows_have_several_optima():
    """From the best single penalty, the search climbs to the lower of two."""
    X, y, groups = draw_groups(40, [5] * 8, [0.04, 0.0] * 4, seed=11)
    dense = DenseReml(X, y, groups)
    best = dense.evidence(dense.best((0.3, 0.01)))[0]
    assert grouped_ridge(X, y, groups=groups).log_evidence == pytest.approx(best, abs=1e-6)


def test_a_group_comes_back_from_an_infinite_penalty():
    """Pooled with the many idle columns, the few that matter show no signal."""
    X, y, groups = draw_groups(60, (2, 300), (0.15, 0), seed=12)
    assert br.fit(X, y).status == "no signal"
    fit = grouped_ridge(X, y, groups=groups)
    assert fit.penalty[0] < np.inf
    assert_is_reml(fit, DenseReml(X, y, groups), X[:3])


def test_groups_with_nothing_to_give_get_no_share(xyg):
    X, y, groups = xyg
    rest = groups != 2
    expected = grouped_ridge(X[:, rest], y, groups=groups[rest], covariates=X[:, ~rest])
    explained = grouped_ridge(X, y, groups=groups, covariates=X[:, ~rest])
    assert_close(explained.predict_se(X, X[:, ~rest]), expected.predict_se(X[:, rest], X[:, ~rest]))
    constant = grouped_ridge(np.where(rest, X, 7.0), y, groups=groups)
    assert_close(constant.coef[rest], grouped_ridge(X[:, rest], y, groups=groups[rest]).coef)
    for fit in (explained, constant):
        assert fit.components().loc[2].tolist()[:2] == [np.inf, 0]
        assert not fit.coef[~rest].any()


def test_no_signal_at_all(xyg):
    X, y, groups = xyg
    # The last of X's components, or what they leave, is the least like any group.
    least = np.linalg.svd(np.c_[np.full(len(y), 1e3), (X - X.mean(0)) / X.std(0)])[0][:, -1]
    for response in (5 + least, np.full(len(y), 5.0)):
        fit = grouped_ridge(X, response, groups=groups)
        assert (fit.status, fit.heritability, fit.coef.any()) == ("no signal", 0, False)
        assert_close(fit.predict(X), np.full(len(y), response.mean()))
        assert (fit.coef_se > 0).all() == (response.std() > 0)


@pytest.mark.parametrize("sizes", [(2, 3), (30, 60)])
def test_intervals_cover_in_a_group_whose_penalty_came_out_infinite(sizes):
    rng, groups = np.random.default_rng(0), np.repeat([0, 1], sizes)
    X = rng.normal(size=(70, len(groups)))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    coef = rng.normal(size=(400, len(groups))) * np.sqrt(np.array([0.4, 0.05]) / sizes)[groups]
    fit = grouped_ridge(X, X @ coef.T + 0.7 * rng.normal(size=(70, 400)), groups=groups)
    lower, upper = fit.coef_interval()
    is_dropped = np.isinf(fit.penalty[:, 1])
    assert is_dropped.sum() > 50
    assert ((lower <= coef) & (coef <= upper))[is_dropped][:, groups == 1].mean() > 0.85


def test_no_noise(xyg):
    X, _, groups = xyg
    coef = np.where(groups == 0, np.cos(np.arange(len(groups))), 0)
    fit = grouped_ridge(X, X @ coef, groups=groups)
    assert (fit.status, fit.converged) == ("interpolating", True)
    assert_close(fit.coef, coef)
    assert_close(fit.components().heritability, [1, 0, 0])
    assert fit.predict_se(X).max() < 1e-4


def test_units_of_groups_do_not_matter(xyg):
    X, y, groups = xyg
    units = np.array([1e-7, 1, 1e7])
    fit = grouped_ridge(X, y, groups=groups, standardize=False)
    rescaled = grouped_ridge(X * units[groups], y, groups=groups, standardize=False)
    np.testing.assert_allclose(rescaled.penalty, fit.penalty * units**2, rtol=1e-7)
    assert_close(rescaled.predict_se(X * units[groups]), fit.predict_se(X))


@pytest.mark.parametrize("difference", [0, 1e-3])
def test_groups_that_cannot_be_told_apart(sizes, difference):
    X, y, _ = draw_groups(sizes[0], sizes[1][1:2], [0.5])
    twin = X + difference * np.random.default_rng(0).normal(size=X.shape)
    with pytest.warns(br.StatisticalWarning, match="hardly tell the terms 'a', 'b' apart"):
        fit = grouped_ridge(np.c_[X, twin], y, groups=np.repeat(["a", "b"], X.shape[1]))
    plain = br.fit(X, y)
    assert_close(fit.heritability_se, plain.heritability_se, 1e-2)
    assert_close(fit.predict(np.c_[X, twin]), plain.predict(X), 1e-3)
    assert "hardly tell" in repr(fit)


def test_exact_newton_steps_reach_the_same_optimum(xyg):
    X, y, groups = xyg
    expected = grouped_ridge(X, y, groups=groups)
    thresholds.average_information_steps = -10
    assert_close(1 / grouped_ridge(X, y, groups=groups).penalty, 1 / expected.penalty, 1e-7)


def test_a_search_that_stops_short_says_so(xyg):
    thresholds.most_reml_steps = 1
    X, y, groups = xyg
    with pytest.warns(br.StatisticalWarning, match="did not converge"):
        assert not grouped_ridge(X, y, groups=groups).converged


def test_digits_that_a_gram_matrix_loses_are_reported():
    X, y, groups = draw_groups(*SHAPES["tall"], SIGNAL)
    with pytest.warns(br.AccuracyWarning, match="Rounding may have changed"):
        grouped_ridge(X, X.sum(axis=1) + 1e-5 * np.sin(y * 99), groups=groups)
    with refused("no method='tsqr'"):
        grouped_ridge(X, y, groups=groups, method="tsqr")


@pytest.mark.slow
def test_mice_agree_with_gemma_and_a_dense_reml(data):
    """scripts/grouped_peers.py is the recipe."""
    frozen = json.loads((Path(__file__).parents[1] / "saved/grouped_peers.json").read_text())
    with np.load(data / "bglr_mice.npz") as mice:
        groups = ~np.isin(mice["chrom"], frozen["first_group"])
        fit = grouped_ridge(mice["X"], mice["y"], groups=groups, covariates=mice["sex"] == "M")
    table, gemma, dense = fit.components(), frozen["gemma"], frozen["dense"]
    for name in table.columns[:3]:
        np.testing.assert_allclose(table[name], dense[name], rtol=1e-4)
    assert fit.log_evidence == pytest.approx(dense["log_evidence"], abs=1e-6)
    np.testing.assert_allclose(table.heritability, gemma["heritability"], rtol=1e-4)
    assert fit.sigma2 == pytest.approx(gemma["sigma2"], rel=1e-4)
