"""Saddlepoint tails, against exact distributions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from bigridge.numerics.saddlepoint import RESIDUAL_BINS, VALUE_BINS, Histograms, log_two_sided


def log_p(z, residuals, column):
    z = np.atleast_1d(np.asarray(z, float))
    drawn = Histograms.of(np.tile(column[:, None], len(z)).astype(float), VALUE_BINS)
    return log_two_sided(z, Histograms.of(residuals[:, None], RESIDUAL_BINS), drawn)


@pytest.mark.parametrize("kind", ["calls", "dosages"])
def test_a_rare_variant_and_a_skewed_trait_against_convolution(kind):
    rng = np.random.default_rng(0)
    residuals, column = rng.exponential(size=300), (np.arange(300) < 9) * 1.0
    column *= rng.uniform(0.3, 1.6, 300) if kind == "dosages" else 1
    step, size, transform = 0.01, 2**14, 1
    for residual in residuals - residuals.mean():
        cells = np.rint(residual * column / step).astype(int) % size
        transform *= np.fft.rfft(np.bincount(cells, minlength=size) / 300)
    scores, masses = np.fft.fftfreq(size, 1 / size) * step, np.fft.irfft(transform)
    for z in (2, 3, 4.5, 7):
        share = masses[np.abs(scores) > z * residuals.std() * column.std() * 300**0.5].sum()
        assert np.exp(log_p(z, residuals, column)) == pytest.approx(share, rel=0.1)


def test_few_cases_against_the_binomial():
    """The score nearly counts the cases that are carriers, so p lies between that count's tails."""
    is_case, column = (np.arange(20_000) < 200) * 1.0, (np.arange(20_000) < 40) * 1.0
    counts, carriers = np.arange(3, 12), stats.binom(200, 40 / 20_000)
    found = np.exp(log_p((counts - carriers.mean()) / carriers.std(), is_case, column))
    assert ((carriers.sf(counts) < found) & (found < carriers.sf(counts - 1))).all()


def test_many_normal_residuals_and_a_common_variant_have_normal_tails():
    rng, z = np.random.default_rng(0), np.array([2, -4, 6])
    found = log_p(z, rng.normal(size=50_000), rng.binomial(2, 0.4, 50_000))
    np.testing.assert_allclose(found, np.log(2 * stats.norm.sf(np.abs(z))), rtol=0.002)


@settings(max_examples=40)
@given(st.integers(5, 400), st.floats(0.001, 0.5), st.floats(0.1, 4), st.integers(0, 99))
def test_a_tail_is_finite_and_falls_even_beyond_the_greatest_score(n, frequency, skew, seed):
    rng = np.random.default_rng(seed)
    column = np.r_[0, 1, rng.binomial(2, frequency, n - 2)]
    found = log_p([1.5, 6, 40, 1e4], rng.lognormal(0, skew, n), column)
    assert (found <= 0).all()
    assert (np.diff(found) <= 1e-3).all()
    assert found[-1] >= -n * np.log(n) - 1  # no outcome is rarer
