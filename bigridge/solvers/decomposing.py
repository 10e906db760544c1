"""From the statistics of an exact pass to Gram matrices, and from those to solvers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

from bigridge.arrays import Floats, bytes_in
from bigridge.design.gram import GramMoments
from bigridge.design.moments import Moments
from bigridge.design.regression import Regression
from bigridge.design.tall.statistics import TallStatistics
from bigridge.design.tsqr import QrMoments
from bigridge.design.wide.held import held_patterns
from bigridge.design.wide.sharing import kernel_for
from bigridge.design.wide.statistics import WideStatistics
from bigridge.solvers.dual_gram import DualGram, solver_from_root
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.gram import Gram, diagonalised
from bigridge.solvers.primal_gram import PrimalGram, affordable_stretch, solver_from_moments
from bigridge.solvers.reduction import Gathered, Reduction
from bigridge.solvers.side import Primal, Side, Statistics, dual_sides
from bigridge.thresholds import thresholds


def decomposed(gathered: Gathered) -> Reduction:
    """The statistics stay as they are, so that more can be merged with them."""
    statistics = gathered.statistics
    if gathered.route.method == "tsqr":
        with gathered.on_all_threads():
            solvers = list(_from_roots(gathered, statistics))
    elif _may_wait(gathered):
        pending = list(grams(gathered, statistics))
        return gathered.reduction(sides=[gram.side for gram in pending], pending=pending)
    else:
        resources = gathered.runtime.local(bytes_in(statistics))
        solvers = list(diagonalised(grams(gathered, statistics), resources))
    return gathered.reduction(sides=[solver.side for solver in solvers], solved=solvers)


def grams(regression: Regression, statistics: Statistics) -> Iterator[Gram]:
    """Yield each pattern's, from the statistics of "gram"."""
    eps = regression.route.eps
    if isinstance(statistics, WideStatistics):
        for index, (side, y) in enumerate(dual_sides(regression, statistics)):
            kernel, rows = kernel_for(regression, statistics, index, side.design)
            yield DualGram(side, eps, statistics.measured_error(index), y, kernel, rows)
    else:
        for primal, moments, stretch in _primal_sides(regression, statistics):
            yield PrimalGram(primal, eps, cast(GramMoments, moments), stretch)


def sides_of(gathered: Gathered) -> list[Side]:
    """Each pattern's side, with no Gram matrix and no solver."""
    if isinstance(statistics := gathered.statistics, WideStatistics):
        return [side for side, _ in dual_sides(gathered, statistics)]
    return [side for side, _, _ in _primal_sides(gathered, statistics)]


def _from_roots(regression: Regression, statistics: Statistics) -> Iterator[EigenSolver]:
    if isinstance(statistics, WideStatistics):
        for index, (side, y) in enumerate(dual_sides(regression, statistics)):
            root, rows = kernel_for(regression, statistics, index, side.design)
            yield solver_from_root(side, y, root if rows is None else root[:, rows])
    else:
        for primal, moments, stretch in _primal_sides(regression, statistics):
            yield solver_from_moments(primal, cast(QrMoments, moments), stretch)


def _primal_sides(
    regression: Regression, statistics: Statistics
) -> Iterator[tuple[Primal, Moments, Floats | None]]:
    """Yield each pattern's side, its moments, and its stretch where there is room for one."""
    p = regression.layout.n_columns
    for responses, moments in cast(TallStatistics, statistics).patterns():
        regression.require_rows(responses, moments.count, int(regression.options.intercept))
        columns = moments.column_moments(p)
        side = Primal.of(responses, regression.standardise(responses, columns))
        yield side, moments, affordable_stretch(regression, side)


def _may_wait(gathered: Gathered) -> bool:
    """Each response needs factors of its own, where one eigensolve serves all of a pattern's."""
    statistics, layout = gathered.statistics, gathered.layout
    if layout.shape[1 - gathered.route.axis] < thresholds.large_order:
        return False
    if isinstance(statistics, TallStatistics):
        return max(1, len(statistics.partial)) == layout.n_responses
    return len(held_patterns(gathered)) == layout.n_responses
