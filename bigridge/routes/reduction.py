"""A regression after its pass, and after its decomposition."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigridge.arrays import Indices, Record, bytes_in
from bigridge.blocks.names import held_name_bytes
from bigridge.design.frame import Frame
from bigridge.engine.checkpoint_files import CheckpointFiles
from bigridge.engine.resources import TRIFLE_BYTES
from bigridge.formats.genotypes.variants import VARIANT_BYTES
from bigridge.inputs.matching import Matched, match
from bigridge.inputs.new_rows import NewRows
from bigridge.inputs.new_values import Wanted
from bigridge.inputs.schema import Schema
from bigridge.routes.basis import Basis
from bigridge.routes.cohort import Cohort
from bigridge.routes.factored.deferred import DeferredBases, Solved
from bigridge.routes.factored.system import System
from bigridge.routes.regression import Regression
from bigridge.routes.route import AnyRoute, Statistics
from bigridge.routes.rows import TrainingRows
from bigridge.spectrum.choice import Penalty


@dataclass(frozen=True)
class Gathered(Regression):
    """The statistics of a pass, not yet decomposed."""

    route: AnyRoute
    statistics: Statistics

    @cached_property
    def held_bytes(self) -> int:
        kept = self.statistics.record() if self.route.is_mergeable else {}
        return bytes_in(kept) + held_name_bytes(self.layout.column_names)

    def decomposed(
        self, penalty: float = math.inf, checkpoint: CheckpointFiles | None = None
    ) -> Reduction:
        """The arguments are as in `Route.decompose`."""
        route, statistics = self.route, self.statistics
        bases = route.decompose(self, statistics, penalty, checkpoint)
        training = self.training if route.is_mergeable else replace(self.training, is_needed=True)
        return Reduction(
            layout=self.layout,
            schema=self.schema,
            options=self.options,
            training=training,
            route=route,
            bases=bases if isinstance(bases, DeferredBases) else tuple(bases),
            n_rows=route.rows_used(self, statistics),
            n_imputed=statistics.imputed,
            statistics=statistics if route.is_mergeable else None,
        )


@dataclass(frozen=True)
class Reduction(Regression):
    """All that a summary holds.

    Attributes:
        bases: One for each cohort. At a large order, their first use makes the eigensolve.
        n_rows: Those used by any cohort.
        statistics: Kept for merging. A saved fit leaves them out, if it has eigenvectors.
    """

    route: AnyRoute
    bases: Sequence[Basis]
    n_rows: int
    n_imputed: int
    statistics: Statistics | None

    @property
    def cohorts(self) -> list[Cohort]:
        return [basis.cohort for basis in self.bases]

    @property
    def pending(self) -> Sequence[System]:
        """The cohorts' systems, for as long as nothing has asked for their spectrum."""
        return self.bases.pending if isinstance(self.bases, DeferredBases) else ()

    @property
    def frames(self) -> list[Frame]:
        """Each cohort's. Like `responses`, they need no eigensolve."""
        return [each.frame for each in self._groups]

    @property
    def responses(self) -> list[Indices]:
        return [each.responses for each in self._groups]

    @property
    def order(self) -> Indices:
        """What puts values listed cohort by cohort in the order of y's columns."""
        return np.argsort(np.concatenate(self.responses))

    @property
    def constant_columns(self) -> Indices:
        return np.flatnonzero(~np.all([frame.varying for frame in self.frames], axis=0))

    @property
    def keeps_explained(self) -> bool:
        """Whether the pass for standard errors also keeps what a test of association needs.

        That is another number for each coefficient: worth it for a panel, or if it is a trifle.
        """
        basis = self.route.basis
        is_cheap = 100 * self.layout.coef_bytes <= self.runtime.local().memory
        return bool(
            basis.is_complete and basis.column_passes and (is_cheap or self.schema.variants)
        )

    @property
    def held_bytes(self) -> int:
        """The bases, the statistics, the names, and one fit's coefficients with their errors."""
        return self._pending_bytes if self.pending else self._whole_bytes

    def without_eigenvectors(self, penalty: Penalty) -> Solved | None:
        """Bases and choices for one fit, if the spectrum is not known and need not be."""
        if not isinstance(self.bases, DeferredBases):
            return None
        return self.bases.solved(penalty, self.options.seed)

    def diagonalised(self) -> Reduction:
        """With any eigensolve made now, for work that is sure to need it."""
        return replace(self, bases=tuple(self.bases)) if self.pending else self

    def require_room_with_v(self, job: str, size: int, remedy: str) -> None:
        """`require_room` for a step that multiplies by V, and so may make a pass beside that."""
        is_crowded = self.route.basis.column_passes and size > TRIFLE_BYTES
        self.require_room(job, size + TRIFLE_BYTES if is_crowded else size, remedy)

    def require_complete(self, purpose: str) -> None:
        self.route.basis.require_complete(purpose)

    def match(
        self,
        x: object,
        covariates: object,
        wanted: Wanted | None = None,
        schema: Schema | None = None,
    ) -> Matched:
        """`schema` stands in for the fit's own. Matched rows stay as they are."""
        if isinstance(x, Matched):
            return x
        schema, means = schema or self.schema, None
        if self.schema.variants and self.options.missing == "drop":  # which fills no gap
            means = self.frames[0].fill[: schema.n_columns]
        return match(schema, x, covariates, self.options.intercept, self.runtime, wanted, means)

    def new_rows(self, x: object, covariates: object, weights: object = None) -> NewRows:
        return NewRows.of(self.match(x, covariates), self.options.missing, self.runtime, weights)

    def training_rows(self, purpose: str) -> TrainingRows:
        self.require_complete(purpose)
        return self.route.basis.training_rows(self, self.bases)

    @property
    def _groups(self) -> Sequence[System | Cohort]:
        return self.pending or self.cohorts

    @cached_property
    def _pending_bytes(self) -> int:
        return self._bytes_with([vars(frame) for frame in self.frames])

    @cached_property
    def _whole_bytes(self) -> int:
        return self._bytes_with([basis.record() for basis in self.bases])

    def _bytes_with(self, records: list[Record]) -> int:
        layout, statistics = self.layout, self.statistics.record() if self.statistics else {}
        names = held_name_bytes(layout.column_names)
        names += VARIANT_BYTES * len(self.schema.counted_alleles or ())
        return (
            bytes_in(*records, statistics) + names + (2 + self.keeps_explained) * layout.coef_bytes
        )
