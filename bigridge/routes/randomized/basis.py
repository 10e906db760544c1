"""Standard errors on the randomized route, where A⁻¹ is reached only by solving.

For any a, λ·aᵀA⁻¹a = ‖a‖² - kᵀ(X̃X̃ᵀ + λI)⁻¹k, with k = X̃a.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bigridge.arrays import Floats, spans
from bigridge.errors import AccuracyWarning
from bigridge.routes.randomized.kernel import Kernel
from bigridge.routes.reduction import WideBasis
from bigridge.routes.wide.columns import map_products

if TYPE_CHECKING:
    from bigridge.results.cohort_fit import CohortFit

_PROBES = 64
_EXACT_TOLERANCE, _ESTIMATE_TOLERANCE = 1e-6, 1e-3  # a quadratic form's error is the square


def unexplained(model: CohortFit, products: Floats, squared_norms: Floats) -> Floats:
    """λ·aᵀA⁻¹a for b vectors a, given (X - x̄) diag(multiplier) a as `products` (n, b)."""
    kernel, penalty = Kernel(model.reduction, model.cohort), model.posteriors[0].choice.penalty
    if not np.isfinite(penalty):
        return squared_norms
    right = kernel.project(products * kernel.root)
    return np.maximum(
        squared_norms
        - np.einsum("ij,ij->j", right, kernel.solve(right, penalty, _EXACT_TOLERANCE)),
        0,
    )


def solved_errors(model: CohortFit, columns: Sequence[int]) -> Floats:
    """Exact standard errors (k, 1) of some coefficients, in the data's units."""
    frame, basis, x = model.cohort.frame, model.cohort.basis, model.reduction.training.source("x")
    assert isinstance(basis, WideBasis)

    def scaled(column: int) -> Floats:
        one = slice(column, column + 1)
        values = x.read(columns=one)[basis.kept].astype(float)
        return frame.centre(values, np.isnan(values), one) * frame.multiplier[column]

    shares = [
        unexplained(
            model, np.hstack(list(map(scaled, columns[batch]))), np.ones(len(columns[batch]))
        )
        for batch in spans(len(columns), _PROBES)
    ]
    prior_variance = model.posteriors[0].variances[-2]
    return (
        np.sqrt(prior_variance * np.concatenate([np.empty(0), *shares]))
        * frame.multiplier[list(columns)]
    )[:, None]


def estimated_errors(model: CohortFit) -> Floats:
    """Standard errors (p, 1) of all of β̃, from random probes, with a warning that says how good."""
    kernel, posterior = Kernel(model.reduction, model.cohort), model.posteriors[0]
    if not np.isfinite(posterior.choice.penalty):
        return np.zeros((len(model.cohort.frame.multiplier), 1))
    generator = np.random.default_rng([model.reduction.options.seed, 1])
    probes = kernel.project(generator.choice([-1.0, 1.0], (len(kernel.root), _PROBES)))
    both = np.hstack([probes, kernel.solve(probes, posterior.choice.penalty, _ESTIMATE_TOLERANCE)])
    explained, error = map_products(
        model.reduction, model.cohort, both, _mean_and_error, 2, "Standard errors"
    ).T
    share = np.clip(1 - explained, error, 1)
    relative = (error / (2 * np.maximum(share, 1e-300)))[model.cohort.frame.varying]
    warnings.warn(
        f"These standard errors are estimates, typically within {np.median(relative):.1%} and at "
        f"worst within about {relative.max():.1%} (one standard error). For exact ones, use "
        "coef_se_of(columns).",
        AccuracyWarning,
        stacklevel=2,
    )
    return np.sqrt(posterior.variances[-2] * share)[:, None]


def _mean_and_error(products: Floats) -> Floats:
    """E[(x̃ᵀv)(x̃ᵀ(K + λI)⁻¹v)] over the probes v is x̃ᵀ(K + λI)⁻¹x̃."""
    samples = products[:, :_PROBES] * products[:, _PROBES:]
    return np.column_stack([samples.mean(axis=1), samples.std(axis=1, ddof=1) / np.sqrt(_PROBES)])
