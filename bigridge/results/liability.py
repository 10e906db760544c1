"""The heritability of a case-control trait on the scale of its liability (Lee et al. 2011)."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from bigridge.arrays import Floats, Indices
from bigridge.design.layout import Layout
from bigridge.design.training import TrainingData
from bigridge.errors import BigridgeError, listing, require_number


def liability_factors(layout: Layout, training: TrainingData, prevalence: ArrayLike) -> Floats:
    """K²(1 - K)² / (φ² P(1 - P)) for each response; NaN for one that has not two values.

    K is the prevalence, P the sample's share of cases, and φ the normal density at the threshold.
    Which value marks a case does not matter. It reads y, and not X.
    """
    given = np.ravel(prevalence).tolist()
    if len(given) not in (1, layout.n_responses):
        raise BigridgeError(
            f"There are {len(given)} prevalences for the responses "
            f"{listing(layout.response_labels())}. Give one for all, or one for each."
        )
    k = np.array([require_number("prevalence", each, 0, 1, strict=True) for each in given])
    counts = _counts_of_values(layout, training)
    if all(len(each) != 2 for each in counts):
        name, count = layout.response_labels()[0], len(counts[0])
        raise BigridgeError(
            f"A prevalence is for a trait of cases and controls, but {name!r} has {count:,} "
            "different values. Code it with two, or leave the prevalence out."
        )
    share = np.array([each[0] / each.sum() if len(each) == 2 else np.nan for each in counts])
    density = np.exp(-(ndtri(k) ** 2) / 2) / math.sqrt(2 * math.pi)
    return (k * (1 - k) / density) ** 2 / (share * (1 - share))


def _counts_of_values(layout: Layout, training: TrainingData) -> list[Indices]:
    sources = training.row_sources(layout.single_response)
    y = sources["y"].read().astype(float)
    if "weights" in sources:
        y = y[sources["weights"].read()[:, 0] > 0]
    return [np.unique(column[~np.isnan(column)], return_counts=True)[1] for column in y.T]
