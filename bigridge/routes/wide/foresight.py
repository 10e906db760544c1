"""From some columns of a wide X, how ill-conditioned the kernel of all of them will be.

Eigenvalues are in units of their mean. With γ rows for each column, those of noise fill
(1 ± √γ)² (Marchenko and Pastur 1967), and a component θ > 1 + √γ of the rows' covariance appears
at θ(1 + γ/(θ - 1)) (Baik and Silverstein 2006). The sample gives θ, and θ gives all of X's.
"""

import math
from collections.abc import Sequence

import numpy as np

from bigridge.arrays import Block, span_length
from bigridge.blocks.dataset import RowValues
from bigridge.blocks.source import Source
from bigridge.engine.tiles import masked_tiles
from bigridge.numerics.lanczos import Lanczos
from bigridge.numerics.scaling import multipliers
from bigridge.routes.options import Options
from bigridge.routes.wide.moments import CohortRows, own_moments

_LEAST_PENALTY = 0.25  # that of a heritability of 0.8
_STEPS = 12
_TILE_LENGTH = 64


def foreseen_condition(
    x: Source, values: RowValues, options: Options, blocks: Sequence[slice]
) -> float:
    """About (the largest eigenvalue + what the covariates remove) / (the least + λ)."""
    sample = _standardised(x, values, options, blocks)
    (count, n), p = sample.shape, x.shape[1]
    mean = float(np.einsum("ij,ij->", sample, sample, dtype=float)) / n
    if not 0 < mean < math.inf:
        return math.inf
    lanczos = Lanczos(np.random.default_rng(0).standard_normal((n, 1)), keep=False)
    for _ in range(_STEPS):
        lanczos.advance(sample.T @ (sample @ lanczos.current.astype("f4")) / np.float64(mean))
    component = _component(float(lanczos.ritz(0).values[0]), n / count)
    ratio = n / (p * np.mean(sample.any(axis=1)))  # constant columns add nothing
    component = max(component, 1 + math.sqrt(ratio))
    largest = component * (1 + ratio / (component - 1))
    removed = largest if values.covariates.shape[1] else 0.0
    return (largest + removed) / (max(0.0, 1 - math.sqrt(ratio)) ** 2 + _LEAST_PENALTY)


def _component(seen: float, ratio: float) -> float:
    """The θ that appears as `seen`; or, within the noise, the largest that could hide there."""
    half = (max(seen, (1 + math.sqrt(ratio)) ** 2) + 1 - ratio) / 2
    return half + math.sqrt(max(0.0, half**2 - 2 * half + 1 - ratio))


def _standardised(x: Source, values: RowValues, options: Options, blocks: Sequence[slice]) -> Block:
    """Those columns of X̃, as the rows of a float32 array."""
    used = values.used
    weights, start = values.weights[used], 0
    sample = np.empty((sum(map(span_length, blocks)), len(weights)), "f4")
    rows = CohortRows(used, weights, np.empty((0, len(weights))))
    root = np.sqrt(weights / weights.mean())
    for _, whole in masked_tiles(x, blocks, _TILE_LENGTH):
        tile = whole.rows(used)
        mean, variance = own_moments(tile, rows)[:2]
        centre = mean if options.intercept else np.zeros_like(mean)
        scales = multipliers(mean, variance, options.intercept, standardize=True)
        sample[start : start + len(mean)] = tile.scaled(centre, mean, root, scales, "f4").T
        start += len(mean)
    return sample
