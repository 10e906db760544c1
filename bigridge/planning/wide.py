"""The memory of an exact fit of wide data."""

from dataclasses import replace

import numpy as np

from bigridge.blocks.names import held_name_bytes
from bigridge.blocks.source import COLUMNS, Source
from bigridge.design.wide.sharing import may_share
from bigridge.engine.footprint import SPARSE_LINE_BYTES, Footprint, tile_line_bytes, with_tiles
from bigridge.formats.variants import VARIANT_BYTES
from bigridge.kernels.sparse import CENTRING_COPIES, sparse_gram_bytes
from bigridge.planning.costs import Costs
from bigridge.thresholds import thresholds

_DEEP_PRODUCT = 128  # columns; with fewer, the kernel's trip through memory takes most of the time


class WideCosts(Costs):
    """The costs of a wide pass. It has a kernel for each group, or none if it is randomized."""

    def footprint(self) -> Footprint:
        plain, n = self._ungrouped_footprint(), self.order
        if self.groups is None:
            return plain
        runs = 1 + int(np.count_nonzero(np.diff(self.groups)))
        is_interleaved = runs > max(self.n_groups, len(self.groups) // _DEEP_PRODUCT)
        own_columns = 0 if plain.form == "sparse" else n // 4 if self.packs else 9 * n
        return replace(
            plain,
            per_task=plain.per_task + 8 * n * n * self._n_kernels() * (self.n_groups - 1),
            per_tile_line=plain.per_tile_line + own_columns,
            best_tile=max(plain.best_tile, _DEEP_PRODUCT * self.n_groups * is_interleaved),
            sparse_copies=plain.sparse_copies + 2,
        )

    def statistics_bytes(self) -> int:
        n, q = self.dataset.y.shape
        return 8 * n * (n + q)

    def solve_bytes(self, memory: int) -> int:
        if self.groups is not None:
            return self._grouped_bytes(memory)
        matrix, columns = self.statistics_bytes(), self.column_bytes()
        spared = (self.n_patterns - self._n_kernels()) * matrix
        return columns + self._matrices_bytes(matrix, memory - columns + spared) - spared

    def largest_need(self) -> tuple[str, str]:
        x, n = self.dataset.x, self.order
        if 2 * self.column_bytes() >= self.solve_bytes(memory=0):
            columns = f"{x.shape[COLUMNS]:,} columns of {x.label}"
            return f"Keeping a mean, a scale and a coefficient for each of the {columns}", "columns"
        if self.groups is None:
            return super().largest_need()
        job = f"Keeping a {n:,} x {n:,} kernel for each of {self.n_groups:,} groups"
        return job, "groups or rows"

    def column_bytes(self) -> int:
        """What is kept for each column: moments, the standardisation, coefficients, a name."""
        numbers = 2 * (5 + self.dataset.n_covariates) * self.n_patterns + 2 * self.n_responses
        return 8 * self.dataset.x.shape[COLUMNS] * numbers + _name_bytes(self.dataset.x)

    def _ungrouped_footprint(self) -> Footprint:
        n, x, form = self.order, self.dataset.x, self.form
        # They are read before the pass, so only they and their centred copies count.
        row_values = 24 * n * (self.n_responses + self.n_patterns * (self.dataset.n_covariates + 1))
        # The names are held already, but half of the numbers come only after the pass.
        columns = (self.column_bytes() + _name_bytes(x)) // 2
        sweep = self._sweep_bytes()
        footprint = Footprint(
            shared=row_values + columns + n * sweep,
            per_task=8 * n * n * self._n_kernels(),
            per_tile_line=2 * sweep,
            form=form,
            n_vectors=sweep // 8,
        )
        if form == "sparse":
            product = sparse_gram_bytes(n) if self._n_kernels() else 0
            working = n * (SPARSE_LINE_BYTES + sweep) + product
            return replace(
                footprint,
                per_task=footprint.per_task + working,
                per_tile_line=footprint.per_tile_line + SPARSE_LINE_BYTES,
                sparse_copies=CENTRING_COPIES + 2,
            )
        # Exact products of integers need nothing that scales or weights them.
        integers = x.holds_integers and not (self.dataset.weights or self.options.standardize)
        is_gram = self.route.method == "gram"
        in_single = is_gram and (self.route.single or integers) and not self.packs
        # Adding each float32 product to the kernel costs as much as 100 more columns would.
        best_tile = self._best_tile(by_product=in_single)
        best_tile *= 2 if in_single and self.route.single else 1
        product = self.statistics_bytes() // 2 if in_single else 0
        footprint = replace(footprint, per_task=footprint.per_task + product, best_tile=best_tile)
        dense_line = tile_line_bytes(n, self.options.impute and not x.calls())
        return with_tiles(footprint, x, COLUMNS, dense_line)

    def _grouped_bytes(self, memory: int) -> int:
        """The statistics, and the matrices of one pattern's eigensolve or search."""
        n, kernels = self.order, self._n_kernels()
        is_cut = kernels < self.n_patterns or self.options.shared_scaling  # from a shared one
        row_values = 48 * n * (self.n_responses + self.dataset.n_covariates)
        columns = self.column_bytes() + 24 * self.dataset.x.shape[COLUMNS]
        held = 8 * n**2 * self.n_groups * (kernels + is_cut) + row_values + columns
        # The pooled kernel and its fastest eigensolve; or its vectors, a projector and a factor.
        fastest, leanest = (held + self._search_bytes() + 8 * n**2 * count for count in (5, 3))
        return fastest if n < thresholds.large_order or fastest <= memory else leanest

    def _n_kernels(self) -> int:
        """Patterns that could share one, and do not, have less than one between them."""
        if self.route.method == "randomized":
            return 0
        return 1 if may_share(self.dataset.x, self.options) else self.n_patterns

    def _sweep_bytes(self) -> int:
        """The bytes for each row of the vectors that multiply a tile, or each column of results."""
        return 8 * self.n_patterns * (3 + self.dataset.n_covariates)


def _name_bytes(x: Source) -> int:
    """A variant has its alleles and its place as well."""
    return held_name_bytes(x.column_names) + (VARIANT_BYTES * x.shape[COLUMNS] if x.calls() else 0)
