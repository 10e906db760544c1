"""What a summary holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, split_evenly
from bigridge.blocks.dataset import RowValues
from bigridge.blocks.names import NameIndex
from bigridge.blocks.source import Source
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, require_choice, require_count
from bigridge.formats.specs import as_keys
from bigridge.inputs.schema import Schema
from bigridge.routes.frame import Frame
from bigridge.routes.options import Options
from bigridge.routes.resolution import Resolution
from bigridge.routes.tall.statistics import TallStatistics
from bigridge.routes.training import TrainingData
from bigridge.routes.wide.statistics import WideStatistics
from bigridge.spectrum.quadrature import Nodes, Traces
from bigridge.spectrum.spectrum import Spectrum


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

    def fixed_directions(self, intercept: bool) -> Floats:
        """An orthonormal basis (n, f) of the weighted unpenalised columns."""
        columns = np.hstack([np.ones((len(self.weights), int(intercept))), self.whitened])
        return np.linalg.qr(columns * np.sqrt(self.weights)[:, None])[0]


@dataclass(frozen=True)
class Quadrature:
    """What a randomized cohort has in place of a full spectrum. Its eigenpairs are Ritz pairs.

    Attributes:
        earlier: The traces as they stood a few passes before.
        residuals: Of the Ritz pairs, (r,); they all point one way.
        least_penalty: Below this the solve has not converged.
    """

    traces: Traces
    earlier: Traces
    residuals: Floats
    passes: int
    least_penalty: float = 0.0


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
    quadrature: Quadrature | None = None

    @property
    def rank(self) -> int:
        """For a randomized cohort, the most that it can be."""
        return (
            min(self.frame.dimension, int(self.frame.varying.sum()))
            if self.quadrature
            else len(self.eigenvalues)
        )

    @property
    def spans_everything(self) -> bool:
        """Whether V leaves no direction of β undetermined."""
        return self.quadrature is None and len(self.eigenvalues) >= int(self.frame.varying.sum())

    def spectra(self, restricted: bool, nodes: Nodes | None = None) -> list[Spectrum]:
        """One for each response. A randomized cohort takes its traces from `nodes`, or its own."""
        frame = self.frame
        m = frame.dimension if restricted else frame.n_rows
        shared = (
            m,
            frame.dimension,
            int(frame.varying.sum()),
            frame.log_weight,
            frame.total_variance,
        )
        spectra = [
            Spectrum(self.eigenvalues, z, float(rho), *shared)
            for z, rho in zip(self.z, self.rho, strict=True)
        ]
        if self.quadrature is None or len(self.eigenvalues) == 0:
            return spectra
        values, counts = nodes or self.quadrature.traces.pooled()
        counts = np.pad(counts, (len(self.eigenvalues), 0))
        return [
            replace(
                each,
                eigenvalues=np.append(each.eigenvalues, values),
                z=np.pad(each.z, (0, len(values))),
                counts=counts,
                least_penalty=self.quadrature.least_penalty,
            )
            for each in spectra
        ]

    def solve_residual(self, penalty: float) -> float:
        """‖ỹ - (X̃X̃ᵀ + λI)α‖ / ‖ỹ‖ for a randomized cohort's solution α."""
        assert self.quadrature is not None
        size = np.sqrt(self.rho[0] + self.z[0] @ self.z[0])
        return (
            float(
                abs(self.quadrature.residuals @ (self.z[0] / (self.eigenvalues + penalty))) / size
            )
            if size
            else 0.0
        )


@dataclass(frozen=True)
class Layout:
    """The shape and the names of the training data, and what the pass found in it."""

    n_input_rows: int
    n_columns: int
    n_covariates: int
    n_responses: int
    single_response: bool
    column_names: tuple[str, ...] | None
    covariate_names: tuple[str, ...] | None
    response_names: tuple[str, ...] | None
    notes: tuple[str, ...]
    n_rows: int = 0
    n_imputed: int = 0

    def column_labels(self) -> list[str]:
        return list(self.column_names or (f"x{index}" for index in range(self.n_columns)))

    def response_labels(self) -> list[str]:
        unnamed = (
            ["y"] if self.single_response else (f"y{index}" for index in range(self.n_responses))
        )
        return list(self.response_names or unnamed)

    def column_positions(self, columns: Any) -> list[int]:
        keys, names = as_keys(columns), NameIndex(self.column_labels(), "The fit")
        count = self.n_columns
        return [
            names.find_all([key])[0]
            if isinstance(key, str)
            else require_count("column", key, -count, count - 1) % count
            for key in keys
        ]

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
class ShardLabel:
    """Part `index` of `count`. Counting may start at 0 or at 1, since `count` is the same as 0.

    Attributes:
        job: The inputs' identities and the options, which all the shards share.
    """

    index: int
    count: int
    job: dict[str, Any]

    @property
    def position(self) -> int:
        return self.index % self.count

    def span(self, x: Source, axis: int) -> slice:
        """Whole chunks of the long axis, whatever the memory and the cores of this machine."""
        pieces = x.cut(axis, max(1, x.shape[axis] // (16 * self.count)))
        runs = split_evenly(pieces, self.count)[self.position : self.position + 1]
        return slice(runs[0][0].start, runs[0][-1].stop) if runs else slice(0, 0)

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"


@dataclass(frozen=True)
class Reduction:
    """A summary, or before its decomposition a shard.

    Attributes:
        method: "gram", "tsqr" or "randomized".
        statistics: What the pass gathered, for merging. A saved fit leaves them out.
        row_values: y, the covariates and the weights, if the route is wide.
    """

    layout: Layout
    schema: Schema
    options: Options
    method: str
    statistics: TallStatistics | WideStatistics | None
    row_values: RowValues | None
    cohorts: tuple[Cohort, ...]
    training: TrainingData
    runtime: Runtime
    shard: ShardLabel | None = None

    @property
    def is_wide(self) -> bool:
        return self.row_values is not None

    @property
    def route(self) -> str:
        return "wide" if self.is_wide else "tall"

    def require_exact(self, what: str) -> None:
        if self.method == "randomized":
            raise BigridgeError(
                f"{what} needs the full spectrum, which the randomized method does not have. Use "
                '"mml", "em", "gcv", "bayes" or a positive penalty; or raise memory= (--memory) '
                "for an exact method."
            )

    @property
    def order(self) -> Indices:
        """What puts values listed cohort by cohort in the order of y's columns."""
        return np.argsort(np.concatenate([cohort.responses for cohort in self.cohorts]))

    @property
    def constant_columns(self) -> Indices:
        return np.flatnonzero(~np.all([cohort.frame.varying for cohort in self.cohorts], axis=0))
