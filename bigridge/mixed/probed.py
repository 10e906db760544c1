"""A pattern's terms without their matrices: average information, with traces from random probes.

As in BOLT-REML (Loh et al. 2015), every solve is by conjugate gradients. All the terms and all the
vectors share each pass over X. The probes stay the same throughout, so each step starts from the
solutions of the one before.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigridge.arrays import Floats, Indices, reciprocal, sums_by_group
from bigridge.design.design import WeightedTile
from bigridge.design.gram_passes import GroupFactors, solves_at_once
from bigridge.engine.executor import Total
from bigridge.mixed.estimates import TermEstimates
from bigridge.mixed.terms import PatternTerms
from bigridge.numerics.lanczos import conjugate_gradients
from bigridge.numerics.reml import Point, newton
from bigridge.solvers.krylov.operator import Operator
from bigridge.solvers.krylov.passes import Passes, RandomVectors
from bigridge.solvers.krylov.problem import KrylovProblem
from bigridge.solvers.side import Dual
from bigridge.solvers.solver import Solver
from bigridge.thresholds import thresholds

_LEAST_PROBES = 15  # with ỹ, they fill a vector register
_FOR_ERRORS = RandomVectors(15, 16, 64)
_COPIES = 9  # of each vector, in a solve and beside it
_MOST_STEPS, _MOST_PASSES = 30, 300  # of the search, and of each solve
_CURVATURE_TOLERANCE, _FINAL_SHARE = 1e-2, 1e-2
_LEAST_NOISE = 1e-3  # as a share of ỹ's mean square. With less, the solves would crawl
# Gains in the deviance. The root of one is the distance to the optimum, in standard errors.
_FAR, _SETTLED = 10.0, 1e-3

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ProbedTerms(PatternTerms):
    """Terms of which only products can be had. X is read by columns, whatever its shape."""

    side: Dual

    def solver(self, weights: Floats, place: int, penalty: float) -> Solver:
        side = self.side.standardised_by(self.rescaled(weights))
        problem = self.problem(side.for_responses(slice(place, place + 1)))
        return next(Passes([problem], penalty, _FOR_ERRORS).run([None]))

    def problem(self, side: Dual) -> KrylovProblem:
        """That of one response."""
        design, responses = side.design, self.regression.training.row_values().responses
        y = design.adjusted(responses[np.ix_(design.kept, side.responses)])
        operator = Operator(self.regression, design)
        return KrylovProblem(operator, side, y, np.vecdot(y.T, y.T), np.zeros(1, np.intp))


def estimate_each(terms: ProbedTerms) -> Iterator[tuple[TermEstimates, Floats]]:
    """Yield each response's estimates, and the dual that gives its coefficients."""
    for place in range(len(terms.side.responses)):
        problem = terms.problem(terms.side.for_responses(slice(place, place + 1)))
        standard, total = problem.side.standardisation, problem.totals.item()
        m, y_squares = standard.dimension, standard.y_squares.item()
        found = TermEstimates.without_signal(
            terms,
            rank=min(m, standard.varying.sum()),
            sigma2=total / m,
            r2=(y_squares - total) / (y_squares or 1),
            log_evidence=np.nan,
            converged=True,
            redundant_rows=0.0,
            is_suspect=False,
            rounding=0.0,
        )
        if total and terms.has_content.any():
            yield _Search(terms, problem).estimates(found)
        else:
            yield found, np.zeros(len(problem.starts))


class _Search:
    """One response's search. Its variables are the variances of the noise and the pooled terms."""

    def __init__(self, terms: ProbedTerms, problem: KrylovProblem) -> None:
        self._terms, self._operator = terms, problem.operator
        design, options = terms.side.design, terms.regression.options
        self._single = problem.suits_single and options.precision != "double"
        self._scale = math.sqrt(problem.totals.item() / design.dimension)
        self._y_squares = problem.side.standardisation.y_squares.item()
        self._units = np.diag(terms.pooling)[:, terms.has_content]  # from variables to groups
        count = max(
            _LEAST_PROBES,
            solves_at_once(terms.regression, design.order, thresholds.most_reml_probes),
        )
        most = max(count + 1, self._units.shape[1])
        self._operator.prepare(most, 8 * design.order * most * _COPIES)
        signs = np.random.default_rng([options.seed, 3]).choice([-1.0, 1.0], (design.order, count))
        self._right = np.hstack([problem.starts / self._scale, design.project(signs)])
        self._solved = np.zeros_like(self._right)

    def estimates(self, blank: TermEstimates) -> tuple[TermEstimates, Floats]:
        point, probe_noise, converged = self._optimum()
        noise, y, scale = point.variances[0], self._right[:, :1], self._scale
        tolerance = _FINAL_SHARE * self._terms.regression.options.tolerance
        self._single = False
        dual = self._solve(point.variances, y, tolerance, point.dual[:, None].copy())[:, 0]
        self._operator.release()
        # The estimates' covariance is 2H⁻¹, plus H⁻¹SH⁻¹ for the covariance S of the gradient.
        average = point.average
        unit = np.outer(*[reciprocal(np.sqrt(average.diagonal()))] * 2)
        inverse = unit * np.linalg.pinv((average + probe_noise / 2) * unit, hermitian=True)
        curvature, is_interpolating = average @ inverse @ average, noise <= _LEAST_NOISE
        found = blank.at_optimum(
            *(self._terms, point, curvature, curvature, scale),
            sigma2=scale**2 * noise * (y[:, 0] @ dual) / self._terms.side.design.dimension,
            r2=1 - (scale * noise) ** 2 * (dual @ dual) / self._y_squares,
            converged=converged and not is_interpolating,
            is_interpolating=is_interpolating,
        )
        return found, scale * noise * dual

    def _optimum(self) -> tuple[Point, Floats, bool]:
        """The last point, the covariance of its gradient, and whether the search converged."""
        sizes = self._terms.sizes @ self._units
        variances = np.append(0.5, 0.5 / len(sizes) * reciprocal(sizes))
        bounds, pace, before = np.append(_LEAST_NOISE, 0 * sizes), 1.0, math.inf
        for _ in range(min(_MOST_STEPS, thresholds.most_reml_steps)):
            point, probe_noise = self._point(variances)
            target, gain = newton(point, point.average, bounds)
            distance, passes = math.sqrt(abs(gain) / 2), self._operator.passes + 1
            logger.info("After %d passes, the variances are %.2g errors off", passes, distance)
            if gain <= _SETTLED:
                break
            if gain > _FAR:  # a step from afar overshoots 0, from which it would be slow to return
                target = np.maximum(target, variances / 4)
            # With no deviance to consult, a step that has gained nothing makes the next ones short.
            pace, before = pace / 2 if before < gain < _FAR else pace, gain
            variances = np.where(target > bounds, variances + pace * (target - variances), bounds)
        return point, probe_noise, gain <= _SETTLED

    def _point(self, variances: Floats) -> tuple[Point, Floats]:
        """The gradient and the average information; and the probes' covariance of that gradient."""
        terms, right, root = self._terms, self._right, self._terms.side.design.root
        self._solve(variances, right, terms.regression.options.tolerance, self._solved)
        dual, count = self._solved[:, 0].copy(), self._units.shape[1]
        images = self._times(np.tile(dual[:, None], count), self._units)
        images = np.column_stack([dual, images])
        probes, solved = right[:, 1:], self._solved[:, 1:]
        job = partial(_group_forms, terms.groups, probes * root, solved * root, self._single)
        traces = np.vstack(
            [np.vecdot(probes.T, solved.T), self._units.T @ self._operator.fold(job)]
        )
        # Σ v·tr V⁻¹K is known, so each probe is held to it.
        traces *= terms.side.design.dimension / (variances @ traces)
        average = images.T @ self._solve(variances, images, _CURVATURE_TOLERANCE, None)
        forms, mean = dual @ images, traces.mean(axis=1)
        point = Point(variances, math.nan, dual, forms, mean, (average + average.T) / 2)
        return point, np.cov(traces) / traces.shape[1]

    def _solve(
        self, variances: Floats, right: Floats, tolerance: float, start: Floats | None
    ) -> Floats:
        weights = np.tile((self._units @ variances[1:])[:, None], right.shape[1])

        def times(vectors: Floats) -> Floats:
            return self._times(vectors, weights) + variances[0] * vectors

        return conjugate_gradients(times, right, tolerance, _MOST_PASSES, start)[0]

    def _times(self, vectors: Floats, weights: Floats) -> Floats:
        """Each of the `vectors` (n, k), times the sum of the terms under its `weights` (T, k)."""
        by_group = GroupFactors(self._terms.groups, weights)
        products = self._operator.times(vectors, self._single, by_group)
        self._operator.passes += 1
        return products


def _group_forms(
    groups: Indices, left: Floats, right: Floats, single: bool, blocks: Iterable[WeightedTile]
) -> Total:
    """lᵀKr for each group's kernel K, and each column l of `left` with that of `right`: (G, k)."""
    total = Total(np.zeros((groups.max() + 1, left.shape[1])))
    for tile, _, weights, columns in blocks:
        products = tile.rmatmat(left, single) * tile.rmatmat(right, single) * weights[:, None]
        sums = sums_by_group(products, groups[columns])
        total.value[: len(sums)] += sums
    return total
