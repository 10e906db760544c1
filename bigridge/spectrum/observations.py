"""Which observations count: not rows that follow from the others, and also a prior's.

A row that is repeated, or data that was centred beforehand, leaves a direction in which both X̃
and ỹ are 0. It looks like an observation without noise. When X can fit any y nothing contradicts
it, so every criterion would run to λ = 0.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bigridge.arrays import Floats, Mask
from bigridge.errors import BigridgeError, require_number
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.spectrum import Spectrum

COUNTED = ("redundant_rows", "noise_df", "noise_scale")
"""The details that say which observations count. Responses that are taken together share them."""

_CLIFF = 1e-4  # such a direction is only nearly 0 in data that was rounded afterwards
_LARGEST_ROUNDED_SHARE = 0.1


def redundant_rows(spectrum: Spectrum) -> Floats:
    """How many rows of wide data follow from the others.

    Beyond half of them, a y without noise on an X of low rank is as likely, and none is deducted.
    """
    dimension, counts = spectrum.dimension, np.zeros(len(spectrum))
    if spectrum.n_columns <= dimension:
        return counts
    if spectrum.counts is not None:
        return counts + spectrum.n_repeats * _is_most_of(dimension - spectrum.n_repeats, dimension)
    values = spectrum.eigenvalues
    cliffs = np.flatnonzero(values[1:] < _CLIFF * values[:-1]) + 1
    cliffs = cliffs[dimension - cliffs <= 1 + _LARGEST_ROUNDED_SHARE * dimension]
    for rank in map(int, (*cliffs, spectrum.rank)):
        if not _is_most_of(rank, dimension):
            continue
        # The smallest components hold the least signal, and so bound the noise best.
        smallest, beyond = spectrum.z[..., rank // 2 : rank], spectrum.z[..., rank:]
        noise = np.vecdot(smallest, smallest) / smallest.shape[-1]
        left = spectrum.rho + np.vecdot(beyond, beyond)
        counts[(counts == 0) & (left <= _CLIFF * noise * (dimension - rank))] = dimension - rank
    return counts


def redundancy(spectrum: Spectrum) -> dict[str, float]:
    """The detail of a choice that counts any redundant rows, which the responses must share."""
    count = float(redundant_rows(spectrum).max())
    return {"redundant_rows": count} if count else {}


def may_have_redundant_rows(spectrum: Spectrum) -> Mask:
    """Whether an exact fit could be due to such rows, though it need not be."""
    rank, dimension, n_columns = spectrum.rank, spectrum.dimension, spectrum.n_columns
    nears_zero = bool(spectrum.eigenvalues.min() < _CLIFF**2 * spectrum.eigenvalues.max())
    if spectrum.counts is not None:  # a quadrature has no rank, but a node at 0 shows it is short
        return nears_zero & (redundant_rows(spectrum) == 0)
    if rank >= min(dimension, n_columns):
        return np.zeros(len(spectrum), bool)
    # Among many rows, a few dependent columns are only collinearity; and so is a spectrum that
    # fades into rounding, where repeated rows would leave a cliff.
    is_short = rank >= dimension / 2 - 1 or (rank < 0.9 * n_columns - 1 and not nears_zero)
    return is_short & (spectrum.rho == 0)


def noise_prior(df: object, scale: object) -> dict[str, float]:
    """The details of a choice that hold the caller's prior σ² ~ IG(df/2, df·scale/2), if any."""
    if df is None and scale is None:
        return {}
    if df is None or scale is None:
        raise BigridgeError(
            "A prior on the noise needs both noise_scale, a guess at σ², and noise_df, the number "
            "of rows that the guess is worth. Pass both."
        )
    given = {"noise_df": df, "noise_scale": scale}
    return {
        name: require_number(name, each, 0, math.inf, strict=True) for name, each in given.items()
    }


def for_tuning(spectrum: Spectrum, details: Mapping[str, float]) -> Spectrum:
    """The spectrum that a rule sees, given what `redundancy` and `noise_prior` found."""
    counted = _with_noise_prior(_without_redundant_rows(spectrum, details), details)
    if "redundant_rows" not in details or spectrum.counts is not None:
        return counted
    kept = slice(counted.dimension)
    return replace(counted, eigenvalues=counted.eigenvalues[kept], z=counted.z[..., kept])


def for_posterior(spectrum: Spectrum, choice: Choice) -> Spectrum:
    """What the rule saw, but with a place for every vector of the solver."""
    details = _counted(choice)
    counted = _without_redundant_rows(spectrum, details)
    # A mixture's prior on the noise is part of its own, joint prior.
    return _with_noise_prior(counted, details) if choice.nodes is None else counted


def for_evidence(spectrum: Spectrum, choice: Choice) -> Spectrum:
    """What restricted "mml" would see, given the prior on the noise that `choice` had."""
    restricted = replace(spectrum, m=spectrum.dimension)
    details = _counted(choice) if choice.nodes is None else {}
    return for_tuning(restricted, {**details, **redundancy(spectrum)})


def _is_most_of(rank: int, dimension: int) -> bool:
    return max(2, dimension / 2 - 1) <= rank < dimension


def _counted(choice: Choice) -> dict[str, float]:
    return {name: float(np.max(choice.details[name])) for name in COUNTED if name in choice.details}


def _without_redundant_rows(spectrum: Spectrum, details: Mapping[str, float]) -> Spectrum:
    if not (count := int(details.get("redundant_rows", 0))):
        return spectrum
    dimension = spectrum.dimension - count
    fewer = replace(spectrum, m=spectrum.m - count, dimension=dimension, n_repeats=0)
    if spectrum.counts is not None:
        return fewer
    z = np.where(np.arange(spectrum.rank) < dimension, spectrum.z, 0.0)
    return replace(fewer, z=z, rho=0 * spectrum.rho)


def _with_noise_prior(spectrum: Spectrum, details: Mapping[str, float]) -> Spectrum:
    if "noise_df" not in details:
        return spectrum
    return spectrum.with_noise_prior(details["noise_df"], details["noise_scale"])
