"""What a summary holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Floats, Indices, Mask
from bigridge.errors import require_choice, require_count
from bigridge.inputs.schema import Schema
from bigridge.reduce.options import Options
from bigridge.reduce.resources import Runtime
from bigridge.spectrum.spectrum import Spectrum
from bigridge.summary.frame import Frame
from bigridge.summary.resolution import Resolution
from bigridge.summary.training import Training


@dataclass(frozen=True)
class TallBasis:
    """V itself.

    Attributes:
        vectors: V, (p, r).
        remainder: (I - VVᵀ)X̃ᵀỹ, (p, q): what eigenvalues too small to keep add to λβ.
    """

    vectors: Floats
    remainder: Floats


@dataclass(frozen=True)
class WideBasis:
    """V = X̃ᵀU diag(1/√e) is as large as the data, so it is rebuilt from X block by block.

    Attributes:
        vectors: U, (n, r).
        remainder: (I - UUᵀ)ỹ, (n, q).
        kept: Which rows of X the n are.
        weights: (n,).
        whitened: The frame's u for those rows, (n, f).
        probe: (n,), fixed at random.
        fingerprint: The probe times each centred column, (p,). Every later pass checks it.
        fingerprint_error: (p,), how far rounding alone can move it.
    """

    vectors: Floats
    remainder: Floats
    kept: Mask
    weights: Floats
    whitened: Floats
    probe: Floats
    fingerprint: Floats
    fingerprint_error: Floats


@dataclass(frozen=True)
class Cohort:
    """The responses that are present in the same rows, and so share one decomposition.

    Attributes:
        responses: Their positions in y, (q,).
        eigenvalues: (r,).
        z: (q, r).
        rho: (q,).
    """

    responses: Indices
    frame: Frame
    eigenvalues: Floats
    z: Floats
    rho: Floats
    basis: TallBasis | WideBasis
    resolution: Resolution

    @property
    def spans_everything(self) -> bool:
        """Whether V leaves no direction of β undetermined."""
        return len(self.eigenvalues) >= int(self.frame.varying.sum())

    def spectra(self, restricted: bool) -> list[Spectrum]:
        frame = self.frame
        m = frame.dimension if restricted else frame.n_rows
        shared = (
            m,
            frame.dimension,
            int(frame.varying.sum()),
            frame.log_weight,
            frame.total_variance,
        )
        pairs = zip(self.z, self.rho, strict=True)
        return [Spectrum(self.eigenvalues, z, float(rho), *shared) for z, rho in pairs]


@dataclass(frozen=True)
class Layout:
    """The shape and the names of the training data, and what the pass found in it."""

    n_input_rows: int
    n_rows: int
    n_columns: int
    n_covariates: int
    n_responses: int
    single_response: bool
    n_imputed: int
    column_names: tuple[str, ...] | None
    covariate_names: tuple[str, ...] | None
    response_names: tuple[str, ...] | None
    notes: tuple[str, ...]

    def column_labels(self) -> list[str]:
        return list(self.column_names or (f"x{index}" for index in range(self.n_columns)))

    def response_labels(self) -> list[str]:
        unnamed = (
            ["y"] if self.single_response else (f"y{index}" for index in range(self.n_responses))
        )
        return list(self.response_names or unnamed)

    def response_position(self, response: int | str) -> int:
        if isinstance(response, str):
            require_choice("response", response, self.response_labels())
            return self.response_labels().index(response)
        return require_count("response", response, 0, self.n_responses - 1)

    def field_labels(self, fields: Sequence[str]) -> list[str]:
        """Headings for a table that has these fields for each response."""
        if self.single_response:
            return list(fields)
        return [f"{response}_{field}" for response in self.response_labels() for field in fields]


@dataclass(frozen=True)
class Contents:
    layout: Layout
    schema: Schema
    options: Options
    cohorts: tuple[Cohort, ...]
    training: Training
    runtime: Runtime

    @property
    def is_wide(self) -> bool:
        return isinstance(self.cohorts[0].basis, WideBasis)

    @property
    def order(self) -> Indices:
        """What puts values listed cohort by cohort in the order of y's columns."""
        return np.argsort(np.concatenate([cohort.responses for cohort in self.cohorts]))

    @property
    def constant_columns(self) -> Indices:
        return np.flatnonzero(~np.all([cohort.frame.varying for cohort in self.cohorts], axis=0))
