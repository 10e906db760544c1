"""The root finder, against SciPy's."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

from bigridge.numerics.chebyshev import POINTS, interpolated_roots
from bigridge.numerics.roots import find_root, find_roots

SHAPES = {
    "line": lambda t: t,
    "exponential": math.expm1,
    "flat at both ends": lambda t: math.tanh(20 * t),
    "sum of shrinkages": lambda t: expit(t + np.array([-9.0, -2, 2, 9])).sum() - 2,
    "infinite slope": lambda t: math.copysign(abs(t) ** (1 / 3), t),
    "triple root": lambda t: t**3,
    "jump": lambda t: 1.0 if t > 0 else -1.0,
    "several roots": lambda t: t + 3 * math.sin(5 * t) * (abs(t) < 0.1 * math.pi * 2),
    "infinite values": lambda t: t if abs(t) < 1 else math.copysign(math.inf, t),
}


@pytest.mark.parametrize("scale", [1, -1, 1e-300, 1e200])
@pytest.mark.parametrize("shape", SHAPES)
def test_as_precise_as_brentq_in_no_more_evaluations(shape, scale):
    rng, calls = np.random.default_rng(0), []
    for root, below, above in rng.uniform([-80, 0.7, 0.7], [80, 30, 30], (40, 3)).tolist():

        def function(t, root=root):
            calls.append(t)
            return scale * SHAPES[shape](t - root)

        ends = root - below, root + above
        expected, report = brentq(function, *ends, xtol=1e-12, full_output=True, disp=False)
        calls.clear()
        found, converged = find_root(function, *ends)
        assert converged == report.converged
        assert abs(found - expected) <= 1e-12
        assert len(calls) <= report.function_calls
        assert ends[0] <= min(calls) <= max(calls) <= ends[1]


@pytest.mark.parametrize("offset", [0.0, 1e-17])
def test_an_end_may_be_the_root_to_within_rounding(offset):
    assert find_root(lambda t: t + offset, 0, 1) == (0, True)
    assert find_root(lambda t: t - 1 - offset, 0, 1) == (1, True)


def test_a_search_that_meets_nan_has_not_converged():
    assert find_root(lambda t: t if abs(t) >= 1 else math.nan, -1, 2) == (-1, False)


@pytest.mark.parametrize("scale", [1, -1, 1e-200, 1e200])
@pytest.mark.parametrize(
    "shape",
    [
        lambda t: (np.expm1(t), np.exp(t)),
        lambda t: (np.tanh(20 * t), 20 * (1 - np.tanh(20 * t) ** 2)),
        lambda t: (np.arctan(t), 1 / (1 + t**2)),
        lambda t: (np.where(t > 0, 1.0, -1.0), 0 * t),
    ],
    ids=["exponential", "flat at both ends", "overshooting", "jump"],
)
def test_many_roots_are_found_at_once(shape, scale):
    roots, below, above = np.random.default_rng(0).uniform([-80, 0.7, 0.7], [80, 30, 30], (40, 3)).T
    found, converged = find_roots(
        lambda t: scale * np.array(shape(t - roots)), roots - below, roots + above
    )
    assert converged.all()
    assert np.abs(found - roots).max() <= 1e-12


def test_among_many_an_end_may_be_the_root_and_nan_is_no_root():
    offsets = np.array([0, 1e-17, -1, -1 - 1e-15, -0.25, np.nan])
    found, converged = find_roots(lambda t: (t + offsets, 1 + 0 * t), np.zeros(6), np.ones(6))
    assert found[:5].tolist() == [0, 0, 1, 1, 0.25]
    assert converged.tolist() == [True] * 5 + [False]


def test_roots_and_integrals_from_values_at_chebyshevs_points():
    roots = np.linspace(-0.99, 0.99, 30)
    found, integrals, converged = interpolated_roots(np.expm1((POINTS - roots[:, None]) / 3))
    assert converged.all()
    assert np.abs(found - roots).max() < 1e-14
    assert np.abs(integrals + 3 * np.expm1((-1 - roots) / 3) + roots + 1).max() < 1e-14
