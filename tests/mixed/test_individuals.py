"""Repeated records: the permanent environment, and what is held out together."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from breeding import full_sibs, write_bed
from dense_mixed import SHAPES, DenseMixed, Trial, correlation, marker_kernel, same_level
from oracle import assert_close
from samples import refused

import bigridge as br
from bigridge.models import generalized_ridge

pytestmark = pytest.mark.usefixtures("in_folder")


class Herd:
    """Sixty cows, of which the last ten have no record, as p.bed and r.csv."""

    def __init__(self, n_markers):
        rng = np.random.default_rng(3)
        self.G = full_sibs(10, 6, n_markers, rng)[rng.permutation(60)]
        self.cow = np.append(np.arange(50).repeat(rng.integers(2, 5, 50)), range(50, 60))
        self.age, self.pen = rng.normal(size=len(self.cow)), rng.integers(8, size=len(self.cow))
        lasting = self.G @ rng.normal(0, 2 / n_markers**0.5, n_markers) + rng.normal(size=60)
        y = (
            lasting[self.cow]
            + self.age
            + rng.normal(size=8)[self.pen]
            + rng.normal(size=len(self.cow))
        )
        self.y, self.X = np.where(self.cow < 50, y, np.nan), self.G[self.cow]
        self.table = pd.DataFrame({"IID": [f"s{at}" for at in self.cow], "y": self.y})
        self.table.assign(age=self.age, pen=self.pen).dropna().to_csv("r.csv", index=False)
        write_bed("p", self.G)
        kernels = marker_kernel(self.X, self.cow < 50), same_level(self.pen), same_level(self.cow)
        self.dense = DenseMixed(self.y, kernels, self.age)
        self.firsts = np.unique(self.cow, return_index=True)[1]

    def fit(self, *penalty, **options):
        records = br.Table("r.csv", columns="y", repeated=True)
        return br.fit("p.bed", records, *penalty, covariates="age", random="pen", **options)


@pytest.fixture(params=[15, 200], ids=SHAPES)
def herd(request):
    return Herd(request.param)


def test_the_individual_is_a_term_unasked(herd):
    fit, dense = herd.fit(), herd.dense
    assert dense.ratios.all()
    assert list(fit.components().index) == ["X", "pen", "individual"]
    assert_close(fit.components()["variance"], dense.variances, 1e-5)
    assert_close(fit.repeatability, dense.shares[[0, 2]].sum(), 1e-5)
    assert 0 < fit.estimates()["se"]["repeatability"] < 0.2
    effects = fit.random_effects().loc["individual"]
    assert list(effects.index) == [f"s{at}" for at in range(50)]
    assert_close(effects["effect"], dense.effects(2)[0][herd.firsts[:50]], 1e-5)
    values = fit.genetic_values("p.bed")["genetic_value"]
    assert_close(values, dense.effects(0)[0][herd.firsts], 1e-5)


def test_a_known_individual_gets_its_effect_even_from_a_saved_fit(herd):
    fit, new = herd.fit(), {"covariates": herd.age[herd.firsts], "random": herd.pen[herd.firsts]}
    expected = herd.dense.predictions()[0][herd.firsts]
    fit.save("fit"), fit.save("whole", keep_rows=True)
    for each in (fit, br.load("fit"), br.load("whole"), pickle.loads(pickle.dumps(fit))):
        assert_close(each.covariate_coef, fit.covariate_coef)
        assert_close(each.predict("p.bed", **new), expected, 1e-5)
        assert_close(each.predict_se("p.bed", **new), fit.predict_se("p.bed", **new), 1e-6)
    pd.testing.assert_frame_equal(br.load("fit").random_effects(), fit.random_effects())
    Path("r.csv").unlink()
    as_strangers = fit.predict(herd.G, **new)
    assert_close(as_strangers[50:], expected[50:], 1e-5)
    assert_close(br.load("fit").predict(herd.G, **new), as_strangers)
    with pytest.warns(br.DataWarning, match="take every individual as a new one"):
        assert_close(br.load("fit").predict("p.bed", **new), as_strangers)
    assert_close(br.load("whole").predict("p.bed", **new), expected, 1e-5)


def test_the_accuracy_is_that_of_x_on_whole_individuals(herd):
    observed, predicted, _ = herd.dense.held_out(herd.cow)
    found = herd.fit().estimates()["estimate"]["loo_accuracy"]
    assert_close(found, correlation(observed, predicted), 1e-5)


@pytest.mark.usefixtures("small_blocks")
def test_loo_and_default_folds_leave_out_whole_individuals(herd):
    reml = herd.fit()
    fit = herd.fit("loo", grid=[2 * reml.penalty])
    errors = herd.dense.at(herd.dense.ratios / 2).held_out(herd.cow)[2]
    assert_close(fit.details["cv_error"], np.mean(errors**2), 1e-5)
    by_folds = herd.fit("kfold", folds=60, grid=[2 * reml.penalty])
    assert_close(by_folds.details["cv_error"], fit.details["cv_error"], 1e-6)
    assert herd.fit("loo").details["cv_error"] <= fit.details["cv_error"]


def test_labels_that_stand_for_the_individuals_are_refused():
    table = Herd(15).table.dropna()
    table.assign(tag=table["IID"] + "x").to_csv("r.csv", index=False)
    with pytest.raises(br.BigridgeError, match="'tag' has a label for each individual"):
        br.fit("p.bed", br.Table("r.csv", columns="y", repeated=True), random="tag")


def test_records_of_one_individual_need_not_be_together():
    herd = Herd(15)
    table = pd.DataFrame(herd.X).add_prefix("v").join(herd.table).dropna()
    fits = [
        br.fit(br.Table(each, id="IID", repeated=True), "y")
        for each in (table, table.sample(frac=1, random_state=0))
    ]
    assert_close(*(each.estimates().fillna(0) for each in fits), 1e-6)


def test_a_summary_of_records_gives_the_same_fit(herd, cli):
    records = ["p.bed", "r.csv", "--repeated", "--target", "y", "--covariates", "age"]
    expected = json.loads(cli("fit", *records, "--json").stdout)
    cli("summarize", *records, "-o", "summary")
    found = json.loads(cli("fit", "summary", "--json", "-o", "fit").stdout)
    for name in ("heritability", "repeatability", "loo_accuracy", "h2_upper"):
        assert found[name] == pytest.approx(expected[name], 1e-6)
    assert br.load("fit").random_effects()["se"].min() > 0
    assert br.load("summary").compare(["mml"])["sigma2"].item() == pytest.approx(found["sigma2"])


def test_a_model_with_no_such_term_says_so(herd):
    fit = generalized_ridge(
        "p.bed", br.Table("r.csv", columns="y", repeated=True), penalty_matrix="fused"
    )
    assert "no permanent environment" in repr(fit)
    assert np.isnan(fit.repeatability)


@pytest.mark.parametrize("count", [2, 12])
@pytest.mark.parametrize("shape", [(300, 12), (90, 140)], ids=SHAPES)
def test_each_folds_accuracy_is_that_of_a_refit(shape, count, small_blocks):
    trial = Trial.drawn(*shape)
    y, folds = np.where(trial.cage == "c3", np.nan, trial.y), np.arange(shape[0]) % count
    given = {"covariates": trial.covariates, "weights": trial.weights}
    mixed, dense = br.fit(trial.X, y, random=[trial.cage, trial.block], **given), trial.dense(y)
    plain = br.fit(trial.X, np.c_[trial.y, y], [1.0, 40.0], **given).held_out(folds).loc["y1"]
    for table, model in ((mixed.held_out(folds), dense), (plain, dense.at([shape[1] / 40, 0, 0]))):
        observed, predicted, errors = model.held_out(folds)
        for fold, row in table.iterrows():
            own = folds[model.kept] == fold
            weights = trial.weights[model.kept][own]
            expected = correlation(observed[own], predicted[own], weights)
            assert row["n_rows"] == own.sum()
            assert row["correlation"] == pytest.approx(expected, abs=1e-4)
            assert row["mse"] == pytest.approx(np.average(errors[own] ** 2, weights=weights), 1e-4)


def test_folds_are_named_by_a_column(cli):
    trial = Trial.drawn(*SHAPES["wide"])
    family = np.char.add("f", (np.arange(90) // 18).astype(str))
    write_bed("p", trial.X)
    table = pd.DataFrame({"IID": [f"s{at}" for at in range(90)], "y": trial.y, "family": family})
    table[::-1].to_csv("t.csv", index=False)
    expected = br.fit(trial.X, trial.y).held_out(family)
    report = json.loads(
        cli("fit", "p.bed", "t.csv", "--folds", "family", "--json", "-o", "fit").stdout
    )
    pd.testing.assert_frame_equal(pd.DataFrame(report["folds"]).set_index("fold"), expected)
    pd.testing.assert_frame_equal(br.load("fit").held_out("family"), expected)
    later = br.fit("p.bed", br.Table("t.csv", columns="y"))
    pd.testing.assert_frame_equal(later.held_out("family"), expected)
    assert (
        "f4"
        in cli(
            "fit", "p.bed", "t.csv", "--folds", "family", "--random", "family", "--penalty", "kfold"
        ).stdout
    )
    frame = pd.DataFrame(trial.X).add_prefix("v").assign(y=trial.y, family=family)
    by_name, by_labels = (
        br.fit(frame, "y", "kfold", folds="family"),
        br.fit(trial.X, trial.y, "kfold", folds=family),
    )
    assert_close(by_name.coef, by_labels.coef)
    assert "'famly'" in cli("fit", "p.bed", "t.csv", "--folds", "famly", fails=True).output
    with refused("Pass the labels themselves"):
        by_labels.held_out("family")


def test_a_fold_that_alone_has_a_covariate_is_still_scored():
    trial = Trial.drawn(*SHAPES["wide"])
    herds = pd.Series(trial.block).astype(str)
    table = br.fit(trial.X, trial.y, 100.0, covariates=herds).held_out(trial.block)
    kernels = [marker_kernel(trial.X), same_level(trial.block)]
    observed, predicted, _ = DenseMixed(trial.y, kernels, ratios=[1.4, 1e7]).held_out(trial.block)
    expected = [
        correlation(observed[trial.block == at], predicted[trial.block == at]) for at in table.index
    ]
    assert_close(table["correlation"], expected, 1e-4)


def simulated_traits(heritability, lasting, n_families, n_markers, seed=0):
    """Coverage of the 95% interval, and the mean accuracy that is reported and that is achieved."""
    rng, n, q = np.random.default_rng(seed), 8 * n_families, 200
    G = full_sibs(n_families, 8 + 8, n_markers, rng).reshape(n_families, 2, 8, -1).swapaxes(0, 1)
    G = G.reshape(2 * n, -1)
    G = G[:, G[:n].std(axis=0) > 0.2]
    values = (G - G[:n].mean(axis=0)) / G[:n].std(axis=0) @ rng.normal(size=(G.shape[1], q))
    values *= (heritability / G.shape[1]) ** 0.5
    cow = np.arange(2 * n).repeat(3)
    Y = (values + lasting**0.5 * rng.normal(size=(2 * n, q)))[cow]
    Y += (1 - heritability - lasting) ** 0.5 * rng.normal(size=Y.shape)
    ids = np.char.add("s", np.arange(2 * n).astype(str))
    records = br.Table(pd.DataFrame(Y[: 3 * n], ids[cow[: 3 * n]]), repeated=True)
    with warnings.catch_warnings(action="ignore", category=br.StatisticalWarning):
        fit = br.fit(pd.DataFrame(G[:n], ids[:n]), records)
    lower, upper = fit.heritability_interval()
    reported = fit.estimates()["estimate"].xs("loo_accuracy", level="name").to_numpy()
    predicted, has_signal = fit.predict(G[n:]).repeat(3, axis=0), fit.heritability > 0
    achieved = [correlation(predicted[:, at], Y[3 * n :, at]) for at in np.flatnonzero(has_signal)]
    coverage = np.mean((lower <= heritability) & (heritability <= upper))
    return coverage, reported[has_signal].mean(), np.mean(achieved)


@pytest.mark.slow
def test_intervals_cover_and_the_accuracy_is_that_on_new_individuals():
    coverage, reported, achieved = simulated_traits(0.3, 0.2, n_families=20, n_markers=600)
    assert 0.92 <= coverage <= 0.98
    assert abs(reported - achieved) < 0.05


@pytest.mark.slow
def test_wheat_trials_have_the_genetic_variance_of_a_dense_reml(data):
    """338 lines in four environments (Milner et al.). The trait is the grain weight."""
    with np.load(data / "phenowheat.npz") as wheat:
        G, line, y = wheat["X"], wheat["pheno_line"], wheat["pheno_values"][:, 3]
        sites = pd.Series(wheat["pheno_env"], name="site")
    G, line = G[:, G.std(axis=0) > 0], line - line.min()
    ids = np.char.add("line", np.arange(len(G)).astype(str))
    records = br.Table(pd.DataFrame({"y": y, "site": sites.to_numpy()}, ids[line]), repeated=True)
    fit = br.fit(pd.DataFrame(G, ids), records, covariates="site")
    kernels = marker_kernel(G[line], ~np.isnan(y)), same_level(line)
    variances, fixed = fit.components()["variance"], pd.get_dummies(sites, drop_first=True)
    dense = DenseMixed(y, kernels, fixed.to_numpy(float), ratios=variances / fit.sigma2)
    assert_close(dense.variances, variances, 1e-6)
    assert np.abs(dense.deviance(dense.ratios)[1]).max() < 1e-4
    assert variances["X"] == pytest.approx(14.9, 0.01)  # with no term for the line, it is 35
