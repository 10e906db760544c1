"""The responses that are present in the same rows, and so share one decomposition."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, Record
from bigridge.design.frame import Frame
from bigridge.routes.resolution import Resolution
from bigridge.spectrum.choice import Choice, Choices
from bigridge.spectrum.spectrum import Spectra, Spectrum


@dataclass(frozen=True)
class Cohort:
    """All of X̃ = U diag(√e) Vᵀ but the vectors.

    Attributes:
        responses: Their positions in y, (q,).
        eigenvalues: e, (r,).
        z: Uᵀỹ, (q, r).
        rho: ‖ỹ‖² - ‖z‖², (q,).
    """

    responses: Indices
    frame: Frame
    eigenvalues: Floats
    z: Floats
    rho: Floats
    resolution: Resolution

    @classmethod
    def restore(cls, record: Record) -> Self:
        known = {each.name: record[each.name] for each in fields(cls)}
        known["frame"] = Frame(**record["frame"])
        known["resolution"] = Resolution(**record["resolution"])
        return cls(**known)

    def record(self) -> Record:
        nested = {"frame": vars(self.frame), "resolution": vars(self.resolution)}
        return {"quadrature": None, **vars(self), **nested}

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    @property
    def spans_everything(self) -> bool:
        """Whether V leaves no direction of β undetermined."""
        return len(self.eigenvalues) >= self.frame.varying.sum()

    def spectra(self, restricted: bool) -> Spectra:
        frame = self.frame
        return Spectra(
            self.eigenvalues,
            self.z,
            self.rho,
            m=frame.dimension if restricted else frame.n_rows,
            dimension=frame.dimension,
            log_weight=frame.log_weight,
            total_variance=frame.total_variance,
            n_columns=int(frame.varying.sum()),
        )

    def without_responses(self) -> Self:
        frame = self.frame
        of_y = ("y_centre", "y_loadings", "y_squares")
        frame = replace(frame, **{name: getattr(frame, name)[..., :0] for name in of_y})
        return replace(
            self, responses=self.responses[:0], frame=frame, z=self.z[:0], rho=self.rho[:0]
        )

    def least_resolved_penalty(self, tolerance: float) -> float:
        """From here up, a fit needs nothing that the decomposition lacks."""
        if self.resolution.deficient or self.resolution.solve_error(0.0) > tolerance:
            return 2 * self.resolution.floor / tolerance
        return 0.0

    def with_errors(
        self, choices: Choices, restricted: bool, rule: Callable[[Spectrum], Choice] | None
    ) -> Choices:
        """Add how far the choices, made by `rule` or given, may be from the exact ones."""
        return choices

    def unsettled_penalty(self, choices: Choices) -> float:
        """The least penalty that they need and that further passes would serve better; or ∞."""
        return math.inf

    def shortfall(self, choices: Choices) -> str | None:
        """Why an approximation is not good enough for them, and the remedy; None if it is."""
        return None


def group_responses(observed: Mask) -> list[Indices]:
    """Partition the q columns of `observed` (b, q) into groups present in the same rows."""
    if observed.all():
        return [np.arange(observed.shape[1])]
    groups: dict[bytes, list[int]] = {}
    for response, pattern in enumerate(np.packbits(observed, axis=0).T):
        groups.setdefault(pattern.tobytes(), []).append(response)
    return [np.array(group, np.intp) for group in groups.values()]
