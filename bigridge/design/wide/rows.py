"""The rows over which the wide pass measures each column: a pattern's own, or those of several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Floats, Mask


@dataclass(frozen=True)
class PatternRows:
    """The n rows that one pattern of responses keeps.

    Attributes:
        kept: Which rows of X they are.
        weights: (n,).
        factors: (n, 1 + c), by which each centred column is multiplied: the fingerprint's probe,
            then the weighted, centred covariates.
    """

    kept: Mask
    weights: Floats
    factors: Floats


@dataclass(frozen=True)
class SharedRows:
    """The n rows of a kernel from which each of C patterns cuts its own.

    Attributes:
        rows: As a pattern that has no factors.
        members: (C, n), which of them each pattern keeps.
        vectors: (n, C, 2 + c), each pattern's weights and factors, with 0 in the other rows.
    """

    rows: PatternRows
    members: Mask
    vectors: Floats

    @classmethod
    def of(cls, kept: Mask, weights: Floats, patterns: Sequence[PatternRows]) -> SharedRows:
        """`kept` and `weights` are for all the rows of X."""
        members = np.array([each.kept[kept] for each in patterns])
        vectors = np.zeros((members.shape[1], len(patterns), 1 + patterns[0].factors.shape[1]))
        for index, (own, pattern) in enumerate(zip(members, patterns, strict=True)):
            vectors[own, index] = np.column_stack([pattern.weights, pattern.factors])
        return cls(PatternRows(kept, weights[kept], vectors[:, 0, :0]), members, vectors)
