"""Standard errors and intervals for the q responses of one decomposition."""

import numpy as np
from scipy.special import stdtrit

from bigridge.arrays import Floats
from bigridge.spectrum.posteriors import Posteriors
from bigridge.spectrum.projection import Projection

_COPIES = 10  # of a number for each response or node, in Newton's method for a quantile


class Uncertainty:
    """One matrix product serves all the Students; mixtures add their own part."""

    def __init__(self, posteriors: Posteriors) -> None:
        self._variances = posteriors.gather(lambda posterior: posterior.variances)
        self._dof = posteriors.gather(lambda posterior: posterior.dof)
        self.mixtures = posteriors.mixtures
        if posteriors.spectra.counts is not None:
            # With no V to project on, solves give λ·aᵀA⁻¹a, which enters as the part outside V.
            self._variances, self.mixtures = self._variances[:, -2:], {}

    @property
    def noise_variances(self) -> Floats:
        return self._variances[:, -1]

    @property
    def working_bytes(self) -> int:
        """For each quantity, while its errors or intervals are found."""
        nodes = max((each.n_nodes for each in self.mixtures.values()), default=0)
        return 8 * (_COPIES * (len(self._dof) + nodes) + self._variances.shape[1])

    def standard_errors(self, projection: Projection) -> Floats:
        """(b, q): the scale of a Student, or the standard deviation of a mixture."""
        variances = projection.weigh(self._variances)
        for index, mixture in self.mixtures.items():
            variances[:, index] += mixture.spread_of_means(projection)
        return np.sqrt(variances)

    def margins(self, projection: Projection, level: float) -> Floats:
        """(b, q, 2): the ends of central intervals, measured from the posterior mean."""
        margins = self.student_margins(np.sqrt(projection.weigh(self._variances)), level)
        for index, mixture in self.mixtures.items():
            margins[:, index] = mixture.marginals(projection).margins(level)
        return margins

    def student_margins(self, scales: Floats, level: float) -> Floats:
        half_width = scales * -stdtrit(self._dof, (1 - level) / 2)
        return np.stack([-half_width, half_width], axis=-1)
