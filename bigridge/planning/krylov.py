"""The memory and the time of the randomized method, and how many vectors it may have."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from bigridge.blocks.names import held_name_bytes
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.by_rows import with_row_values
from bigridge.design.gram_passes import gram_footprint, keepable_bytes
from bigridge.design.options import Options
from bigridge.design.scaling import Scaling
from bigridge.engine.budget import comfortable, projected
from bigridge.engine.footprint import Footprint
from bigridge.engine.repeated import kept_bytes
from bigridge.engine.resources import Resources, Runtime, format_bytes
from bigridge.engine.schedule import Schedule, leanest_peak, schedule_pass
from bigridge.errors import BigridgeError
from bigridge.inputs.assembly import Inputs
from bigridge.kernels.sparse import CENTRING_COPIES
from bigridge.planning import timing
from bigridge.planning.costs import Costs
from bigridge.planning.wide import WideCosts
from bigridge.solvers.krylov.passes import STEPS_AHEAD, RandomVectors
from bigridge.solvers.krylov.recurrences import VectorCounts
from bigridge.thresholds import thresholds

_LEAST_PROBES, _MOST_FIRST_PROBES, _MOST_PROBES = 8, 128, 512
_MOST_GROWTH = 16  # of the probes, and so of the flops of a pass
_MOST_RANDOM = 31
_LEAST_RANDOM = {"dense": 7, "sparse": 3}  # a dense pass costs little more for a few more vectors
_SPARE_SHARE = 2  # of the budget, for further probes
_PROBE_BYTES = 120  # for each entry, in the recurrence and in a pass
_MOST_STEEP_PASSES = 200
TYPICAL_PASSES = 10
_FEWEST = RandomVectors(0, _LEAST_PROBES, _LEAST_PROBES)


@dataclass(frozen=True, eq=False)
class KrylovCosts(Costs):
    """The costs of the randomized method: a pass to measure the columns, and then products.

    Attributes:
        vectors: Those of each pattern of missing responses.
        patterns_at_once: How many patterns share their passes.
    """

    vectors: RandomVectors = _FEWEST
    patterns_at_once: int = 1

    @property
    def n_batches(self) -> int:
        """How many times the passes are made, each time for some of the patterns."""
        return math.ceil(self.n_patterns / self.patterns_at_once)

    def footprint(self) -> Footprint:
        if self.route.axis == COLUMNS:
            return self._wide.footprint()
        x, others = self.dataset.x, self.dataset.n_covariates + self.n_responses
        # It reads as the products do. A block's sums, and their merging, take some copies.
        working = 24 * min(thresholds.piece_cells, math.prod(x.shape))
        sums = self._standing_bytes() + 48 * x.shape[COLUMNS] * (others + 2)
        footprint = self._product_footprint(others)
        return replace(footprint, per_task=sums + working, sparse_copies=CENTRING_COPIES)

    def statistics_bytes(self) -> int:
        return 0

    def solve_bytes(self, memory: int) -> int:
        return self._held_bytes() + self._product_footprint(self._n_vectors).shared

    def least_pass_bytes(self, resources: Resources) -> int:
        footprint = self._product_footprint(self._n_vectors)
        later = leanest_peak(self.dataset.x, self.route.axis, footprint, resources)
        held = 0 if resources.client else self._held_bytes()
        return max(super().least_pass_bytes(resources), held + later)

    def largest_need(self) -> tuple[str, str]:
        _, fewer = super().largest_need()
        if self.route.axis == COLUMNS and 2 * self._wide.column_bytes() >= self.solve_bytes(0):
            fewer = "columns"
        return f"The randomized route for {self.dataset.x.label}", fewer

    def core_seconds(self) -> timing.CoreSeconds:
        x, passes = self.dataset.x, min(TYPICAL_PASSES, self.options.max_passes)
        count = self.vectors.n_random + self.vectors.probes + self.n_responses // self.n_patterns
        each = self.n_batches * timing.reading(x) + self.n_patterns * timing.products(x, count)
        between = self.n_patterns * timing.recurrences(self.order, count)
        return timing.CoreSeconds((passes + 1) * each, passes * between)

    def with_more_vectors(self, memory: int, resources: Resources) -> Iterator[KrylovCosts]:
        """Yield those that would make the passes hardly slower, from the most useful down."""
        fastest = self._products(resources)
        for vectors, at_once in self._useful_batches(memory):
            costs = replace(self, vectors=vectors, patterns_at_once=at_once)
            try:
                schedule = costs._products(resources)
            except BigridgeError:
                continue
            if _is_nearly_as_fast(schedule, fastest):
                yield costs

    def later_peak(self, resources: Resources) -> tuple[int, list[str]]:
        """The projected peak of the passes after the first, and what a plan should say of them."""
        early = replace(self.options, max_passes=min(self.options.max_passes, STEPS_AHEAD + 1))
        first_round = self.vectors._replace(most_probes=self.vectors.probes)
        first = replace(self, options=early, vectors=first_round)._products(resources)
        size = keepable_bytes(self.dataset.x, resources)
        kept = kept_bytes(first, size)
        peaks = [
            projected(schedule.peak + kept_bytes(schedule, size), schedule.resources)
            for schedule in (first, self._products(resources))
        ]
        where = "on the workers" if resources.client else "in memory"
        what = "X stays" if resources.client or kept == size else f"{format_bytes(kept)} of X stays"
        return max(peaks), [f"{what} {where} between passes"] if kept else []

    def _useful_batches(self, memory: int) -> Iterator[tuple[RandomVectors, int]]:
        """Patterns share their passes only as far as that costs none of them its accuracy."""
        useful = list(self._useful_vectors(memory))
        enough = min(useful[0].most_probes, 2 * thresholds.probe_entries / self.order)
        as_good = [at for at in useful if at[:2] == useful[0][:2] and at.most_probes >= enough]
        at_once = self.n_patterns if self.groups is None else 1
        while at_once > 1:
            yield as_good[-1], at_once
            at_once = at_once * 7 // 8
        yield from ((vectors, 1) for vectors in useful)

    def _useful_vectors(self, memory: int) -> Iterator[RandomVectors]:
        order, kind = self.order, "sparse" if self.dataset.x.is_sparse else "dense"
        useful = thresholds.probe_entries // order
        n_random = min(max(useful, _LEAST_RANDOM[kind]), _MOST_RANDOM, order)
        probes = min(max(useful, _LEAST_PROBES), _MOST_FIRST_PROBES)
        spare = memory // (_SPARE_SHARE * _PROBE_BYTES * order)
        most = min(_MOST_PROBES, _MOST_GROWTH * probes, probes + spare)
        while most >= 2 * probes:
            yield RandomVectors(n_random, probes, most)
            most //= 2
        while n_random or probes > _LEAST_PROBES:
            yield RandomVectors(n_random, probes, probes)
            # A vector of the Krylov space is kept from every pass, and so costs several probes.
            if probes == _LEAST_PROBES or n_random * self.options.max_passes >= 2 * probes:
                n_random //= 2
            else:
                probes = max(_LEAST_PROBES, probes * 3 // 4)

    def _products(self, resources: Resources) -> Schedule:
        """The schedule of the passes after the first."""
        footprint = self._product_footprint(self._n_vectors)
        if not resources.client:
            resources = replace(resources, held=resources.held + self._held_bytes())
        return schedule_pass(self.dataset.x, self.route.axis, footprint, resources)

    def _product_footprint(self, count: int) -> Footprint:
        footprint = gram_footprint(self.dataset.x, self.route.axis, count)
        return with_row_values(footprint, self.dataset) if self.route.axis == ROWS else footprint

    def _held_bytes(self) -> int:
        """The most is held if one pattern has all the responses that the others can spare."""
        steps, others = self.options.max_passes - 1, self.patterns_at_once - 1
        n_random, _, most_probes = self.vectors
        largest, least = (
            VectorCounts(n_random, count, most_probes).held_bytes(self.order, steps)
            for count in (self.n_responses - others, 1)
        )
        return self._standing_bytes() + largest + others * least

    def _standing_bytes(self) -> int:
        """What is kept for each column, and any values for each row."""
        dataset, (n, p) = self.dataset, self.dataset.x.shape
        if self.route.axis == COLUMNS:
            return self._wide.column_bytes() + sum(dataset.row_values_bytes(n))
        numbers = (8 + 4 * dataset.n_covariates) * self.n_patterns + 5 * self.n_responses
        return 8 * p * numbers + held_name_bytes(dataset.x.column_names)

    @property
    def _n_vectors(self) -> int:
        """The most that any pass has."""
        random = self.vectors.n_random + self.vectors.most_probes
        return self.n_responses + self.patterns_at_once * random

    @property
    def _wide(self) -> WideCosts:
        return WideCosts(self.dataset, self.options, self.route, self.n_patterns)


def default_passes(inputs: Inputs, options: Options, runtime: Runtime) -> int:
    """The most passes. Counts of words, left unscaled, have a steep spectrum that takes many."""
    x, y = inputs.sources["x"], inputs.sources.get("y")
    if not (y and x.is_sparse) or Scaling.of(options.standardize, inputs.schema).scales_all:
        return options.max_passes
    counts = VectorCounts(_LEAST_RANDOM["sparse"], y.shape[COLUMNS], _LEAST_PROBES)
    room, more = runtime.local().memory // 2, range(_MOST_STEEP_PASSES, options.max_passes, -10)
    fitting = (passes for passes in more if counts.held_bytes(min(x.shape), passes) <= room)
    return next(fitting, options.max_passes)


def _is_nearly_as_fast(schedule: Schedule, fastest: Schedule) -> bool:
    """Vectors must not crowd out the blocks, whose overheads would then fill the pass."""
    at_once, most = (each.tasks * each.block_length for each in (schedule, fastest))
    fits = schedule.peak <= comfortable(schedule.resources.free, schedule.resources)
    return fits and schedule.rechunk == fastest.rechunk and 2 * at_once >= most
