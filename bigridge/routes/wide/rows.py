"""The rows over which the wide pass measures each column: a cohort's own, or those of several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Floats, Mask


@dataclass(frozen=True)
class CohortRows:
    """The n rows that one cohort of responses keeps.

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
    """The n rows of a kernel from which each of C cohorts cuts its own.

    Attributes:
        rows: As a cohort that has no factors.
        members: (C, n), which of them each cohort keeps.
        vectors: (n, C, 2 + c), each cohort's weights and factors, with 0 in the other rows.
    """

    rows: CohortRows
    members: Mask
    vectors: Floats

    @classmethod
    def of(cls, kept: Mask, weights: Floats, cohorts: Sequence[CohortRows]) -> SharedRows:
        """`kept` and `weights` are for all the rows of X."""
        members = np.array([each.kept[kept] for each in cohorts])
        vectors = np.zeros((members.shape[1], len(cohorts), 1 + cohorts[0].factors.shape[1]))
        for index, (own, cohort) in enumerate(zip(members, cohorts, strict=True)):
            vectors[own, index] = np.column_stack([cohort.weights, cohort.factors])
        return cls(CohortRows(kept, weights[kept], vectors[:, 0, :0]), members, vectors)
