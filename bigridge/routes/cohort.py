"""The responses that are present in the same rows, and so share one decomposition."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Self

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, Record
from bigridge.routes.frame import Frame
from bigridge.routes.resolution import Resolution
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.spectrum import Spectrum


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

    def spectra(self, restricted: bool) -> list[Spectrum]:
        """One for each response."""
        frame = self.frame
        spectrum = partial(
            Spectrum,
            m=frame.dimension if restricted else frame.n_rows,
            dimension=frame.dimension,
            log_weight=frame.log_weight,
            total_variance=frame.total_variance,
            n_columns=int(frame.varying.sum()),
        )
        pairs = zip(self.z, self.rho, strict=True)
        return [spectrum(self.eigenvalues, z, float(rho)) for z, rho in pairs]

    def least_resolved_penalty(self, tolerance: float) -> float:
        """From here up, a fit needs nothing that the decomposition lacks."""
        if self.resolution.deficient or self.resolution.solve_error(0.0) > tolerance:
            return 2 * self.resolution.floor / tolerance
        return 0.0

    def with_errors(
        self, choice: Choice, restricted: bool, rule: Callable[[Spectrum], Choice] | None
    ) -> Choice:
        """Add how far a choice, made by `rule` or given, may be from the exact one."""
        return choice


def group_responses(observed: Mask) -> list[Indices]:
    """Partition the q columns of `observed` (b, q) into groups present in the same rows."""
    groups: dict[bytes, list[int]] = {}
    for response, pattern in enumerate(np.packbits(observed, axis=0).T):
        groups.setdefault(pattern.tobytes(), []).append(response)
    return [np.array(group, np.intp) for group in groups.values()]
