"""Make a problem's passes, from the start or from a checkpoint, until it has settled."""

import logging
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigridge.arrays import round_up
from bigridge.engine.checkpoint import BetweenPasses
from bigridge.engine.checkpoint_files import CheckpointFiles
from bigridge.numerics.block_lanczos import MOST_COMPRESSED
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
    """The passes of one problem. `wanted` is a penalty to settle, beside the best."""

    problem: KrylovProblem
    wanted: float
    allowed: RandomVectors

    def run(self, files: CheckpointFiles | None) -> Iterator[KrylovSolver]:
        """Yield each response's solver."""
        recurrences, operator = self._settled(files), self.problem.operator
        wanted = self.wanted if operator.passes < self._most_steps else 0.0
        for solver, place, coordinates in RitzAnalysis(recurrences).solvers():
            if place:  # the last space's responses have their own vectors now
                recurrences.spaces[place - 1].blocks.clear()
            solver = replace(solver, quadrature=replace(solver.quadrature, wanted=wanted))
            vectors = recurrences.spaces[place].combine(coordinates)
            remainder = np.zeros((len(vectors), 1))
            if isinstance(solver.side, Dual) and solver.rho.any():
                y = self.problem.starts[:, self.problem.side.responses == solver.responses[0]]
                remainder = y - vectors @ solver.z.T
            yield replace(solver.with_least_penalty(), vectors=vectors, remainder=remainder)

    @property
    def _most_steps(self) -> int:
        return self.problem.operator.regression.options.max_passes - 1

    def _settled(self, files: CheckpointFiles | None) -> Recurrences:
        operator, recurrences, prepared = self.problem.operator, self._begun(files), None
        saver = files and BetweenPasses(files, recurrences.record)
        with saver.active() if saver else nullcontext():
            while step := next_step(recurrences, self.wanted, self.allowed.most_probes):
                if (needs := self._needs(recurrences, step)) != prepared:
                    operator.prepare(*needs)
                    prepared = needs
                products = recurrences.multiply(step)
                with saver.changing() if saver else nullcontext():
                    recurrences.advance(step, *products)
                del products
        operator.release()
        return recurrences

    def _begun(self, files: CheckpointFiles | None) -> Recurrences:
        if not (files and (saved := files.load())):
            return Recurrences.begun(self.problem, self.allowed.n_random, self.allowed.probes)
        recurrences, operator = Recurrences.restore(self.problem, saved), self.problem.operator
        logger.info("Resuming from %s: %d passes are done", files.folder, operator.passes + 1)
        sizes = VectorCounts(
            recurrences.n_random, len(self.problem.side.responses), recurrences.probes.count
        )
        if sizes.n_random > self.allowed.n_random or sizes.n_probes > self.allowed.most_probes:
            needed = sizes.held_bytes(operator.design.order, self._most_steps)
            operator.regression.require_room("Resuming a run that had more memory", needed)
        return recurrences

    def _needs(self, recurrences: Recurrences, step: Step) -> tuple[int, int]:
        """The most vectors that this pass and the next few have, and the bytes held beside them."""
        problem, operator = self.problem, self.problem.operator
        probes = step.restart[0] if step.restart else recurrences.probes.count
        sizes = VectorCounts(recurrences.n_random, len(problem.side.responses), probes)
        steps = min(round_up(operator.passes + 1, STEPS_AHEAD), self._most_steps)
        others = operator.regression.layout.n_responses - sizes.n_responses
        standing = problem.standing_bytes + 8 * operator.design.order * MOST_COMPRESSED * others
        return sizes.n_vectors, standing + sizes.held_bytes(operator.design.order, steps)
