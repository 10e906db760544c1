"""The penalty whose errors allow for all the penalties that flat evidence leaves open.

The error of a ridge estimate depends on the two variances, σ² and σ²/λ. Their posterior means give
the best estimate that is linear in y, and its error averaged over their posterior.
"""

import numpy as np

from bigridge.arrays import Floats
from bigridge.spectrum.evidence import Evidence
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.spectrum.priors import signal_size

_LEVEL = 0.999  # of the evidence's interval, beyond which the posterior has next to no mass
# The prior is (1 - h²)^-¼. The uniform one of "bayes" covers under 90% where there is no noise.
_TILT = 0.25
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(20)


def averaged_penalty(posterior: BatchPosterior) -> Floats:
    """E[σ²] / E[σ²/λ] for each response, under a nearly uniform prior on the heritability."""
    evidence = Evidence(posterior)
    spectrum, (low, high) = evidence.spectrum, evidence.penalty_interval(_LEVEL)
    signal, greatest = signal_size(spectrum), evidence.best.log_evidence
    least, most = (signal / (signal + end) for end in (high, low.clip(spectrum.least_penalty)))
    noise, coef = np.zeros((2, len(spectrum)))
    for point, weight in zip(_POINTS, _WEIGHTS, strict=True):
        heritability = least + (most - least) * (1 + point) / 2
        sums = spectrum.at(signal * (1 - heritability) / heritability)
        density = np.exp(sums.log_evidence - greatest) * (1 - heritability) ** -_TILT
        squares = weight * density * sums.penalised
        noise += squares
        coef += squares / sums.penalty
    return noise / coef
