"""Weighted generalised ridge: Ishwaran and Rao's rescaled spike and slab, by Gibbs sampling."""

import math
import warnings
from typing import NamedTuple, Self

import numpy as np
from scipy.special import entr

from bigridge.arrays import Floats, reciprocal
from bigridge.engine.progress import phase
from bigridge.errors import AccuracyWarning, BigridgeError, require_count
from bigridge.models.linear import LinearFit, ReducedProblem, require_reducible
from bigridge.models.slab_chain import MEAN_SLAB, Chain
from bigridge.models.slab_evidence import SlabProblem
from bigridge.models.slab_start import likely_start
from bigridge.numerics.threads import blas_threads
from bigridge.planning.planner import Planned
from bigridge.results.cautions import warn_caller
from bigridge.results.summary import Summary
from bigridge.spectrum.rules import choose

SPIKE = 0.005
"""v₀, the spike's variance as a share of the slab's."""

MAX_SWEEP_FLOPS = 2e10
"""The size limit, on rank² x columns: about a second for each sweep."""

_NAME = "Spike and slab"
_DESIGN_COPIES = 7  # as measured, with what the allocator keeps
_WORST_R_HAT = 1.1
_NEGLIGIBLE = 10  # a difference in log posterior mass


def spike_and_slab(
    summary: Summary, *, sweeps: int = 1000, burn_in: int = 300, seed: int = 0
) -> LinearFit:
    """The posterior mean, an average of generalised ridge fits. No pass if tall; one if wide.

    With the columns scaled to a mean squared norm of 1, βⱼ ~ N(0, v₀ E[τ²] σ² + Jⱼgτⱼ²σ̂²). Jⱼ is 1
    with a uniform probability and else 0, 1/τⱼ² is gamma(5, 50), σ is flat, and σ̂² is that of
    "mml". g is 1, as in the paper, unless the effects are too strong for that slab. v₀ is 0.005,
    times m/p where that is below 1, so that the spikes together never pass for the noise.

    Args:
        sweeps: How many to keep from each of two chains. One chain starts from a sparse fit, and
            the other from no columns.
        burn_in: How many to discard first.

    Returns:
        A fit whose table has each column's posterior `inclusion` probability. Its `sigma2` is the
        posterior median, and its `r_hat` the worst split Gelman-Rubin statistic among log σ² and
        the coefficients. Above 1.1 it warns.
    """
    sweeps, burn_in, seed = _counts(sweeps, burn_in, seed)
    generators = np.random.default_rng(seed).spawn(2)
    is_summary = isinstance(summary, Summary)  # anything else is refused just below
    flops = np.max(summary.rank) ** 2 * float(summary.n_columns) if is_summary else 0
    if flops > MAX_SWEEP_FLOPS:
        raise BigridgeError(
            f"Spike and slab stops where rank² x columns is {MAX_SWEEP_FLOPS:.0e}, and here it is "
            f"{flops:.1e}. Screen the columns first, or use the lasso."
        )
    reduced = ReducedProblem.of(summary, _NAME, _DESIGN_COPIES)
    if not reduced.z.any():
        raise BigridgeError(
            "Spike and slab needs a response and columns that vary. Check the data."
        )
    p, m = reduced.design.shape[1], reduced.solver.standardisation.dimension
    eigenvalues, spike = reduced.solver.values, SPIKE * MEAN_SLAB * min(1, m / p)
    x_size, y_size = math.sqrt(eigenvalues.sum() / p), math.sqrt(_noise_estimate(reduced))
    # The design's rows are orthogonal, so the spikes only add to each row's noise. Dividing that
    # out leaves a problem whose spike is exactly 0.
    row_noise = np.sqrt(1 + spike * eigenvalues / x_size**2)
    design = np.divide(reduced.design, x_size * row_noise[:, None], order="F")
    problem = SlabProblem(design, reduced.z / (y_size * row_noise), reduced.rho / y_size**2, m)

    # NumPy's and SciPy's pools take turns here, and would fight.
    with phase("Sampling"), blas_threads(1):
        chains = _burnt_in(problem, burn_in, generators)
        lengths = sweeps // 2, sweeps - sweeps // 2
        halves = [_Stretch.of(chain, length) for chain in chains for length in lengths]
    r_hat = _split_r_hat(halves)
    if r_hat > _WORST_R_HAT:
        warnings.warn(
            f"The chains have not mixed (R-hat {r_hat:.2f}), so the fit depends on the seed. Use "
            f"more than sweeps={sweeps} and burn_in={burn_in}, or fewer columns.",
            AccuracyWarning,
            stacklevel=2,
        )
    in_slab = np.mean([half.mean for half in halves], axis=0)
    in_spike = spike * (problem.z - design @ in_slab) @ design
    coef = reduced.for_all_columns((in_slab + in_spike) * y_size / x_size)
    sigma2 = y_size**2 * float(np.median(np.concatenate([half.sigma2 for half in halves])))
    details = {"sigma2": sigma2, "r_hat": r_hat, "converged": r_hat <= _WORST_R_HAT}
    inclusion = np.mean([half.inclusion for half in halves], axis=0)
    columns = {"inclusion": reduced.for_all_columns(inclusion, in_data_units=False)}
    return LinearFit(reduced.reduction, "spike and slab", coef, details, columns)


def check_spike_and_slab(planned: Planned, sweeps: int, burn_in: int, seed: int) -> None:
    """Refuse before the pass what `spike_and_slab` would after it."""
    _counts(sweeps, burn_in, seed)
    require_reducible(planned, _NAME)
    n, p = planned.layout.shape
    if (highest := math.isqrt(int(MAX_SWEEP_FLOPS / p))) < min(n - planned.options.intercept, p):
        warn_caller(  # only the pass shows the rank
            f"With {p:,} columns, spike and slab stops at rank {highest:,}, which {n:,} rows will "
            "probably exceed. Screen the columns first, or use the lasso."
        )


def _counts(sweeps: int, burn_in: int, seed: int) -> tuple[int, int, int]:
    lengths = require_count("sweeps", sweeps, 8), require_count("burn_in", burn_in, 0)
    return *lengths, require_count("seed", seed, 0)


def _noise_estimate(reduced: ReducedProblem) -> float:
    """σ̂², which sets the least width of the slab."""
    spectrum = reduced.solver.spectrum()
    ridge = choose(spectrum, "mml")
    estimate = spectrum.at(ridge.penalty).penalised.item() / spectrum.m
    if spectrum.rank < spectrum.m and ridge.status != "interpolating":
        return estimate
    # Where X can fit any y, a narrow slab on every column would pass for noise.
    return max(estimate, spectrum.total.item() / spectrum.m / 2)


def _burnt_in(
    problem: SlabProblem, sweeps: int, generators: list[np.random.Generator]
) -> list[Chain]:
    """Two chains from far apart. One that settles in a negligible mode restarts from the other."""
    starts = likely_start(problem), (np.zeros(problem.design.shape[1]), problem.total / problem.m)
    chains = [Chain(problem, *start, each) for start, each in zip(starts, generators, strict=True)]
    third = sweeps // 3
    if third > 1:
        for chain in chains:
            chain.skip(third)
        least, most = np.transpose(
            [_Stretch.of(chain, third).log_mass_bounds() for chain in chains]
        )
        best, worst = chains[least.argmax()], most.argmin()
        if most[worst] < least.max() - _NEGLIGIBLE:
            chains[worst] = Chain(problem, best.variances, best.sigma2, generators[worst])
        sweeps -= 2 * third
    for chain in chains:
        chain.skip(sweeps)
    return chains


class _Stretch(NamedTuple):
    """Averages over some sweeps of one chain, and their draws of σ²."""

    mean: Floats
    inclusion: Floats
    log_posterior: float
    sigma2: Floats
    centre: Floats  # (p + 1,), of the draws of β and log σ²
    variance: Floats  # of the same

    @classmethod
    def of(cls, chain: Chain, length: int) -> Self:
        mean, inclusion = np.zeros((2, len(chain.variances)))
        centre, squares = np.zeros((2, len(chain.variances) + 1))
        log_posterior, sigma2 = np.empty((2, length))
        for index in range(length):
            sweep = chain.sweep()
            mean += sweep.mean / length
            inclusion += sweep.inclusion
            log_posterior[index], sigma2[index] = sweep.log_posterior, sweep.sigma2
            # Welford's update, since the draws may agree in most of their digits.
            deviation = np.append(sweep.draw, math.log(sweep.sigma2)) - centre
            centre += deviation / (index + 1)
            squares += deviation**2 * index / (index + 1)
        variance = squares / (length - 1)
        return cls(mean, inclusion / length, log_posterior.mean(), sigma2, centre, variance)

    def log_mass_bounds(self) -> tuple[float, float]:
        """A mode's log mass is its mean log density plus its entropy.

        The indicators' entropy is at least 0, and at most what it would be were they independent.
        """
        entropy = float(np.sum(entr(self.inclusion) + entr(1 - self.inclusion)))
        return self.log_posterior, self.log_posterior + entropy


def _split_r_hat(halves: list[_Stretch]) -> float:
    within = np.mean([half.variance for half in halves], axis=0)
    between = np.var([half.centre for half in halves], axis=0, ddof=1)
    return float(np.sqrt(1 - 1 / len(halves[0].sigma2) + between * reciprocal(within)).max())
