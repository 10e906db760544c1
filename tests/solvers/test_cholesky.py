"""One fit without eigenvectors, against the dense solve and against the eigensolve."""

import json
import pickle
import re
import tracemalloc
import warnings
from collections import Counter

import numpy as np
import pytest
import scipy.linalg
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, assert_matches, error_factor
from samples import counted, drawn

import bigridge as br
from bigridge.solvers.cholesky import estimate
from bigridge.thresholds import thresholds

SMALL_ORDER = 100
SHAPES = {"tall": (600, 150), "wide": (150, 600)}
AROUND = ("heritability_se", "variance_df", "error_df")


def count_eigensolves(monkeypatch):
    """A list that gains the driver of each large one."""
    drivers, eigh = [], scipy.linalg.eigh

    def counting(matrix, **options):
        if len(matrix) >= SMALL_ORDER:
            drivers.append(options["driver"])
        return eigh(matrix, **options)

    monkeypatch.setattr(scipy.linalg, "eigh", counting)
    return drivers


@pytest.fixture
def eigensolves(monkeypatch):
    thresholds.large_order = SMALL_ORDER
    return count_eigensolves(monkeypatch)


@pytest.fixture(params=SHAPES)
def problem(request):
    return drawn(*SHAPES[request.param], heritability=0.5)[:2]


def assert_same_report(found, expected):
    """The same words, and numbers that differ at most in the last of their seven digits."""
    parts = [
        re.split(r"(-?\d+\.?\d*(?:e[+-]\d+)?)", " ".join(each.split()))
        for each in (found, expected)
    ]
    assert parts[0][::2] == parts[1][::2]
    np.testing.assert_allclose(
        *(list(map(float, each[1::2])) for each in parts), rtol=2e-6, atol=1e-12
    )


def by_eigensolve(X, y, penalty="mml", **options):
    summary = br.summarize(X, y, **options)
    _ = summary.eigenvalues
    return summary.fit(penalty)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    shape=st.sampled_from([(500, 120), (260, 130), (120, 400), (140, 900)]),
    dtype=st.sampled_from(["f8", "f4", "i1"]),
    chunk=st.integers(20, 300),
    flags=st.tuples(*[st.booleans()] * 5),
    penalty=st.sampled_from([3.0, 200.0, 1e5]),
    seed=st.integers(0, 99),
)
def test_it_equals_the_dense_solve(shape, dtype, chunk, flags, penalty, seed):
    intercept, standardize, weighted, adjusted, gappy = flags
    rng = np.random.default_rng(seed)
    X = (rng.binomial(2, 0.4, shape) - 1).astype(dtype)
    X[:, 7] = 0
    y = X @ rng.normal(size=shape[1]) / np.sqrt(shape[1] / 2) + rng.normal(size=shape[0])
    y[:3] = np.nan
    options = {"intercept": intercept, "standardize": standardize}
    if weighted:
        options["weights"] = rng.uniform(0.5, 2, len(y))
    if adjusted:
        options["covariates"] = rng.normal(size=(len(y), 2))
    if gappy and dtype != "i1":
        X[rng.random(shape) < 0.01], options["missing"] = np.nan, "mean"
    stored = zarr.create_array({}, data=X, chunks=(chunk, chunk))
    new = rng.normal(size=(5, shape[1])), rng.normal(size=(5, 2)) if adjusted else None
    with pytest.MonkeyPatch.context() as patch:
        thresholds.large_order = SMALL_ORDER
        drivers = count_eigensolves(patch)
        fit, dense = br.fit(stored, y, penalty, **options), DenseFit(X, y, penalty, **options)
        assert_matches(fit, dense, tolerance=1e-7)
        assert_close(fit.predict_se(*new), dense.predict_se(*new))
        assert drivers == []


def slack(fit):
    """An average over the penalty reaches beyond the interval in which the traces are exact."""
    return 1 if error_factor(fit) == 1 else 1000


def test_the_tuned_fit_and_all_that_it_reports_equal_the_eigensolves(problem, eigensolves):
    fit = br.fit(*problem)
    report = repr(fit), fit.table(), fit.predict_interval(problem[0][:7]), fit.rank
    around = [getattr(fit, name) for name in AROUND], fit.heritability_interval()
    assert eigensolves == []
    exact = by_eigensolve(*problem)
    assert_same_report(report[0], repr(exact))
    assert (fit.status, fit.details, fit.rank) == ("interior", {}, exact.rank)
    for name in ("penalty", "sigma2", "edf", "log_evidence", "coef"):
        assert_close(getattr(fit, name), getattr(exact, name), 5e-7, name)
    for name in ("coef_se", "intercept_se"):
        assert_close(getattr(fit, name), getattr(exact, name), 5e-7 * slack(exact), name)
    np.testing.assert_allclose(around[0], [getattr(exact, name) for name in AROUND], 3e-6)
    assert_close(around[1], exact.heritability_interval(), 1e-6)
    assert_close(report[2], exact.predict_interval(problem[0][:7]), 1e-6)
    assert_close(report[1].iloc[:, :-1], exact.table().iloc[:, :-1], 1e-6 * slack(exact))


@pytest.mark.parametrize("shape", SHAPES)
def test_noise_gets_the_eigensolves_status_and_seldom_needs_it(eigensolves, shape):
    spared = 0
    for seed in range(12):
        X, y, _ = drawn(*SHAPES[shape], heritability=0.0, seed=seed)
        leading = np.linalg.svd((X - X.mean(axis=0)) / X.std(axis=0))[0][:, :2]
        y -= leading @ (y @ leading)  # so that y says nothing of the largest eigenvalue
        eigensolves.clear()
        fit = br.fit(X, y)
        report, interval, errors = repr(fit), fit.heritability_interval(), fit.coef_se
        spared += fit.status == "no signal" and not eigensolves
        exact = by_eigensolve(X, y)
        assert fit.status == exact.status
        assert_same_report(report, repr(exact))
        for name in ("penalty", "sigma2", "edf", "log_evidence", "coef", "variance_df"):
            assert_close(getattr(fit, name), getattr(exact, name), 1e-6, name)
        assert_close(interval, exact.heritability_interval(), 1e-6)
        assert_close(errors, exact.coef_se, 1e-6 * slack(exact))
    assert spared >= 6


@pytest.mark.slow
def test_mice_need_no_eigensolve_and_get_its_penalty(real, monkeypatch):
    X, y = real("bglr_mice")
    drivers = count_eigensolves(monkeypatch)
    fit = br.fit(X, y)
    assert drivers == []
    exact = by_eigensolve(X, y)
    assert_close(fit.penalty, exact.penalty, 1e-7)
    assert_close(fit.coef, exact.coef, 1e-7)


ASKERS = {
    "eigenvalues": lambda fit: fit.summary.eigenvalues,
    "another rule": lambda fit: fit.summary.fit("gcv").penalty,
    "least squares": lambda fit: fit.summary.fit(0).edf,
    "component_penalties": lambda fit: fit.component_penalties,
    "criterion": lambda fit: fit.criterion(),
    "compare": lambda fit: fit.summary.compare(["mml", "em"])["penalty"],
}
READERS = {
    "diagnostics": lambda fit: fit.diagnostics(),
    "draws": lambda fit: fit.draw(3, seed=0).sigma2,
    "sampling_error": lambda fit: fit.sampling_error().variance,
    "path": lambda fit: fit.summary.path([1.0, 50.0]).coef,
}


@pytest.mark.parametrize("name", [*ASKERS, *READERS])
def test_the_spectrum_comes_once_when_first_asked_for(tmp_path, problem, eigensolves, name):
    x, reads = counted(tmp_path / "X", problem[0], (64, 64))
    fit, ask = br.fit(x, problem[1]), (ASKERS | READERS)[name]
    before = fit.penalty, fit.edf
    found = ask(fit)
    ask(fit)
    assert len(eigensolves) == 1
    assert (fit.penalty, fit.edf) == before
    if name in ASKERS:
        assert set(Counter(reads).values()) == {1}
    assert_close(found, ask(by_eigensolve(*problem)), 1e-6)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.influence(3),
        lambda fit: fit.summary.fit(fit.penalty).coef_covariance([0, 5]),
        lambda fit: fit.predict_interval(np.ones((1, fit.n_columns)), method="conformal"),
    ],
    ids=["influence", "covariance", "conformal"],
)
def test_what_needs_only_solves_needs_no_eigensolve(problem, eigensolves, ask):
    found = ask(br.fit(*problem))
    assert eigensolves == []
    assert_close(found, ask(by_eigensolve(*problem)), 1e-6)


@pytest.mark.parametrize("way", ["summary", "fit", "pickle", "fit, after the eigensolve"])
def test_saving_needs_no_eigensolve_and_loading_no_pass(tmp_path, problem, eigensolves, way):
    X, y = problem
    np.save(tmp_path / "X.npy", X)
    np.save(tmp_path / "y.npy", y)
    fit = br.fit(tmp_path / "X.npy", tmp_path / "y.npy")
    if way == "pickle":
        loaded = pickle.loads(pickle.dumps(fit))
    else:
        if "after" in way:
            _ = fit.summary.eigenvalues
        (fit.summary if way == "summary" else fit).save(tmp_path / "saved")
        loaded = br.load(tmp_path / "saved")
    loaded = loaded.fit() if way == "summary" else loaded
    for name in ("penalty", "edf", "coef", "coef_se", "heritability_se"):
        assert_close(getattr(loaded, name), getattr(fit, name), 1e-6 if "after" in way else 1e-12)
    assert_close(loaded.predict_interval(X[:4]), fit.predict_interval(X[:4]), 1e-6)
    assert len(eigensolves) == ("after" in way)
    (tmp_path / "X.npy").unlink()
    scaled = (X - X.mean(axis=0)) / X.std(axis=0)
    expected = np.linalg.svd(scaled, compute_uv=False)[: fit.rank] ** 2
    assert_close(loaded.summary.eigenvalues, expected)


def test_merging_and_updating_need_no_eigensolve(problem, eigensolves):
    X, y = problem
    merged = br.merge([br.summarize_shard(X, y, index, 3) for index in range(3)])
    if len(X) > X.shape[1]:
        updated = br.summarize(X[:400], y[:400]).update(X[400:], y[400:])
    else:
        updated = br.summarize(X[:, :400], y).update(X[:, 400:])
    fits = merged.fit(), updated.fit()
    assert "rank" not in repr(merged)
    assert eigensolves == []
    for fit in fits:
        penalty = by_eigensolve(X, y).penalty
        dense = DenseFit(X, y, penalty).average_errors(DenseFit(X, y, penalty * error_factor(fit)))
        assert_matches(fit, dense, tolerance=5e-7)


def test_responses_in_their_own_rows_each_get_their_own(problem, eigensolves):
    X, y = problem
    Y = np.column_stack([y, y + np.random.default_rng(0).normal(0, y.std() / 3, len(y))])
    Y[:5, 0] = Y[-4:, 1] = np.nan
    fit = br.fit(X, Y, [40.0, 700.0])
    for response, penalty in enumerate([40.0, 700.0]):
        assert_matches(fit, DenseFit(X, Y[:, response], penalty), response, 1e-7)
    assert eigensolves == []
    assert_close(
        fit.diagnostics().iloc[6], by_eigensolve(X, Y, [40.0, 700.0]).diagnostics().iloc[6]
    )


def test_responses_in_the_same_rows_share_one_eigensolve(problem, eigensolves):
    br.fit(problem[0], np.column_stack([problem[1], problem[1][::-1]]))
    assert len(eigensolves) == 1


def test_a_run_of_penalties_turns_to_the_spectrum(problem, eigensolves):
    summary = br.summarize(*problem)
    repeated = {summary.fit().penalty for _ in range(5)}
    assert (len(repeated), eigensolves) == (1, [])
    for penalty in range(10, 20):
        summary.fit(penalty)
    assert len(eigensolves) == 1


def _repeated_rows(X, y):
    return np.vstack([X, X[:3]]), np.append(y, y[:3])


def _rounded_after_centring(X, y):
    return (X - X.mean(axis=0)).round(3), (y - y.mean()).round(3)


HARD = {
    "interpolating": ("wide", lambda X, y: (X, X @ X.T @ y), {}),
    "constant y": ("wide", lambda X, y: (X, np.ones(len(y))), {}),
    "constant X": ("wide", lambda X, y: (np.ones_like(X), y), {}),
    "repeated rows": ("wide", _repeated_rows, {}),
    "centred beforehand": ("wide", _rounded_after_centring, {"intercept": False}),
    "repeated columns": ("tall", lambda X, y: (np.hstack([X, X[:, :2]]), y), {}),
    "steep": ("tall", lambda X, y: (np.cumsum(np.cumsum(X, 1), 1), y), {}),
    "unequal units": ("tall", lambda X, y: (X * np.logspace(-4, 4, 150), y), {"standardize": 0}),
    "huge units": ("tall", lambda X, y: (X * 1e100, y), {"standardize": False}),
    "tiny units": ("wide", lambda X, y: (X * 1e-100, y), {"standardize": False}),
}


@pytest.mark.parametrize("name", HARD)
def test_what_it_cannot_be_sure_of_goes_to_the_eigensolve(eigensolves, name):
    shape, change, options = HARD[name]
    X, y = change(*drawn(*SHAPES[shape], heritability=0.5, seed=1)[:2])
    fit = br.fit(X, y, **options)
    assert eigensolves or name == "constant X"
    exact = by_eigensolve(X, y, **options)
    assert (fit.penalty, fit.status, fit.details) == (exact.penalty, exact.status, exact.details)


def test_residuals_that_are_not_normal_are_still_noticed(problem, eigensolves, tmp_path):
    X, y = problem
    y = y + np.where(np.arange(len(y)) % 30 == 0, 15 * y.std(), 0)
    fit = br.fit(X, y, 1e4)
    with pytest.warns(br.StatisticalWarning, match="do not follow the normal") as ours:
        fit.predict_interval(X[:2], method="student")
    fit.save(tmp_path / "fit")
    br.load(tmp_path / "fit", X=X, y=y).predict_interval(X[:2])
    assert eigensolves == []
    exact = by_eigensolve(X, y, 1e4)
    with pytest.warns(br.StatisticalWarning) as theirs:
        exact.predict_interval(X[:2], method="student")
    assert str(ours[0].message) == str(theirs[0].message)
    expected = exact.predict_interval(X[:2], method="conformal")
    for each in (fit, br.load(tmp_path / "fit", X=X, y=y)):
        assert_close(each.predict_interval(X[:2]), expected, 1e-7)


def test_the_command_reports_without_an_eigensolve(tmp_path, problem, eigensolves, cli):
    for name, values in zip("Xy", problem, strict=True):
        np.save(tmp_path / name, values)
    files = tmp_path / "X.npy", tmp_path / "y.npy"
    report = json.loads(cli("fit", *files, "--out", tmp_path / "fit", "--json").stdout)
    assert eigensolves == []
    exact = by_eigensolve(*problem)
    for name in ("penalty", "rank", *AROUND):
        assert report[name] == pytest.approx(getattr(exact, name), 3e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1500, 3000), (3000, 1500)], ids=["wide", "tall"])
def test_an_exact_fit_and_its_spectrum_fit_in_fewer_than_five_matrices(tmp_path, shape):
    X, y = drawn(*shape, heritability=0.5)[:2]
    np.save(tmp_path / "X.npy", X)
    budget = int(2.7 * 8 * 1500**2)
    exact = by_eigensolve(X, y)
    expected = exact.coef, exact.coef_se, exact.summary.eigenvalues
    tracemalloc.start()
    with warnings.catch_warnings(action="error", category=br.AccuracyWarning):
        fit = br.fit(tmp_path / "X.npy", y, memory=budget)
        found = fit.coef, fit.coef_se, fit.summary.eigenvalues
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.method == "gram"
    assert peak < budget
    for mine, theirs in zip(found, expected, strict=True):
        assert_close(mine, theirs, 1e-6)


def test_the_bound_on_the_least_eigenvalue_holds():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        values = np.append(rng.uniform(1, 3, 499), rng.uniform(0, 1))
        lanczos = estimate.Lanczos(rng.standard_normal((500, 8)), keep=False)
        for step in range(1, 20):
            lanczos.advance(values[:, None] * lanczos.current)
            nodes = np.concatenate([lanczos.ritz(probe).values for probe in range(8)])
            assert estimate._bound_below(nodes, 500, step) < values.min()
        assert estimate._bound_below(nodes, 500, step) > values.min() - 0.2
