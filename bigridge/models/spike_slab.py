"""Weighted generalised ridge: Ishwaran and Rao's rescaled spike and slab, by Gibbs sampling."""

import math
import warnings
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.linalg
from scipy.special import expit

from bigridge.arrays import Floats, reciprocal
from bigridge.errors import AccuracyWarning, BigridgeError, require_count
from bigridge.models.linear import LinearFit, Reduced
from bigridge.numerics.blas import add_gram, blas_threads
from bigridge.results.summary import Summary

SPIKE = 0.005
"""v₀, the spike's variance as a share of the slab's."""

SLAB_SHAPE, SLAB_RATE = 5.0, 50.0
"""Of the gamma prior on 1/τ²."""

MAX_SWEEP_FLOPS = 2e10
"""The size limit, on rank² x columns: about half a second for each sweep."""

_NOISE_PRIOR = 1e-4
_CHAINS = 2
_WORST_R_HAT = 1.1


def spike_and_slab(
    summary: Summary, *, sweeps: int = 1000, burn_in: int = 300, seed: int = 0
) -> LinearFit:
    """The posterior mean, an average of generalised ridge fits. No pass if tall; one if wide.

    βⱼ ~ N(0, Jⱼτⱼ²), where Jⱼ is 1 with a uniform probability ω and else v₀. The response is scaled
    by √(n/σ̂²), σ̂² being that of "mml", and given noise variance nσ². Two chains run, from
    all slab and from all spike.

    Returns:
        A fit whose table has each column's posterior `inclusion` probability, and whose `r_hat` is
        the worst split Gelman-Rubin statistic among ω, σ² and the ten largest coefficients.
    """
    sweeps, burn_in = require_count("sweeps", sweeps, 8), require_count("burn_in", burn_in, 0)
    is_summary = isinstance(summary, Summary)  # anything else is refused just below
    flops = np.max(summary.rank) ** 2 * float(summary.n_columns) if is_summary else 0
    if flops > MAX_SWEEP_FLOPS:
        raise BigridgeError(
            f"Spike and slab stops where rank² x columns is {MAX_SWEEP_FLOPS:.0e}, and here it is "
            f"{flops:.1e}. Screen the columns first, or use the lasso."
        )
    problem = Reduced.of(summary, "Spike and slab")
    frame, p = problem.cohort.frame, problem.design.shape[1]
    if not problem.z.any():
        raise BigridgeError(
            "Spike and slab needs a response and columns that vary. Check the data."
        )
    ridge, total = summary.fit("mml"), problem.rho + float(problem.z @ problem.z)
    noise = float(np.ravel(ridge.sigma2)[0])
    if np.any(ridge.status == "interpolating"):
        noise = total / frame.dimension / 2
    # With the design divided by √Σw and z by σ̂, the rescaled model has noise variance σ².
    scaled = problem._replace(
        design=problem.design / math.sqrt(frame.weight),
        z=problem.z / math.sqrt(noise),
        rho=problem.rho / noise,
    )

    means, inclusion = np.zeros((2, p))
    traces, generators = [], np.random.default_rng(require_count("seed", seed, 0)).spawn(_CHAINS)
    watched = None
    for chain, generator in enumerate(generators):
        rows = []
        kept = islice(_gibbs(scaled, chain == 0, generator), burn_in, burn_in + sweeps)
        with blas_threads(1):  # NumPy's and SciPy's pools take turns here, and would fight
            for mean, draw, slab, scalars in kept:
                watched = np.argsort(-np.abs(mean))[:10] if watched is None else watched
                means, inclusion = means + mean, inclusion + slab
                rows.append(np.append(draw[watched], scalars))
        traces += np.split(np.array(rows)[: sweeps // 2 * 2], 2)
    r_hat = _split_r_hat(np.array(traces))
    if r_hat > _WORST_R_HAT:
        warnings.warn(
            f"The chains have not mixed (R-hat {r_hat:.2f}). Use more sweeps.",
            AccuracyWarning,
            stacklevel=2,
        )
    coef = problem.for_all_columns(means / (_CHAINS * sweeps) * math.sqrt(noise / frame.weight))
    sigma2 = noise * float(np.mean(traces, axis=(0, 1))[-1])
    details = {"sigma2": sigma2, "r_hat": r_hat, "converged": r_hat <= _WORST_R_HAT}
    inclusion = problem.for_all_columns(inclusion / (_CHAINS * sweeps), in_data_units=False)
    return LinearFit(problem.reduction, "spike and slab", coef, details, {"inclusion": inclusion})


def _gibbs(
    problem: Reduced, from_slab: bool, generator: np.random.Generator
) -> Iterator[tuple[Floats, Floats, Floats, list[float]]]:
    """Yield for each sweep the conditional mean of β, a draw of it, P(slab), and [ω, σ²]."""
    design, z, (r, p) = problem.design, problem.z, problem.design.shape
    slab_variance = np.full(p, SLAB_RATE / (SLAB_SHAPE - 1))
    spikes, share, sigma2 = np.full(p, 1.0 if from_slab else SPIKE), 0.5, 1.0
    while True:
        # Bhattacharya, Chakraborty and Mallick (2016): solve in r dimensions, not in p.
        variances, kernel = spikes * slab_variance, sigma2 * np.eye(r)
        add_gram(kernel, (design * np.sqrt(variances)).T)
        prior = np.sqrt(variances) * generator.standard_normal(p)
        simulated = design @ prior + math.sqrt(sigma2) * generator.standard_normal(r)
        factor = scipy.linalg.cho_factor(kernel.T, overwrite_a=True, check_finite=False)
        solved = scipy.linalg.cho_solve(factor, np.c_[z, simulated], check_finite=False)
        mean, pull = variances * (solved.T @ design)
        beta = mean + prior - pull
        prior_log_odds = math.log(share / (1 - share) * math.sqrt(SPIKE))
        slab = expit(prior_log_odds + beta**2 / slab_variance * (1 / SPIKE - 1) / 2)
        in_slab = generator.random(p) < slab
        spikes = np.where(in_slab, 1.0, SPIKE)
        rates = SLAB_RATE + beta**2 / spikes / 2
        slab_variance = rates / generator.gamma(SLAB_SHAPE + 0.5, size=p)
        share = generator.beta(1 + in_slab.sum(), 1 + p - in_slab.sum())
        rate = _NOISE_PRIOR + float(problem.rss(beta[:, None])[0]) / 2
        sigma2 = rate / generator.gamma(_NOISE_PRIOR + problem.cohort.frame.dimension / 2)
        yield mean, beta, slab, [share, sigma2]


def _split_r_hat(halves: Floats) -> float:
    """`halves` is (half chains, sweeps, quantities)."""
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    return float(np.sqrt(1 - 1 / halves.shape[1] + between * reciprocal(within)).max())
