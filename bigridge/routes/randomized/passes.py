"""Make a problem's passes, from the start or from a checkpoint, until it has settled."""

import logging
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace

from bigridge.arrays import Floats, round_up
from bigridge.engine.checkpoint import BetweenPasses
from bigridge.engine.checkpoint_files import CheckpointFiles
from bigridge.numerics.block_lanczos import MOST_COMPRESSED
from bigridge.routes.randomized.cohort import QuadratureCohort
from bigridge.routes.randomized.problem import Problem
from bigridge.routes.randomized.recurrences import Reading, Recurrences, Sizes, Step
from bigridge.routes.randomized.steering import next_step

STEPS_AHEAD = 12
"""Room is set aside for the vectors of so many passes at a time. Blocks of X keep the rest."""

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Passes:
    """`wanted` is a penalty to settle, beside the best. The counts are as in the route."""

    problem: Problem
    wanted: float
    n_random: int
    probes: int
    most_probes: int

    def run(self, files: CheckpointFiles | None) -> Iterator[tuple[QuadratureCohort, Floats]]:
        """Yield each response's cohort, and its Ritz vectors."""
        recurrences, operator = self._settled(files), self.problem.operator
        wanted = self.wanted if operator.passes < self._most_steps else 0.0
        for cohort, place, coordinates in Reading(recurrences).cohorts():
            if place:  # the last solver's responses have their own vectors now
                recurrences.solvers[place - 1].blocks.clear()
            cohort = replace(cohort, quadrature=replace(cohort.quadrature, wanted=wanted))
            yield cohort.with_least_penalty(), recurrences.solvers[place].combine(coordinates)

    @property
    def _most_steps(self) -> int:
        return self.problem.operator.regression.options.max_passes - 1

    def _settled(self, files: CheckpointFiles | None) -> Recurrences:
        operator, recurrences, prepared = self.problem.operator, self._begun(files), None
        saver = files and BetweenPasses(files, recurrences.record)
        with saver.active() if saver else nullcontext():
            while step := next_step(recurrences, self.wanted, self.most_probes):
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
            return Recurrences.begun(self.problem, self.n_random, self.probes)
        recurrences, operator = Recurrences.restore(self.problem, saved), self.problem.operator
        logger.info("Resuming from %s: %d passes are done", files.folder, operator.passes + 1)
        sizes = Sizes(recurrences.n_random, len(self.problem.responses), recurrences.probes.count)
        if sizes.n_random > self.n_random or sizes.n_probes > self.most_probes:
            needed = sizes.held_bytes(operator.design.order, self._most_steps)
            operator.regression.require_room("Resuming a run that had more memory", needed)
        return recurrences

    def _needs(self, recurrences: Recurrences, step: Step) -> tuple[int, int]:
        """For this pass and the next few: the most vectors, and the bytes held beside them."""
        problem, operator = self.problem, self.problem.operator
        probes = step.restart[0] if step.restart else recurrences.probes.count
        sizes = Sizes(recurrences.n_random, len(problem.responses), probes)
        steps = min(round_up(operator.passes + 1, STEPS_AHEAD), self._most_steps)
        others = operator.regression.layout.n_responses - sizes.n_responses
        standing = problem.standing_bytes + 8 * operator.design.order * MOST_COMPRESSED * others
        return sizes.n_vectors, standing + sizes.held_bytes(operator.design.order, steps)
