"""Penalty matrices Δ, each as a change of variables that makes it the identity.

With β = Bθ + Nγ, where N spans the null space of Δ, βᵀΔβ is ‖θ‖², and γ is not penalised.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from bigridge.arrays import EPS, Block, Floats, reciprocal, span_length, spans
from bigridge.errors import BigridgeError, require_count
from bigridge.saving.schemas import register

_MAX_DENSE_ORDER = 10_000
_CELLS_AT_ONCE = 2**18


def fused_penalty(n_columns: int, order: int = 1) -> csr_array:
    """The sparse Δ for which βᵀΔβ = Σ (βⱼ - βⱼ₋₁)², or the like for differences of higher order."""
    differences = scipy.sparse.eye_array(require_count("n_columns", n_columns, 2), format="csr")
    for _ in range(require_count("order", order, 1, n_columns - 1)):
        differences = differences[1:] - differences[:-1]
    return (differences.T @ differences).tocsr()


@dataclass(frozen=True)
class Whitening:
    """B and N.

    Attributes:
        kind: What `root` is. "diagonal": B's diagonal. "dense": B. "banded": the Cholesky factor
            L of Δ's leading block, in LAPACK's lower band form, with B = L⁻ᵀ.
        null: N (p, k); for "diagonal", the positions of the unpenalised columns.
    """

    kind: Literal["diagonal", "dense", "banded"]
    root: Floats
    null: Block

    @property
    def null_space(self) -> Floats | csr_array:
        if self.kind != "diagonal":
            return self.null
        count = len(self.null)
        return csr_array((np.ones(count), (self.null, np.arange(count))), (len(self.root), count))

    @property
    def width(self) -> int:
        return self.root.shape[-1]

    def apply_to_rows(self, x: Floats) -> Floats:
        """x B, for "dense" and "banded"."""
        return x @ self.root if self.kind == "dense" else self._solve(x[:, : self.width].T, "N").T

    def coefficients(self, theta: Floats) -> Floats:
        """B θ, for θ (width, k)."""
        if self.kind == "banded":
            return np.pad(self._solve(theta, "T"), [(0, len(self.null) - self.width), (0, 0)])
        return self.root @ theta if self.kind == "dense" else self.root[:, None] * theta

    def coordinates(self, beta: Floats) -> Floats:
        """The θ (width,) of β = Bθ + Nγ."""
        if self.kind == "diagonal":
            return beta * reciprocal(self.root)
        if self.kind == "dense":  # B's columns are orthogonal, to each other and to N
            return beta @ self.root / (self.root**2).sum(axis=0)
        head = (beta - self.null @ beta[self.width :])[: self.width]
        bands = enumerate(self.root)
        return np.sum([np.pad(band[: -k or None] * head[k:], (0, k)) for k, band in bands], axis=0)

    def row_norms(self) -> Floats:
        """The length of each of B's rows, (p,)."""
        if self.kind != "banded":
            return self.root if self.kind == "diagonal" else np.linalg.norm(self.root, axis=1)
        squares = np.zeros(len(self.null))
        for some in spans(self.width, max(1, _CELLS_AT_ONCE // self.width)):
            units = np.eye(self.width, span_length(some), -some.start)
            squares += (self.coefficients(units) ** 2).sum(axis=1)
        return np.sqrt(squares)

    def _solve(self, right: Floats, transpose: str) -> Floats:
        return scipy.linalg.lapack.dtbtrs(self.root, right, uplo="L", trans=transpose)[0]


register("whitening", Whitening, "kind root null")


def from_factors(factors: ArrayLike, n_columns: int) -> Whitening:
    values = np.asarray(factors, dtype=float)
    if values.shape != (n_columns,):
        raise BigridgeError(
            f"penalty_factor has shape {values.shape}. Pass one for each of the {n_columns:,} "
            "columns."
        )
    if not (allowed := values >= 0).all():
        column = allowed.argmin()
        raise BigridgeError(
            f"penalty_factor is {values[column]} for column {column}. Use 0 (no penalty), a "
            "positive number, or infinity."
        )
    return Whitening("diagonal", np.sqrt(reciprocal(values)), np.flatnonzero(values == 0))


def from_matrix(matrix: Any, n_columns: int) -> Whitening:
    convert = csr_array if scipy.sparse.issparse(matrix) else np.asarray
    matrix = convert(matrix, dtype=float)
    if matrix.shape != (n_columns, n_columns):
        raise BigridgeError(
            f"penalty_matrix has shape {matrix.shape}. It must be {n_columns:,} x {n_columns:,}."
        )
    if not abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max() or not abs(matrix).max():
        raise BigridgeError(
            "penalty_matrix must be finite, symmetric and not zero. Check how it was built."
        )
    if scipy.sparse.issparse(matrix):
        if banded := _banded(matrix):
            return banded
        if n_columns > _MAX_DENSE_ORDER:
            raise BigridgeError(
                f"Beyond {_MAX_DENSE_ORDER:,} columns, penalty_matrix must be banded, and "
                "positive definite once its last few rows and columns are left out. Add a small "
                "multiple of the identity."
            )
        matrix = matrix.toarray()
    values, vectors = np.linalg.eigh(matrix)
    noise = 8 * n_columns * EPS * np.abs(values).max()
    if values[0] < -noise:
        raise BigridgeError(
            f"penalty_matrix has the eigenvalue {values[0]:.3g}. It must be positive semidefinite."
        )
    positive = values > noise
    root = vectors[:, positive] / np.sqrt(values[positive])
    return Whitening("dense", root, vectors[:, ~positive])


def _banded(matrix: csr_array) -> Whitening | None:
    """Set the last k coefficients aside, for the least k that leaves Δ positive definite."""
    rows, columns = matrix.nonzero()
    p, bandwidth = matrix.shape[0], int(np.abs(rows - columns).max())
    if bandwidth > max(8, p // 8):
        return None
    offsets = range(bandwidth + 1)
    bands = np.array([np.pad(matrix.diagonal(-offset), (0, offset)) for offset in offsets])
    for kept in range(p, max(0, p - bandwidth - 1), -1):
        try:
            root = scipy.linalg.cholesky_banded(bands[:, :kept], lower=True)
        except np.linalg.LinAlgError:
            continue
        if (root[0] ** 2 > 1e-7 * bands[0, :kept]).all():
            tail = matrix[:kept][:, kept:].toarray()
            head = -scipy.linalg.cho_solve_banded((root, True), tail) if tail.size else tail
            null = np.vstack([head, np.eye(p - kept)])
            rounding = 1e-12 * abs(matrix).max() * np.abs(null).max(initial=1)
            is_null = np.abs(matrix @ null).max(initial=0) <= rounding
            return Whitening("banded", root, null) if is_null else None
    return None
