"""The randomized route, against the exact one."""

import numpy as np
import pytest
import scipy.sparse
import zarr
from oracle import assert_close
from samples import counted, simulate

import bigridge as br


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def genotypes(n, p):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.05, 0.5, p), (n, p)).astype("i1")
    signal = X @ (rng.standard_normal(p) / X.std(0))
    return X, signal / signal.std() + rng.standard_normal(n)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bglr_mice", "independent"])
def test_the_defaults_are_within_three_percent_and_report_their_error(tmp_path, request, name):
    X, y = genotypes(3000, 6000) if name == "independent" else request.getfixturevalue("real")(name)
    x, reads = counted(tmp_path / "X", X, (1000, 3000))
    fit, exact = br.fit(x, y, method="randomized"), br.fit(X, y)
    print(name, fit.details, fit.penalty / exact.penalty, relative(fit.coef, exact.coef))
    assert relative(fit.coef, exact.coef) < 0.03
    assert fit.penalty == pytest.approx(exact.penalty, rel=0.03)
    assert abs(fit.penalty - exact.penalty) < 3 * fit.details["penalty_se"] < 0.1 * fit.penalty
    assert len(reads) / x.nchunks == fit.details["passes"] + 1 <= 40
    for rule in ("em", "gcv", "bayes"):
        approximate, wanted = fit.summary.fit(rule), exact.summary.fit(rule)
        assert abs(approximate.penalty - wanted.penalty) < 3.5 * approximate.details["penalty_se"]
        assert approximate.heritability == pytest.approx(wanted.heritability, rel=0.03)


@pytest.mark.slow
@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("shape", [(70, 40), (60, 90)])
def test_options_solves_and_saving(tmp_path, monkeypatch, shape, sparse):
    monkeypatch.setattr("bigridge.engine.tiles._WORTHWHILE_DENSITY", 0.9)
    monkeypatch.setattr("bigridge.engine.schedule._BLOCK_BYTES", 15_000)
    monkeypatch.setattr("bigridge.engine.schedule._TILE_BYTES", 15_000)
    X, Y = simulate(*shape, q=3)
    X *= np.random.default_rng(0).random(shape) < 0.5
    X[:, 1], X[5, 2], Y[4, 1] = 2, np.nan, np.nan
    covariates = np.cos(np.arange(len(X)))
    options = {"weights": np.linspace(1, 2, len(X)), "covariates": covariates, "missing": "mean"}
    stored = scipy.sparse.csr_array(X) if sparse else X
    br.fit(stored, Y, 30.0, method="randomized", tolerance=1e-8, **options).save(tmp_path / "fit")
    fit, exact = br.load(tmp_path / "fit"), br.fit(X, Y, 30.0, **options)
    assert_close(fit.coef, exact.coef, 1e-6)
    assert_close(fit.sigma2, exact.sigma2, 1e-6)
    assert_close(fit.edf, exact.edf, 0.01)
    assert_close(fit.coef_se_of([0, 1, "x7", -1]), exact.coef_se_of([0, 1, 7, -1]), 1e-6)
    assert_close(
        fit.predict_interval(X[:6], 0.9, covariates[:6]),
        exact.predict_interval(X[:6], 0.9, covariates[:6]),
        1e-6,
    )


def test_the_reported_residual_and_errors_are_the_real_ones():
    X, y = genotypes(400, 900)
    with pytest.warns(br.AccuracyWarning, match="relative residual"):
        rough = br.fit(X, y, 1.0, method="randomized", max_passes=8)
    Z = (X - X.mean(0)) / X.std(0)
    dual = np.linalg.lstsq(Z.T, rough.coef * X.std(0), 1e-10)[0]
    assert rough.details["solve_residual"] == pytest.approx(
        relative(Z @ (Z.T @ dual) + dual, y - y.mean())
    )

    fit = br.fit(X, y, 900.0, method="randomized")
    with pytest.warns(br.AccuracyWarning, match="estimates, typically within") as caught:
        errors = fit.table().se / br.fit(X, y, 900.0).coef_se - 1
    stated = float(str(caught[0].message).split("within ")[1].split("%")[0]) / 100
    assert errors.std() == pytest.approx(stated, rel=0.3)


@pytest.mark.slow
def test_a_smaller_penalty_gets_the_passes_that_it_needs():
    X, y = genotypes(300, 330)
    summary = br.summarize(X, y, method="randomized")
    fit = summary.fit(12.0)
    assert fit.details["passes"] > summary.fit().details["passes"]
    assert relative(fit.coef, br.fit(X, y, 12.0).coef) < 0.01


@pytest.mark.slow
def test_it_is_seeded_and_the_same_on_workers(client):
    X, y = genotypes(200, 300)
    runs = [{"seed": 1}, {"seed": 1, "client": client}, {"seed": 2}]
    first, on_workers, other = (br.fit(X, y, method="randomized", **options) for options in runs)
    assert_close(on_workers.coef, first.coef, 1e-7)
    assert first.penalty != other.penalty


@pytest.mark.parametrize("case", ["constant y", "constant X", "one column", "three rows"])
def test_degenerate_data(case):
    X, y = simulate(3 if case == "three rows" else 40, 1 if case == "one column" else 6)
    X, y = X * (case != "constant X"), y * (case != "constant y")
    fit, exact = br.fit(X, y, method="randomized"), br.fit(X, y)
    assert fit.status == exact.status
    assert_close(fit.predict(X), exact.predict(X), 1e-6)


def test_what_needs_the_full_spectrum_says_so(tmp_path):
    X, y = simulate(40, 60)
    fit = br.fit(X, y, 5.0, method="randomized")
    attempts = [
        lambda rule=rule: fit.summary.fit(rule)
        for rule in ("loo", "kfold", "power", "hkb", "generalized", 0)
    ]
    for attempt in (
        *attempts,
        fit.diagnostics,
        fit.draw,
        fit.sampling_error,
        lambda: fit.influence(0),
    ):
        with pytest.raises(br.BigridgeError, match="needs the full spectrum"):
            attempt()
    with pytest.raises(br.BigridgeError, match="no shards or checkpoints"):
        br.summarize(X, y, method="randomized", checkpoint=tmp_path)
    assert list(fit.summary.compare().index) == ["mml", "em", "bayes", "gcv"]


def test_auto_turns_to_it_only_when_it_must_and_says_why():
    def plan(n, p, memory):
        return br.plan(
            zarr.create_array({}, shape=(n, p), chunks=(2000, 2000), dtype="i1"),
            np.zeros(n),
            memory=memory,
        )

    assert plan(20_000, 50_000, "20GB").method == "gram"
    assert "needs 6.46GB" in plan(20_000, 50_000, "3GB").reason
    assert "beyond LAPACK" in plan(50_000, 50_000, "900GB").reason
    X, y = genotypes(1200, 1300)
    with pytest.warns(br.AccuracyWarning, match="approximate, randomized"):
        fit = br.fit(X, y, memory="30MB")
    assert relative(fit.coef, br.fit(X, y).coef) < 0.03
