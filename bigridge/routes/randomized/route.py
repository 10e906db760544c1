"""The randomized route. Its first pass is the wide one without the kernel; the rest multiply."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import ROWS
from bigridge.engine.resources import Resources
from bigridge.engine.schedule import Footprint, Schedule
from bigridge.errors import AccuracyWarning, BigridgeError
from bigridge.routes.basis import Basis
from bigridge.routes.cohort import Cohort
from bigridge.routes.options import Options
from bigridge.routes.randomized.basis import RandomizedBasis
from bigridge.routes.randomized.decomposition import SKETCH_VECTORS, Recurrences
from bigridge.routes.regression import Regression
from bigridge.routes.route import Route
from bigridge.routes.training import changed_source
from bigridge.routes.wide.held import held_columns
from bigridge.routes.wide.route import WideRoute
from bigridge.routes.wide.statistics import WideStatistics
from bigridge.spectrum.choice import Penalty
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.rules import RULES
from bigridge.spectrum.spectrum import PerResponse

_PROBE_COUNTS = (256, 192, 128, 96, 64, 48)
_LEAST_PROBES = 32
_PROBE_ENTRIES = 500_000  # the relative error of a trace falls as 1 / √(rows x probes)


@dataclass(frozen=True)
class RandomizedRoute(WideRoute):
    """`probes` is how many random vectors estimate the traces."""

    probes: int = _LEAST_PROBES

    basis = RandomizedBasis
    methods = ("randomized",)
    is_mergeable = False

    def footprint(self, dataset: Dataset, options: Options) -> Footprint:
        n, q = dataset.y.shape
        return Footprint(
            shared=self.solve_bytes(dataset, options, memory=0),
            per_task=16 * n * (self.probes + q),
            per_tile_line=self._line_bytes(dataset, options) + 16 * (self.probes + q),
        )

    def statistics_bytes(self, dataset: Dataset, options: Options) -> int:
        return 0

    def solve_bytes(self, dataset: Dataset, options: Options, memory: int) -> int:
        n, q = dataset.y.shape
        vectors = SKETCH_VECTORS + 2 * q * options.max_passes + 6 * (self.probes + q)
        return 8 * n * vectors + self._column_bytes(dataset) + sum(dataset.row_values_bytes(n))

    def planned(
        self, dataset: Dataset, options: Options, local: Resources, resources: Resources
    ) -> tuple[Self, Schedule]:
        """With as many probes as are useful, or as fit."""
        useful = _PROBE_ENTRIES / dataset.x.shape[ROWS]
        for probes in (count for count in _PROBE_COUNTS if count <= useful):
            route = replace(self, probes=probes)
            with suppress(BigridgeError):
                return Route.planned(route, dataset, options, local, resources)
        return super().planned(dataset, options, local, resources)

    def passes(self, options: Options) -> int:
        return options.max_passes * self.cohorts

    def notes(
        self, dataset: Dataset, options: Options, schedule: Schedule, memory: int
    ) -> list[str]:
        return [f"the fit is approximate, from {self.probes} random probes, and reports its error"]

    def announce(self, options: Options, in_parts: bool) -> None:
        if in_parts:
            raise BigridgeError(
                f"The randomized method ({self.reason}) makes many passes that depend on each "
                "other, so it has no shards or checkpoints. Leave them out, or raise memory= "
                "(--memory) for an exact method."
            )
        if options.method == "auto":
            warnings.warn(
                f"Using the approximate, randomized method, since {self.reason}. The fit reports "
                "its error. Raise memory= (--memory) for an exact one, or pass "
                'method="randomized" to accept this.',
                AccuracyWarning,
                stacklevel=2,
            )

    def decompose(
        self, regression: Regression, statistics: WideStatistics, penalty: float
    ) -> Iterator[Basis]:
        for index, held in enumerate(held_columns(regression)):
            design, y = held.standardised(regression, statistics, index)
            moments = statistics.x_moments(index)
            recurrences = Recurrences(regression, design, moments, y, self.probes)
            yield from recurrences.bases(held.responses, penalty)

    def serves(self, penalty: Penalty) -> bool:
        if isinstance(penalty, str):
            return penalty in RULES and RULES[penalty].by_quadrature
        return bool(np.all(penalty))

    def rounding_error(self, cohort: Cohort, posterior: Posterior, y_squares: PerResponse) -> float:
        """It is lost in the error of the quadrature, which each choice reports."""
        return 0.0

    def finer(self, options: Options) -> Options:
        """The same again, for as many passes as another penalty needs."""
        return replace(options, method=self.method)

    def require_same_data(
        self, options: Options, before: Sequence[Basis], after: Sequence[Basis]
    ) -> None:
        for pair in zip(before, after, strict=True):
            old, new = (cast(RandomizedBasis, basis).design for basis in pair)
            if not (np.abs(old.fingerprint - new.fingerprint) <= old.fingerprint_error).all():
                raise changed_source("some columns have other values")

    @property
    def _kernel(self) -> None:
        return None

    def _largest_need(self, dataset: Dataset, options: Options) -> tuple[str, str]:
        _, fewer = super()._largest_need(dataset, options)
        return f"The randomized route for {dataset.x.label}", fewer
