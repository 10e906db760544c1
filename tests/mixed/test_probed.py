"""Variances by random probes, against the exact ones."""

import generators
import numpy as np
import pytest
import scipy.sparse
from breeding import write_bed
from dense_mixed import SHAPES, Trial
from oracle import assert_close, error_factor
from samples import counted, refused

import bigridge as br
from bigridge.models import grouped_ridge
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.usefixtures("in_folder")

GROUPS = np.arange(1200) // 300


def panel_with_ld(n=600):
    rng, X = np.random.default_rng(0), generators.genotypes(slice(0, n), slice(0, 1200))
    y = X @ (rng.normal(size=1200) * np.array([0.09, 0.06, 0.03, 0])[GROUPS])
    return X, y + rng.normal(size=n)


@pytest.mark.parametrize("storage", ["dense", "packed", "sparse"])
def test_groups_are_within_half_an_error_of_the_exact_ones(storage):
    X, y = panel_with_ld()
    thresholds.least_packed_work = 0 if storage == "packed" else np.inf
    X = scipy.sparse.csc_array(X * (X > 1)) if storage == "sparse" else write_bed("p", X)
    exact, fit = (grouped_ridge(X, y, groups=GROUPS, method=at) for at in ("gram", "randomized"))
    found, expected = fit.components(), exact.components()
    errors = expected["heritability_se"].fillna(expected["heritability_se"].min())
    assert (fit.method, fit.converged) == ("randomized", True)
    assert (abs(found["heritability"] - expected["heritability"]) < errors / 2).all()
    assert fit.heritability_se == pytest.approx(exact.heritability_se, 0.1)
    assert_close(fit.heritability_interval(), exact.heritability_interval(), 0.1)
    assert "by random probes" in repr(fit)


@pytest.mark.parametrize("shape", SHAPES)
def test_at_its_own_variances_all_else_is_exact(shape):
    trial = Trial.drawn(*SHAPES[shape])
    y, labels = np.where(trial.cage == "c3", np.nan, trial.y), [trial.cage, trial.block]
    given = {"covariates": trial.covariates, "weights": trial.weights, "random": labels}
    fit, exact = br.fit(trial.X, y, method="randomized", **given), br.fit(trial.X, y, **given)
    table = fit.components()
    assert (
        abs(table["variance"] - exact.components()["variance"]) < table["variance_se"] / 2
    ).all()
    dense = trial.dense(y).at(table["variance"].to_numpy() / fit.sigma2)
    means, (centres, covariance) = (
        dense.predictions()[0],
        dense.at(dense.ratios / error_factor(fit)).predictions(),
    )
    variances = covariance.diagonal() + (centres - means) ** 2
    new = {"covariates": trial.covariates, "random": labels}
    fit.save("fit"), fit.save("whole", keep_rows=True)
    for each in (fit, br.load("fit", X=trial.X, y=y, **given), br.load("whole")):
        assert_close(each.sigma2, dense.sigma2, 1e-4)
        assert_close(each.predict(trial.X, **new), means, 1e-4)
        errors = each.predict_se(trial.X, noise=False, **new)
        assert_close(errors[dense.kept] ** 2, variances[dense.kept], 1e-3)
    assert fit.log_evidence == pytest.approx(exact.log_evidence, abs=1)
    with refused("needs the full spectrum"):
        fit.held_out()


def test_the_errors_have_the_noise_of_the_probes(monkeypatch):
    """With 15 probes, what the seeds add to the variance of an estimate is about 1/15 of it."""
    X, y = panel_with_ld(300)
    options = {"groups": GROUPS > 0, "method": "randomized"}
    monkeypatch.setattr(thresholds, "most_reml_probes", 1000)
    careful = grouped_ridge(X, y, **options)
    monkeypatch.setattr(thresholds, "most_reml_probes", 15)
    fits = [grouped_ridge(X, y, seed=seed, **options) for seed in range(40)]
    seen = np.var([each.heritability for each in fits])
    stated = np.mean([each.heritability_se**2 for each in fits]) - careful.heritability_se**2
    assert 0.5 < stated / seen < 2


def test_all_the_terms_and_vectors_share_each_pass(tmp_path, small_blocks):
    X, y = panel_with_ld(200)
    thresholds.block_bytes, thresholds.least_fast_tile = 10**6, 300
    thresholds.tile_bytes = 10**6
    x, reads = counted(tmp_path / "X", X.astype("f4"), (200, 300))
    grouped_ridge(x, y, groups=np.arange(1200) // 100, method="randomized")
    assert len(reads) == 2 * 4  # the columns are measured, and then read once more and kept


def test_kernels_that_do_not_fit_give_way_to_probes():
    X, y = panel_with_ld()
    groups = np.arange(1200) // 60
    with pytest.warns(br.AccuracyWarning, match="600 x 600 matrix for each of 20 terms needs"):
        fit = grouped_ridge(X, y, groups=groups, memory="30MB")
    assert fit.converged
    assert abs(fit.heritability - grouped_ridge(X, y, groups=groups).heritability) < 0.02


def test_each_response_takes_its_own_passes():
    X, y = panel_with_ld(200)
    Y = np.c_[y, np.where(y > 2, np.nan, y), np.ones(200)]
    options = {"groups": GROUPS > 0, "method": "randomized"}
    fit = grouped_ridge(X, Y, **options)
    assert_close(fit.coef[1], grouped_ridge(X, Y[:, 1], **options).coef, 1e-3)
    assert (fit.status[2], fit.sigma2[2], fit.coef[2].any()) == ("no signal", 0, False)


def test_a_search_that_cannot_end_says_so():
    X, _ = panel_with_ld(200)
    with pytest.warns(br.StatisticalWarning, match="next to no noise, use an exact method"):
        fit = grouped_ridge(
            X[:, :60], X[:, :30].sum(axis=1), groups=np.arange(60) // 30, method="randomized"
        )
    assert (fit.status, fit.converged) == ("interpolating", False)


def test_bands_of_frequency(cli):
    X, y = panel_with_ld(200)
    cli("grouped", write_bed("p", X, y=y), "--groups", "frequency", "--table", "t.csv")
    fit = grouped_ridge("p.bed", groups="frequency")
    minor = np.minimum(X.mean(axis=0), 2 - X.mean(axis=0)) / 2
    low, high = fit.table()["group"].str.split("-", expand=True).astype(float).T.to_numpy()
    assert ((low - 1e-12 <= minor) & (minor <= high + 1e-12)).all()
    assert list(fit.components().index[:3]) == ["0.00-0.01", "0.01-0.05", "0.05-0.10"]
    with refused("needs a panel"):
        grouped_ridge(X * 0.5, y, groups="frequency")
