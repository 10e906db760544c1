"""Find the rows that are repeated, from a few random combinations of their columns."""

import numpy as np

from bigridge.arrays import Floats, Indices, reciprocal

N_SKETCHES = 2
"""With one combination, some pair among a million different rows would agree by chance."""

_SAME = 1e-9  # of a column's range: equal rows differ by the rounding of their products


def combinations(first: int, count: int) -> Floats:
    """Random weights (count, N_SKETCHES) for the columns from `first` on."""
    return np.random.default_rng(first).standard_normal((count, N_SKETCHES))


def distinct_rows(sketches: Floats) -> Indices:
    """A number for each row of `sketches` (n, k), counting from 0, which equal rows share."""
    ranges = np.ptp(sketches, axis=0)
    order = np.argsort(sketches @ (combinations(0, len(ranges))[:, 0] * reciprocal(ranges)))
    is_new = (np.abs(np.diff(sketches[order], axis=0)) > _SAME * ranges).any(axis=1)
    return np.append(0, np.cumsum(is_new))[np.argsort(order)]


def count_repeats(distinct: Indices, y: Floats) -> Indices:
    """For each response of y (n, q), how many rows repeat another in both X and y.

    It is 0 for a response that differs between two equal rows, since they then measure its noise.
    """
    _, first = np.unique(distinct, return_index=True)
    agrees = (np.abs(y - y[first[distinct]]) <= _SAME * np.ptp(y, axis=0)).all(axis=0)
    return (len(distinct) - len(first)) * agrees
