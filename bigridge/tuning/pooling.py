"""One penalty for all the responses, as the codes of classes need if they are to be compared."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bigridge.spectrum.choice import Choice
from bigridge.spectrum.spectrum import Spectrum

_BIN_WIDTH = 0.01  # in log e, which keeps five digits of any form


def pooled_rule(
    rule: Callable[[Spectrum], Choice], spectra: Sequence[Spectrum]
) -> Callable[[Spectrum], Choice]:
    """A rule that gives each response the choice for the mean of all their squares.

    The `spectra` are of the same rows. It takes only the traces from the spectrum that it is given.
    """
    if not (spectra := [each for each in spectra if not each.is_empty]):
        return rule
    forms = _mean_forms(spectra)

    def choose(spectrum: Spectrum) -> Choice:
        pooled = forms
        if spectrum.is_empty:
            return rule(spectrum)
        if (counts := spectrum.counts) is not None:
            pooled = forms.with_nodes(spectrum.eigenvalues[counts != 0], counts[counts != 0])
        return rule(pooled)[np.zeros(len(spectrum), np.intp)]

    return choose


def _mean_forms(spectra: Sequence[Spectrum]) -> Spectrum:
    """The spectrum of one response whose z² and ρ are the means of all of theirs."""
    first = spectra[0]
    rho = np.concatenate([each.rho for each in spectra]).mean(keepdims=True)
    if first.counts is None:
        return replace(first, z=np.sqrt(first.energy.mean(axis=0, keepdims=True)), rho=rho)
    # Each response has Ritz values of its own. Those that lie close together are joined.
    values = np.concatenate([each.eigenvalues[each.z[0] != 0] for each in spectra])
    energy = np.concatenate([each.energy[each.z != 0] for each in spectra]) / len(spectra)
    _, bins = np.unique(np.round(np.log(values) / _BIN_WIDTH), return_inverse=True)
    totals = np.bincount(bins, energy)
    means = np.bincount(bins, energy * values) / totals
    least = max(each.least_penalty for each in spectra)
    return replace(first, eigenvalues=means, z=np.sqrt(totals)[None], rho=rho, least_penalty=least)
