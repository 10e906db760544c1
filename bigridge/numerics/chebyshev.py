"""Roots of many smooth functions, from their values at the same few points of [-1, 1]."""

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebint, chebvander

from bigridge.arrays import Floats, Mask
from bigridge.numerics.roots import find_roots

_DEGREE = 12

POINTS = -np.cos(np.linspace(0, np.pi, _DEGREE + 1))
"""Ascending, with both ends. They give every digit of a function with no singularity within 9."""

_TO_SERIES = np.linalg.inv(chebvander(POINTS, _DEGREE))
_TO_DERIVATIVE, _TO_INTEGRAL = chebder(_TO_SERIES), chebint(_TO_SERIES, lbnd=-1)
_ORDERS = np.arange(_DEGREE + 2.0)


def interpolated_roots(values: Floats) -> tuple[Floats, Floats, Mask]:
    """Find roots of k functions that change sign, given as their `values` (k, 13) at `POINTS`.

    Returns:
        A root of each, its integral from -1 up to there, and whether the search converged.
    """
    series, derivative = values @ _TO_SERIES.T, values @ _TO_DERIVATIVE.T

    def evaluate(x: Floats) -> tuple[Floats, Floats]:
        terms = _polynomials(x)
        return np.vecdot(terms[..., :-1], series), np.vecdot(terms[..., :-2], derivative)

    ends = np.ones(len(values))
    roots, converged = find_roots(evaluate, -ends, ends)
    return roots, np.vecdot(_polynomials(roots), values @ _TO_INTEGRAL.T), converged


def _polynomials(x: Floats) -> Floats:
    """T₀(x), ..., T₁₃(x) along a new last axis."""
    return np.cos(np.arccos(x)[..., None] * _ORDERS)
