"""The memory that each method needs, as a pure function of the problem's shape."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import COLUMNS
from bigridge.engine.schedule import Footprint, tile_line_bytes
from bigridge.numerics.products import LONG_TILE_LENGTH
from bigridge.routes.options import Options

# Square matrices alive at once: the statistics, the matrix, and the solver's copy and workspace.
_SOLVE_MATRICES = {"gram": 5, "tsqr": 9}
GRADED_SOLVE_MATRICES = 10
"""Those of the solve that copes with columns of very unequal size."""

# The gaps' own accumulators, and the copies and temporaries of a merge.
_IMPUTING_MATRICES = {"gram": 8, "tsqr": 12}
_ROOT_TILE_LENGTH = 1024

SKETCH_WIDTH, SKETCH_STEPS = 32, 4
"""The randomized SVD's block, and how many passes extend it."""


class Demands(NamedTuple):
    tall: bool
    method: str
    footprint: Footprint  # of the pass
    driver: int  # bytes in the calling process after the pass
    statistics: int  # bytes for one cohort
    probes: int = 0


@dataclass(frozen=True)
class Problem:
    dataset: Dataset
    options: Options
    cohorts: int

    def order(self, tall: bool) -> int:
        n, p = self.dataset.x.shape
        return p + self.dataset.n_covariates if tall else n

    def exact(self, tall: bool, method: str, memory: int) -> Demands:
        data, options, order, q = (
            self.dataset,
            self.options,
            self.order(tall),
            self.dataset.y.shape[COLUMNS],
        )
        matrix = 8 * (order + q * (tall and method == "tsqr")) * (order + q)
        # Exact products of integers need nothing that scales or weights them.
        integers = (
            data.x.holds_integers and data.weights is None and (tall or not options.standardize)
        )
        in_single = method == "gram" and (options.single or integers)
        tile = (
            LONG_TILE_LENGTH
            if in_single or (tall and method == "gram")
            else _ROOT_TILE_LENGTH
            if method == "tsqr"
            else 0
        )
        product = matrix // 2 * in_single
        driver = (_SOLVE_MATRICES[method] + 2 * (self.cohorts - 1)) * matrix
        if not tall:
            footprint = Footprint(
                shared=sum(data.row_values_bytes(order)) + self._column_bytes() // 2,
                per_task=8 * order * order * self.cohorts + product,
                per_tile_line=tile_line_bytes(order, options.impute),
                best_tile=tile,
            )
            return Demands(tall, method, footprint, driver + self._column_bytes(), matrix)
        copies = _IMPUTING_MATRICES[method] if options.impute else 1
        footprint = Footprint(
            shared=data.row_values_bytes(0)[0],
            per_task=copies * matrix + 8 * order * q + product,
            per_tile_line=tile_line_bytes(order + q, options.impute),
            per_block=lambda length: 2 * data.row_values_bytes(length)[1],
            best_tile=tile,
        )
        driver += (copies - 1) * matrix // 2
        if not options.standardize and GRADED_SOLVE_MATRICES * matrix <= memory:
            driver = max(driver, GRADED_SOLVE_MATRICES * matrix)
        return Demands(tall, method, footprint, driver, matrix * min(copies, 4))

    def randomized(self, probes: int) -> Demands:
        data, (n, q) = self.dataset, self.dataset.y.shape
        block = 8 * n * (probes + q)
        held = (
            8 * n * (3 * SKETCH_WIDTH * SKETCH_STEPS + 2 * q * self.options.max_passes) + 6 * block
        )
        driver = held + self._column_bytes() + sum(data.row_values_bytes(n))
        footprint = Footprint(
            driver, 2 * block, tile_line_bytes(n, self.options.impute) + 16 * (probes + q)
        )
        return Demands(False, "randomized", footprint, driver, 0, probes)

    def _column_bytes(self) -> int:
        """What wide data keeps for each column: moments, the frame, coefficients."""
        data = self.dataset
        return (
            8
            * data.x.shape[COLUMNS]
            * (2 * (5 + data.n_covariates) * self.cohorts + 2 * data.y.shape[COLUMNS])
        )
