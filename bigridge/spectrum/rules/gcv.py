"""Generalised cross-validation (Golub, Heath and Wahba 1979)."""

import numpy as np

from bigridge.arrays import Floats
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.search import minimise
from bigridge.spectrum.spectrum import Spectrum, Sums


class LogGcv:
    """log(RSS / (m - edf)²), measured from its value without X."""

    def value(self, sums: Sums) -> Floats:
        misfit = np.log(sums.rss / sums.spectrum.total)
        return misfit - 2 * np.log(sums.residual_df / sums.spectrum.m)

    def slope(self, sums: Sums) -> Floats:
        return sums.rss_slope / sums.rss + 2 * sums.edf_slope / sums.residual_df


def gcv(spectrum: Spectrum) -> Choice:
    return minimise(spectrum, LogGcv())


def gcv_curve(sums: Sums) -> dict[str, Floats]:
    return {"gcv": sums.spectrum.m * sums.rss / sums.residual_df**2}
