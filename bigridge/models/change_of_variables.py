"""The posterior of generalised ridge, which is that of ordinary ridge on transformed columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, Indices, Record, bytes_in, reciprocal
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.linear import LinearMap, RowFunction
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.blocks.views import Stack, Vector
from bigridge.design.standardisation import Centred
from bigridge.errors import BigridgeError
from bigridge.inputs.new_rows import NewRows
from bigridge.inputs.schema import Schema
from bigridge.models.penalties import Whitening
from bigridge.results.contrasts import errors_of, project, unit_contrasts
from bigridge.results.plane import Plane
from bigridge.results.posterior import Posterior
from bigridge.results.solution import Solution
from bigridge.saving.schemas import register
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.side import Primal, Side
from bigridge.spectrum.marginals import Projection

_DERIVED_ARRAYS = 4  # the scales of the solved columns, and three of the given ones


@dataclass(frozen=True)
class ChangeOfVariables:
    """β = target + scale · (Bθ + Nγ), where θ is penalised and γ is not."""

    mean: Floats
    intercept: bool
    impute: bool
    scale: Floats
    target: Floats
    whitening: Whitening

    @property
    def centre(self) -> Floats:
        return self.mean if self.intercept else np.zeros_like(self.mean)

    @property
    def held_bytes(self) -> int:
        """Its own arrays, and those with a number for each column that a fit derives from them."""
        return bytes_in(self) + _DERIVED_ARRAYS * self.scale.nbytes

    def centred(self, x: Source, scale: Floats) -> Source:
        return Centred(x, self.centre, scale, self.mean if self.impute else None)

    def coefficients(self, theta: Floats, covariate_coef: Floats) -> Floats:
        """β - target (p, k), from θ and from the covariates' coefficients, which end with γ."""
        null_space = self.whitening.null_space
        gamma = covariate_coef[len(covariate_coef) - null_space.shape[1] :]
        return self.scale[:, None] * (self.whitening.coefficients(theta) + null_space @ gamma)

    def dataset(self, given: Dataset) -> Dataset:
        """The regression for θ and γ."""
        x, covariates = self.sources(given.x, given.covariates)
        response = given.y if given.y.is_vector else Vector(given.y)
        if self.target.any():
            unscaled = self.centred(given.x, np.ones(len(self.target)))
            response = LinearMap(unscaled, -self.target[:, None], response)
            response.column_names = given.y.column_names
        return Dataset(x, response, covariates, given.weights)

    def sources(self, x: Source, covariates: Source | None) -> tuple[Source, Source | None]:
        """θ's columns; and the covariates, followed by γ's."""
        whitening, scaled = self.whitening, self.centred(x, self.scale)
        fixed = [covariates] if covariates else []
        if whitening.null_space.shape[1]:
            fixed.append(LinearMap(scaled, whitening.null_space))
        if whitening.kind == "diagonal":
            penalised = self.centred(x, self.scale * whitening.root)
        else:
            penalised = RowFunction(scaled, whitening.apply_to_rows, whitening.width)
        return penalised, Stack(fixed, COLUMNS) if fixed else None


class GivenData(NamedTuple):
    """What the transformed columns do not show of the given ones.

    Attributes:
        constant: The positions of the constant columns.
        y_squares: The weighted sum of squares of y - ȳ, before the target is taken from y.
    """

    constant: Indices
    n_imputed: int
    y_squares: float
    x_variance: Floats


register("change of variables", ChangeOfVariables, "mean intercept impute scale target whitening")
register("given data", GivenData, "constant n_imputed y_squares x_variance")


class Given(NamedTuple):
    """The data as it was passed, and how it was transformed."""

    schema: Schema
    names: Sequence[str] | None
    covariate_names: tuple[str, ...] | None
    change: ChangeOfVariables
    facts: GivenData


class GeneralizedPosterior(Posterior):
    """A generalised fit's posterior. The solved columns are θ's, and γ follows the covariates."""

    def __init__(self, solved: Posterior, given: Given, known: Mapping[str, Floats]) -> None:
        how = solved.rule, solved.restricted, solved.choice
        known = solved._known | dict(known)
        super().__init__(solved.reduction, *how, solved.held_solvers(), known, solved.spectra)
        self.reduction.beside = given.change.held_bytes
        self.given, self._change, self._whitening = given, given.change, given.change.whitening
        null_space = self._whitening.null_space
        self._n_covariates = self.reduction.layout.n_covariates - null_space.shape[1]
        self.target = given.change.target
        self.unpenalised = np.flatnonzero(abs(null_space).sum(axis=1))

    @property
    def data(self) -> Reduction:
        reduction, given, c = self.reduction, self.given, self._n_covariates
        layout = replace(
            reduction.layout,
            n_columns=len(self._change.scale),
            column_names=given.names,
            n_covariates=c,
            covariate_names=given.covariate_names,
        )
        missing = "mean" if self._change.impute else reduction.options.missing
        return replace(
            reduction,
            layout=layout,
            schema=given.schema,
            options=replace(reduction.options, missing=missing),
            n_imputed=given.facts.n_imputed,
            sides=[self._side],
        )

    def transformed(self) -> Posterior:
        how = self.rule, self.restricted, self.choice
        known = {name: each for name, each in self._known.items() if name != "association"}
        return Posterior(self.reduction, *how, self.held_solvers(), known, self.spectra)

    def record(self) -> Record:
        return self.given._asdict() | {"has_given_data": bool(self.reduction.training.transform)}

    def rank(self) -> Indices:
        return super().rank() + self._whitening.null_space.shape[1]

    def coef(self) -> Floats:
        return self.planes()[0].coef.T

    def coef_se(self) -> Floats:
        return self.once("given_coef_se", self._find_given_errors)

    def require_independent_effects(self) -> None:
        if self._whitening.kind != "diagonal":
            raise BigridgeError(
                "A test of association takes the columns' effects as independent, which under a "
                "penalty_matrix they are not. Use penalty_factor, or bigridge.fit."
            )

    def scales(self, response: int) -> Floats:
        return self._scales

    def as_given(self, plane: Plane, is_change: bool = False) -> Plane:
        solved, c = plane.standardisation, self._n_covariates
        coef, free = (
            self._change.coefficients(plane.coef, plane.covariate_coef),
            plane.covariate_coef[c:],
        )
        coef += 0.0 if is_change else self._change.target[:, None]
        # The solved columns were centred beforehand, but only to within rounding.
        level = plane.level - solved.x_centre @ plane.coef - solved.covariate_centre[c:] @ free
        standard = self._side.standardisation
        return Plane(plane.responses, standard, coef, plane.covariate_coef[:c], level)

    def as_solved(self, new: NewRows) -> NewRows:
        change, covariates, c = self._change, new.covariates, self._n_covariates
        if covariates.shape[COLUMNS] < c:  # rows that come without them stand at their centre
            centre = self._side.standardisation.covariate_centre
            covariates = ArraySource(np.broadcast_to(centre, (new.x.shape[ROWS], c)), "covariates")
        if new.are_differences:
            change = replace(change, intercept=False)
        x, fixed = change.sources(new.x, covariates if c else None)
        missing = "error" if new.missing == "mean" else new.missing
        return replace(new, x=x, covariates=fixed or covariates, missing=missing)

    def coef_as_solved(self, coef: Floats) -> Floats:
        return self._whitening.coordinates((coef[0] - self.target) / self._change.scale)[None]

    def offset(self, new: NewRows) -> Source | None:
        change = self._change
        if not change.target.any():
            return None
        return LinearMap(change.centred(new.x, np.ones(len(change.scale))), change.target[:, None])

    def given_x(self) -> Source:
        return self.reduction.training.given("x")

    def given_y(self) -> Source | None:
        if not self._change.target.any():
            return None
        if not (training := self.reduction.training).transform:
            raise BigridgeError(
                "This fit has a target, and was saved without its responses, which its fitted "
                "values need. Fit it again."
            )
        return training.given("y")

    def map_columns(
        self, solution: Solution, function: Callable[[Projection], Floats], width: int
    ) -> Floats:
        def of_contrasts(columns: Indices) -> Floats:
            contrasts = unit_contrasts(self, columns, reciprocal(self._scales[columns]))
            return project(self, solution, contrasts, function)

        if self._whitening.kind != "diagonal":
            return of_contrasts(self._by_contrast)
        values = super().map_columns(solution, function, width)
        if len(self.unpenalised):
            values[self.unpenalised] = of_contrasts(self.unpenalised)
        return values

    def _find_given_errors(self) -> Floats:
        errors, columns = np.zeros((1, len(self._change.scale))), self._by_contrast
        if self._whitening.kind == "diagonal":
            errors += self._change.scale * self._whitening.root * self.solved_se()
        if len(columns):
            errors[:, columns] = errors_of(self, lambda _: unit_contrasts(self, columns))
        return errors

    @property
    def _by_contrast(self) -> Indices:
        """The columns whose coefficient is no multiple of that of one solved column."""
        is_diagonal = self._whitening.kind == "diagonal"
        return self.unpenalised if is_diagonal else np.arange(len(self._change.scale))

    @cached_property
    def _scales(self) -> Floats:
        norms = self._whitening.row_norms().copy()
        if self._whitening.kind == "diagonal":
            norms *= self.solved_scales(0)
        norms[self.unpenalised] = 1
        return self._change.scale * norms

    @cached_property
    def _side(self) -> Side:
        """What centres and scales the given columns. Nothing is solved on it."""
        (solved,), change, facts = self.reduction.sides, self._change, self.given.facts
        multiplier = change.scale.copy()
        multiplier[facts.constant] = 0
        has_target = change.target.any()
        standard = replace(
            solved.standardisation,
            x_mean=change.mean,
            x_variance=facts.x_variance,
            multiplier=multiplier,
            covariate_centre=solved.standardisation.covariate_centre[: self._n_covariates],
            y_squares=np.array([facts.y_squares])
            if has_target
            else solved.standardisation.y_squares,
            shared_mean=None,
        )
        return Primal.of(solved.responses, standard)
