"""Columns of labels as random terms, against a dense REML and lme4."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from breeding import write_bed
from dense_mixed import SHAPES, DenseMixed, Trial, marker_kernel, same_level
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from oracle import assert_close, error_factor
from samples import refused, store
from scipy import optimize, stats

import bigridge as br
from bigridge.models import grouped_ridge, lasso
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.usefixtures("in_folder")


@pytest.fixture(params=SHAPES)
def trial(request):
    return Trial.drawn(*SHAPES[request.param])


def labels_of(trial):
    return pd.DataFrame({"cage": trial.cage, "block": trial.block})


def fitted(trial, *penalty, **options):
    given = {"X": trial.X, "y": trial.y, "random": labels_of(trial), "weights": trial.weights}
    given |= {"covariates": trial.covariates} | options
    return br.fit(given.pop("X"), given.pop("y"), *penalty, **given)


def assert_same(fit, other, tolerance=1e-6):
    assert_close(*(each.components()["variance"] for each in (fit, other)), tolerance)
    assert_close(fit.coef, other.coef, tolerance)


def files_of(trial):
    """A panel, and a table of records in another order."""
    write_bed("p", trial.X)
    ids = pd.Index([f"s{at}" for at in range(len(trial.y))], name="IID")
    columns = {"y": trial.y, "age": trial.covariates[:, 0], "w": trial.weights}
    labels_of(trial).assign(**columns).set_index(ids)[::-1].to_csv("t.csv")
    return ["p.bed", "t.csv", "--covariates", "age", "--weights", "w", "--random", "cage,block"]


def test_variances_effects_and_predictions_are_those_of_a_dense_reml(trial):
    y = np.where((trial.cage == "c3") | (np.arange(len(trial.y)) % 11 == 0), np.nan, trial.y)
    fit, dense = fitted(trial, y=y), trial.dense(y)
    table, effects = fit.components(), fit.random_effects()
    assert list(table.index) == ["X", "cage", "block"]
    assert dense.ratios.all()
    assert_close(table["variance"], dense.variances, 1e-5)
    assert_close(table["heritability"], dense.shares, 1e-5)
    assert_close([fit.heritability, fit.sigma2], [dense.shares[0], dense.sigma2], 1e-5)
    assert_close(fit.estimates()["estimate"]["genetic_variance"], dense.variances[0], 1e-5)
    assert error_factor(fit) == 1
    for term, labels in enumerate([trial.cage, trial.block.astype(str)], 1):
        found = effects.loc[table.index[term]].loc[labels]
        assert_close(found[["effect", "se"]].T, dense.effects(term), 1e-5)
        assert_close(found["reliability"], 1 - found["se"] ** 2 / dense.variances[term], 1e-5)
    assert_close(fit.genetic_values(trial.X)[["genetic_value", "se"]].T, dense.effects(0), 1e-5)
    coef, covariance = dense.fixed()
    assert_close([*fit.covariate_coef, *fit.covariate_se], [coef[1], covariance[1, 1] ** 0.5], 1e-5)
    new, (means, covariance) = {"random": labels_of(trial)}, dense.predictions()
    assert_close(fit.predict(trial.X, trial.covariates, **new), means, 1e-5)
    new |= {"covariates": trial.covariates, "noise": False}
    assert_close(fit.predict_covariance(trial.X, **new), covariance, 1e-5)
    assert_close(fit.predict_se(trial.X, **new) ** 2, covariance.diagonal(), 1e-5)
    assert_close(fit.diagnostics()["fitted"].dropna(), means[dense.kept], 1e-5)


def test_the_errors_of_the_variances_come_from_the_curvature(trial):
    fit, dense = fitted(trial), trial.dense()
    kernels, y, F = [*dense.kernels, np.diag(1 / trial.weights)], trial.y, dense.F
    variances = np.append(dense.variances, dense.sigma2)
    inverse = np.linalg.inv(np.tensordot(variances, kernels, 1))
    P = inverse - inverse @ F @ np.linalg.solve(F.T @ inverse @ F, F.T @ inverse)
    hessian = [
        [2 * y @ P @ A @ P @ B @ P @ y - np.trace(P @ A @ P @ B) for A in kernels] for B in kernels
    ]
    covariance = 2 * np.linalg.inv(hessian)
    assert_close(fit.components()["variance_se"], np.sqrt(covariance.diagonal()[:3]), 1e-4)
    sizes = np.array([1, 1, 1, 1 / trial.weights.mean()])
    slopes = (np.eye(4)[0] - dense.shares[0] * sizes) / (sizes @ variances)
    assert_close(fit.heritability_se, np.sqrt(slopes @ covariance @ slopes), 1e-4)


@pytest.mark.parametrize(("level", "slack"), [(0.95, 0.02), (0.8, 0.15), (0.99, 0.15)])
def test_the_interval_is_that_of_the_profile_likelihood(trial, level, slack):
    dense = trial.dense()

    def rise(share):
        def deviance(logs):
            rest = np.exp(logs)
            odds = share / (1 - share) * (rest.sum() + 1 / trial.weights.mean())
            return dense.deviance(np.append(odds, rest))[0]

        return optimize.minimize(deviance, [0, 0]).fun - dense.deviance(dense.ratios)[0]

    for end in fitted(trial).heritability_interval(level):
        root = np.sqrt(rise(end)) / stats.norm.ppf((1 + level) / 2)
        assert root == pytest.approx(1, abs=slack) or (end == 0 and root < 1)


@pytest.mark.parametrize("n_columns", [3, 200])
def test_two_crossed_factors_agree_with_lme4(n_columns):
    """saved/lme4.R is the recipe. X is made orthogonal to the residuals, and so has no signal."""
    frozen = json.loads((Path(__file__).parents[1] / "saved/lme4.json").read_text())
    table = pd.DataFrame({name: frozen[name] for name in ("y", "age", "w", "cage", "block")})
    dual = (table["w"] * (table["y"] - frozen["fitted"])).to_numpy()
    X = np.random.default_rng(0).normal(size=(len(table), n_columns))
    X -= np.outer(dual, dual @ X) / (dual @ dual)
    y = br.Table(table, columns="y")
    fit = br.fit(X, y, covariates="age", weights="w", random=["cage", "block"])
    assert (fit.status, fit.heritability, fit.penalty) == ("no signal", 0, np.inf)
    variances = [*fit.components()["variance"][1:], fit.sigma2]
    np.testing.assert_allclose(variances, frozen["variances"], rtol=1e-5)
    assert_close(fit.random_effects()["effect"], frozen["effects"], 1e-5)
    assert_close([fit.intercept, *fit.covariate_coef], frozen["fixed"], 1e-5)
    assert fit.coef_se.min() > 0


def test_the_intercept_is_that_of_a_level_with_no_effect(trial):
    fit, dense = fitted(trial), trial.dense()
    origin, zero = np.zeros((1, trial.X.shape[1])), np.zeros((1, 1))
    assert_close(fit.predict(origin, zero), [fit.intercept])
    unknown = fit.predict_se(origin, zero, noise=False) ** 2
    assert_close(unknown, [fit.intercept_se**2 + dense.variances[1:].sum()], 1e-5)


def test_a_new_level_gets_no_effect_and_the_prior_variance(trial):
    fit, new = fitted(trial), (trial.X[:3], trial.covariates[:3])
    strangers = pd.DataFrame({"block": [None] * 3, "cage": ["new", "new", "other"]})
    assert_close(fit.predict(*new, random=strangers), fit.predict(*new))
    assert_close(fit.predict_se(*new, random=strangers), fit.predict_se(*new))
    shared = fit.predict_covariance(*new, random=strangers) - fit.predict_covariance(*new)
    cage = fit.components()["variance"]["cage"]
    assert_close(shared, cage * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]))
    with refused("the fit's terms are 'cage', 'block'"):
        fit.predict(*new, random=pd.DataFrame({"pen": list("abc")}))
    with refused("X has 3 rows, but random has 2"):
        fit.predict(*new, random=strangers[:2])
    with refused("terms are none"):
        br.fit(trial.X, trial.y).predict(trial.X, random=trial.cage)


@settings(max_examples=10)
@given(st.sampled_from(list(SHAPES)), st.integers(0, 99), st.tuples(*[st.booleans()] * 3))
def test_it_is_reml_whatever_the_storage_and_the_scaling(shape, seed, flags):
    trial, (is_sparse, is_packed, standardize) = Trial.drawn(*SHAPES[shape], seed), flags
    thresholds.least_packed_work = 0 if is_packed else np.inf
    X = scipy.sparse.csr_array(trial.X) if is_sparse else write_bed("p", trial.X)
    fit = br.fit(X, trial.y, random=[trial.cage, trial.block], standardize=standardize)
    centred = trial.X - trial.X.mean(axis=0)
    kernel = marker_kernel(trial.X) if standardize else centred @ centred.T / centred.var(0).sum()
    dense = DenseMixed(trial.y, [kernel, same_level(trial.cage), same_level(trial.block)])
    ratios = fit.components()["variance"].to_numpy() / fit.sigma2
    assert dense.deviance(ratios)[0] <= dense.deviance(dense.ratios)[0] + 1e-7
    found = fit.predict(X, random=[trial.cage, trial.block])
    assert_close(found, dense.at(ratios).predictions()[0], 1e-6)


def test_each_response_has_its_own_variances_and_levels(trial):
    other = np.where(trial.cage == "c3", np.nan, trial.y + np.cos(np.arange(len(trial.y))))
    both, alone = fitted(trial, y=np.c_[trial.y, other]), fitted(trial, y=other)
    for name in ("components", "random_effects"):
        found, expected = getattr(both, name)().loc["y1"], getattr(alone, name)()
        pd.testing.assert_frame_equal(found, expected, rtol=1e-5)
    new = {"X": trial.X, "covariates": trial.covariates, "random": labels_of(trial)}
    assert_close(both.predict_se(**new)[:, 1], alone.predict_se(**new), 1e-6)
    assert_close(both.predict(**new)[:, 1], alone.predict(**new), 1e-6)


def test_groups_of_columns_beside_labels(trial):
    groups = np.arange(trial.X.shape[1]) % 2
    fit = grouped_ridge(trial.X, trial.y, groups=groups, random=trial.cage)
    kernels = [marker_kernel(trial.X[:, groups == at]) for at in (0, 1)]
    dense = DenseMixed(trial.y, [*kernels, same_level(trial.cage)])
    assert list(fit.components().index) == [0, 1, "random"]
    assert_close(fit.components()["variance"], dense.variances, 1e-5)
    assert_close(fit.heritability, dense.shares[:2].sum(), 1e-5)
    assert (fit.penalty.shape, len(fit.table())) == ((2,), len(groups))


def test_a_number_is_the_penalty_of_x_beside_the_others_by_reml(trial):
    fit, dense = fitted(trial, 30.0), trial.dense()
    expected = dense.at([trial.X.shape[1] / 30, *dense.ratios[1:]])
    assert (fit.rule, fit.penalty) == ("fixed", pytest.approx(30))
    assert_close([fit.sigma2, fit.heritability], [expected.sigma2, expected.shares[0]], 1e-5)
    assert_close(fit.genetic_values(trial.X)["genetic_value"], expected.effects(0)[0], 1e-5)
    assert_same(fit.summary.fit(), fitted(trial))


@pytest.mark.parametrize("rule", ["gcv", "loo", "kfold", "bayes"])
def test_another_rule_scales_all_the_terms_together(trial, rule):
    fit, reml = fitted(trial, rule), fitted(trial)
    factors = fit.components()["penalty"] / reml.components()["penalty"]
    assert_close(factors, [fit.penalty / reml.penalty] * 3)
    assert 0.3 < factors["X"] < 3
    assert reml.summary.compare([rule])["penalty"].item() == pytest.approx(fit.penalty)
    assert br.plot.overview(fit, figure=Figure()).axes
    fit.save("fit")
    assert repr(br.load("fit")) == repr(fit)


def test_association_draws_and_influence_keep_the_other_terms(trial):
    fit, dense = fitted(trial), trial.dense()
    z = (
        trial.X.T
        @ dense.P
        @ trial.y
        / np.sqrt(dense.sigma2 * np.vecdot(trial.X.T @ dense.P, trial.X.T))
    )
    assert_close(fit.association()["z"], z, 1e-5)
    draws = fit.draw(4000, seed=0)
    assert_close(draws.coef.std(axis=0), fit.coef_se, 0.07)
    assert_close(draws.intercept.std(), fit.intercept_se, 0.07)
    assert fit.influence(0).shape == fit.sampling_error(fit.coef).variance.shape == fit.coef.shape


def test_from_the_command_line(trial, cli):
    arguments, expected = files_of(trial), fitted(trial)
    report = json.loads(cli("fit", *arguments, "-o", "fit", "--effects", "e.csv", "--json").stdout)
    assert report["heritability"] == pytest.approx(expected.heritability)
    assert report["h2_lower"] < report["heritability"] < report["h2_upper"]
    assert report["cage_variance"] == pytest.approx(expected.components()["variance"]["cage"])
    assert_close(pd.read_csv("e.csv")["se"], expected.random_effects()["se"], 1e-6)
    assert "with the random terms 'cage', 'block'" in cli("show", "fit").stdout
    predicted = pd.read_csv(
        io.StringIO(cli("predict", "fit", "p.bed", "t.csv", "--level", 0.9).stdout)
    )
    new = {"random": labels_of(trial), "weights": trial.weights}
    assert_close(predicted["se"], expected.predict_se(trial.X, trial.covariates, **new), 1e-6)
    grouped = json.loads(cli("grouped", *arguments, "--groups", "chromosome", "--json").stdout)
    assert [row["group"] for row in grouped["components"]] == ["1", "2", "cage", "block"]
    assert (
        "no random term"
        in cli("fit", *arguments[:2], "--target", "y", "--effects", "x.csv", fails=True).output
    )
    assert "already summarised" in cli("fit", "fit", "--random", "cage", fails=True).output


def test_labels_may_be_in_x_in_a_file_of_their_own_or_in_the_fam(trial):
    ids, expected = (
        [f"s{at}" for at in range(len(trial.y))],
        br.fit(trial.X, trial.y, random=trial.cage),
    )
    frame = pd.DataFrame(trial.X).add_prefix("v").assign(y=trial.y, cage=trial.cage)
    frame.to_csv("data.csv", index=False)
    for table in (frame, "data.csv"):
        fit = br.fit(table, "y", random="cage")
        assert_same(fit, expected)
        assert_close(fit.predict(table), expected.predict(trial.X, random=list(trial.cage)), 1e-6)
    write_bed("p", trial.X, y=trial.y)
    pd.DataFrame({"IID": ids, "cage": trial.cage})[::-1].to_csv("cages.csv", index=False)
    assert_same(br.fit("p.bed", random="cages.csv"), expected)
    lines = Path("p.fam").read_text().splitlines()
    Path("p.fam").write_text(
        "".join(f"{a} {b[2:]}\n" for a, b in zip(trial.cage, lines, strict=True))
    )
    assert_same(br.fit("p.bed", random="FID"), expected)


def test_a_row_with_no_label_goes_as_one_with_no_covariate(trial):
    cage, expected = (
        [None, *trial.cage[1:]],
        br.fit(trial.X[1:], trial.y[1:], random=trial.cage[1:]),
    )
    with refused("Row 0 .* has no label"):
        br.fit(trial.X, trial.y, random=cage)
    fit = br.fit(trial.X, trial.y, random=cage, missing="drop")
    assert_same(fit, expected)
    assert "1 rows with a response were left out for want of 'random'" in repr(fit)
    X = trial.X.copy()
    X[0, 0] = np.nan
    assert_same(br.fit(X, trial.y, random=trial.cage, missing="drop"), expected)


def test_what_cannot_be_estimated_or_done_is_refused(trial):
    X, y, n = trial.X, trial.y, len(trial.y)
    for labels, cause in ((np.zeros(n), "only one label"), (y, "another label in every row")):
        with refused(cause):
            br.fit(X, y, random=labels)
    with refused(f"X has {n} rows, but random has {n - 1}"):
        br.fit(X, y, random=trial.cage[1:])
    for penalty in (0, "power"):
        with refused("random effect of one variance"):
            fitted(trial, penalty)
    fit = fitted(trial)
    for action in (lambda: fit.summary.update(X, y), lambda: fit.summary.save("s")):
        with refused("random terms"):
            action()
    for action in (lambda: lasso(fit.summary), lambda: br.merge([fit, fit])):
        with refused("random terms"):
            action()


def test_a_saved_fit_keeps_the_levels_and_finds_its_rows_again(trial):
    files_of(trial)
    options = {"covariates": "age", "weights": "w", "random": ["cage", "block"]}
    on_disk, in_memory = br.fit("p.bed", "t.csv", **options), fitted(trial)
    on_disk.save("disk"), in_memory.save("memory"), in_memory.save("whole", keep_rows=True)
    given = {"X": trial.X, "y": trial.y, "covariates": trial.covariates, "weights": trial.weights}
    new = {"X": trial.X, "covariates": trial.covariates, "random": labels_of(trial)}
    assert_close(br.load("memory").predict(**new), in_memory.predict(**new))
    with refused("random=...") as refusal:
        br.load("memory", **given).diagnostics()
    assert "--training-random" in str(refusal.value)
    moved = br.load("memory", **given, random=labels_of(trial))
    for fit in (br.load("disk"), pickle.loads(pickle.dumps(on_disk)), br.load("whole"), moved):
        assert_close(fit.predict_se(**new), in_memory.predict_se(**new), 1e-6)
        assert_close(fit.diagnostics(), in_memory.diagnostics(), 1e-6)
    with refused("training data has changed"):
        br.load("memory", **given, random=labels_of(trial)[::-1].to_numpy()).diagnostics()


def test_a_checkpoint_serves_only_its_own_labels(tmp_path, trial):
    X = store("zarr3", tmp_path, trial.X, (30, 30))
    first = br.fit(X, trial.y, random=trial.cage, checkpoint="progress")
    assert_same(br.fit(X, trial.y, random=trial.cage, checkpoint="progress"), first)
    with refused("different or changed"):
        br.fit(X, trial.y, random=trial.cage[::-1], checkpoint="progress")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gram", "randomized"])
def test_on_workers(tmp_path, trial, client, method):
    X = store("zarr3", tmp_path, trial.X, (30, 30))
    assert_same(
        fitted(trial, X=X, client=client, method=method), fitted(trial, method=method), 1e-3
    )
