"""At its variances, a mixed model is ordinary ridge on columns that each response rescales.

The solved columns are X's, and then those of each random term.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from bigridge.arrays import Floats, Indices, Record, bytes_in, joined, reciprocal, scattered, spans
from bigridge.blocks.indicators import NO_LEVEL
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.design.standardisation import Standardisation
from bigridge.design.training import changed_source
from bigridge.engine.budget import reserving
from bigridge.inputs.new_rows import NewRows
from bigridge.inputs.terms import Term, personal_columns, with_terms
from bigridge.mixed.doubts import doubts_of_errors, doubts_of_fit
from bigridge.mixed.estimates import TermEstimates
from bigridge.mixed.fitting import Estimated, terms_by_pattern
from bigridge.mixed.grams import summed_statistics
from bigridge.mixed.terms import PatternTerms
from bigridge.numerics.profiles import interval_of
from bigridge.planning import steps
from bigridge.reducing.rereading import with_rows
from bigridge.results.plane import Plane
from bigridge.results.posterior import Posterior, Reach, Result
from bigridge.results.solution import Solution
from bigridge.solvers.limits import has_spectrum
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.side import Primal
from bigridge.solvers.solver import Solver
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.doubts import Doubts
from bigridge.spectrum.marginals import Projection
from bigridge.spectrum.spectral_posterior import SpectralPosterior

ESTIMATED = ("sigma2", "edf", "r2", "log_evidence")

_BLOCK_CELLS = 2**16
_OF_COLUMNS = ("coef", "coef_se", "explained")


class MixedPosterior(Posterior):
    """The search gives its scalars and its mean. All else takes a solver for each response.

    Those are made when they are needed. Only a lone response keeps its own.

    Attributes:
        grouping: Of X's columns, whose G groups are the first of the T terms.
    """

    def __init__(
        self,
        found: Estimated,
        known: Mapping[str, Floats],
        rule: str = "mml",
        restricted: bool = True,
        choice: Choice | None = None,
        reml: TermEstimates | None = None,
    ) -> None:
        """Under another rule, it has that one's `choice` for X's penalty, and what `reml` found."""
        self.reml = reml
        reduction, self.grouping, self.estimates, self._duals = found
        self.n_groups, self._n_columns = len(found.grouping.labels), len(found.grouping.groups)
        super().__init__(reduction, rule, restricted, choice or self._reml_choice(), (), known)
        solved = self.grouping.followed_by(self.terms)
        self.labels, self._groups = solved.labels, solved.groups
        self._is_unchecked = False  # whether its rows have been read again
        self._spectral: dict[int, tuple[Indices, SpectralPosterior]] = {}
        self._widened: MixedPosterior | None = None
        self._given: tuple[Reduction, Reduction] | None = None

    @classmethod
    def of(cls, found: Estimated) -> MixedPosterior:
        """The posterior by REML. If only one sum of the kernels can matter, it keeps only that."""
        posterior, ratios = cls(found, {}), found.estimates.ratios
        statistics, is_open = found.reduction.statistics, posterior.widened is not posterior
        if statistics and len(ratios) == 1 and not (posterior.terms or is_open):
            summed = summed_statistics(statistics, posterior.weights(0))
            posterior.reduction = replace(found.reduction, statistics=summed)
        return posterior

    def at(
        self, estimates: TermEstimates, rule: str, restricted: bool, choice: Choice
    ) -> MixedPosterior:
        """The posterior of the same data at variances that another rule has chosen."""
        self.regain_rows()
        found = Estimated(self.reduction, self.grouping, estimates)
        return MixedPosterior(found, {}, rule, restricted, choice, self.estimates)

    def by_reml(self) -> MixedPosterior:
        """The posterior from which this one was made, if another rule chose its penalties."""
        if self.reml is None:
            return self
        self.regain_rows()
        return MixedPosterior(Estimated(self.reduction, self.grouping, self.reml), {})

    @property
    def terms(self) -> Sequence[Term]:
        """The random terms beside X."""
        return self.reduction.training.terms

    @property
    def data(self) -> Reduction:
        reduction, p = self.reduction, self._n_columns
        if not self.terms:
            return reduction
        if not (self._given and self._given[0] is reduction):
            sides = [
                Primal.of(at.responses, self._cut(at.standardisation)) for at in reduction.sides
            ]
            layout = replace(reduction.layout, n_columns=p)
            self._given = reduction, replace(reduction, layout=layout, sides=sides)
        return self._given[1]

    @property
    def widened(self) -> MixedPosterior:
        """A variance of 0 is only an estimate, so errors take its posterior mean instead."""
        found = self.estimates
        if np.array_equal(found.ratios, found.open_ratios):
            return self
        if self._widened is None:
            opened = Estimated(self.reduction, self.grouping, found.with_ratios(found.open_ratios))
            self._widened = _Widened(opened, self)
        return self._widened

    def weights(self, response: int) -> Floats:
        """The choice's penalty over each term's own, (T,): the squares of the columns' scales."""
        ratios = self.estimates.ratios[response]
        return ratios * reciprocal(_reference(ratios, self.n_groups))

    def transformed(self) -> Posterior:
        """The posterior of the rescaled columns, with every response's solver at once."""
        solvers = self.solvers()
        known = {name: each for name, each in self._known.items() if name == "coef"}
        return Posterior(self._holding(solvers), "mml", True, self.choice, solvers, known)

    def record(self) -> Record:
        how = {"rule": self.rule, "restricted": self.restricted, "choice": self.choice}
        found = {"grouping": self.grouping, "estimates": self.estimates}
        return found | {"how": how | {"reml": self.reml}}

    # Its parts

    def solutions(self, whole: bool = False) -> Sequence[Solution]:
        if self._solutions:
            return self._solutions
        self.regain_rows()
        steps.rescaled_solvers(self.reduction, "An eigensolve for each response", len(self.choice))
        solutions = [self._solution(*each) for each in self._places()]
        self._solutions = solutions if len(solutions) == 1 else []
        return solutions

    def without_rows(self) -> Self:
        """The individuals' effects go too. Only what they add to the unpenalised ones is kept."""
        parted, is_personal = copy.copy(self), personal_columns(self.terms, len(self._groups))
        parted._known = dict(self._known)
        if is_personal.any() and self.reduction.has_rows:
            parts = ((at.responses, at.part_of(is_personal).T) for at in self.solved_planes())
            parted._known["of_individuals"] = scattered(len(self.choice), parts)
            for name in filter(self._known.__contains__, _OF_COLUMNS):
                parted._known[name] = self._known[name] * ~is_personal
        parted.reduction, parted._solutions, parted._spectral = (
            self.reduction.without_rows(),
            [],
            {},
        )
        parted._widened, parted._given, parted._duals = None, None, ()
        return parted

    def regain_rows(self) -> None:
        if self.reduction.has_rows:
            return
        self.reduction, self._is_unchecked = with_rows(self.reduction, np.inf, self._groups), True
        if self._known.pop("of_individuals", None) is not None:
            self._known = {at: each for at, each in self._known.items() if at not in _OF_COLUMNS}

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

    # What the search gives

    def penalty(self) -> Floats:
        return self.estimates.penalties[:, : self.n_groups].min(axis=1)

    def scalar(self, name: str) -> Floats:
        found = self.estimates
        own = {each: getattr(found, each) for each in ESTIMATED}
        own["heritability"] = found.shares[:, : self.n_groups].sum(axis=1)
        own["heritability_se"] = found.total_error
        is_known = name in own and (name != "log_evidence" or has_spectrum(self.reduction))
        return own[name].copy() if is_known else super().scalar(name)

    def rank(self) -> Indices:
        return np.minimum(self.estimates.rank, self._n_columns)

    def heritability_interval(self, level: float) -> Floats:
        """Exact groups of X alone have that of their common scale, as ordinary ridge has."""
        if not self.terms and has_spectrum(self.reduction):
            return super().heritability_interval(level)
        return np.array([interval_of(at, ndtri((1 + level) / 2)) for at in self.estimates.profile])

    def variance_components(self) -> Floats:
        found = self.estimates
        odds = (found.sizes * found.ratios)[:, : self.n_groups].sum(axis=1)
        values = found.sigma2 * odds, found.sigma2, self.scalar("heritability")
        return np.array([values, [*found.variance_errors.T, found.total_error]]).T

    def choice_doubts(self) -> Doubts:
        return doubts_of_fit(self.estimates, self.labels)

    def coefficient_doubts(self) -> Doubts:
        return doubts_of_errors(self.estimates, self.labels)

    # From the solved columns to the given ones, and back

    def solved_scales(self, response: int) -> Floats:
        return super().solved_scales(response) * np.sqrt(self.weights(response))[self._groups]

    def solved_planes(self) -> list[Plane]:
        planes, added = super().solved_planes(), self.known("of_individuals")
        return planes if added is None else [at.moved_by(added[at.responses].T) for at in planes]

    def coef(self) -> Floats:
        return self.solved_coef()[:, : self._n_columns]

    def coef_se(self) -> Floats:
        return self.once("given_coef_se", lambda: self.widened.solved_se()[:, : self._n_columns])

    def explained(self) -> Floats:
        return super().explained()[:, : self._n_columns]

    def scales(self, response: int) -> Floats:
        return self.solved_scales(response)[: self._n_columns]

    def as_given(self, plane: Plane, is_change: bool = False) -> Plane:
        if not self.terms:
            return plane
        standard, p = plane.standardisation, self._n_columns
        level = plane.level - standard.x_centre[p:] @ plane.coef[p:]
        return plane._replace(standardisation=self._cut(standard), coef=plane.coef[:p], level=level)

    def as_solved(self, new: NewRows) -> NewRows:
        if new.x.shape[COLUMNS] == len(self._groups):
            return new
        codes = new.levels or [np.full(new.x.shape[ROWS], NO_LEVEL)] * len(self.terms)
        return replace(new, x=with_terms(new.x, self.terms, codes))

    def given_x(self) -> Source:
        return self.reduction.training.given("x")

    def coef_as_solved(self, coef: Floats) -> Floats:
        return np.hstack([coef, self.solved_coef()[:, self._n_columns :]])

    def map_columns(
        self, solution: Solution, function: Callable[[Projection], Floats], width: int
    ) -> Floats:
        return super().map_columns(solution, function, width)[: self._n_columns]

    def _reml_choice(self) -> Choice:
        found = self.estimates
        with np.errstate(divide="ignore"):
            least = 1 / _reference(found.ratios, self.n_groups)[:, 0]
        with_signal = np.where(found.is_interpolating, "interpolating", "interior")
        status = np.where(found.ratios[:, : self.n_groups].any(axis=1), with_signal, "no signal")
        details = {"redundant_rows": np.where(found.redundant_rows, found.redundant_rows, np.nan)}
        return Choice.of(least, status, found.converged, details)

    def _cut(self, standard: Standardisation) -> Standardisation:
        return standard.with_columns(lambda each: each[..., : self._n_columns])

    def _places(self) -> Iterator[tuple[PatternTerms, int]]:
        """Yield each response's terms, and its place among the responses that share them."""
        for terms in terms_by_pattern(self.reduction, self._groups):
            yield from ((terms, place) for place in range(len(terms.side.responses)))

    def _solution(self, terms: PatternTerms, place: int) -> Solution:
        response = int(terms.side.responses[place])
        solver = terms.solver(self.weights(response), place, self.choice.penalty[response])
        choice = self.choice[solver.responses]
        solution = Solution.of(self._holding([solver]), solver, choice, self.restricted)
        if self._is_unchecked:
            self._require_same_noise(response, solution.spectral)
        self._spectral[response] = solver.responses, solution.spectral
        return solution

    def _require_same_noise(self, response: int, spectral: SpectralPosterior) -> None:
        """σ² changes if the rows of X and of y are paired otherwise, though no moment does."""
        found, estimates = spectral.gather(lambda each: each.sigma2).item(), self.estimates
        is_rounded = self.reduction.route.single or not has_spectrum(self.reduction)
        tolerance = max(1e-4 if is_rounded else 1e-6, estimates.rounding[response])
        tolerance = 1e-2 if estimates.is_interpolating[response] else tolerance
        if not np.isclose(found, estimates.sigma2[response], tolerance, 0):
            raise changed_source("its sums of squares and products differ")

    def _holding(self, solvers: Sequence[Solver]) -> Reduction:
        """The rescaled columns' reduction. The statistics are not theirs, but are still held."""
        reduction, sides = self.reduction, [solver.side for solver in solvers]
        # No other pass would have these columns, so none is to be made for more digits.
        options = replace(reduction.options.in_double_if_auto(), method=reduction.route.method)
        changed: Record = {"statistics": None, "beside": bytes_in(reduction.statistics)}
        return replace(reduction, options=options, sides=sides, solved=solvers, **changed)

    def _find_coef(self) -> Floats:
        """Find each column's coefficient, which is its x̃ᵀα / λ on the scale of the penalty."""
        if not self._duals:
            return super()._find_coef()
        reduction, sides, groups = self.reduction, self.reduction.sides, self._groups
        steps.coefficients(reduction)
        products = sides[0].coefficients(reduction, sides, self._duals)
        coef = np.empty((len(self.choice), len(groups)))
        for side, own in zip(sides, products, strict=True):
            for response, column in zip(side.responses, own.T, strict=True):
                scales = self.estimates.ratios[response, groups] * side.standardisation.multiplier
                coef[response] = column * scales + 0.0  # which turns -0 into 0
        self._duals = ()
        return coef


class _Widened(MixedPosterior):
    """It has its rows from the posterior whose errors it gives, which checks them."""

    def __init__(self, found: Estimated, estimate: MixedPosterior) -> None:
        super().__init__(found, {})
        self._estimate = estimate

    def regain_rows(self) -> None:
        self._estimate.regain_rows()
        if self._estimate._is_unchecked:
            self._estimate.spectral()
        self.reduction = self._estimate.reduction


def _reference(ratios: Floats, n_groups: int) -> Floats:
    """The greatest of X's ratios (..., T); or if those are 0, of all. It keeps its axis."""
    own = ratios[..., :n_groups].max(axis=-1, keepdims=True)
    return np.where(own > 0, own, ratios.max(axis=-1, keepdims=True))
