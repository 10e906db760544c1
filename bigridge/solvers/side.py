"""The adapter between the primal and the dual, so that no solver knows which it works on.

With A = X̃ᵀX̃ + λI, the primal solves with M = X̃ᵀX̃, and the dual with M = X̃X̃ᵀ. A contrast aᵀβ̃ has an
*image* k in the solver's space: a itself in the primal, and X̃a in the dual. The form kᵀ(M + λI)⁻¹k
then gives aᵀA⁻¹a.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeAlias, cast

import numpy as np

from bigridge.arrays import Block, Floats, Indices, joined, spans
from bigridge.design.by_columns import ColumnDesign, TrainingColumns
from bigridge.design.by_rows import RowDesign
from bigridge.design.design import Design
from bigridge.design.joint import joint_products
from bigridge.design.regression import Regression
from bigridge.design.standardisation import Standardisation
from bigridge.design.tall.statistics import TallStatistics
from bigridge.design.tall.sums import RowStatistics
from bigridge.design.wide.held import held_columns
from bigridge.design.wide.statistics import WideStatistics
from bigridge.engine.budget import reserving
from bigridge.engine.footprint import Footprint
from bigridge.spectrum.spectrum import Spectrum

Statistics: TypeAlias = TallStatistics | RowStatistics | WideStatistics
"""What a first pass gathers, from which the sides are made."""

HELD_TILE_LENGTH = 512
"""How many lines of vectors that are in memory to work on at once."""

_SOLVE_TILE_LENGTH = 1024  # the vectors that a triangular product needs at once, for full speed
_COEFFICIENTS, _ERRORS = "Coefficients", "Standard errors"


@dataclass(frozen=True, eq=False)
class Side(ABC):
    """The design of some responses that are present in the same rows.

    Attributes:
        responses: Their positions in y, (q,), ascending.
    """

    responses: Indices
    design: Design

    @property
    def standardisation(self) -> Standardisation:
        return self.design.standardisation

    def standardised_by(self, standardisation: Standardisation) -> Self:
        return replace(
            self, design=replace(cast(Any, self.design), standardisation=standardisation)
        )

    def for_responses(self, places: slice) -> Self:
        some = self.standardised_by(self.standardisation.for_responses(places))
        return replace(some, responses=self.responses[places])

    def spectrum(self, values: Floats, z: Floats, rho: Floats, restricted: bool) -> Spectrum:
        standard = self.standardisation
        return Spectrum(
            values,
            z,
            rho,
            m=standard.dimension if restricted else standard.n_rows,
            dimension=standard.dimension,
            log_weight=standard.log_weight,
            total_variance=standard.total_variance,
            n_columns=int(standard.varying.sum()),
        )

    @staticmethod
    @abstractmethod
    def lengths(values: Floats) -> Floats:
        """How long the coefficients are that M's unit eigenvectors with these `values` give."""

    @staticmethod
    @abstractmethod
    def split(forms: Floats, squares: Floats | float, penalty: float) -> tuple[Floats, Floats]:
        """Divide aᵀa into what the data explains and what it leaves, which is λ·aᵀA⁻¹a."""

    @abstractmethod
    def images(self, regression: Regression, contrasts: Floats) -> Floats:
        """The images (order, k) of `contrasts` (p, k). The dual takes a pass."""

    @classmethod
    @abstractmethod
    def coefficients(
        cls, regression: Regression, sides: Sequence[Self], solutions: Sequence[Floats]
    ) -> Sequence[Floats]:
        """β̃ (p, k) from each side's solution (order, k). The dual takes one pass for all."""

    @abstractmethod
    def map_columns(
        self,
        regression: Regression,
        vectors: Floats,
        function: Callable[[Floats], Floats],
        width: int,
        working_bytes: int = 0,
    ) -> Floats:
        """Apply `function` to the products of `vectors` (order, k) with each column's image.

        It gets some rows of a (p, k) matrix, which it may overwrite. For each it gives `width`
        numbers, and needs `working_bytes` on the way. The dual takes a pass.
        """

    @abstractmethod
    def column_forms(self, regression: Regression, inverse_root: Block) -> Floats:
        """‖L⁻¹k‖² for each column's image k, (p,), given L⁻¹. The dual takes a pass."""


@dataclass(frozen=True, eq=False)
class Primal(Side):
    """The side of tall data, where the solver's vectors are coefficients."""

    design: RowDesign

    @classmethod
    def of(cls, responses: Indices, standardisation: Standardisation) -> Primal:
        return cls(responses, RowDesign(standardisation, int(responses[0])))

    @staticmethod
    def lengths(values: Floats) -> Floats:
        return np.ones(len(values))

    @staticmethod
    def split(forms: Floats, squares: Floats | float, penalty: float) -> tuple[Floats, Floats]:
        return squares - penalty * forms, penalty * forms

    def images(self, regression: Regression, contrasts: Floats) -> Floats:
        return contrasts

    @classmethod
    def coefficients(
        cls, regression: Regression, sides: Sequence[Self], solutions: Sequence[Floats]
    ) -> Sequence[Floats]:
        return solutions

    def map_columns(
        self,
        regression: Regression,
        vectors: Floats,
        function: Callable[[Floats], Floats],
        width: int,
        working_bytes: int = 0,
    ) -> Floats:
        p, k = vectors.shape
        in_tile = min(p, HELD_TILE_LENGTH) * (16 * k + working_bytes)
        regression.require_room("The coefficients' posteriors", 8 * p * width + in_tile)
        return joined((function(vectors[tile].copy()) for tile in spans(p, HELD_TILE_LENGTH)), p)

    def column_forms(self, regression: Regression, inverse_root: Block) -> Floats:
        forms = np.zeros(len(varying := self.standardisation.varying))
        forms[varying] = np.einsum("ij,ij->j", inverse_root, inverse_root)
        return forms


@dataclass(frozen=True, eq=False)
class Dual(Side):
    """The side of wide data: the solver's vectors are weights α on the rows, and β̃ = X̃ᵀα."""

    design: ColumnDesign

    @staticmethod
    def lengths(values: Floats) -> Floats:
        return np.sqrt(values)

    @staticmethod
    def split(forms: Floats, squares: Floats | float, penalty: float) -> tuple[Floats, Floats]:
        return forms, squares - forms

    def images(self, regression: Regression, contrasts: Floats) -> Floats:
        return self.design.project(self.design.matmat(regression, contrasts))

    @classmethod
    def coefficients(
        cls, regression: Regression, sides: Sequence[Self], solutions: Sequence[Floats]
    ) -> Sequence[Floats]:
        designs = [side.design for side in sides]
        if len(designs) > 1:
            return joint_products(regression, designs, solutions, _COEFFICIENTS)
        with reserving(solutions[0].nbytes):
            return [designs[0].rmatmat(regression, solutions[0], _COEFFICIENTS)]

    def map_columns(
        self,
        regression: Regression,
        vectors: Floats,
        function: Callable[[Floats], Floats],
        width: int,
        working_bytes: int = 0,
    ) -> Floats:
        return self.design.rmatmat(regression, vectors, _ERRORS, function, width, working_bytes)

    def column_forms(self, regression: Regression, inverse_root: Block) -> Floats:
        order, p = len(inverse_root), len(self.standardisation.multiplier)
        footprint = Footprint(
            borrowed=inverse_root.nbytes,
            per_tile_line=order * inverse_root.itemsize * (not regression.open_x().calls()),
            best_tile=_SOLVE_TILE_LENGTH,
            n_vectors=order,
        )
        with reserving(inverse_root.nbytes + 16 * p):
            reader, blocks, schedule = self.design.plan_pass(regression, footprint)
        job = partial(_column_forms, reader, inverse_root)
        return joined(schedule.stream(_ERRORS, job, blocks, 8), p)


def _column_forms(reader: TrainingColumns, inverse: Block, blocks: Iterable[slice]) -> list[Floats]:
    """x̃ᵀ(K + λI)⁻¹x̃ = ‖L⁻¹x̃‖² for each column of a run of blocks, given the `inverse` L⁻¹."""
    design, standard, results = reader.design, reader.design.standardisation, []
    covariates = inverse @ (design.whitened * design.root).astype(inverse.dtype)
    for columns, tile in reader.tiles(blocks):
        scales = standard.multiplier[columns]
        loadings = (standard.x_loadings[:, columns] * scales).astype(inverse.dtype)
        results.append(explained := np.zeros(len(scales)))
        for rows, images in tile.lower_products(inverse, design.root[:, 0], scales):
            if covariates.size:
                images -= covariates[rows] @ loadings
            explained += np.square(images, out=images).sum(axis=0, dtype=float)
            del images  # or it would stay while the next are made
    return results


def dual_sides(regression: Regression, statistics: WideStatistics) -> Iterator[tuple[Dual, Floats]]:
    """Yield each pattern's side, and its ỹ (n, q)."""
    for index, held in enumerate(held_columns(regression)):
        design, y = held.standardised(regression, statistics, index)
        yield Dual(held.responses, design), y
