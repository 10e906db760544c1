"""What a wide fit keeps of its solvers when it parts with its rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Indices
from bigridge.design.training import changed_source
from bigridge.saving.schemas import register
from bigridge.spectrum.spectrum import Spectrum


class Spectra(NamedTuple):
    """They give every scalar of a fit. Nothing in them belongs to one row.

    Attributes:
        at: Each solver's, which is exact at its penalties.
        around: Those that are also exact around them, if the solvers were Cholesky factors.
        ranks: For each response.
    """

    at: list[Spectrum]
    around: list[Spectrum]
    ranks: Indices

    def require_same(self, found: Sequence[Spectrum], tolerance: float) -> None:
        """Compare ‖X̃ᵀỹ‖², which changes if the rows of X and of y are paired otherwise."""
        for pair in zip(self.at, found, strict=True):
            before, after = (each.z**2 @ each.eigenvalues for each in pair)
            if not np.allclose(before, after, tolerance, 0):
                raise changed_source("its sums of squares and products differ")


register("spectra", Spectra, "at around ranks")
