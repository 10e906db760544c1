"""Genetic values, tests of association and estimates, against dense algebra and simulation."""

import json
import logging
import re

import numpy as np
import pandas as pd
import pytest
from breeding import full_sibs, listing, polygenic, unrelated, write_bed
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from oracle import DenseFit, assert_close, error_factor, is_wide
from samples import refused
from scipy import optimize, stats

import bigridge as br
from bigridge.results.estimates import tally_values
from bigridge.thresholds import thresholds

SHAPES = {"tall": (90, 25), "wide": (45, 70)}


class Problem:
    """With all that can go with a panel, and its dense solution."""

    def __init__(self, shape, seed=0, penalty=30.0, **model):
        rng, n = np.random.default_rng(seed), shape[0]
        self.X, self.y = unrelated(*shape, seed)
        self.new = unrelated(7, shape[1], seed + 1)[0]
        self.X[rng.random(shape) < 0.02] = self.new[0, :2] = self.y[1] = np.nan
        covariates = rng.normal(size=(n, 2)) + np.nan_to_num(self.X[:, :2])
        self.y += covariates @ [1, -2]
        self.options = {"covariates": covariates, "weights": rng.uniform(0.5, 2, n), **model}
        self.dense = DenseFit(self.X, self.y, penalty, **self.options)
        self.penalty = penalty

    def fit(self, **options):
        return br.fit(self.X, self.y, self.penalty, missing="mean", **self.options, **options)

    def genetic(self, fit):
        dense = self.dense
        mean = dense.w @ dense.design[:, dense.f :] / dense.w.sum()
        u = dense.rows(self.new, np.zeros((len(self.new), 2)))[:, dense.f :] - mean
        pev = dense.sigma2 * ((u @ dense.inverse[dense.f :, dense.f :]) * u).sum(axis=1)
        prior = dense.sigma2 / self.penalty * (u**2).sum(axis=1)
        gaps, has_factors = np.isnan(self.new), fit._posterior.has_eigenvectors
        untold = dense.untold(gaps, is_wide(fit), has_factors)
        if fit.method == "randomized":
            untold = dense.untold(gaps, wide=True)
        pev, prior = pev + untold, prior + untold
        return np.c_[
            u @ dense.solution[dense.f :], pev**0.5, 1 - pev / prior, 1 - gaps.mean(axis=1)
        ]

    def association(self):
        """Generalised least squares of each column, beside the unpenalised ones."""
        dense, rows = self.dense, []
        F, Z = np.split(dense.design, [dense.f], axis=1)
        precision = np.linalg.inv(np.diag(1 / dense.w) + Z @ Z.T / self.penalty) / dense.sigma2
        for column, scale in zip(Z.T, dense.scale, strict=True):
            design = np.c_[F, column * scale]
            inverse = np.linalg.inv(design.T @ precision @ design)
            rows.append([(inverse @ design.T @ precision @ dense.y)[-1], inverse[-1, -1] ** 0.5])
        effect, error = np.transpose(rows)
        return np.c_[effect, error, effect / error]

    def accuracy(self, rows=slice(None)):
        """By fitting again without each row."""
        dense, errors = self.dense, []
        for at, (row, y) in enumerate(zip(dense.design, dense.y, strict=True)):
            weighted = dense.design.T * np.where(np.arange(len(dense.y)) == at, 0, dense.w)
            solution = np.linalg.solve(weighted @ dense.design + dense.prior, weighted @ dense.y)
            errors.append(y - row @ solution)
        adjusted = dense.y - dense.design[:, : dense.f] @ dense.solution[: dense.f]
        spread = np.cov(adjusted[rows], (adjusted - errors)[rows], aweights=dense.w[rows])
        return spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1])

    def check(self, fit):
        assert_close(fit.genetic_values(self.new), self.genetic(fit))
        assert_close(fit.association()[["effect", "se", "z"]], self.association())
        table, dense = fit.estimates(), self.dense
        assert_close(table.estimate["loo_accuracy"], self.accuracy())
        effects = [
            [dense.intercept, *dense.covariate_coef],
            [dense.intercept_se, *dense.covariate_se],
        ]
        assert_close(table[4:].T, np.array(effects)[:, 1 - dense.has_intercept :])


@pytest.fixture
def factored():
    """Fit small data without eigenvectors, as large data is."""
    thresholds.large_order = 10


@pytest.mark.usefixtures("small_blocks")
@settings(max_examples=12)
@given(st.integers(12, 50), st.integers(3, 60), st.booleans(), st.booleans(), st.integers(0, 99))
def test_against_dense_algebra(n, p, intercept, standardize, seed):
    problem = Problem((n, p), seed, intercept=intercept, standardize=standardize)
    problem.check(problem.fit())


@pytest.mark.usefixtures("factored")
@pytest.mark.parametrize("side", SHAPES)
def test_without_eigenvectors(side):
    problem = Problem(SHAPES[side])
    problem.check(fit := problem.fit())
    assert not fit._posterior.has_eigenvectors


@pytest.mark.usefixtures("factored")
def test_a_column_of_tiny_scale_keeps_its_digits():
    problem = Problem(SHAPES["tall"], standardize=False)
    problem.X[:, 4] *= 1e-7
    problem.dense = DenseFit(problem.X, problem.y, problem.penalty, **problem.options)
    assert_close(problem.fit().association().z, problem.association()[:, 2], 1e-6)


def test_the_accuracy_of_many_rows_is_that_of_a_sample():
    thresholds.most_left_out_rows = 30
    problem = Problem(SHAPES["tall"])
    rows = np.flatnonzero(problem.dense.kept) % 3 == 0
    assert_close(problem.fit().estimates().estimate["loo_accuracy"], problem.accuracy(rows))


@pytest.mark.parametrize("side", SHAPES)
def test_on_workers_and_by_the_randomized_method(side, client):
    problem = Problem(SHAPES[side])
    problem.check(problem.fit(client=client))
    fit = problem.fit(method="randomized", tolerance=1e-8)
    assert_close(fit.genetic_values(problem.new), problem.genetic(fit), 1e-5)
    assert "loo_accuracy" not in fit.estimates().index
    assert_close(fit.association()[["effect", "se", "z"]], problem.association(), 1e-6)


@pytest.mark.parametrize("penalty", ["mml", "bayes"])
@pytest.mark.parametrize("side", SHAPES)
def test_each_trait_is_as_if_alone(side, penalty):
    X, y = unrelated(*SHAPES[side])
    Y = pd.DataFrame({"a": y, "b": y + np.cos(range(len(y))), "c": y**2})
    Y.loc[:4, "b"], options = np.nan, {"covariates": np.sin(range(len(y)))}
    fit = br.fit(X, Y, penalty, **options)
    for name in Y:
        alone = br.fit(X, Y[name], penalty, **options)
        assert_close(fit.genetic_values(X).filter(regex=f"^{name}_"), alone.genetic_values(X), 1e-6)
        assert_close(fit.association().loc[name], alone.association(), 1e-6)
        assert_close(fit.estimates().loc[name].fillna(0), alone.estimates().fillna(0), 1e-6)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("side", SHAPES)
def test_a_constant_variant_and_one_that_is_a_covariate_have_no_test(side, precision):
    X, y = unrelated(*SHAPES[side])
    X[:, 3] = 1
    table = br.fit(X, y, 30.0, covariates=2 - X[:, 5], precision=precision).association()
    assert list(table.index[table.p.isna()]) == ["x3", "x5"]


@pytest.mark.parametrize("side", SHAPES)
def test_with_no_signal_the_test_is_that_of_least_squares(side):
    X = unrelated(*SHAPES[side])[0]
    y = np.linalg.svd((X - X.mean(axis=0)) / X.std(axis=0))[0][:, [20, -3]] @ [0.1, 1]
    fit = br.fit(X, y)
    assert fit.status == "no signal"
    assert_close(fit.association().z, np.corrcoef(y, X.T)[0, 1:] * np.sqrt(len(y) - 1), 1e-5)
    assert np.isnan(fit.estimates().estimate["loo_accuracy"])
    assert fit.genetic_values(X).reliability.max() < 1e-4


@pytest.mark.parametrize("penalty", [0, "g-prior"])
def test_a_prior_without_one_variance(tmp_path, cli, caplog, penalty):
    X, y = unrelated(*SHAPES["tall"])
    fit = br.fit(bed := write_bed(tmp_path / "panel", X, y=y), penalty=penalty)
    assert fit.genetic_values(bed).reliability.isna().all()
    with refused("one variance"):
        fit.association()
    caplog.set_level(logging.INFO, "bigridge")
    cli("fit", bed, "--penalty", penalty, "--association", tmp_path / "z.csv", fails=True)
    assert not caplog.text


@pytest.mark.parametrize("first", ["association", "table"])
def test_one_chromosome_shares_the_pass_for_standard_errors(tmp_path, caplog, first):
    X, y = unrelated(*SHAPES["wide"])
    rows = [[1, *row[1:]] for row in listing(70)]
    fit = br.fit(bed := write_bed(tmp_path / "panel", X, rows, y))
    caplog.set_level(logging.INFO, "bigridge")
    getattr(fit, first)()
    fit.association(), fit.table()
    fit.save(tmp_path / "fit")
    bed.unlink()
    table, loaded = fit.association(), br.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.association(), table)
    pd.testing.assert_frame_equal(loaded.table(), fit.table())
    assert sum("Standard errors" in each.message for each in caplog.records) == 1
    described = table.reset_index()[["chromosome", "name", "position", "allele", "other_allele"]]
    assert described.astype(str).to_numpy().tolist() == np.array(rows).tolist()
    assert_close(table.frequency, X.mean(axis=0) / 2)


@pytest.mark.parametrize("side", SHAPES)
def test_the_errors_of_the_variances_are_those_of_the_likelihood(side):
    X, y = unrelated(*SHAPES[side], seed=3)
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    contrasts = np.linalg.svd(np.ones((len(y), 1)))[0][:, 1:]
    kinship = contrasts.T @ Z @ Z.T @ contrasts / Z.shape[1]

    def deviance(variances):
        covariance = variances[0] * kinship + variances[1] * np.eye(len(kinship))
        return -stats.multivariate_normal(cov=covariance).logpdf(y @ contrasts)

    best = np.exp(optimize.minimize(lambda logs: deviance(np.exp(logs)), [0, 0], tol=1e-9).x)
    steps = 1e-3 * np.eye(2)
    hessian = [
        [
            sum(i * j * deviance(best + i * a + j * b) for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)))
    assert_close(br.fit(X, y).estimates()[:2], np.c_[best, errors], 1e-4)


def test_under_bayes_they_are_posterior_moments():
    X, y = unrelated(*SHAPES["wide"])
    fit = br.fit(X, y, "bayes")
    draws = fit.draw(20_000, seed=0)
    variances = np.array([X.shape[1] * draws.sigma2 / draws.penalty, draws.sigma2])
    assert_close(fit.estimates()[:2], np.c_[variances.mean(axis=1), variances.std(axis=1)], 0.02)


def test_the_liability_scale():
    X, y = unrelated(230, 40)
    cases = y > np.quantile(y, 1 - 90 / 230)
    table = br.fit(X, np.c_[cases, 2 - cases, y]).estimates(0.001)
    factor = 0.001**2 * 0.999**2 / stats.norm.pdf(stats.norm.isf(0.001)) ** 2 / (90 * 140 / 230**2)
    for name in ("y0", "y1"):
        assert_close(
            table.loc[name, "liability_heritability"], factor * table.loc[name, "heritability"]
        )
    assert table.loc["y2", "liability_heritability"].isna().all()
    with refused("'y' has 230 different values"):
        br.fit(X, y).estimates(0.1)
    with refused("prevalence"):
        br.fit(X, cases).estimates(5)
    with refused("2 prevalences"):
        br.fit(X, cases).estimates([0.1, 0.2])


@pytest.mark.parametrize("side", SHAPES)
def test_the_commands(tmp_path, monkeypatch, cli, side):
    monkeypatch.chdir(tmp_path)
    X, y = unrelated(*SHAPES[side], seed=3)
    ids, herds = [f"s{at}" for at in range(len(y))], [f"h{at % 3}" for at in range(len(y))]
    bed, cases = write_bed(tmp_path / "panel", X), (y > np.median(y)).astype(int)
    pd.DataFrame({"IID": ids, "ill": cases, "herd": herds}).to_csv("traits.csv", index=False)
    common = ["--penalty", 40, "--covariates", "herd", "--prevalence", 0.1]
    outputs = ["--estimates", "e.csv", "--association", "z.tsv", "-o", "fit"]
    report = cli("fit", bed, "traits.csv", *common, *outputs).stdout
    fit = br.fit(bed, "traits.csv", 40.0, covariates="herd")
    table = fit.estimates(0.1)
    pd.testing.assert_frame_equal(
        pd.read_csv("e.csv", index_col="name"), table, check_index_type=False
    )
    assert_close(pd.read_csv("z.tsv", sep="\t").z, fit.association().z)
    for name, estimate in table.estimate.items():
        assert any(line.split()[:2] == [name, f"{estimate:.7g}"] for line in report.splitlines())

    fields = json.loads(cli("fit", bed, "traits.csv", *common, "--json").stdout)
    for name in ("genetic_variance", "residual_variance", "liability_heritability", "intercept"):
        assert_close([fields[name], fields[f"{name}_se"]], table.loc[name])
    effects = table.loc[fields["covariate_names"]]
    assert_close([fields["covariate_coef"], fields["covariate_se"]], effects.T)
    assert_close(fields["loo_accuracy"], table.estimate["loo_accuracy"])

    cli("predict", "fit", bed, "--genetic", "--level", 0.9, "-o", "values.csv")
    values = pd.read_csv("values.csv", index_col="IID").drop(columns="FID")
    pd.testing.assert_frame_equal(values, fit.genetic_values(bed, 0.9), check_index_type=False)
    assert_close(values.upper - values.genetic_value, values.se * stats.t.isf(0.05, len(y) - 3))
    assert "not scored" in cli("predict", "fit", bed, "traits.csv", "--genetic", fails=True).output

    bed.unlink()
    # It was saved before it was tested.
    untested = [
        line for line in report.splitlines() if not re.search("association|inflation", line)
    ]
    assert cli("show", "fit", "--prevalence", 0.1).stdout.splitlines() == untested


def test_the_values_of_a_long_trait_are_tallied_in_blocks():
    n, rng = 200_000, np.random.default_rng(0)
    X, weights, cases = rng.normal(size=(n, 2)), np.ones(n), 1.0 * (np.arange(n) >= 150_000)
    Y = np.c_[X[:, 0] + rng.normal(size=n), cases, cases]
    Y[-1, 2], Y[:1000, 1], weights[:1000] = 2, 7, 0
    tallies = tally_values(br.fit(X, Y, 1.0, weights=weights)._reduction)
    np.testing.assert_allclose(tallies[1:], [[2, 149 / 199], [3, np.nan]])
    with refused("'y' has over 1,000 different values"):
        br.fit(X, Y[:, 0]).estimates(0.1)


def test_a_prevalence_is_refused_before_the_pass(tmp_path, cli, caplog):
    X, y = unrelated(*SHAPES["wide"])
    caplog.set_level(logging.INFO, "bigridge")
    result = cli("fit", write_bed(tmp_path / "panel", X, y=y), "--prevalence", 0.1, fails=True)
    assert "45 different values" in result.output
    assert not caplog.text


def test_the_pictures(tmp_path, cli):
    X, y = unrelated(200, 60)
    rows = [[("10", "chr2", "X")[at // 20], *row[1:]] for at, row in enumerate(listing(60))]
    fit = br.fit(bed := write_bed(tmp_path / "panel", X, rows, y + 4 * X[:, 30]), penalty=300.0)
    heights = -np.log10(fit.association().p)
    ax = br.plot.manhattan(fit, ax=Figure().subplots())
    across, up = ax.collections[0].get_offsets().T
    assert_close(up[np.argsort(across)], np.r_[heights[20:40], heights[:20], heights[40:]])
    assert [each.get_text() for each in (*ax.get_xticklabels(), *ax.texts)] == [
        "2",
        "10",
        "X",
        "rs30",
    ]
    points = br.plot.qq(fit, ax=Figure().subplots()).collections[-1].get_offsets()
    assert_close(points, np.c_[-np.log10(np.arange(1, 61) / 61), np.sort(heights)[::-1]])
    cli("fit", bed, "--manhattan", tmp_path / "both.png")
    assert (tmp_path / "both.png").read_bytes().startswith(b"\x89PNG")


def test_p_values_are_uniform_in_families():
    """The trait is polygenic and no variant stands out. Least squares finds far too many."""
    rng = np.random.default_rng(0)
    X = full_sibs(25, 16, 2000, rng)
    Y = polygenic(X, 0.5, rng, traits=20)[1]
    assert 0.04 < (br.fit(X, Y).association().p < 0.05).mean() < 0.06
    naive = np.corrcoef(Y.T, X.T)[:20, 20:] * np.sqrt(len(X))
    assert (abs(naive) > 1.96).mean() > 0.15


def test_the_reliability_is_the_squared_accuracy_achieved():
    rng = np.random.default_rng(0)
    X = full_sibs(40, 25, 1000, rng)
    values, Y = polygenic(X, 0.5, rng, traits=20)
    is_candidate = np.arange(len(X)) % 25 < 8
    table = br.fit(X[~is_candidate], Y[~is_candidate]).genetic_values(X[is_candidate])
    pairs = zip(table.filter(like="genetic_value").T.values, values[is_candidate].T, strict=True)
    achieved = np.mean([np.corrcoef(*pair)[0, 1] ** 2 for pair in pairs])
    assert table.filter(like="reliability").mean(axis=None) == pytest.approx(achieved, abs=0.05)


@pytest.mark.parametrize("side", SHAPES)
def test_genetic_values_with_a_variance_for_each_chromosome(tmp_path, cli, side):
    X, y = unrelated(*SHAPES[side], seed=3)
    bed = write_bed(tmp_path / "panel", X, y=y)
    cli("grouped", bed, "--groups", "chromosome", "-o", tmp_path / "fit")
    cli("predict", tmp_path / "fit", bed, "--genetic", "-o", tmp_path / "values.csv")
    fit, chromosomes = br.load(tmp_path / "fit"), np.array([row[0] for row in listing(X.shape[1])])
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    fitted = Z / fit.penalty[chromosomes - 1] @ Z.T
    values = fitted @ np.linalg.solve(fitted + np.eye(len(y)), y)
    kinship, centred = fitted / error_factor(fit), y - y.mean()
    smoother = np.linalg.solve(kinship + np.eye(len(y)), kinship)
    sigma2 = centred @ (centred - smoother @ centred) / (len(y) - 1)
    pev = np.diag(kinship - kinship @ smoother) + (smoother @ y - values) ** 2 / sigma2
    reliability = np.maximum(1 - pev / np.diag(kinship), 0)
    expected = np.c_[values, np.sqrt(sigma2 * pev), reliability, np.ones(len(y))]
    assert_close(pd.read_csv(tmp_path / "values.csv").iloc[:, 2:], expected)
    assert_close(fit.genetic_values(bed), expected)
