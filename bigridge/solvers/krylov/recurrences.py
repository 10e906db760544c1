"""The state of the passes: all that a checkpoint holds, and from which the solvers are read.

A truncated SVD alone is not ridge, since the tail of the spectrum carries the signal. So block
Lanczos, from the right-hand sides and some random vectors, gives the quadratic forms, the solution
at every λ and the leading components. Probes integrate the tail. All vectors share each pass.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigridge.arrays import EPS, SINGLE_EPS, Floats, Record, even_spans, span_length
from bigridge.numerics.block_lanczos import MOST_COMPRESSED, BlockLanczos, RitzPairs
from bigridge.solvers.krylov.errors import Quadrature
from bigridge.solvers.krylov.probes import Deflation, Estimate, Probes
from bigridge.solvers.krylov.problem import KrylovProblem
from bigridge.solvers.krylov.solver import KrylovSolver
from bigridge.solvers.side import Primal
from bigridge.solvers.solver import RoundingBounds, clean_residuals
from bigridge.spectrum.quadrature import Traces
from bigridge.thresholds import thresholds

_STEP_COPIES, _RULE_COPIES = 4, 3
_TUNING_BYTES = 2 * 10**6


class VectorCounts(NamedTuple):
    """How many vectors of each kind there are."""

    n_random: int
    n_responses: int
    n_probes: int

    @property
    def n_vectors(self) -> int:
        return sum(self)

    def held_bytes(self, order: int, steps: int) -> int:
        """The Krylov bases, which become each response's own vectors; the probes; and tuning."""
        q, starts = self.n_responses, self.n_random + self.n_responses
        sizes = [
            min(order, steps * span_length(each))
            for each in even_spans(starts, thresholds.widest_krylov_block)
        ]
        own = min(MOST_COMPRESSED, sizes[0])
        kept = max(sum(sizes) + own * min(q, thresholds.widest_krylov_block), sizes[0] + own * q)
        vectors = kept + _STEP_COPIES * starts + (2 + _STEP_COPIES) * self.n_probes
        matrices = 3 * sum(size**2 for size in sizes) + 2 * sizes[0] ** 2  # with an eigensolve
        rules = _RULE_COPIES * self.n_probes * min(steps, order) ** 2
        return 8 * (order * vectors + matrices + rules) + _TUNING_BYTES


class Step(NamedTuple):
    """What the next pass does. `restart` has a new round's count of probes, and its deflation."""

    with_probes: bool = True
    restart: tuple[int, Deflation] | None = None
    single: bool = False


@dataclass
class Recurrences:
    """The Lanczos recurrences of one problem.

    Attributes:
        spaces: Block Krylov spaces, from the random vectors and then the responses' in order.
        eps: The unit roundoff of the coarsest pass so far.
    """

    problem: KrylovProblem
    spaces: list[BlockLanczos]
    probes: Probes
    eps: float = EPS

    @classmethod
    def begun(cls, problem: KrylovProblem, n_random: int, n_probes: int) -> Recurrences:
        operator, design = problem.operator, problem.operator.design
        generator = np.random.default_rng(operator.regression.options.seed)
        random = design.project(generator.standard_normal((design.order, n_random)))
        starts = np.hstack([random, problem.starts])
        groups = even_spans(starts.shape[1], thresholds.widest_krylov_block)
        spaces = [BlockLanczos.of(starts[:, group], design.project) for group in groups]
        return cls(problem, spaces, Probes.drawn(operator, n_probes, Deflation.none(), spaces[0]))

    @classmethod
    def restore(cls, problem: KrylovProblem, record: Record) -> Recurrences:
        problem.operator.passes, saved = record["passes"], record["spaces"]
        spaces = [BlockLanczos.restore(saved[str(index)]) for index in range(len(saved))]
        return cls(problem, spaces, Probes.restore(record["probes"]), record["eps"])

    def record(self) -> Record:
        spaces = {str(index): space.record() for index, space in enumerate(self.spaces)}
        counts = {"passes": self.problem.operator.passes, "eps": self.eps}
        return counts | {"spaces": spaces, "probes": self.probes.record()}

    @property
    def n_random(self) -> int:
        return sum(each.starts.shape[1] for each in self.spaces) - len(self.problem.side.responses)

    def next_vectors(self, step: Step) -> tuple[Probes, Floats]:
        """This step's probes, and all the vectors that its pass multiplies. Nothing changes."""
        probes = self.probes
        if step.restart:
            probes = Probes.drawn(self.problem.operator, *step.restart, self.spaces[0])
        vectors = [space.current for space in self.spaces]
        vectors += [probes.lanczos.current] if step.with_probes else []
        return probes, np.hstack(vectors)

    def advance(self, step: Step, probes: Probes, images: Floats) -> None:
        operator = self.problem.operator
        edges = np.cumsum([space.current.shape[1] for space in self.spaces])
        *of_solvers, of_probes = np.split(images, edges, axis=1)
        for space, own in zip(self.spaces, of_solvers, strict=True):
            space.advance(np.ascontiguousarray(own), operator.design.project)
        if step.with_probes:
            probes.advance(np.ascontiguousarray(of_probes), self.spaces[0])
        self.probes, self.eps = probes, SINGLE_EPS if step.single else self.eps
        operator.passes += 1


class RitzAnalysis:
    """What the recurrences show as they stand."""

    def __init__(self, recurrences: Recurrences) -> None:
        self.recurrences, problem = recurrences, recurrences.problem
        self._pairs = [space.ritz() for space in recurrences.spaces]
        largest = max(float(pairs.values.max(initial=0)) for pairs in self._pairs)
        self.scale = largest + problem.removed
        self._floor = recurrences.eps * self.scale
        # Ritz values of the null space scatter around 0.
        self._zero = max(EPS * problem.trace, 4 * self._floor) if problem.trace else np.inf

    @property
    def is_complete(self) -> bool:
        """Whether the first Krylov space is the whole space, so that the traces are exact."""
        recurrences = self.recurrences
        return recurrences.spaces[0].size >= recurrences.problem.operator.design.dimension

    @property
    def leading(self) -> RitzPairs:
        return self._pairs[0].take(self._pairs[0].values > self._zero)

    def solvers(self) -> Iterator[tuple[KrylovSolver, int, Floats]]:
        """Yield each response's bare solver, the place of its space, and its vectors there."""
        index = -self.recurrences.n_random
        for place, pairs in enumerate(self._pairs):
            is_kept = pairs.values > self._zero
            kept, unreached = pairs.take(is_kept), (pairs.starts[~is_kept] ** 2).sum(axis=0)
            for start in range(len(unreached)):
                if index >= 0:
                    own = kept.compressed(start)
                    yield self._solver(index, own, unreached[start]), place, own.rotation
                index += 1

    @cached_property
    def _estimate(self) -> Estimate:
        problem, values = self.recurrences.problem, self.leading.values
        dimension, zero = problem.operator.design.dimension, self._zero if problem.trace else 1.0
        least = float(values.min(initial=problem.trace))
        if not self.is_complete:
            estimate = self.recurrences.probes.estimate(dimension, problem.trace, zero)
            return estimate if estimate.smallest <= least else estimate._replace(smallest=0.0)
        everything = np.append(values, np.full(max(0, dimension - len(values)), zero))
        exact = Traces(everything, np.empty((0, 0)), np.empty((0, 0)), dimension, problem.trace)
        return Estimate(exact, exact, least)

    def _solver(self, index: int, pairs: RitzPairs, unreached: float) -> KrylovSolver:
        recurrences, problem = self.recurrences, self.recurrences.problem
        side, operator = problem.side.for_responses(slice(index, index + 1)), problem.operator
        standard = side.standardisation
        z, residuals = pairs.starts[:, 0], pairs.residuals
        rounding, rho = EPS**2 * standard.y_squares, np.array([unreached])
        if isinstance(side, Primal):  # X̃ᵀỹ has √θ z along each Ritz vector
            z, residuals = z / np.sqrt(pairs.values), residuals * np.sqrt(pairs.values)
            rounding, rho = EPS * standard.y_squares, problem.totals[[index]] - z @ z
        traces, lower, smallest = self._estimate
        quadrature = Quadrature(
            traces,
            lower,
            residuals,
            passes=operator.passes + 1,
            leak=0.0 if self.is_complete else recurrences.probes.deflation.leak,
            tolerance=operator.regression.options.tolerance,
            is_graded=problem.is_graded,
            n_repeats=int(problem.repeats[index]),
        )
        return KrylovSolver(
            side=side,
            values=pairs.values,
            vectors=np.empty((0, 0)),
            remainder=np.empty((0, 1)),
            z=z[None],
            rho=clean_residuals(rho, rounding, standard.y_squares),
            bounds=RoundingBounds(self._floor, smallest, deficient=False, eps=recurrences.eps),
            quadrature=quadrature,
        )
