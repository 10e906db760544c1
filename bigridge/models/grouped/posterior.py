"""At its penalties, a grouped fit is ordinary ridge on columns that each response rescales."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from bigridge.arrays import Floats, Indices, bytes_in, joined, reciprocal, spans
from bigridge.design.training import changed_source
from bigridge.engine.budget import reserving
from bigridge.models.grouped.doubts import doubts_of_errors, doubts_of_fit
from bigridge.models.grouped.estimates import GroupEstimates
from bigridge.models.grouped.grams import GroupedGram, grouped_grams
from bigridge.models.grouped.labels import Grouping
from bigridge.planning import steps
from bigridge.reducing.rereading import with_rows
from bigridge.results.posterior import Posterior, Reach, Result
from bigridge.results.solution import Solution
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.solver import Solver
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.doubts import Doubts
from bigridge.spectrum.spectral_posterior import SpectralPosterior

_BLOCK_CELLS = 2**16
_ESTIMATED = ("sigma2", "edf", "r2", "log_evidence")


class GroupedPosterior(Posterior):
    """The search gives its scalars and its mean. All else takes an eigensolve for each response.

    Those are made from the statistics when they are needed. Only a lone response keeps its own.
    """

    def __init__(
        self,
        reduction: Reduction,
        grouping: Grouping,
        found: GroupEstimates,
        duals: Sequence[Floats],
        known: Mapping[str, Floats],
    ) -> None:
        """`duals` has the `held_dual`s of each side, unless the coefficients are `known`."""
        with np.errstate(divide="ignore"):
            least = 1 / found.ratios.max(axis=1)
        details = {"redundant_rows": np.where(found.redundant_rows, found.redundant_rows, np.nan)}
        choice = Choice.of(least, found.status, found.converged, details)
        super().__init__(reduction, "mml", True, choice, (), known)
        self.grouping, self.estimates, self._duals = grouping, found, duals
        self._is_unchecked = False  # whether its rows have been read again
        self._spectral: dict[int, tuple[Indices, SpectralPosterior]] = {}

    def transformed(self) -> Posterior:
        """The posterior of the rescaled columns, with every response's eigensolve at once."""
        solvers = self.solvers()
        known = {name: each for name, each in self._known.items() if name.startswith("coef")}
        return Posterior(self._holding(solvers), "mml", True, self.choice, solvers, known)

    def solutions(self, whole: bool = False) -> Sequence[Solution]:
        if self._solutions:
            return self._solutions
        self.regain_rows()
        steps.rescaled_solvers(self.reduction, "An eigensolve for each response", len(self.choice))
        solutions = [self._solution(*each) for each in self._places()]
        self._solutions = solutions if len(solutions) == 1 else []
        return solutions

    def without_rows(self) -> Self:
        parted = copy.copy(self)
        parted.reduction, parted._known = self.reduction.without_rows(), dict(self._known)
        parted._solutions, parted._spectral = [], {}
        return parted

    def regain_rows(self) -> None:
        if not self.reduction.has_rows:
            self.reduction = with_rows(self.reduction, math.inf, self.grouping.groups)
            self._is_unchecked = True

    def in_batches(
        self, function: Callable[[Sequence[Solution]], Result], whole: bool = False
    ) -> Iterator[Result]:
        if len(self.choice) == 1:
            return super().in_batches(function)
        self.regain_rows()
        steps.rescaled_solvers(self.reduction, f"Errors for {len(self.choice):,} responses", 1)
        return (function([self._solution(*each)]) for each in self._places())

    def stream(
        self,
        function: Callable[[Sequence[Solution]], Iterable[Floats]],
        shape: tuple[int, int],
        whole: bool = False,
    ) -> Iterator[Floats]:
        """Many responses take their passes in turn, and so all their results are held."""
        (n_rows, width), count = shape, len(self.choice)
        if count == 1:
            return super().stream(function, shape)
        size = 8 * count * n_rows * width
        steps.rescaled_solvers(self.reduction, f"Errors for {count:,} responses", 1, size)
        with reserving(size):
            results = self.collect(lambda one: [joined(function(one), n_rows).swapaxes(0, 1)])
        blocks = spans(n_rows, max(1, _BLOCK_CELLS // count))
        return (results[:, rows].swapaxes(0, 1) for rows in blocks)

    def spectral(self, reach: Reach = "at") -> Sequence[tuple[Indices, SpectralPosterior]]:
        if len(self._spectral) < len(self.choice):
            list(self.in_batches(len))
        return list(self._spectral.values())

    def scalar(self, name: str) -> Floats:
        found = self.estimates
        own = {each: getattr(found, each) for each in _ESTIMATED}
        own |= {"heritability": found.shares.sum(axis=1), "heritability_se": found.total_error}
        return own[name].copy() if name in own else super().scalar(name)

    def rank(self) -> Indices:
        return self.estimates.rank.copy()

    def variance_components(self) -> Floats:
        found, share = self.estimates, self.scalar("heritability")
        with np.errstate(divide="ignore", invalid="ignore"):
            values = found.sigma2 * share / (1 - share), found.sigma2, share
        errors = *found.variance_errors.T, found.total_error
        return np.array([values, errors]).T

    def choice_doubts(self) -> Doubts:
        return doubts_of_fit(self.estimates, self.grouping.labels)

    def coefficient_doubts(self) -> Doubts:
        return doubts_of_errors(self.estimates, self.grouping.labels)

    def solved_scales(self, response: int) -> Floats:
        weights = relative_weights(self.estimates.ratios[response])
        return super().solved_scales(response) * np.sqrt(weights)[self.grouping.groups]

    def _places(self) -> Iterator[tuple[GroupedGram, int]]:
        """Yield each response's Gram matrix, and its place there."""
        for gram in grouped_grams(self.reduction, self.grouping.groups):
            yield from ((gram, place) for place in range(len(gram.gram.side.responses)))

    def _solution(self, gram: GroupedGram, place: int) -> Solution:
        response = int(gram.gram.side.responses[place])
        solver = gram.solver(relative_weights(self.estimates.ratios[response]))
        solver = solver.for_responses(slice(place, place + 1))
        solution = Solution.of(self._holding([solver]), solver, self.choice[solver.responses], True)
        if self._is_unchecked:
            self._require_same_noise(response, solution.spectral)
        self._spectral[response] = solver.responses, solution.spectral
        return solution

    def _require_same_noise(self, response: int, spectral: SpectralPosterior) -> None:
        """σ² changes if the rows of X and of y are paired otherwise, though no moment does."""
        found, estimates = spectral.gather(lambda each: each.sigma2).item(), self.estimates
        tolerance = max(1e-4 if self.reduction.route.single else 1e-6, estimates.rounding[response])
        tolerance = 1e-2 if estimates.is_interpolating[response] else tolerance
        if not math.isclose(found, estimates.sigma2[response], rel_tol=tolerance):
            raise changed_source("its sums of squares and products differ")

    def _holding(self, solvers: Sequence[Solver]) -> Reduction:
        """The rescaled columns' reduction. The statistics are not theirs, but are still held."""
        reduction, sides = self.reduction, [solver.side for solver in solvers]
        beside = bytes_in(reduction.statistics)
        return replace(reduction, statistics=None, sides=sides, solved=solvers, beside=beside)

    def _find_coef(self) -> Floats:
        """Find each column's coefficient, which is its x̃ᵀα / λ on the scale of the penalty."""
        reduction, sides, groups = self.reduction, self.reduction.sides, self.grouping.groups
        steps.coefficients(reduction)
        products = sides[0].coefficients(reduction, sides, self._duals)
        coef = np.empty((len(self.choice), len(groups)))
        for side, own in zip(sides, products, strict=True):
            for response, column in zip(side.responses, own.T, strict=True):
                scales = self.estimates.ratios[response, groups] * side.standardisation.multiplier
                coef[response] = column * scales + 0.0  # which turns -0 into 0
        self._duals = ()
        return coef


def relative_weights(ratios: Floats) -> Floats:
    """The least penalty over each group's own, (G,): the squares of the columns' new scales."""
    return ratios * reciprocal(ratios.max(keepdims=True))
