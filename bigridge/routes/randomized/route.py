"""What the randomized route is on either side: its memory, its passes, and their checkpoints."""

import logging
import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bigridge.arrays import Floats, round_up
from bigridge.blocks.dataset import Dataset
from bigridge.engine.budget import comfortable, projected
from bigridge.engine.checkpoint import BetweenPasses
from bigridge.engine.checkpoint_files import CheckpointFiles
from bigridge.engine.repeated import kept_bytes
from bigridge.engine.resources import Resources, format_bytes
from bigridge.engine.schedule import Footprint, Schedule, schedule_pass
from bigridge.errors import AccuracyWarning, BigridgeError
from bigridge.numerics.block_lanczos import MOST_COMPRESSED
from bigridge.routes import timing
from bigridge.routes.basis import Basis
from bigridge.routes.cohort import Cohort
from bigridge.routes.factored.system import System
from bigridge.routes.options import Options
from bigridge.routes.randomized.cohort import QuadratureCohort
from bigridge.routes.randomized.operator import keepable_bytes, product_footprint
from bigridge.routes.randomized.problem import Problem
from bigridge.routes.randomized.recurrences import Reading, Recurrences, Sizes, Step
from bigridge.routes.randomized.steering import next_step
from bigridge.routes.regression import Regression
from bigridge.routes.route import Route, S
from bigridge.routes.training import changed_source
from bigridge.spectrum.choice import Penalty
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.rules import RULES
from bigridge.spectrum.spectrum import PerResponse

_ENTRIES = 400_000  # the relative error of a trace falls as 1 / √(order x probes)
_LEAST_PROBES, _MOST_FIRST_PROBES, _MOST_PROBES = 8, 128, 512
_MOST_GROWTH = 16
_MOST_RANDOM = 31
_LEAST_RANDOM = {"dense": 7, "sparse": 3}  # a dense pass costs little more for a few more vectors
_SPARE_SHARE = 2  # of the budget, for further probes
_PROBE_BYTES = 120  # for each entry, in the recurrence and in a pass
_TYPICAL_PASSES, _STEPS_AHEAD = 10, 12

logger = logging.getLogger(__name__)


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
        return product_footprint(dataset.x, self.axis, count)

    # Memory and time

    def order(self, dataset: Dataset) -> int:
        return dataset.x.shape[1 - self.axis]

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
        early = replace(options, max_passes=min(options.max_passes, _STEPS_AHEAD + 1))
        first = replace(self, most_probes=self.probes)._products(dataset, early, resources)
        size = keepable_bytes(dataset.x, resources)
        kept = kept_bytes(first, size)
        peaks = (projected(s.peak + kept_bytes(s, size), s.resources) for s in (first, largest))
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
            files = checkpoint and checkpoint.stage(index)
            recurrences = self._converged(problem, penalty, files)
            yield from self._bases(recurrences, penalty)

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

    def _converged(
        self, problem: Problem, penalty: float, files: CheckpointFiles | None
    ) -> Recurrences:
        """Make passes until the best penalty, and `penalty`, have settled."""
        operator, planned = problem.operator, None
        recurrences = self._begun(problem, files)
        saver = files and BetweenPasses(files, recurrences.record)
        with saver.active() if saver else nullcontext():
            while step := next_step(recurrences, penalty, self.most_probes):
                # Blocks of X are kept in the room that the vectors do not need yet.
                if (needs := _needs_of(recurrences, step)) != planned:
                    operator.prepare(*(planned := needs))
                products = recurrences.multiply(step)
                with saver.changing() if saver else nullcontext():
                    recurrences.advance(step, *products)
                del products
        operator.release()
        return recurrences

    def _begun(self, problem: Problem, files: CheckpointFiles | None) -> Recurrences:
        if not (files and (saved := files.load())):
            return Recurrences.begun(problem, self.n_random, self.probes)
        recurrences, operator = Recurrences.restore(problem, saved), problem.operator
        logger.info("Resuming from %s: %d passes are done", files.folder, operator.passes + 1)
        if recurrences.n_random > self.n_random or recurrences.probes.count > self.most_probes:
            sizes = Sizes(recurrences.n_random, len(problem.responses), recurrences.probes.count)
            needed = sizes.held_bytes(operator.order, operator.regression.options.max_passes - 1)
            operator.regression.require_room("Resuming a run that had more memory", needed)
        return recurrences

    def _bases(self, recurrences: Recurrences, penalty: float) -> Iterator[Basis]:
        problem = recurrences.problem
        is_final = problem.operator.passes + 1 >= problem.operator.regression.options.max_passes
        for cohort, place, coordinates in Reading(recurrences).cohorts():
            if place:  # its responses have their own vectors now
                recurrences.solvers[place - 1].blocks.clear()
            vectors = recurrences.solvers[place].combine(coordinates)
            quadrature = replace(cohort.quadrature, wanted=0.0 if is_final else penalty)
            cohort = replace(cohort, quadrature=quadrature).with_least_penalty()
            yield self.basis_of(problem, cohort, vectors)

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
            if (
                n_random and n_random * options.max_passes >= 2 * probes
            ) or probes == _LEAST_PROBES:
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


def _needs_of(recurrences: Recurrences, step: Step) -> tuple[int, int]:
    """For this pass and the next few: the most vectors, and the bytes held beside them."""
    problem, operator = recurrences.problem, recurrences.problem.operator
    probes = step.restart[0] if step.restart else recurrences.probes.count
    sizes = Sizes(recurrences.n_random, len(problem.responses), probes)
    options, layout = operator.regression.options, operator.regression.layout
    steps = min(round_up(operator.passes + 1, _STEPS_AHEAD), options.max_passes - 1)
    others = 8 * operator.order * MOST_COMPRESSED * (layout.n_responses - sizes.n_responses)
    return sizes.n_vectors, sizes.held_bytes(
        operator.order, steps
    ) + problem.standing_bytes + others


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
    same_fit = np.allclose(
        fits[0], fits[1], 1e-8 + 100 * max(old.resolution.eps, new.resolution.eps)
    )
    return not moved.any() and np.allclose(sums[0], sums[1], 1e-9, 0) and same_fit
