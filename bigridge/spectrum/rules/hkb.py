"""The plug-in estimate of Hoerl, Kennard and Baldwin (1975); Cule and De Iorio (2013) if wide."""

import numpy as np

from bigridge.arrays import spans
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.search import interpolating, no_signal
from bigridge.spectrum.spectrum import Spectrum


def hkb(spectrum: Spectrum) -> Choice:
    """λ = k σ̂² / ‖β̂‖², from least squares on the first k components.

    k is the rank if that leaves a residual. Otherwise it is the k nearest to the variance degrees
    of freedom, Σ (1 - s)², at its own λ.
    """
    most = min(spectrum.rank, spectrum.dimension - 1)
    counts = np.arange(1, most + 1)
    noise = spectrum.left_after_leading()[0, 1 : most + 1] / (spectrum.m - counts)
    squared_norms = np.cumsum(spectrum.energy[0] / spectrum.eigenvalues)[:most]
    with np.errstate(divide="ignore"):
        penalties = counts * noise / squared_norms
    best = most - 1
    if most < spectrum.rank:
        kept = (spectrum.at(penalties[part]).shrinkage.kept for part in spans(most, 256))
        variance_df = np.concatenate([spectrum.trace(each**2) for each in kept])
        best = int(np.abs(counts - variance_df).argmin())
    if penalties[best] >= no_signal(spectrum).penalty:
        return no_signal(spectrum)
    if penalties[best] == 0:
        return interpolating(spectrum)
    return Choice.of(float(penalties[best]), "interior", details={"components": best + 1.0})
