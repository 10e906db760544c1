"""The posterior of a Gaussian model: its mean, and the variance of any contrast.

Every model is ordinary ridge on some columns, which are the *solved* ones. This class is the case
in which those are the columns that were given. Other models override how the two are related.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, Literal, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from bigridge.arrays import Floats, Indices, reciprocal, restoring_order, scattered
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.inputs.new_rows import NewRows
from bigridge.planning import steps
from bigridge.reducing.rereading import with_rows
from bigridge.results.giveaways import giveaway
from bigridge.results.plane import Plane
from bigridge.results.solution import Solution
from bigridge.results.spectra import Spectra
from bigridge.solvers.cholesky.solver import CholeskySolver
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.limits import has_spectrum
from bigridge.solvers.new_rows import Predictor, Report, predict
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.solver import Solver, coefficients
from bigridge.spectrum.averaging import averaged_penalty
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.doubts import (
    Doubts,
    doubt_of_choice,
    doubt_of_coefficients,
    doubt_of_predictions,
    is_noiseless,
)
from bigridge.spectrum.evidence import heritability_interval, variance_components
from bigridge.spectrum.marginals import Projection
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.spectrum.spectral_posterior import SpectralPosterior, Uncertainty
from bigridge.spectrum.spectrum import Spectrum

Result = TypeVar("Result")
Reach: TypeAlias = Literal["at", "around", "whole"]
"""Where a spectrum must be exact: at the chosen penalty, around it, or in every eigenvalue."""

_AROUND = ("variance_df", "error_df", "heritability_se")
_LEAST_DIFFERENCE = 1e-7  # from 1, that keeps the digits which a test of association needs


class Posterior:
    """Every array has a first axis of all the q responses, in the order of y's columns.

    Attributes:
        reduction: That of the solved columns.
        target: What the coefficients are shrunk towards.
        unpenalised: The columns whose coefficients have no proper prior.
    """

    target: Floats | float = 0.0
    unpenalised: Indices = np.empty(0, np.intp)

    def __init__(
        self,
        reduction: Reduction,
        rule: str,
        restricted: bool,
        choice: Choice,
        solvers: Sequence[Solver],
        known: Mapping[str, NDArray[Any]],
        spectra: Spectra | None = None,
    ) -> None:
        """`known` has, by name, results that were found earlier.

        `spectra` stand for the solvers, of a reduction that is without its rows.
        """
        self.reduction, self.rule, self.restricted = reduction, rule, restricted
        self.choice, self._known = choice, dict(known)
        self._solutions, self.spectra = self._solutions_by(solvers), spectra
        self._error_penalties: dict[int, Floats] = {}  # by each solver's first response

    @property
    def data(self) -> Reduction:
        """What describes the columns as they were given."""
        return self.reduction

    @property
    def widened(self) -> Posterior:
        """The posterior whose variances are this one's errors: itself, unless a variance is 0."""
        return self

    @property
    def is_by_evidence(self) -> bool:
        """Whether the choice rests on the restricted evidence, with which doubts compare it."""
        return self.restricted and self.rule in ("mml", "bayes")

    @property
    def has_eigenvectors(self) -> bool:
        """Whether they are at hand, so that a question which needs them costs no eigensolve."""
        return bool(self._solutions) and isinstance(self._solutions[0].solver, EigenSolver)

    def known(self, name: str) -> NDArray[Any] | None:
        return self._known.get(name)

    def once(self, name: str, compute: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        """A result that may take a pass: it is computed only if it is not yet known."""
        if name not in self._known:
            self._known[name] = compute()
        return self._known[name]

    def keep(self, name: str, values: NDArray[Any]) -> None:
        """Make `known` a result that was found a block at a time."""
        self._known[name] = values

    # Its parts

    def solutions(self, whole: bool = False) -> Sequence[Solution]:
        """Every solution. For the `whole` spectrum, Cholesky factors give way to an eigensolve."""
        self.regain_rows()
        if whole and isinstance(self._solutions[0].solver, CholeskySolver):
            return self._solutions_by(self.reduction.solvers())
        return self._solutions

    def without_rows(self) -> Self:
        """A copy that has nothing about any one row, and reads them again if it needs them."""
        parted, is_wide = copy.copy(self), self.reduction.route.axis == COLUMNS
        parted.spectra = self.spectra or (self._find_spectra() if is_wide else None)
        parted.reduction = self.reduction.without_rows()
        kept = [] if is_wide else self.held_solvers()
        parted._solutions, parted._known = parted._solutions_by(kept), dict(self._known)
        return parted

    def regain_rows(self) -> None:
        """Make the first pass and the solvers again, if this is a wide fit without its rows."""
        if not (spectra := self.spectra):
            return
        reduction = with_rows(self.reduction, float(self.choice.penalty.min()))
        asked = self.rule if self.rule == "mml" else self.choice.penalty
        factored = reduction.factored(asked) if spectra.around else None
        solvers = [solver for solver, _ in factored] if factored else reduction.solvers()
        tolerance = 1e-4 if reduction.is_rounded or not has_spectrum(reduction) else 1e-8
        spectra.require_same([each.spectrum(self.restricted) for each in solvers], tolerance)
        self.reduction, self.spectra = replace(reduction, beside=self.reduction.beside), None
        self._solutions = self._solutions_by(solvers)

    def solvers(self) -> list[Solver]:
        return [each.solver for each in self.solutions()]

    def held_solvers(self) -> list[Solver]:
        """Those that it has without reading its rows again: none, if `spectra` stand for them."""
        return [each.solver for each in self._solutions]

    def in_batches(
        self, function: Callable[[Sequence[Solution]], Result], whole: bool = False
    ) -> Iterator[Result]:
        """Yield `function` of as many solutions at a time as can be held, and so share a pass."""
        yield function(self.solutions(whole))

    def collect(
        self, function: Callable[[Sequence[Solution]], Iterable[NDArray[Any]]], whole: bool = False
    ) -> NDArray[Any]:
        """One array, from a `function` that gives one for each solution of a batch."""

        def placed(batch: Sequence[Solution]) -> list[tuple[Indices, NDArray[Any]]]:
            return list(zip((each.responses for each in batch), function(batch), strict=True))

        return scattered(
            len(self.choice), itertools.chain.from_iterable(self.in_batches(placed, whole))
        )

    def collect_each(
        self, function: Callable[[Solution], Sequence[Floats]], whole: bool = False
    ) -> list[Floats]:
        """An array for each of the fields that `function` gives for one solution."""
        batches = self.in_batches(lambda all_: [(s.responses, function(s)) for s in all_], whole)
        places, results = zip(*itertools.chain.from_iterable(batches), strict=True)
        fields = zip(*results, strict=True)
        return [scattered(len(self.choice), zip(places, each, strict=True)) for each in fields]

    def stream(
        self,
        function: Callable[[Sequence[Solution]], Iterable[Floats]],
        shape: tuple[int, int],
        whole: bool = False,
    ) -> Iterator[Floats]:
        """Yield blocks (b, q, k), from a `function` that has a batch's responses side by side.

        `shape` has the count of all the rows, and k.
        """
        solutions = self.solutions(whole)
        order = restoring_order(each.responses for each in solutions)
        return (block[:, order] for block in function(solutions))

    # What the spectrum gives

    def spectral(self, reach: Reach = "at") -> Sequence[tuple[Indices, SpectralPosterior]]:
        """Each solver's responses, with their posterior in its coordinates."""
        if (spectra := self.spectra) and not (reach == "whole" and spectra.around):
            kept = spectra.around if reach == "around" and spectra.around else spectra.at
            places = [side.responses for side in self.reduction.sides]
            pairs = zip(places, kept, strict=True)
            return [(at, SpectralPosterior(each, self.choice[at])) for at, each in pairs]
        if reach == "around" and isinstance(self._solutions[0].solver, CholeskySolver):
            return self._around
        return [(each.responses, each.spectral) for each in self.solutions(reach == "whole")]

    def gather(
        self, quantity: Callable[[BatchPosterior], NDArray[Any]], reach: Reach = "at"
    ) -> NDArray[Any]:
        parts = ((at, each.gather(quantity)) for at, each in self.spectral(reach))
        return scattered(len(self.choice), parts)

    def of_response(self, response: int, reach: Reach = "at") -> BatchPosterior:
        at, spectral = next(pair for pair in self.spectral(reach) if response in pair[0])
        return spectral.of_response(int(np.searchsorted(at, response)))

    def penalty(self) -> Floats:
        """X's λ, (q,)."""
        return self.choice.penalty.copy()

    def scalar(self, name: str) -> Floats:
        """`r2`, or one of the properties of a `BatchPosterior`."""
        if name != "r2":
            return self.gather(attrgetter(name), "around" if name in _AROUND else "at")
        parts = ((side.responses, side.standardisation.y_squares) for side in self.data.sides)
        totals = scattered(len(self.choice), parts)
        return (totals - self.scalar("rss")) / np.where(totals == 0, 1, totals)

    def rank(self) -> Indices:
        if self.spectra:
            return self.spectra.ranks.copy()
        return self.reduction.by_side(each.solver.rank for each in self._solutions)

    def heritability_interval(self, level: float) -> Floats:
        """The two ends of each response's interval for the heritability, (q, 2)."""
        return self.gather(partial(heritability_interval, level=level), "around")

    def variance_components(self) -> Floats:
        """The variance of Xβ, that of the noise, and h², each with its error, (q, 3, 2)."""
        return self.gather(variance_components, "around")

    def choice_doubts(self) -> Doubts:
        return self.once("choice_doubts", self._find_choice_doubts)

    def coefficient_doubts(self) -> Doubts:
        if self._averages:
            return np.full(len(self.choice), None)
        return self.once("coefficient_doubts", partial(self.gather, doubt_of_coefficients))

    def prediction_doubts(self) -> Doubts:
        if self.is_by_evidence:
            return np.full(len(self.choice), None)
        return self.once("prediction_doubts", partial(self.gather, doubt_of_predictions))

    # Errors, where the evidence leaves the penalty open

    def for_errors(self, responses: Indices, spectral: SpectralPosterior) -> SpectralPosterior:
        """The posterior whose variances are the errors of one solver's responses.

        It is `spectral` itself, unless the evidence is too flat to take some penalty as known.
        """
        if (first := int(responses[0])) not in self._error_penalties:
            self._error_penalties[first] = self._find_error_penalties(responses, spectral)
        penalties = self._error_penalties[first]
        if np.array_equal(penalties, spectral.choice.penalty):
            return spectral
        choice = replace(spectral.choice, penalty=penalties)
        return SpectralPosterior(spectral.spectrum, choice, estimate=spectral)

    def uncertainty(self, solution: Solution) -> Uncertainty:
        """For a solution of the `widened` posterior."""
        return self.widened.for_errors(solution.responses, solution.spectral).uncertainty()

    def prior_variances(self) -> Floats:
        """σ²/λ as the errors take it, (q,); 0 where no one variance describes the prior."""
        parts = [(at, self.for_errors(at, each)) for at, each in self.spectral()]
        variances = ((at, each.gather(attrgetter("coef_variance"))) for at, each in parts)
        return scattered(len(self.choice), variances)

    # The solved columns

    def solved_coef(self) -> Floats:
        """The solved coefficients, (q, p). Wide data takes one pass for all the responses."""
        return self.once("coef", self._find_coef)

    def solved_planes(self) -> list[Plane]:
        sides, coef = self.reduction.sides, self.solved_coef()
        is_whole = len(sides) == 1  # and so needs no copy
        return [Plane.of(each, (coef if is_whole else coef[each.responses]).T) for each in sides]

    def solved_se(self) -> Floats:
        if "coef_se" not in self._known:
            self._find_errors(self.reduction.keeps_explained)
        return self._known["coef_se"]

    def explained(self) -> Floats:
        """x̃ᵀ(X̃X̃ᵀ + λI)⁻¹x̃ for each column, (q, p). Its pass gives the standard errors too."""
        if "explained" not in self._known:
            self._find_errors(with_explained=True)
            is_difference = self.reduction.route.axis == ROWS and not self.has_eigenvectors
            varying = self._known["coef_se"] > 0
            if is_difference and (self._known["explained"][varying] < _LEAST_DIFFERENCE).any():
                self._find_errors(with_explained=True, whole=True)
        return self._known["explained"]

    def solved_scales(self, response: int) -> Floats:
        """What takes one response's coefficients from the scale of the penalty, (p,)."""
        return self.reduction.side_of(response).standardisation.multiplier

    def report(
        self, solutions: Sequence[Solution], new: NewRows, reports: Iterable[Report]
    ) -> Iterator[Floats]:
        """Yield each solution's report side by side, for blocks of rows in the solved columns."""
        predictors = []
        for each, report in zip(solutions, reports, strict=True):
            coef = self.solved_coef()[each.responses]
            coef *= reciprocal(each.standardisation.multiplier)
            spectral = self.widened.for_errors(each.responses, each.spectral)
            predictors.append(Predictor.of(each.solver, spectral, coef.T, report))
        return predict(solutions[0].reduction, predictors, new)

    # From the solved columns to the given ones, and back

    def coef(self) -> Floats:
        """The posterior mean of β, (q, p)."""
        return self.solved_coef()

    def coef_se(self) -> Floats:
        return self.solved_se()

    def scales(self, response: int) -> Floats:
        """Each coefficient's prior standard deviation over σ/√λ, (p,)."""
        return self.solved_scales(response)

    def planes(self) -> list[Plane]:
        return [self.as_given(plane) for plane in self.solved_planes()]

    def of_planes(self, field: Callable[[Plane], Floats]) -> Floats:
        """A field (..., q) of the planes, with its responses first."""
        parts = ((plane.responses, field(plane).T) for plane in self.planes())
        return scattered(len(self.choice), parts)

    def as_given(self, plane: Plane, is_change: bool = False) -> Plane:
        """A plane, or the change in one, in the given columns."""
        return plane

    def as_solved(self, new: NewRows) -> NewRows:
        """Rows, or differences of rows, in the solved columns."""
        return new

    def coef_as_solved(self, coef: Floats) -> Floats:
        """Any coefficients (q, p), as those of the solved columns."""
        return coef

    def offset(self, new: NewRows) -> Source | None:
        """What predictions for these rows have beyond those from the solved columns, (n, 1)."""
        return None

    def require_independent_effects(self) -> None:
        """Refuse a test of association, unless the columns' effects are independent a priori."""

    def given_x(self) -> Source:
        """The training X, in the given columns."""
        return self.reduction.open_x()

    def given_y(self) -> Source | None:
        """The training responses, if the solved ones differ from them."""
        return None

    def map_columns(
        self, solution: Solution, function: Callable[[Projection], Floats], width: int
    ) -> Floats:
        """Apply `function`, which gives `width` numbers, to each coefficient over its `scales`."""
        working = solution.spectral.uncertainty().working_bytes
        return solution.eigen.map_columns(solution.reduction, function, width, working)

    def _solutions_by(self, solvers: Sequence[Solver]) -> list[Solution]:
        reduction, choice = self.reduction, self.choice
        return [Solution.of(reduction, s, choice[s.responses], self.restricted) for s in solvers]

    def _find_spectra(self) -> Spectra:
        def spectra(reach: Reach) -> list[Spectrum]:
            return [each.spectrum for _, each in self.spectral(reach)]

        is_factored = isinstance(self._solutions[0].solver, CholeskySolver)
        ranks = Posterior.rank(self)  # of the columns that were solved, whatever a model adds
        return Spectra(spectra("at"), spectra("around") if is_factored else [], ranks)

    @cached_property
    def _around(self) -> Sequence[tuple[Indices, SpectralPosterior]]:
        """Posteriors that hold near each penalty, by two more factors or by the eigensolve."""
        found = []
        for reduction, solver, spectral in self._solutions:
            penalty, spectrum = spectral.choice.penalty.item(), None
            if reduction.pending and isinstance(solver, CholeskySolver):
                spectrum = solver.spectrum_around(reduction, penalty, self.restricted)
            if spectrum is None:
                return self.spectral("whole")
            found.append((solver.responses, SpectralPosterior(spectrum, spectral.choice)))
        return found

    @property
    def _averages(self) -> bool:
        """Whether errors average over a doubtful penalty. Under other rules there is a warning."""
        is_reml = self.rule == "mml" and self.restricted
        has_prior = "noise_df" in self.choice.details
        return is_reml and not has_prior and self.known("penalty_as_known") is None

    def _find_choice_doubts(self) -> Doubts:
        doubts = self.gather(partial(doubt_of_choice, by_evidence=self.is_by_evidence))
        is_exact = self.gather(is_noiseless) & (self.choice.status == "interpolating")
        if self.data.route.axis != ROWS:  # the coefficients cost a pass
            is_exact &= doubts.astype(bool)
        for at in np.flatnonzero(is_exact).tolist():
            doubts[at] = giveaway(self.data, at, self.coef()[at], doubts[at])
        return doubts

    def _find_error_penalties(self, responses: Indices, spectral: SpectralPosterior) -> Floats:
        penalties = spectral.choice.penalty.copy()
        if not self._averages:
            return penalties
        if len(flat := np.flatnonzero(spectral.gather(doubt_of_coefficients).astype(bool))):
            if spectral.spectrum.counts is not None:  # a quadrature may be exact only at λ
                spectral = next(each for at, each in self.spectral("around") if responses[0] in at)
            doubtful = SpectralPosterior(spectral.spectrum[flat], spectral.choice[flat])
            penalties[flat] = doubtful.gather(averaged_penalty)
        return penalties

    def _find_coef(self) -> Floats:
        def find(batch: Sequence[Solution]) -> Iterator[Floats]:
            _, solvers, posteriors = zip(*batch, strict=True)
            found = coefficients(self.reduction, solvers, posteriors)
            return (each.in_data_units(coef).T for each, coef in zip(batch, found, strict=True))

        steps.coefficients(self.reduction)
        return self.collect(find)

    def _find_errors(self, with_explained: bool, whole: bool = False) -> None:
        def find(each: Solution) -> list[Floats]:
            reduction, solver, spectral = each
            averaged = self.for_errors(each.responses, spectral)
            tested = spectral if with_explained else None
            errors, explained = solver.column_errors(reduction, averaged, tested)
            return [each.in_data_units(errors).T, *([] if explained is None else [explained.T])]

        errors, *explained = self.collect_each(find, whole)
        self._known.setdefault("coef_se", errors)
        self._known.update(zip(["explained"], explained, strict=False))
