"""A fit is right, or it warns; and one that is right says nothing."""

import json
import re
import warnings
from contextlib import suppress

import default_trials
import numpy as np
import pandas as pd
import pytest
import rule_trials
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, coverage
from samples import Panel, drawn, simulate
from scipy import stats

import bigridge as br
from bigridge import models

pytestmark = pytest.mark.filterwarnings("error::bigridge.StatisticalWarning")


@pytest.mark.slow
def test_no_rule_is_silently_wrong():
    shapes = {"tall": (150, 15), "square": (80, 79), "wide": (60, 400)}
    cells = rule_trials.run(rule_trials.simulated(shapes, repeats=2))
    assert rule_trials.silently_wrong(cells).empty
    assert (cells.coverage < 0.7).sum() > 10  # so there was something to warn of
    assert not cells.xs("mml", level="rule").warned.any()


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_rules_on_real_wide_data():
    cells = rule_trials.run(rule_trials.real(["phenowheat"]), ["mml", "power", "pcr"])
    assert cells.warned.tolist() == [0, 1, 1]
    assert cells.coverage.iloc[0] > 0.9


@pytest.mark.parametrize("replicates", [1, 2, 10])
def test_priors_in_the_row_space_warn_when_new_rows_leave_it(replicates):
    X, y, _ = drawn(30, 200, 0.8)
    X = np.tile(X, (replicates, 1))
    y = np.tile(y, replicates) + np.random.default_rng(0).normal(size=len(X))
    fit = br.fit(X, y, "power", delta=0)
    with pytest.warns(br.StatisticalWarning, match="outside the span"):
        fit.predict_se(X[:1] + 1)


def test_em_says_when_its_prior_decides():
    X, y, _ = drawn(100, 1000, 0.2)
    with pytest.warns(br.StatisticalWarning, match="prior, not the data") as caught:
        fit = br.fit(X, y, "em")
    assert caught[0].filename == __file__
    assert "prior, not the data" in repr(fit)
    assert br.fit(*drawn(300, 30, 0.5)[:2], "em").details == {}


def test_one_warning_names_the_responses():
    X, Y, _ = drawn(20, 40, 0.5, q=9)
    Y[:, 0], Y[0, 1] = 1, np.nan
    with pytest.warns(br.StatisticalWarning, match=r"^Response 'y1': .* 'y6' and 2 more") as caught:
        br.fit(X, Y, "bic")
    assert len(caught) == 1


def test_a_rule_that_fits_the_noise_or_predicts_badly():
    X, y, _ = drawn(100, 300, 0.3)
    with pytest.warns(br.StatisticalWarning, match="fits the noise"):
        br.fit(X, y, "loo", grid=[0.1, 1])
    X, y, _ = drawn(200, 10, 0.9)
    with pytest.warns(br.StatisticalWarning, match="squared error on new rows"):
        br.fit(X, y, "loo", grid=[1e4, 1e5])


def test_the_coverage_that_a_warning_foretells():
    foretold, found = [], []
    for seed in range(10):
        X, y, _ = drawn(700, 220, 0.3, seed=seed)
        fit = br.fit(X[:200], y[:200], 0.5)
        with pytest.warns(br.StatisticalWarning, match="likely to cover") as caught:
            found.append(coverage(fit.predict_interval(X[200:]), y[200:]))
        foretold.append(float(re.search(r"cover (\d+)%", str(caught[0].message))[1]) / 100)
    assert np.mean(foretold) == pytest.approx(np.mean(found), abs=0.04)


USES = {
    "se": lambda fit, X: fit.coef_se,
    "se of": lambda fit, X: fit.coef_se_of([0]),
    "interval": lambda fit, X: fit.coef_interval(),
    "table": lambda fit, X: fit.table(),
    "covariance": lambda fit, X: fit.coef_covariance([0, 1]),
    "draws": lambda fit, X: fit.draw(2),
    "mean": lambda fit, X: fit.predict_interval(X[:2], noise=False),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_flat_evidence_warns_wherever_the_penalty_is_taken_as_known(tmp_path, use):
    X, y, _ = drawn(60, 900, 0.0, seed=2)
    fit = br.fit(X, y, "gcv")
    fit.predict_interval(X[:2])
    fit.save(tmp_path / "fit")
    for each in (fit, br.load(tmp_path / "fit", X=X, y=y)):
        with pytest.warns(br.StatisticalWarning, match='Use penalty="bayes"'):
            use(each, X)
    use(fit.summary.fit("mml"), X)
    use(fit.summary.fit("bayes"), X)
    use(fit.summary.fit(900.0), X)
    use(br.fit(*drawn(400, 50, 0.5)[:2], "gcv"), np.ones((2, 50)))


def test_flat_evidence_warns_when_the_penalty_happens_to_be_small():
    fit = br.fit(*drawn(40, 2000, 0.0, seed=2)[:2])
    assert fit.status == "interpolating"
    assert "allows noise of up to 100%" in repr(fit)
    with pytest.warns(br.StatisticalWarning, match=r"from 0 to 1\. .* as few as 0%"):
        fit.summary.fit("gcv").coef_interval()


def test_generalized_ridge_warns_of_its_errors_but_not_when_saved(tmp_path):
    X, y, _ = drawn(60, 900, 0.0, seed=2)
    models.generalized_ridge(X, y, "gcv", penalty_factor=np.linspace(1, 2, 900)).save(
        tmp_path / "fit"
    )
    with pytest.warns(br.StatisticalWarning, match='Use penalty="bayes"'):
        br.load(tmp_path / "fit").table()


@pytest.mark.parametrize(("n", "p", "heritability"), [(100, 300, 0.7), (150, 300, 0.3)])
def test_coefficient_intervals_that_are_silent_cover(n, p, heritability):
    X, Y, B = drawn(n, p, heritability, q=30)
    silent = []
    for y, beta in zip(Y.T, B, strict=True):
        with suppress(br.StatisticalWarning):
            silent.append(coverage(br.fit(X, y, "gcv").coef_interval(), beta))
    assert 0 < len(silent) < 30
    assert min(silent) > 0.85
    assert coverage(br.fit(X, Y, "bayes").coef_interval(), B) > 0.9


@pytest.mark.parametrize("heritability", [0.0, 0.6], ids=["boundary", "inside"])
def test_the_heritability_interval_follows_the_dense_evidence(shape, heritability):
    X, y, _ = drawn(*shape, heritability, seed=3)
    fit = br.fit(X, y, standardize=False)
    signal = X.var(axis=0).sum()

    def deviance(share):
        share = np.clip(share, 1e-9, 1 - 1e-6)
        return -2 * DenseFit(X, y, signal * (1 - share) / share, standardize=False).log_evidence

    ends = fit.heritability_interval(0.8)
    assert ends.lower - 1e-9 <= fit.heritability <= ends.upper + 1e-9
    for end in ends:
        rise, limit = deviance(end) + 2 * fit.log_evidence, stats.chi2.ppf(0.8, 1)
        assert rise < limit if end in (0, 1) else rise == pytest.approx(limit, abs=1e-6)
    assert fit.summary.fit(5.0, restricted=False).heritability_interval(0.8) == ends


def test_heritability_intervals_cover():
    X, Y, _ = drawn(150, 200, 0.4, q=200)
    summary = br.summarize(X, Y)
    for rule in ("mml", "bayes"):
        assert coverage(summary.fit(rule).heritability_interval(0.9), 0.4) == pytest.approx(
            0.9, abs=0.05
        )
    assert np.isnan(br.fit(X, np.ones(150)).heritability_interval()).all()


def test_no_signal_is_reported_with_its_limit():
    fit = br.fit(*drawn(60, 900, 0.0, seed=2)[:2])
    assert fit.status == "no signal"
    assert f"allows X up to {100 * fit.heritability_interval().upper:.3g}%" in repr(fit)


def test_only_genotypes_have_their_heritability_printed(tmp_path, cli):
    panel = Panel(tmp_path, 80, 40)
    assert "heritability" not in repr(br.fit(panel.X, panel.y, missing="mean"))
    fit = br.fit(panel.bed, panel.y, missing="mean")
    assert f"{fit.heritability:.7g}" in repr(fit)
    fit.save(tmp_path / "fit")
    report = json.loads(cli("show", tmp_path / "fit", "--json").stdout)
    assert (report["h2_lower"], report["h2_upper"]) == fit.heritability_interval()


def test_leave_one_out_warns_when_the_other_rows_give_each_away():
    X, y = simulate(40, 70)
    with pytest.warns(br.StatisticalWarning, match="fits the noise"):
        br.fit(X - X.mean(axis=0), y - y.mean(), "loo", intercept=False)


@pytest.mark.parametrize(("copies", "p"), [(3, 200), (2, 42), (5, 50)])
def test_an_exact_fit_that_repeated_rows_could_explain(copies, p):
    X, y = simulate(40, p)
    with pytest.warns(br.StatisticalWarning, match="rows are repeated"):
        br.fit(np.tile(X, (copies, 1)), np.tile(y, copies))


@pytest.mark.parametrize("rule", ["mml", "bayes", "gcv"])
def test_an_exact_fit_that_they_could_not(rule):
    X, y = simulate(200, 8, noise=0)
    fit = br.fit(np.c_[X, X[:, 0]], y, rule)
    assert fit.status == "interpolating"
    assert_close(fit.predict_interval(np.c_[X, X[:, 0]]).lower, y, 1e-4)
    assert np.isfinite(fit.table().se).all()


def test_a_spectrum_that_fades_into_rounding_is_not_blamed_on_repeated_rows():
    X = np.vander(np.linspace(0, 1, 200), 25)[:, :-1]
    with pytest.warns(br.AccuracyWarning, match="Rounding") as caught:
        fit = br.fit(X, X.sum(axis=1), method="gram")
    assert (fit.status, len(caught)) == ("interpolating", 1)
    assert fit.rank < 15


@settings(max_examples=150)
@given(
    n=st.integers(4, 25),
    p=st.integers(1, 40),
    noise=st.sampled_from([0, 1e-7, 1]),
    repeated=st.integers(0, 4),
    intercept=st.booleans(),
    restricted=st.booleans(),
    rule=st.sampled_from([*(rule for rule in rule_trials.ALL_RULES if rule != "kfold"), 0, 3.0]),
)
def test_the_checks_hold_up_on_awkward_data(n, p, noise, repeated, intercept, restricted, rule):
    X, y = simulate(n, p, seed=n * p, noise=noise)
    rows = np.r_[:n, :repeated]
    X, y = X[rows] - X[rows].mean(axis=0), y[rows] - y[rows].mean()
    with warnings.catch_warnings(action="ignore", category=br.AccuracyWarning):
        fit = br.fit(X, y, rule, intercept=intercept, restricted=restricted)
        (lower, upper), interval = fit.heritability_interval(), fit.predict_interval(X)
        assert not (fit.table().se < 0).any()
    assert 0 <= lower <= upper <= 1
    assert not (interval.lower > interval.upper).any()
    assert "nan" not in repr(fit)


@pytest.mark.parametrize("leak", ["alive", "total", "parts"])
def test_a_column_that_gives_y_away_is_named(leak):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.choice(list("pqr"), 300) for name in ("deck", "port", "class")})
    frame["age"], y = rng.integers(20, 24, 300), rng.integers(2, size=300) * 1.0
    if leak == "alive":
        frame["alive"], named = np.where(y, "yes", "no"), "'alive'"
    elif leak == "total":
        frame, named = frame[["age"]].assign(total=3 * y + 1), "'total'"
    else:
        frame["rest"], named = y - frame.age, "'age', 'rest'"
    with pytest.warns(br.StatisticalWarning, match=f"^y follows exactly from {named}\\. "):
        assert "--drop" in repr(br.fit(frame, y))


@pytest.mark.slow
def test_the_default_covers_on_every_kind_of_data(tmp_path):
    normal = default_trials.under_the_model(tmp_path, count=400)
    assert normal.min(axis=None) >= default_trials.LEAST_COVERAGE, normal
    skewed = default_trials.with_skewed_noise(count=20)
    assert (skewed - skewed.columns).abs().max(axis=None) <= default_trials.MOST_OFF, skewed
