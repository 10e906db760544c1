"""The solvers that work within one matrix, against NumPy."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bigridge.numerics.cholesky import (
    factor_shifted,
    inverse_forms,
    squared_norm,
    symmetric_times,
)
from bigridge.numerics.eigen import positive_eigensystem
from bigridge.spectrum.calibrated import CalibratedTraces


def gram(order, rank, seed):
    root = np.random.default_rng(seed).standard_normal((order, rank))
    return root @ root.T


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    order=st.integers(1, 300),
    rank=st.integers(0, 400),
    unit=st.sampled_from([1e-250, 1.0, 1e250]),
    seed=st.integers(0, 9),
)
def test_the_eigensolve_in_place_equals_numpys(order, rank, unit, seed):
    matrix, aside = gram(order, rank, seed), io.BytesIO()
    own = matrix * unit
    values, vectors, _ = positive_eigensystem(own, order, aside=aside)
    expected = np.linalg.eigvalsh(matrix)[::-1][: min(order, rank)]
    size = expected.max(initial=1)
    np.testing.assert_allclose(values / unit, expected, atol=1e-13 * size)
    np.testing.assert_allclose(vectors * (values / unit) @ vectors.T, matrix, atol=1e-12 * size)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-11)
    assert rank == 0 or np.shares_memory(vectors, own)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    order=st.integers(1, 80),
    count=st.integers(0, 9),
    dtype=st.sampled_from(["f4", "f8"]),
    layout=st.sampled_from(["C", "F", "strided"]),
)
def test_a_lower_triangle_is_all_that_is_read(order, count, dtype, layout):
    matrix, vectors = gram(order, 50, 0), np.random.default_rng(1).normal(size=(order, count))
    lower = np.where(np.tri(order, dtype=bool), matrix, np.nan)
    np.testing.assert_allclose(symmetric_times(lower, vectors), matrix @ vectors, atol=1e-11)
    assert squared_norm(lower) == pytest.approx((matrix**2).sum())
    factor = lower.astype(dtype)
    assert factor_shifted(factor, 30.0)
    expected = (vectors * np.linalg.solve(matrix + 30 * np.eye(order), vectors)).sum(axis=0)
    laid = np.repeat(vectors, 2, axis=1)[:, ::2] if layout == "strided" else vectors.copy(layout)
    np.testing.assert_allclose(inverse_forms(factor, laid), expected, 100 * np.finfo(dtype).eps)


def test_a_matrix_that_is_not_definite_has_no_factor():
    assert not factor_shifted(gram(10, 5, 0), -1e-6)


def test_calibrated_traces_give_the_known_ones_and_state_their_error_on_others():
    rng, scores = np.random.default_rng(0), []
    values, penalties = rng.gamma(2, size=2000), np.array([0.5, 4.0])
    moments = (values[:, None] ** np.arange(3)).sum(axis=0)
    known = np.log1p(values[:, None] / penalties).sum(axis=0)
    kept = values / (values + 0.2)
    for _ in range(200):
        weights = rng.chisquare(8, len(values)) / 8  # what eight probes give each eigenvalue
        traces = CalibratedTraces(values, weights, 8, moments, penalties, known)
        assert traces.counts @ np.log1p(values / 4) == pytest.approx(known[1], 1e-12)
        scores.append((traces.counts @ kept - kept.sum()) / traces.error(kept))
    assert 0.8 < np.std(scores) < 1.25
