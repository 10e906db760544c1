"""A regression after its pass, and after its decomposition."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigridge.arrays import Indices, bytes_in
from bigridge.blocks.names import held_name_bytes
from bigridge.engine.resources import TRIFLE_BYTES
from bigridge.routes.basis import Basis
from bigridge.routes.cohort import Cohort
from bigridge.routes.regression import Regression
from bigridge.routes.route import AnyRoute, Statistics
from bigridge.routes.rows import TrainingRows


@dataclass(frozen=True)
class Gathered(Regression):
    """The statistics of a pass, not yet decomposed."""

    route: AnyRoute
    statistics: Statistics

    @cached_property
    def held_bytes(self) -> int:
        kept = self.statistics.record() if self.route.is_mergeable else {}
        return bytes_in(kept) + held_name_bytes(self.layout.column_names)

    def decomposed(self, penalty: float = math.inf) -> Reduction:
        """`penalty` is as in `Route.decompose`."""
        route, statistics = self.route, self.statistics
        return Reduction(
            layout=self.layout,
            schema=self.schema,
            options=self.options,
            training=self.training,
            route=route,
            bases=tuple(route.decompose(self, statistics, penalty)),
            n_rows=route.rows_used(self, statistics),
            n_imputed=statistics.imputed,
            statistics=statistics if route.is_mergeable else None,
        )


@dataclass(frozen=True)
class Reduction(Regression):
    """All that a summary holds.

    Attributes:
        bases: One for each cohort.
        n_rows: Those used by any cohort.
        statistics: Kept for merging. A saved fit leaves them out.
    """

    route: AnyRoute
    bases: tuple[Basis, ...]
    n_rows: int
    n_imputed: int
    statistics: Statistics | None

    @property
    def cohorts(self) -> list[Cohort]:
        return [basis.cohort for basis in self.bases]

    @property
    def order(self) -> Indices:
        """What puts values listed cohort by cohort in the order of y's columns."""
        return np.argsort(np.concatenate([cohort.responses for cohort in self.cohorts]))

    @property
    def constant_columns(self) -> Indices:
        return np.flatnonzero(~np.all([cohort.frame.varying for cohort in self.cohorts], axis=0))

    @cached_property
    def held_bytes(self) -> int:
        """The bases, the statistics, the names, and one fit's coefficients with their errors."""
        parts = [each.record() for each in (*self.bases, self.statistics) if each]
        layout, schema = self.layout, self.schema
        names = held_name_bytes(layout.column_names) + 16 * len(schema.counted_alleles or ())
        return bytes_in(*parts) + names + 2 * layout.coef_bytes

    def require_room_with_v(self, job: str, size: int, remedy: str) -> None:
        """`require_room` for a step that multiplies by V, and so may make a pass beside that."""
        is_crowded = self.route.basis.column_passes and size > TRIFLE_BYTES
        self.require_room(job, size + TRIFLE_BYTES if is_crowded else size, remedy)

    def require_complete(self, purpose: str) -> None:
        self.route.basis.require_complete(purpose)

    def training_rows(self, purpose: str) -> TrainingRows:
        self.require_complete(purpose)
        return self.route.basis.training_rows(self, self.bases)
