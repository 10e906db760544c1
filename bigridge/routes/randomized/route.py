"""What the randomized route is on either side: its vectors, its memory and its time."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bigridge.arrays import Floats
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import Source
from bigridge.design.design import changed_source, gram_footprint, keepable_bytes
from bigridge.engine.budget import comfortable, projected
from bigridge.engine.checkpoint_files import CheckpointFiles
from bigridge.engine.footprint import Footprint, Form
from bigridge.engine.repeated import kept_bytes
from bigridge.engine.resources import Resources, format_bytes
from bigridge.engine.schedule import Schedule, schedule_pass
from bigridge.engine.tiles import product_form
from bigridge.errors import AccuracyWarning, BigridgeError
from bigridge.routes import timing
from bigridge.routes.basis import Basis
from bigridge.routes.cohort import Cohort
from bigridge.routes.factored.system import System
from bigridge.routes.options import Options
from bigridge.routes.randomized.cohort import QuadratureCohort
from bigridge.routes.randomized.passes import STEPS_AHEAD, Passes
from bigridge.routes.randomized.problem import Problem
from bigridge.routes.randomized.recurrences import Sizes
from bigridge.routes.regression import Regression
from bigridge.routes.route import Route, S
from bigridge.spectrum.choice import Penalty
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.rules import RULES
from bigridge.spectrum.spectrum import PerResponse

_ENTRIES = 400_000  # the relative error of a trace falls as 1 / √(order x probes)
_LEAST_PROBES, _MOST_FIRST_PROBES, _MOST_PROBES = 8, 128, 512
_MOST_GROWTH = 16  # of the probes, and so of the flops of a pass
_MOST_RANDOM = 31
_LEAST_RANDOM = {"dense": 7, "sparse": 3}  # a dense pass costs little more for a few more vectors
_SPARE_SHARE = 2  # of the budget, for further probes
_PROBE_BYTES = 120  # for each entry, in the recurrence and in a pass
_TYPICAL_PASSES = 10


@dataclass(frozen=True)
class RandomizedRoute(Route[S]):
    """Its first pass measures the columns, and the rest multiply.

    Attributes:
        n_random: How many random vectors join the responses' in their Krylov space.
        probes: How many estimate the traces at first.
        most_probes: How many a later round may have, if those prove too few.
    """

    n_random: int = 0
    probes: int = _LEAST_PROBES
    most_probes: int = _LEAST_PROBES

    methods = ("randomized",)
    is_mergeable = False

    # What a side adds

    @abstractmethod
    def problems(self, regression: Regression, statistics: S) -> Iterator[Problem]:
        """One for each pattern of missing responses."""

    @abstractmethod
    def basis_of(self, problem: Problem, cohort: QuadratureCohort, vectors: Floats) -> Basis: ...

    @abstractmethod
    def standing_bytes(self, dataset: Dataset) -> int:
        """What is kept for each column, and any values for each row."""

    def product_footprint(self, dataset: Dataset, count: int) -> Footprint:
        return gram_footprint(dataset.x, self.axis, count)

    # Memory and time

    def order(self, dataset: Dataset) -> int:
        return dataset.x.shape[1 - self.axis]

    def form(self, x: Source) -> Form:
        return product_form(x)

    def statistics_bytes(self, dataset: Dataset, options: Options) -> int:
        return 0

    def solve_bytes(self, dataset: Dataset, options: Options, memory: int) -> int:
        passing = self.product_footprint(dataset, self._largest(dataset).n_vectors).shared
        return self._held_bytes(dataset, options) + passing

    def planned(
        self, dataset: Dataset, options: Options, local: Resources, resources: Resources
    ) -> tuple[Self, Schedule]:
        """With as many vectors as are useful, or as fit."""
        *roomy, leanest = self._sizes(dataset, options, local.memory)
        planned = Route.planned(leanest, dataset, options, local, resources)
        fastest = leanest._products(dataset, options, resources)
        for route in roomy:
            with suppress(BigridgeError):
                if _is_nearly_as_fast(route._products(dataset, options, resources), fastest):
                    return Route.planned(route, dataset, options, local, resources)
        return planned

    def later_peak(
        self, dataset: Dataset, options: Options, resources: Resources
    ) -> tuple[int, list[str]]:
        largest = self._products(dataset, options, resources)
        early = replace(options, max_passes=min(options.max_passes, STEPS_AHEAD + 1))
        first = replace(self, most_probes=self.probes)._products(dataset, early, resources)
        size = keepable_bytes(dataset.x, resources)
        kept = kept_bytes(first, size)
        peaks = [
            projected(schedule.peak + kept_bytes(schedule, size), schedule.resources)
            for schedule in (first, largest)
        ]
        where = "on the workers" if resources.client else "in memory"
        what = "X stays" if resources.client or kept == size else f"{format_bytes(kept)} of X stays"
        notes = [f"{what} {where} between passes"] if kept else []
        return max(peaks), notes

    def passes(self, options: Options) -> int:
        return 1 + (options.max_passes - 1) * self.cohorts

    def core_seconds(self, dataset: Dataset, options: Options) -> timing.CoreSeconds:
        count = self.n_random + self.probes + dataset.y.shape[1]
        passes = min(_TYPICAL_PASSES, options.max_passes) * self.cohorts
        each = timing.reading(dataset.x) + timing.products(dataset.x, count)
        between = timing.recurrences(self.order(dataset), count)
        return timing.CoreSeconds((passes + 1) * each, passes * between)

    def notes(
        self, dataset: Dataset, options: Options, schedule: Schedule, memory: int
    ) -> list[str]:
        more = f" (or up to {self.most_probes})" if self.most_probes > self.probes else ""
        return [
            f"the fit is approximate, from {self.probes} probes{more}, and reports its error",
            f"the time is for {_TYPICAL_PASSES} passes; a steep spectrum takes more",
        ]

    # The passes

    def announce(self, options: Options, is_shard: bool) -> None:
        if is_shard:
            raise BigridgeError(
                f"The randomized method ({self.reason}) makes many passes that depend on each "
                "other, so it has no shards. Use workers and a checkpoint instead, or raise "
                "memory= (--memory) for an exact method."
            )
        if options.method == "auto":
            remedy = 'Pass method="gram"' if self.is_for_speed else "Pass more memory= (--memory)"
            warnings.warn(
                f"Using the approximate, randomized method, since {self.reason}. The fit reports "
                f'its error. {remedy} for an exact one, or method="randomized" to accept this.',
                AccuracyWarning,
                stacklevel=2,
            )

    def decompose(
        self,
        regression: Regression,
        statistics: S,
        penalty: float,
        checkpoint: CheckpointFiles | None = None,
    ) -> Iterator[Basis]:
        for index, problem in enumerate(self.problems(regression, statistics)):
            passes = Passes(problem, penalty, self.n_random, self.probes, self.most_probes)
            for cohort, vectors in passes.run(checkpoint and checkpoint.stage(index)):
                yield self.basis_of(problem, cohort, vectors)

    def cohorts_in(self, regression: Regression, statistics: S) -> int:
        return self.cohorts

    def systems(self, regression: Regression, statistics: S) -> Iterator[System]:
        """It forms no matrix."""
        return iter(())

    def bases_from_roots(self, regression: Regression, statistics: S) -> Iterator[Basis]:
        """Nor any root."""
        return iter(())

    # Accuracy

    def serves(self, penalty: Penalty) -> bool:
        if isinstance(penalty, str):
            return penalty in RULES and RULES[penalty].by_quadrature
        return bool(np.all(penalty))

    def rounding_error(self, cohort: Cohort, posterior: Posterior, y_squares: PerResponse) -> float:
        """It is part of the error of the solve, which each choice reports."""
        return 0.0

    def finer(self, options: Options) -> Options:
        """The same again, for as many passes as another penalty needs."""
        return replace(options, method=self.method)

    def require_same_data(
        self, options: Options, before: Sequence[Basis], after: Sequence[Basis]
    ) -> None:
        pairs = zip(before, after, strict=False)
        if len(before) != len(after) or not all(_same(a.cohort, b.cohort) for a, b in pairs):
            raise changed_source("some columns have other values")

    def _sizes(self, dataset: Dataset, options: Options, memory: int) -> Iterator[Self]:
        """From the most useful to the leanest."""
        order, kind = self.order(dataset), "sparse" if dataset.x.is_sparse else "dense"
        useful = _ENTRIES // order
        n_random = min(max(useful, _LEAST_RANDOM[kind]), _MOST_RANDOM, order)
        probes = min(max(useful, _LEAST_PROBES), _MOST_FIRST_PROBES)
        spare = memory // (_SPARE_SHARE * _PROBE_BYTES * order)
        most = min(_MOST_PROBES, _MOST_GROWTH * probes, probes + spare)
        while most >= 2 * probes:
            yield replace(self, n_random=n_random, probes=probes, most_probes=most)
            most //= 2
        while n_random or probes > _LEAST_PROBES:
            yield replace(self, n_random=n_random, probes=probes, most_probes=probes)
            # A vector of the Krylov space is kept from every pass, and so costs several probes.
            if probes == _LEAST_PROBES or n_random * options.max_passes >= 2 * probes:
                n_random //= 2
            else:
                probes = max(_LEAST_PROBES, probes * 3 // 4)
        yield replace(self, n_random=0, probes=probes, most_probes=probes)

    def _products(self, dataset: Dataset, options: Options, resources: Resources) -> Schedule:
        """That of the passes after the first."""
        footprint = self.product_footprint(dataset, self._largest(dataset).n_vectors)
        if not resources.client:
            resources = replace(resources, held=resources.held + self._held_bytes(dataset, options))
        return schedule_pass(dataset.x, self.axis, footprint, resources)

    def _largest(self, dataset: Dataset) -> Sizes:
        return Sizes(self.n_random, dataset.y.shape[1], self.most_probes)

    def _held_bytes(self, dataset: Dataset, options: Options) -> int:
        vectors = self._largest(dataset).held_bytes(self.order(dataset), options.max_passes - 1)
        return self.standing_bytes(dataset) + vectors

    def _largest_need(self, dataset: Dataset, options: Options) -> tuple[str, str]:
        _, fewer = super()._largest_need(dataset, options)
        return f"The randomized route for {dataset.x.label}", fewer


def _is_nearly_as_fast(schedule: Schedule, fastest: Schedule) -> bool:
    """Vectors must not crowd out the blocks, whose overheads would then fill the pass."""
    at_once, most = (each.tasks * each.block_length for each in (schedule, fastest))
    fits = schedule.peak <= comfortable(schedule.resources.free, schedule.resources)
    return fits and schedule.rechunk == fastest.rechunk and 2 * at_once >= most


def _same(old: Cohort, new: Cohort) -> bool:
    """By each column's mean and scale, by ‖ỹ‖² and by ‖X̃ᵀỹ‖²."""
    before, after = old.frame, new.frame
    spread = np.abs(before.x_mean) + 1 / np.where(before.varying, before.multiplier, math.inf)
    moved = np.abs(before.x_mean - after.x_mean) > 1e-11 * spread
    sums = [np.append(each.multiplier, each.y_squares) for each in (before, after)]
    fits = [each.z**2 @ each.eigenvalues for each in (old, new)]
    rounding = 1e-8 + 100 * max(old.resolution.eps, new.resolution.eps)
    is_same_fit = np.allclose(fits[0], fits[1], rounding, 0)
    return is_same_fit and np.allclose(sums[0], sums[1], 1e-9, 0) and not moved.any()
