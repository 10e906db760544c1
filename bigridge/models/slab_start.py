"""A state near the posterior's mode, from which a spike-and-slab chain can start."""

import numpy as np
import scipy.linalg

from bigridge.arrays import EPS, Floats, Indices
from bigridge.models.slab_chain import MEAN_SLAB
from bigridge.models.slab_evidence import InclusionEvidence, SlabProblem, log_prior_of_slab

_REWEIGHTINGS = 40
_SPANNED = 1e-6  # a column with less of its norm outside the earlier ones adds nothing


def likely_start(problem: SlabProblem) -> tuple[Floats, float]:
    """Each column's prior variance (p,), and σ², with the most relevant columns in the slab.

    A chain that adds one column at a time cannot find effects that only show together.
    """
    design, z, rho, m = problem
    variances, ranked = np.zeros(design.shape[1]), _by_relevance(problem)
    left, root = np.linalg.qr(design[:, ranked])
    along = z @ left
    unexplained = rho + float(np.sum((z - left @ along) ** 2)) + EPS**2 * problem.total

    # Least squares on the first k of them, for each k from 0.
    sizes = np.arange(len(ranked) + 1)
    noises = np.array([unexplained + along[k:] @ along[k:] for k in sizes]) / (m - sizes)
    fits = (scipy.linalg.solve_triangular(root[:k, :k], along[:k]) for k in sizes[1:])
    slabs = np.maximum(MEAN_SLAB, [0, *(np.mean(coef**2) for coef in fits)])
    # Laplace's approximation to the evidence, for a slab that is wide beside the noise.
    volumes = np.append(0, np.cumsum(np.log(root.diagonal() ** 2))) + sizes * np.log(slabs)
    log_evidence = -((m - sizes - 1) * np.log(noises) + volumes) / 2
    best = np.argmax(log_evidence + [log_prior_of_slab(int(k), len(variances)) for k in sizes])
    variances[ranked[:best]] = slabs[best]
    return variances, float(noises[best])


def _by_relevance(problem: SlabProblem) -> Indices:
    """Independent columns, strongest first by MacKay's automatic relevance determination."""
    design, z, _, m = problem
    variances = np.full(design.shape[1], problem.total / np.sum(design**2))
    sigma2 = problem.total / m / 100  # more would drop columns too soon, and less would fit noise
    for _ in range(_REWEIGHTINGS):
        evidence = InclusionEvidence(problem, variances, sigma2)
        coef, edfs = variances * evidence.pulls, variances * evidence.precisions
        variances = coef**2 / np.maximum(edfs, EPS)
    ranked = np.argsort(-np.abs(coef), kind="stable")[: min(len(z), m - 1)]
    new_parts = np.abs(np.linalg.qr(design[:, ranked]).R.diagonal())
    return ranked[new_parts > _SPANNED * np.linalg.norm(design[:, ranked], axis=0)]
