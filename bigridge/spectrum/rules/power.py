"""Power ridge, λₖ = λ / eₖ^δ (Frank and Friedman 1993), tuned by its evidence (Karabatsos 2015)."""

import math
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats
from bigridge.errors import require_number
from bigridge.numerics.roots import find_root
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.rules.mml import Deviance
from bigridge.spectrum.search import is_better, minimise
from bigridge.spectrum.spectrum import Spectrum

_DELTAS = -1 + np.array(
    [-10, -6, -4, -2.5, -1.5, -1, -0.5, 0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 10]
)
_LARGEST_LOG_SPREAD = 400  # of the powered eigenvalues, so that they stay inside float64
_SCAN_POINTS = 48

WIDEST_DELTAS = (-1 - _LARGEST_LOG_SPREAD, _LARGEST_LOG_SPREAD - 1)
"""The range of δ that the best-conditioned data allows."""


class _Profile(NamedTuple):
    """The best λ at one δ."""

    delta: float
    choice: Choice
    deviance: Floats  # (1,)
    slope: float  # of the deviance in δ


def power(spectrum: Spectrum, *, delta: float | None = None) -> Choice:
    """Maximise the evidence over λ and, unless it is given, over δ in [-11, 9]."""
    log_condition = math.log(spectrum.eigenvalues[0] / spectrum.eigenvalues[-1])
    limit = _LARGEST_LOG_SPREAD / max(1, log_condition)
    if delta is not None:
        return _profile(spectrum, require_number("delta", delta, -1 - limit, limit - 1)).choice
    profile = cache(partial(_profile, spectrum))  # the searches below return to some δ
    ordinary = profile(0.0)
    if spectrum.rho == 0 and spectrum.rank < spectrum.dimension:
        return ordinary.choice  # noiseless: the evidence is unbounded at every δ
    profiles = [profile(each) for each in _DELTAS[np.abs(1 + _DELTAS) <= limit].tolist()]
    if spectrum.overcounts:
        finite = [each for each in profiles if each.choice.status != "interpolating"]
        profiles = finite or [ordinary]
        if ordinary.choice.status == "interpolating":
            ordinary = profiles[0]
    index = min(range(len(profiles)), key=lambda index: profiles[index].deviance.item())
    best = profiles[index]
    if not is_better(best.deviance, ordinary.deviance, spectrum) and abs(best.slope) < 1e-6:
        return ordinary.choice  # the evidence does not depend on δ
    neighbour = index + (1 if best.slope < 0 else -1)
    if not 0 <= neighbour < len(profiles):
        return _converged(best.choice, False)
    ends = sorted((best.delta, profiles[neighbour].delta))
    root, converged = find_root(lambda delta: profile(delta).slope, *ends)
    polished = profile(root)
    if is_better(best.deviance, polished.deviance, spectrum) or root in ends:
        return _converged(best.choice, abs(best.slope) < 1e-6)
    return _converged(polished.choice, converged)


def g_prior(spectrum: Spectrum) -> Choice:
    """Zellner's prior, δ = -1: every component shrinks alike, and g = 1/λ."""
    choice = power(spectrum, delta=-1.0)
    if spectrum.is_saturated:  # signal and noise then have the same covariance
        return choice.with_details(undetermined=1)
    return choice


def _profile(spectrum: Spectrum, delta: float) -> _Profile:
    # Since eₖ/λₖ = eₖ^(1+δ)/λ, this is ordinary ridge on the powered eigenvalues.
    logs = np.log(spectrum.eigenvalues)
    centre = logs.mean()
    powered = replace(spectrum, eigenvalues=np.exp((1 + delta) * (logs - centre)))
    choice = minimise(powered, Deviance(), _SCAN_POINTS)
    sums = powered.at(choice.penalty)
    rate, kept = (logs - centre) * sums.shrinkage.rate, (logs - centre) * sums.shrinkage.kept
    slope = (spectrum.trace(kept) - spectrum.m * spectrum.form(rate) / sums.penalised).item()
    with np.errstate(over="ignore"):
        penalty = choice.penalty * np.exp((1 + delta) * centre)
    components = choice.penalty[:, None] * spectrum.eigenvalues / powered.eigenvalues
    choice = replace(choice, penalty=penalty, component_penalties=components).with_details(
        delta=delta
    )
    return _Profile(float(delta), choice, Deviance().value(sums), slope)


def _converged(choice: Choice, converged: bool) -> Choice:
    return replace(choice, converged=np.array([converged]))
