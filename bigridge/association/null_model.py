"""The covariance of the traits with a set of chromosomes left out: V = (K - K_c)/λ + I.

What the set explains is then noise, so λ is at least the mean eigenvalue of K_c. Without that floor
a heritability near 1 would inflate every test.

No V is formed. Solves are by conjugate gradients, in which all the sets and traits share each pass.
The leading components of K precondition them, and those of K - K_c approximate any xᵀV⁻¹x.
"""

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, Indices, bytes_in, spans
from bigridge.association.chromosomes import ChromosomeSets
from bigridge.association.components import Components
from bigridge.association.traits import Traits
from bigridge.design.gram_passes import (
    GramPasses,
    GroupFactors,
    Product,
    solve_bytes,
    solves_at_once,
)
from bigridge.design.joint import joint_products
from bigridge.design.regression import Regression
from bigridge.engine.budget import reserving
from bigridge.errors import AccuracyWarning
from bigridge.formats.variants import Variants
from bigridge.numerics.lanczos import conjugate_gradients
from bigridge.numerics.nystrom import Nystrom

_MOST_AT_ONCE, _MOST_PASSES = 1024, 300
_EXACT_TOLERANCE, _TOLERANCE = 1e-9, 1e-4


class Systems(NamedTuple):
    """Right-hand sides (n, b); and for each, its trait's place among its `Traits`, and its set."""

    right: Floats
    places: Indices
    sets: Indices


class NullModel:
    """The model in which the variant that is tested has no effect.

    Attributes:
        sets: Those that it leaves out.
        is_complete: Whether the components are all that there are, so that nothing is approximate.
        single: Whether products are in 32 bits.
        ratios: For each of the `traits`, 1/λ (q, sets).
        residuals: For each of the `traits`, V⁻¹ỹ (n, q, sets).
        variances: For each of the `traits`, ỹᵀV⁻¹ỹ over its degrees of freedom, (q, sets).
    """

    def __init__(
        self,
        regression: Regression,
        traits: Sequence[Traits],
        variants: Variants | None,
        tests_others: bool,
    ) -> None:
        """The first columns are these `variants`. Others may be on a chromosome that they lack."""
        self.regression, self.traits, self.sets = regression, traits, ChromosomeSets.of(variants)
        self._none = self.sets.none
        self._set_of_column = self.sets.of_columns(variants, regression.layout.n_columns)
        n_sets = self._none + (tests_others or not self.sets.leaves_out)
        self.ratios = [self._ratios(each) for each in traits]
        designs = [each.design for each in traits]
        self._order = sum(design.order for design in designs)
        self._held = bytes_in(traits) + 8 * n_sets * sum(each.y.size for each in traits)
        room = regression.resources(portable=False).limit - self._held
        may_round = bool(variants) and regression.options.precision != "double"
        self._components = Components(regression, traits, room, may_round)
        self.is_complete, self.single = self._components.is_complete, self._components.single
        self._held += self._components.nbytes
        regression.require_room("A test of association", self._held, ", or fit fewer responses")
        with reserving(self._held):
            joint_products(regression, designs, [each.y[:, :1] for each in traits], "Checking X")
            self._components.sketch()
            self._passes = GramPasses(regression, designs)
            self.residuals = self._residuals(n_sets)
        self._passes.release()
        self.variances = [
            np.einsum("ij,ijk->jk", each.y, own) / each.design.dimension
            for each, own in zip(traits, self.residuals, strict=True)
        ]

    @property
    def nbytes(self) -> int:
        """What it holds, with one set's `approximations`. Callers reserve it."""
        return self._held

    def at_once(self, wanted: int) -> int:
        """How many of the `wanted` solves each of the traits can have in one pass."""
        return solves_at_once(self.regression, self._order, max(1, min(wanted, _MOST_AT_ONCE)))

    def approximations(self, number: int) -> Sequence[Nystrom]:
        """Those of each kinship without this set. It takes a pass over that set."""
        if number == self._none:
            return self._components.whole
        return self._components.without(np.flatnonzero(self._set_of_column == number))

    def solve(self, systems: Sequence[Systems], tolerance: float, title: str) -> list[Floats]:
        """V⁻¹ times the right-hand sides of each of the traits. Blocks stay until `release`."""
        edges = np.cumsum([0, *(len(each.places) for each in systems)]).tolist()
        parts = zip(systems, itertools.pairwise(edges), strict=True)
        windows = [(slice(len(each.right)), slice(*columns)) for each, columns in parts]
        ratios = [own[at.places, at.sets] for own, at in zip(self.ratios, systems, strict=True)]
        busy = [place for place, each in enumerate(systems) if len(each.places)]
        factors = [self._factors(each.sets, own) for each, own in zip(systems, ratios, strict=True)]

        def times(vectors: Floats) -> Floats:
            products = [Product(at, vectors[windows[at]], self.single, factors[at]) for at in busy]
            images = vectors.copy()
            for at, image in zip(busy, self._passes.times(products, title), strict=True):
                images[windows[at]] += image
            return images

        def precondition(vectors: Floats) -> Floats:
            improved, whole = np.zeros_like(vectors), self._components.whole
            for at in busy:
                improved[windows[at]] = whole[at].solve(vectors[windows[at]], ratios[at])
            return improved

        right = np.zeros((max(len(each.right) for each in systems), edges[-1]))
        for window, each in zip(windows, systems, strict=True):
            right[window] = each.right
        self._passes.prepare(right.shape[1], solve_bytes(*right.shape))
        solved, worst = conjugate_gradients(
            times, right, tolerance, _MOST_PASSES, None, precondition
        )
        if worst > max(tolerance, _TOLERANCE):
            warnings.warn(
                f"A solve for association stopped at a relative residual of {worst:.0e} "
                f"after {_MOST_PASSES} passes. Use a larger penalty.",
                AccuracyWarning,
                stacklevel=2,
            )
        return [solved[window] for window in windows]

    def release(self) -> None:
        """Let go of the blocks that the solves have kept."""
        self._passes.release()

    def _ratios(self, traits: Traits) -> Floats:
        traces = np.bincount(self._set_of_column, traits.squares(), self._none + 1)
        floors = traces / traits.design.dimension
        floors[self._none] = 0
        if self.regression.training.individuals() is not None:  # records share what is left out
            floors[:] = 0
        return 1 / np.maximum(traits.penalties[:, None], floors)

    def _residuals(self, n_sets: int) -> list[Floats]:
        found = [np.empty((len(each.y), each.y.shape[1] * n_sets)) for each in self.traits]
        most = max(each.shape[1] for each in found)
        tolerance = _EXACT_TOLERANCE if self.is_complete else _TOLERANCE
        for some in spans(most, self.at_once(most)):
            systems = []
            for each, own in zip(self.traits, found, strict=True):
                places, sets = np.divmod(np.arange(own.shape[1])[some], n_sets)
                systems.append(Systems(each.y[:, places], places, sets))
            for own, solved in zip(found, self.solve(systems, tolerance, "Residuals"), strict=True):
                own[:, some] = solved
        return [own.reshape(len(own), -1, n_sets) for own in found]

    def _factors(self, sets: Indices, ratios: Floats) -> GroupFactors:
        """1/λ for every column but those of each vector's set. The last group is never left out."""
        is_left_out = np.arange(self._none + 1)[:, None] == sets
        is_left_out[-1] = False
        return GroupFactors(self._set_of_column, np.where(is_left_out, 0.0, ratios))
