"""The randomized route, against the exact one."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_close
from samples import Panel, counted, simulate, write_zarr

import bigridge as br
from bigridge.thresholds import thresholds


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
    assert len(reads) / x.nchunks == 3  # to measure, to keep, and for the coefficients
    assert relative(fit.coef, exact.coef) < fit.details["coef_error"] < 0.02
    for rule in ("em", "gcv", "bayes"):
        with warnings.catch_warnings(record=True, action="always") as caught:
            approximate = fit.summary.fit(rule)
        # GCV's minimum is so flat that the same probes may leave its coefficients over 2% off.
        assert approximate.converged or (rule == "gcv" and "probes" in str(caught[0].message))
        wanted = exact.summary.fit(rule)
        assert abs(approximate.penalty - wanted.penalty) < 3.5 * approximate.details["penalty_se"]
        assert approximate.heritability == pytest.approx(wanted.heritability, rel=0.03)


@pytest.mark.slow
@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("shape", [(70, 40), (60, 90)])
def test_options_solves_and_saving(tmp_path, shape, sparse):
    thresholds.block_bytes = 15_000
    thresholds.tile_bytes = 15_000
    X, Y = simulate(*shape, q=3)
    X *= np.random.default_rng(0).random(shape) < 0.25
    X[:, 1], X[5, 2], Y[4, 1] = 2, np.nan, np.nan
    covariates, weights = np.cos(np.arange(len(X))), np.linspace(1, 2, len(X))
    options = {"weights": weights, "covariates": covariates, "missing": "mean"}
    stored = scipy.sparse.csr_array(X) if sparse else X
    br.fit(stored, Y, 30.0, method="randomized", tolerance=1e-8, **options).save(tmp_path / "fit")
    fit = br.load(tmp_path / "fit", X=stored, y=Y, covariates=covariates, weights=weights)
    exact = br.fit(X, Y, 30.0, **options)
    assert_close(fit.coef, exact.coef, 1e-6)
    assert_close(fit.sigma2, exact.sigma2, 1e-6)
    assert_close(fit.edf, exact.edf, 0.01)
    assert_close(fit.coef_se_of([0, 1, "x7", -1]), exact.coef_se_of([0, 1, 7, -1]), 1e-6)
    assert_close(
        fit.predict_interval(X[:5], 0.9, covariates[:5]),
        exact.predict_interval(X[:5], 0.9, covariates[:5]),
        1e-6,
    )
    assert_close(fit.intercept_se, exact.intercept_se, 1e-6)
    assert_close(fit.covariate_se, exact.covariate_se, 1e-6)


@pytest.mark.usefixtures("small_blocks")
@settings(max_examples=40)
@given(
    size=st.tuples(st.integers(8, 40), st.integers(2, 30)),
    form=st.sampled_from(["f8", "f4", "i1", "F", "csr", "csc"]),
    missing=st.sampled_from(["error", "mean", "drop"]),
    flags=st.tuples(*[st.booleans()] * 5),
    seed=st.integers(0, 99),
)
def test_any_data_and_options_give_the_exact_fit(size, form, missing, flags, seed):
    n, rng = size[0], np.random.default_rng(seed)
    intercept, standardize, is_weighted, has_covariates, has_two = flags
    X = rng.integers(1, 9, size) * (rng.random(size) < (0.2 if form[0] == "c" else 0.9)) * 1.0
    X[:, 0] = rng.integers(1, 9, n) + (1e6 if intercept and form != "i1" else 0)
    Y = rng.normal(size=(n, 1 + has_two)) + X[:, 1:2]
    Y[1, -1] = np.nan
    if missing != "error" and form != "i1":
        X[2, 0] = X[3, -1] = np.nan
    options = {"intercept": intercept, "standardize": standardize, "missing": missing}
    options["weights"] = np.append(0, rng.uniform(0.1, 3, n - 1)) if is_weighted else None
    options["covariates"] = rng.normal(size=(n, 1)) + 5 if has_covariates else None
    if form[0] == "c":
        stored = scipy.sparse.coo_array(X).asformat(form)
    else:
        stored = np.asfortranarray(X) if form == "F" else X.astype(form)
    fit = br.fit(stored, Y, 3.0, method="randomized", tolerance=1e-9, **options)
    exact = br.fit(X, Y, 3.0, **options)
    assert fit.converged.all()
    assert (fit.n_rows, fit.summary.n_imputed) == (exact.n_rows, exact.summary.n_imputed)
    for name in ("coef", "intercept", "covariate_coef", "sigma2"):
        assert_close(getattr(fit, name), getattr(exact, name), 1e-7, name)


@pytest.mark.usefixtures("small_blocks")
def test_genotypes_with_missing_calls(panel):
    fit = br.fit(panel.bed, panel.y, 20.0, method="randomized", tolerance=1e-9)
    assert_close(fit.coef, br.fit(panel.X, panel.y, 20.0, missing="mean").coef, 1e-7)


def test_a_tall_bed_goes_to_scratch_as_calls(tmp_path):
    panel, options = Panel(tmp_path, 20_000, 60), {"method": "randomized", "memory": "8MB"}
    assert any("1.2MB goes to scratch" in note for note in br.plan(panel.bed, **options).notes)
    fit = br.fit(panel.bed, panel.y, 20.0, **options)
    assert fit._reduction.training.source("x").calls().dtype == np.int8
    assert_close(fit.coef, br.fit(panel.X, panel.y, 20.0, missing="mean").coef, 1e-3)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("value", "missing"), [(np.nan, "error"), (np.inf, "mean")])
def test_a_bad_value_is_named_unless_its_row_is_left_out(form, value, missing):
    X, y = simulate(50, 9)
    X *= np.random.default_rng(0).random(X.shape) < 0.2
    X[31, 4] = value
    with pytest.raises(br.BigridgeError, match=r"Found (NaN|infinity) at row 31, column 4"):
        br.fit(form(X), y, method="randomized", missing=missing)
    y[31] = np.nan
    fit = br.fit(form(X), y, 2.0, method="randomized", missing=missing)
    assert_close(fit.coef, br.fit(X, y, 2.0, missing=missing).coef, 1e-6)


def test_many_responses_take_several_blocks(shape):
    thresholds.widest_krylov_block = 7
    X, Y = simulate(*shape, q=6)
    Y[:, 1], Y[:, 2] = 0, -Y[:, 0]
    fit = br.fit(X, Y, 9.0, method="randomized", tolerance=1e-9)
    assert_close(fit.coef, br.fit(X, Y, 9.0).coef, 1e-7)


def test_patterns_in_a_stored_y_are_found(tmp_path):
    X, Y = simulate(90, 12, q=3)
    Y[::7, 0] = Y[::9, 2] = np.nan
    fit = br.fit(X, write_zarr(tmp_path / "y", Y, (20, 3)), 4.0, method="randomized")
    assert_close(fit.coef, br.fit(X, Y, 4.0).coef)


def test_later_solves_refuse_data_that_has_changed(xy):
    X, y = xy
    fit = br.fit(X, y, 5.0, method="randomized")
    X[3, 2] += 0.01
    with pytest.raises(br.BigridgeError, match="has changed since"):
        fit.coef_se_of([0])


@pytest.mark.usefixtures("few_vectors")
@pytest.mark.parametrize("size", [(400, 1200), (1200, 400)])
def test_a_large_job_turns_to_single_precision_only_where_that_is_safe(size):
    thresholds.least_cells_for_single = 0
    X, y = genotypes(*size)
    exact = br.fit(X, y, 900.0)
    for stored, options, precision in [
        (X, {}, "single"),
        (X + 0.1, {}, "single"),
        (X, {"precision": "double"}, "double"),
        (X, {"tolerance": 1e-7}, "double"),
        (X + 1e7, {}, "single"),
        (X * 1e30, {}, "double"),
    ]:
        fit = br.fit(stored, y, 900.0, method="randomized", **options)
        assert fit.precision == precision
        unit = stored[:, 0].std() / X[:, 0].std()
        assert relative(fit.coef * unit, exact.coef) < fit.details["coef_error"] + 1e-8 < 2e-3


@pytest.mark.usefixtures("few_vectors")
def test_a_later_penalty_that_single_precision_cannot_serve_is_redone_in_double():
    thresholds.least_cells_for_single = 0
    X, y = genotypes(1000, 100)
    X = np.c_[X, X[:, :20]]  # at a small penalty, their differences magnify any rounding
    summary = br.summarize(X, y, method="randomized")
    fit = summary.fit(0.01)
    assert (summary.precision, fit.precision, fit.converged) == ("single", "double", True)
    assert relative(fit.coef, br.fit(X, y, 0.01).coef) < 1e-3


@pytest.mark.parametrize("size", [(400, 900), (900, 400)])
def test_the_reported_residual_and_errors_are_the_real_ones(size):
    X, y = genotypes(*size)
    with pytest.warns(br.AccuracyWarning, match="relative residual"):
        rough = br.fit(X, y, 1.0, method="randomized", max_passes=8)
    Z, coef = (X - X.mean(0)) / X.std(0), rough.coef * X.std(0)
    if size[0] < size[1]:
        dual = np.linalg.lstsq(Z.T, coef, 1e-10)[0]
        residual = relative(Z @ (Z.T @ dual) + dual, y - y.mean())
    else:
        residual = relative(Z.T @ (Z @ coef) + coef, Z.T @ y)
    assert rough.details["solve_residual"] == pytest.approx(residual)
    assert not rough.converged
    assert "not converged: the randomized" in repr(rough)

    fit = br.fit(X, y, 900.0, method="randomized")
    with pytest.warns(br.AccuracyWarning, match="estimates, typically within") as caught:
        errors = fit.table().se / br.fit(X, y, 900.0).coef_se - 1
    stated = float(str(caught[0].message).split("within ")[1].split("%")[0]) / 100
    assert errors.std() == pytest.approx(stated, rel=0.3)


@pytest.mark.slow
@pytest.mark.usefixtures("few_vectors")
@pytest.mark.parametrize("size", [(600, 700), (700, 600)])
def test_a_smaller_penalty_gets_the_passes_that_it_needs(size):
    X, y = genotypes(*size)
    summary = br.summarize(X, y, method="randomized")
    fit = summary.fit(40.0)
    assert fit.details["passes"] > summary.fit().details["passes"]
    assert relative(fit.coef, br.fit(X, y, 40.0).coef) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("size", [(400, 600), (600, 400)])
def test_it_is_seeded_and_the_same_on_workers(client, size):
    X, y = genotypes(*size)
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


def test_what_needs_the_full_spectrum_says_so(xy):
    X, y = xy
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
    ):
        with pytest.raises(br.BigridgeError, match="needs the full spectrum"):
            attempt()
    with pytest.raises(br.BigridgeError, match="has no shards"):
        br.summarize_shard(X, y, 0, 2, method="randomized")
    assert list(fit.summary.compare().index) == ["mml", "em", "bayes", "gcv"]
