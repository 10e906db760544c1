"""Spike and slab against importance sampling."""

import numpy as np
import pytest
from fitted import reloaded, standardised
from oracle import assert_close
from samples import simulate
from scipy.special import logsumexp

import bigridge as br
from bigridge import models
from bigridge.models import spike_slab


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40, 3), (6, 7)])
def test_spike_and_slab_equals_importance_sampling(tmp_path, shape):
    X, y = simulate(*shape, seed=4)
    (n, p), summary = shape, br.summarize(X, y)
    ridge = summary.fit()
    noise = ridge.sigma2 if ridge.status != "interpolating" else y.var(ddof=1) / 2
    fit = reloaded(models.spike_and_slab(summary, sweeps=25_000), tmp_path)

    # Draw the variances from their prior, and weigh each generalised ridge fit by its evidence.
    rng, size = np.random.default_rng(0), 20_000
    Z, response = standardised(X), (y - y.mean()) * np.sqrt(n / noise)
    slab = rng.random((size, p)) < rng.random((size, 1))
    variances = (
        np.where(slab, 1, spike_slab.SPIKE)
        * spike_slab.SLAB_RATE
        / rng.gamma(spike_slab.SLAB_SHAPE, size=(size, p))
    )
    weights, means = [], []
    for sigma2 in np.geomspace(*(0.3, 4) if n > p else (1e-5, 60), 40):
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_spike_and_slab_finds_bmi_and_ltg_among_noise(data):
    with np.load(data / "diabetes64.npz") as arrays:
        X, y, names = arrays["X"], arrays["y"], list(arrays["names"])
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((442, 1000)) + rng.standard_normal((442, 1))
    fit = models.spike_and_slab(
        br.summarize(standardised(np.c_[X, noise]), standardised(y)), sweeps=200, burn_in=100
    )
    print(
        fit,
        np.abs(fit.coef[64:]).mean(),
        [(names + ["noise"] * 1000)[at] for at in np.argsort(-np.abs(fit.coef))[:5]],
    )
    assert {names[column] for column in np.argsort(-np.abs(fit.coef))[:2]} == {"bmi", "ltg"}
    assert np.abs(fit.coef[64:]).mean() < 0.01
