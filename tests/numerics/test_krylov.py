"""Block Lanczos and the quadratures, against a known spectrum."""

import numpy as np
import pytest

from bigridge.numerics.block_lanczos import BlockLanczos
from bigridge.numerics.lanczos import Lanczos, conjugate_gradients
from bigridge.spectrum.quadrature import Traces

VALUES = 1e4 / np.arange(1, 201) ** 2


@pytest.mark.parametrize("steps", [1, 6, 60])
def test_compressed_pairs_solve_at_any_shift_and_know_their_residual(steps):
    starts = np.random.default_rng(0).normal(size=(200, 5))
    starts[:, 1] = 2 * starts[:, 0]
    lanczos = BlockLanczos.of(starts, np.asarray)
    for _ in range(steps):
        lanczos.advance(VALUES[:, None] * lanczos.current, np.asarray)
        lanczos = BlockLanczos.restore(lanczos.record())
    assert lanczos.size == min(4 * steps, 200)
    pairs = lanczos.ritz().compressed(1)
    for shift in (1e-3, 1, 1e5):
        coordinates = pairs.starts[:, 0] / (pairs.values + shift)
        solution = lanczos.combine(pairs.rotation) @ coordinates
        residual = np.linalg.norm(starts[:, 1] - (VALUES + shift) * solution)
        assert np.linalg.norm(pairs.residuals @ coordinates) == pytest.approx(residual, abs=1e-8)
        assert steps < 60 or residual < 1e-8


@pytest.mark.parametrize("least", [0.0, 0.2])
def test_gauss_and_radau_bracket_each_form(least):
    probes = np.random.default_rng(0).normal(size=(200, 3))
    probes[2:, 2] = 0  # it breaks down at the second step
    lanczos, exact = Lanczos(probes, keep=False), VALUES / (VALUES + 30) @ probes**2
    for _ in range(12):
        lanczos.advance(VALUES[:, None] * lanczos.current)
        gauss = lanczos.gauss()
        high, low = (
            (rule.weights * rule.nodes / (rule.nodes + 30)).sum(axis=1)
            for rule in (gauss, lanczos.radau(gauss, least))
        )
        assert (low - 1e-9 <= exact).all()
        assert (exact <= high + 1e-9).all()
    assert high == pytest.approx(low, rel=0.01)


def test_shared_nodes_keep_the_traces():
    rng = np.random.default_rng(0)
    nodes, weights = np.exp(rng.uniform(-5, 5, (100, 30))), rng.random((100, 30))
    shared = Traces.of(np.empty(0), (nodes, weights), 500, 7000.0)
    assert shared.nodes.size < nodes.size / 10
    for penalty in np.geomspace(1e-4, 1e4, 9):
        found, expected = (
            counts @ np.log1p(values / penalty)
            for values, counts in (
                shared.mean,
                Traces(np.empty(0), nodes, weights, 500, 7000.0).mean,
            )
        )
        assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_solve_that_ends_early_does_not_underflow_beside_a_slow_one(seed):
    rng = np.random.default_rng(seed)
    diagonals = np.c_[rng.uniform(1, 1.01, 200), np.geomspace(1, 1e3, 200)]
    right = rng.normal(size=(200, 2))
    solution, _ = conjugate_gradients(diagonals.__mul__, right, 1e-12, 1000)
    np.testing.assert_allclose(solution, right / diagonals, atol=1e-10)
