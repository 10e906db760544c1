"""Make some problems' passes together, from the start or from checkpoints, until all settle."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, round_up
from bigridge.design.gram_passes import GramPasses, Product
from bigridge.design.regression import Regression
from bigridge.engine.checkpoint import BetweenPasses
from bigridge.engine.checkpoint_files import CheckpointFiles
from bigridge.numerics.block_lanczos import MOST_COMPRESSED
from bigridge.solvers.krylov.probes import Probes
from bigridge.solvers.krylov.problem import KrylovProblem
from bigridge.solvers.krylov.recurrences import Recurrences, RitzAnalysis, Step, VectorCounts
from bigridge.solvers.krylov.solver import KrylovSolver
from bigridge.solvers.krylov.steering import next_step
from bigridge.solvers.side import Dual

STEPS_AHEAD = 12
"""Room is set aside for the vectors of so many passes at a time. Blocks of X keep the rest."""

logger = logging.getLogger(__name__)


class RandomVectors(NamedTuple):
    """How many of them the plan has room for.

    Attributes:
        n_random: Those that join the responses' in their Krylov space.
        probes: Those that estimate the traces at first.
        most_probes: Those of a later round, if the first prove too few.
    """

    n_random: int
    probes: int
    most_probes: int


@dataclass(frozen=True)
class Passes:
    """The passes that some problems share. `wanted` is a penalty to settle, beside the best.

    Each problem takes the steps that it would take alone.
    """

    problems: Sequence[KrylovProblem]
    wanted: float
    allowed: RandomVectors

    def run(self, files: Sequence[CheckpointFiles | None]) -> Iterator[KrylovSolver]:
        """Yield each response's solver. Each problem has its own `files`."""
        everything = list(map(self._begun, self.problems, files))
        self._settle(everything, files)
        while everything:
            yield from self._solvers(everything.pop(0))

    @property
    def _regression(self) -> Regression:
        return self.problems[0].operator.regression

    @property
    def _most_steps(self) -> int:
        return self._regression.options.max_passes - 1

    def _begun(self, problem: KrylovProblem, files: CheckpointFiles | None) -> Recurrences:
        if not (files and (saved := files.load())):
            return Recurrences.begun(problem, self.allowed.n_random, self.allowed.probes)
        recurrences, operator = Recurrences.restore(problem, saved), problem.operator
        logger.info("Resuming from %s: %d passes are done", files.folder, operator.passes + 1)
        sizes = _counts(recurrences, None)
        if sizes.n_random > self.allowed.n_random or sizes.n_probes > self.allowed.most_probes:
            needed = sizes.held_bytes(operator.design.order, self._most_steps)
            operator.regression.require_room("Resuming a run that had more memory", needed)
        return recurrences

    def _settle(
        self, everything: Sequence[Recurrences], files: Sequence[CheckpointFiles | None]
    ) -> None:
        shared = GramPasses(self._regression, [each.operator.design for each in self.problems])
        pairs = zip(files, everything, strict=True)
        savers = [BetweenPasses(own, each.record) if own else None for own, each in pairs]
        steps, prepared = self._next_steps(everything, range(len(everything))), None
        with ExitStack() as stack:
            for each in filter(None, savers):
                stack.enter_context(each.active())
            while steps:
                if (needs := self._needs(everything, steps)) != prepared:
                    shared.prepare(*needs)
                    prepared = needs
                for place, probes, images in multiply(shared, everything, steps):
                    with saver.changing() if (saver := savers[place]) else nullcontext():
                        everything[place].advance(steps[place], probes, images)
                del images
                steps = self._next_steps(everything, steps)

    def _next_steps(
        self, everything: Sequence[Recurrences], places: Iterable[int]
    ) -> dict[int, Step]:
        """The steps of those at these `places` that have not yet settled."""
        most = self.allowed.most_probes
        return {at: step for at in places if (step := next_step(everything[at], self.wanted, most))}

    def _needs(self, everything: Sequence[Recurrences], steps: dict[int, Step]) -> tuple[int, int]:
        """The most vectors that this pass and the next few have, and the bytes held beside them."""
        count, held, others = 0, 0, self._regression.layout.n_responses
        for place, recurrences in enumerate(everything):
            problem, sizes = recurrences.problem, _counts(recurrences, steps.get(place))
            order, passes = problem.operator.design.order, problem.operator.passes
            ahead = min(round_up(passes + 1, STEPS_AHEAD), self._most_steps)
            count += sizes.n_vectors
            held += problem.standing_bytes + sizes.held_bytes(order, ahead)
            others -= sizes.n_responses
        return count, held + 8 * order * MOST_COMPRESSED * others

    def _solvers(self, recurrences: Recurrences) -> Iterator[KrylovSolver]:
        problem = recurrences.problem
        wanted = self.wanted if problem.operator.passes < self._most_steps else 0.0
        for solver, place, coordinates in RitzAnalysis(recurrences).solvers():
            if place:  # the last space's responses have their own vectors now
                recurrences.spaces[place - 1].blocks.clear()
            solver = replace(solver, quadrature=replace(solver.quadrature, wanted=wanted))
            vectors = recurrences.spaces[place].combine(coordinates)
            remainder = np.zeros((len(vectors), 1))
            if isinstance(solver.side, Dual) and solver.rho.any():
                y = problem.starts[:, problem.side.responses == solver.responses[0]]
                remainder = y - vectors @ solver.z.T
            yield replace(solver.with_least_penalty(), vectors=vectors, remainder=remainder)


def multiply(
    shared: GramPasses, everything: Sequence[Recurrences], steps: dict[int, Step]
) -> Iterator[tuple[int, Probes, Floats]]:
    """Make one pass, and change nothing: return each problem's place, probes and images."""
    drawn = {place: everything[place].next_vectors(step) for place, step in steps.items()}
    products = [Product(place, drawn[place][1], step.single) for place, step in steps.items()]
    images = shared.times(products, everything[min(steps)].problem.operator.title)
    return zip(steps, [probes for probes, _ in drawn.values()], images, strict=True)


def _counts(recurrences: Recurrences, step: Step | None) -> VectorCounts:
    probes = step.restart[0] if step and step.restart else recurrences.probes.count
    return VectorCounts(recurrences.n_random, len(recurrences.problem.side.responses), probes)
