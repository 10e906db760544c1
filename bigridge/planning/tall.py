"""The memory of an exact fit of tall data."""

import math
from dataclasses import replace

from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.gram import gap_working_bytes
from bigridge.design.tall.sharing import LEAST_SHARING
from bigridge.engine.footprint import Footprint, tile_line_bytes, with_tiles
from bigridge.engine.resources import UNLIMITED
from bigridge.engine.schedule import Schedule
from bigridge.kernels.sparse import CENTRING_COPIES, sparse_gram_bytes
from bigridge.planning.costs import Costs
from bigridge.solvers.primal_gram import GRADED_SOLVE_MATRICES

# The gaps' own accumulators, and the copies and temporaries of a merge.
_IMPUTING_MATRICES = {"gram": 8, "tsqr": 12}

_SHARING_ACCUMULATORS = 3  # a batch's total, the rows that one pattern lacks, and their difference
_MOST_BATCH_TILES = 8  # so that what each pattern lacks of a batch makes a deep product
_BATCH_VALUE_BYTES = 24  # a response that waits, its copy while it is joined or centred, and masks
_VALUE_BYTES = 64  # a response or a covariate beside a sparse or a packed row, centred and weighted


class TallCosts(Costs):
    """The covariates are columns of its Gram matrix."""

    @property
    def order(self) -> int:
        return self.dataset.x.shape[COLUMNS] + self.dataset.n_covariates

    def footprint(self) -> Footprint:
        order, q = self.order, self.n_responses
        matrix = self._matrix_bytes()
        per_task = self._accumulators() * matrix + 8 * order * q
        per_task += self._own_bytes()
        footprint = Footprint(
            shared=self.dataset.row_values_bytes(0)[0],
            per_task=per_task,
            per_block=lambda length: 2 * self.dataset.row_values_bytes(length)[1],
            form=self.form,
            n_vectors=order,
        )
        if footprint.form != "dense" and self.options.impute:  # a dense tile's lines allow for this
            per_task += gap_working_bytes(*self.dataset.x.shape)
        beside_line = _VALUE_BYTES * (q + self.dataset.n_covariates + 1)
        if footprint.form == "sparse":
            return replace(
                footprint,
                per_task=per_task + sparse_gram_bytes(order),
                per_tile_line=beside_line,
                sparse_copies=CENTRING_COPIES + 1,
            )
        # Exact products of integers need nothing that weights them.
        integers = self.dataset.x.holds_integers and self.dataset.weights is None
        per_tile_line = 0
        if self.packs:
            per_tile_line += beside_line
        elif self.route.method == "gram" and (self.route.single or integers):
            per_task += matrix // 2  # a tile's product in float32
        if self._plans_sharing:
            per_task += _SHARING_ACCUMULATORS * self.statistics_bytes()
            per_tile_line += self._batch_line_bytes()
        best_tile = self._best_tile(by_product=True)
        footprint = replace(
            footprint, per_task=per_task, per_tile_line=per_tile_line, best_tile=best_tile
        )
        return with_tiles(
            footprint, self.dataset.x, ROWS, tile_line_bytes(order + q, self.options.impute)
        )

    def statistics_bytes(self) -> int:
        return self._matrix_bytes() * min(self._accumulators(), 4)

    def solve_bytes(self, memory: int) -> int:
        if self.groups is None:
            return self._ridge_bytes(memory, is_graded=not self.options.standardize)
        # The search takes no more than the fastest eigensolve, and has no leaner way.
        fastest = self._ridge_bytes(UNLIMITED, is_graded=not self.options.standardize)
        held = (
            fastest
            if fastest + self._search_bytes() <= memory
            else self._ridge_bytes(UNLIMITED, is_graded=False)
        )
        return held + self._search_bytes()

    def max_sharing(self, schedule: Schedule, memory: int) -> int:
        """How many patterns may share their products. Unforeseen ones must leave room for it."""
        if self.route.method != "gram" or schedule.form == "sparse":
            return 0
        if not self._plans_sharing:
            needed = _SHARING_ACCUMULATORS * self.statistics_bytes()
            needed += schedule.tile_length * self._batch_line_bytes()
            schedule = replace(schedule, peak=schedule.peak + schedule.tasks * needed)
        return self.max_patterns(schedule, memory)

    def batch_tiles(self) -> int:
        tiles = math.ceil(self.dataset.x.shape[ROWS] / self._best_tile(by_product=True))
        return min(tiles, _MOST_BATCH_TILES)

    def _ridge_bytes(self, memory: int, is_graded: bool) -> int:
        matrix = self._matrix_bytes()
        gaps = (self._accumulators() - 1) * matrix // 2
        gaps += max(0, self._own_bytes() - self.n_patterns * matrix)
        plain = gaps + self._matrices_bytes(matrix, memory - gaps)
        graded = GRADED_SOLVE_MATRICES * matrix
        return max(plain, graded) if is_graded and graded <= memory else plain

    @property
    def _plans_sharing(self) -> bool:
        return self.route.method == "gram" and self.n_patterns >= LEAST_SHARING

    def _batch_line_bytes(self) -> int:
        """What a batch of incomplete rows holds, for each row of a tile."""
        x = self.dataset.x
        cell = 1 if self.packs else 2 * x.dtype.itemsize + self.options.impute  # as they are joined
        x_bytes = x.shape[COLUMNS] * cell
        n_values = self.n_responses + self.dataset.n_covariates + 1
        return self.batch_tiles() * (x_bytes + _BATCH_VALUE_BYTES * n_values)

    def _own_bytes(self) -> int:
        """The patterns' own accumulators, beside that of the rows which they all have."""
        return self.n_patterns * self.statistics_bytes() if self.n_patterns > 1 else 0

    def _matrix_bytes(self) -> int:
        order, q = self.order, self.n_responses
        height = order + q if self.route.method == "tsqr" else order
        return 8 * height * (order + q)

    def _accumulators(self) -> int:
        return _IMPUTING_MATRICES[self.route.method] if self.options.impute else 1
