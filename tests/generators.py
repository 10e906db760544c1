"""Seeded blocks with the dependence that real data has. Independent columns are too easy."""

from functools import cache

import numpy as np

POPULATIONS, FOUNDERS, FAMILY = 3, 50, 40
SEGMENT = 100
"""Variants that are inherited together from one founder, which is what puts them in LD."""

_DRIFT = 0.03  # Wright's F between populations
_CROSSOVER = 1 / 30  # from one segment to the next
_TOPICS, _TOPICAL_SHARE = 100, 0.5


def genotypes(rows, columns, seed=0):
    """A block of int8 calls, from three populations of half-sib families.

    Blocks of the same columns have the same founders, so those of a matrix can be made apart.
    """
    n, p = rows.stop - rows.start, columns.stop - columns.start
    segments = np.arange(-(-p // SEGMENT))
    founders = _founders(columns.start, len(segments), seed)
    rng = np.random.default_rng([seed, rows.start, columns.start])
    family = np.arange(rows.start, rows.stop) // FAMILY
    population, own_family = family[:, None] % POPULATIONS, family[:, None] - family[0]
    sires = rng.integers(FOUNDERS, size=(own_family.max() + 1, 2, len(segments)))
    crossovers = rng.random((n, len(segments))) < _CROSSOVER
    strand = (rng.integers(2, size=(n, 1)) + crossovers.cumsum(axis=1)) % 2
    from_dam = rng.integers(FOUNDERS, size=strand.shape)
    calls = founders[population, sires[own_family, strand, segments], segments]
    calls += founders[population, from_dam, segments]
    return calls.reshape(n, -1)[:, :p]


def features(rows, columns, seed=0):
    """A block of whole rows of float32, whose columns' covariance has eigenvalues like 1/k."""
    p, rng = columns.stop, np.random.default_rng([seed, 1, rows.start])
    noise = rng.standard_normal((rows.stop - rows.start, p), "f4")
    return noise @ _mixing(p, seed).T + _means(columns, seed)


def profiles(rows, columns, seed=0):
    """A block of whole columns of float32, whose rows' covariance has eigenvalues like 1/k."""
    n, rng = rows.stop, np.random.default_rng([seed, 2, columns.start])
    noise = rng.standard_normal((n, columns.stop - columns.start), "f4")
    return _mixing(n, seed) @ noise + _means(columns, seed)


def documents(shape, words, seed=0):
    """Sparse rows of unit norm, each of which counts so many `words` of Zipf frequencies.

    Half of a row's words follow its topic's own ranking, so columns occur together.
    """
    from scipy.sparse import csr_array  # here, or every timed process would start with it loaded

    (n, p), rng = shape, np.random.default_rng([seed, 4])
    ranks = ((p + 1) ** rng.random((n, words))).astype("i4") - 1
    first_word = rng.integers(_TOPICS, size=(n, 1), dtype="i4") * (p // _TOPICS)
    columns = (ranks + first_word * (rng.random(ranks.shape) < _TOPICAL_SHARE)) % p
    starts = np.arange(n + 1, dtype="i4") * words
    counts = csr_array((np.ones(columns.size), columns.ravel(), starts), shape)
    counts.sum_duplicates()
    counts.data /= np.repeat(np.sqrt(counts.power(2).sum(axis=1)), np.diff(counts.indptr))
    return counts


@cache
def _mixing(order, seed):
    """A root of that covariance, in random directions and with a mean variance of 1."""
    variances = 1 / np.arange(1, order + 1)
    directions = np.linalg.qr(np.random.default_rng(seed).standard_normal((order, order)))[0]
    return (directions * np.sqrt(variances / variances.mean())).astype("f4")


def _means(columns, seed):
    rng = np.random.default_rng([seed, 3, columns.start])
    return 3 * rng.standard_normal(columns.stop - columns.start, "f4")


def _founders(first_column, n_segments, seed):
    """Haplotypes (populations, founders, segments, variants), by Balding and Nichols's model."""
    rng = np.random.default_rng([seed, first_column])
    shape, strength = (n_segments, SEGMENT), (1 - _DRIFT) / _DRIFT
    ancestral = rng.uniform(0.02, 0.5, shape)
    drifted = rng.beta(ancestral * strength, (1 - ancestral) * strength, (POPULATIONS, 1, *shape))
    return (rng.random((POPULATIONS, FOUNDERS, *shape), "f4") < drifted).view("i1")
