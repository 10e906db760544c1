"""AIC and BIC. Both are unbounded below as λ → 0 when X can fit any response."""

import math
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Floats
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.search import interpolating, minimise
from bigridge.spectrum.spectrum import Spectrum, Sums


@dataclass(frozen=True)
class Information:
    """m log(RSS / ‖ỹ‖²) + price · edf. The log makes it independent of the units of y."""

    price: float

    def value(self, sums: Sums) -> Floats:
        return sums.spectrum.m * np.log(sums.rss / sums.spectrum.total) + self.price * sums.edf

    def slope(self, sums: Sums) -> Floats:
        return sums.spectrum.m * sums.rss_slope / sums.rss + self.price * sums.edf_slope


def aic(spectrum: Spectrum) -> Choice:
    return _minimise(spectrum, 2)


def bic(spectrum: Spectrum) -> Choice:
    return _minimise(spectrum, math.log(spectrum.m))


def aic_curve(sums: Sums) -> dict[str, Floats]:
    return {"aic": _in_units_of_y(sums, 2)}


def bic_curve(sums: Sums) -> dict[str, Floats]:
    return {"bic": _in_units_of_y(sums, math.log(sums.spectrum.m))}


def _in_units_of_y(sums: Sums, price: float) -> Floats:
    """m log(RSS / m) + price · edf."""
    m = sums.spectrum.m
    return m * np.log(sums.spectrum.total / m) + Information(price).value(sums)


def _minimise(spectrum: Spectrum, price: float) -> Choice:
    if spectrum.is_saturated:
        return interpolating(spectrum).with_details(unbounded=1)
    return minimise(spectrum, Information(price))
