"""Spike and slab against enumeration, the paper's model, and effects that are known."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.linalg
from fitted import reloaded, standardised
from oracle import assert_close
from scipy.special import beta, logsumexp

import bigridge as br
from bigridge import models

SPIKE, SLAB_SHAPE, SLAB_RATE = 0.005, 5, 50


def planted(n, p, effects, noise, correlation=0.0):
    """X, y and β, which is ±1 in some columns. Neighbouring columns are correlated."""
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(scipy.linalg.toeplitz(correlation ** np.arange(p)))
    X = rng.standard_normal((n, p)) @ root.T
    coef = rng.permutation(np.r_[rng.choice([-1, 1], effects), np.zeros(p - effects)])
    return X, X @ coef + noise * rng.standard_normal(n), coef


def enumerated(X, y, estimate):
    """The posterior's mean of β, inclusion and median σ², over every set of columns.

    σ² and g are summed over grids, and τ over draws from its prior.
    """
    (n, p), rng = X.shape, np.random.default_rng(0)
    contrasts = scipy.linalg.null_space(np.ones((1, n))).T
    Z, y, m = contrasts @ standardised(X) / np.sqrt(n), contrasts @ y, n - 1
    spike = SPIKE * SLAB_RATE / (SLAB_SHAPE - 1) * min(1, m / p)
    base = np.eye(m) + spike * Z @ Z.T
    sigma2, g = np.geomspace(1e-7, 1e3, 93) * y.var(), 2 ** np.arange(0, 16, 0.5)
    tail = 2 ** (-np.arange(1, 120) / 4)
    prior = np.append(0.99, 0.01 * tail / tail.sum())[: len(g), None] * np.sqrt(sigma2)
    log_masses, means, slabs = [], [], []
    for slab, _ in itertools.product(itertools.product([0, 1], repeat=p), range(40)):
        variances = estimate * np.array(slab) * SLAB_RATE / rng.gamma(SLAB_SHAPE, size=p)
        values, vectors = scipy.linalg.eigh(Z * variances @ Z.T, base)
        totals = sigma2[:, None] + g[:, None, None] * np.maximum(values, 0)
        solved = y @ vectors / totals
        log_mass = np.log(prior) - (np.log(totals).sum(axis=2) + solved @ (y @ vectors)) / 2
        log_mass += np.log(beta(1 + sum(slab), 1 + p - sum(slab)))
        shares = np.exp(log_mass - logsumexp(log_mass))[..., None]
        pulls = shares * solved @ (vectors.T @ Z)
        means.append(variances * (g @ pulls.sum(axis=1)) + spike * sigma2 @ pulls.sum(axis=0))
        log_masses.append(logsumexp(log_mass, axis=0))
        slabs.append(slab)
    masses = np.exp(log_masses - logsumexp(log_masses))
    of_sets, of_noise = masses.sum(axis=1), masses.sum(axis=0)
    median = np.exp(np.interp(0.5, of_noise.cumsum() - of_noise / 2, np.log(sigma2)))
    return of_sets @ means / np.sqrt(n) / X.std(0), of_sets @ slabs, median


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [(25, 4, 1, 1.0, 0.98), (14, 4, 3, 0.1), (5, 5, 1, 0.5)],
    ids=["correlated", "strong", "wide"],
)
def test_it_equals_enumeration(case):
    X, y, _ = planted(*case)
    summary = br.summarize(X, y)
    with warnings.catch_warnings(action="ignore", category=br.AccuracyWarning):
        estimate = summary.fit().sigma2  # from so few rows, its intervals are not to be trusted
    if len(y) <= X.shape[1]:
        estimate = max(estimate, y.var(ddof=1) / 2)
    coef, inclusion, sigma2 = enumerated(X, y, estimate)
    fit = models.spike_and_slab(summary, sweeps=2000, burn_in=60)
    assert_close(fit.coef, coef, 0.04)
    assert fit.table().inclusion.to_numpy() == pytest.approx(inclusion, abs=0.03)
    assert fit.details["sigma2"] == pytest.approx(sigma2, rel=0.1)


@pytest.mark.slow
def test_moderate_effects_get_the_papers_answer(tmp_path):
    X, y, _ = planted(40, 3, 2, 1.5)
    (n, p), summary = X.shape, br.summarize(X, y)
    noise, fit = summary.fit().sigma2, reloaded(models.spike_and_slab(summary), tmp_path)

    # Draw the variances from their prior, and weigh each generalised ridge fit by its evidence.
    rng, size = np.random.default_rng(0), 20_000
    Z, response = standardised(X), (y - y.mean()) * np.sqrt(n / noise)
    slab = rng.random((size, p)) < rng.random((size, 1))
    variances = np.where(slab, 1, SPIKE) * SLAB_RATE / rng.gamma(SLAB_SHAPE, size=(size, p))
    weights, means = [], []
    for sigma2 in np.geomspace(0.3, 4, 40):
        precision = Z.T @ Z / (n * sigma2) + np.eye(p) / variances[:, None]
        means.append(np.linalg.solve(precision, Z.T @ response / (n * sigma2)))
        squares = (response @ response - means[-1] @ Z.T @ response) / (n * sigma2)
        log_det = (
            np.linalg.slogdet(precision)[1]
            + np.log(variances).sum(axis=1)
            + (n - 1) * np.log(sigma2)
        )
        weights.append(-(log_det + squares) / 2 - 1e-4 / sigma2)
    weights = np.exp(weights - logsumexp(weights))
    assert_close(
        fit.coef * X.std(0), np.einsum("gs,gsp->p", weights, means) * np.sqrt(noise / n), 0.04
    )
    assert fit.table().inclusion.to_numpy() == pytest.approx(weights.sum(axis=0) @ slab, abs=0.05)


KINDS = {
    "many strong": (100, 40, 40, 0.3),
    "nearly square": (60, 50, 50, 0.1),
    "few": (100, 40, 3, 0.5),
    "none": (100, 40, 0, 1.0),
    "correlated": (100, 40, 20, 0.1, 0.95),
    "tiny noise": (100, 40, 20, 1e-4),
    "wide": (60, 200, 4, 0.5),
    "wide, many strong": (80, 120, 30, 0.1),
    "wide, tiny noise": (60, 200, 4, 1e-4),
    "wide, none": (60, 200, 0, 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_it_does_about_as_well_as_knowing_the_columns(kind):
    X, y, truth = planted(*KINDS[kind])
    fit = models.spike_and_slab(br.summarize(X, y), sweeps=200, burn_in=60)
    known, noise = np.c_[np.ones(len(y)), X[:, truth != 0]], KINDS[kind][3]
    coef, (rss,), *_ = np.linalg.lstsq(known, y)
    least_error = np.sum((coef[1:] - truth[truth != 0]) ** 2)
    assert np.sum((fit.coef - truth) ** 2) < 3 * least_error + 0.1 * noise**2
    assert 0.6 < fit.details["sigma2"] / (rss / (len(y) - len(coef))) < 1.6
    inclusion = fit.table().inclusion.to_numpy()
    assert (inclusion[truth != 0] > 0.95).all()
    assert np.count_nonzero(inclusion[truth == 0] > 0.9) == 0


def test_repeated_columns_share_an_effect():
    X, y, truth = planted(50, 60, 1, 0.01)
    column = np.flatnonzero(truth)[0]
    fit = models.spike_and_slab(br.summarize(np.c_[X, X[:, column]], y), sweeps=300, burn_in=30)
    assert fit.coef[[column, -1]] * truth[column] == pytest.approx([0.5, 0.5], abs=0.1)


def test_units_do_not_matter():
    X, y, _ = planted(40, 6, 2, 0.5)
    fits = [
        models.spike_and_slab(br.summarize(X * a, y * b, standardize=False), sweeps=100, burn_in=30)
        for a, b in ((1, 1), (1e-6, 1e5))
    ]
    assert_close(fits[1].coef, fits[0].coef * 1e11, 1e-6)


def test_no_noise_at_all():
    X, y, truth = planted(40, 10, 5, 0.0)
    fit = models.spike_and_slab(br.summarize(X, y), sweeps=100, burn_in=30)
    assert_close(fit.coef, truth, 1e-7)
    assert fit.details["sigma2"] < 1e-8


def test_chains_that_have_not_met_warn():
    X, y, _ = planted(60, 50, 50, 0.1)
    with pytest.warns(br.AccuracyWarning, match="have not mixed.*sweeps=20 and burn_in=0"):
        fit = models.spike_and_slab(br.summarize(X, y), sweeps=20, burn_in=0)
    assert not fit.details["converged"]


@pytest.mark.slow
def test_spike_and_slab_finds_bmi_and_ltg_among_noise(data):
    with np.load(data / "diabetes64.npz") as arrays:
        X, y, names = arrays["X"], arrays["y"], list(arrays["names"])
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((442, 1000)) + rng.standard_normal((442, 1))
    fit = models.spike_and_slab(
        br.summarize(standardised(np.c_[X, noise]), standardised(y)), sweeps=60, burn_in=15
    )
    assert {names[column] for column in np.argsort(-np.abs(fit.coef))[:2]} == {"bmi", "ltg"}
    assert np.abs(fit.coef[64:]).mean() < 0.01
