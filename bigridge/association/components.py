"""The leading components of each kinship, with any one set of chromosomes left out.

They only precondition solves and approximate forms that are calibrated afterwards. So traits that
scale the variants nearly alike share one sketch of the kinship, over all the rows that they have.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from bigridge.arrays import EPS, SINGLE_EPS, Floats, Indices, spans
from bigridge.association.traits import Traits
from bigridge.blocks.source import COLUMNS
from bigridge.blocks.views import Selection
from bigridge.design.by_columns import ColumnDesign
from bigridge.design.gram_passes import GramPasses, Product, solves_at_once
from bigridge.design.regression import Regression
from bigridge.numerics.nystrom import Nystrom, nystrom_root
from bigridge.thresholds import thresholds

_LEAST_RANK = 16
_POOL_COPIES = 3  # the basis, its images, and those without a set
_TRAIT_COPIES = 3  # two sets of components, and temporaries
_MOST_UNLIKE = 0.05  # the share of a kinship's trace that another's scales may add or take away
_ROUNDING_MARGIN = 30


class _Pool(NamedTuple):
    """The traits at these `places`, and a design with all their rows and the first one's scales."""

    design: ColumnDesign
    places: list[int]

    @classmethod
    def of(cls, traits: Sequence[Traits], places: list[int]) -> Self:
        first, *others = designs = [traits[place].design for place in places]
        if not others:
            return cls(first, places)
        weights = np.zeros(len(first.kept))
        for each in designs:
            weights[each.kept] = each.weights
        return cls(first.without_covariates(weights), places)


class Components:
    """It is planned when it is made, in half of the `room`. `sketch` makes the first passes.

    Attributes:
        is_complete: Whether they are all that there are, so that nothing is approximate.
        single: Whether products are in 32 bits.
        nbytes: What it holds, with the approximations for one set.
        whole: Each kinship's approximation, with nothing left out.
    """

    def __init__(
        self, regression: Regression, traits: Sequence[Traits], room: int, may_round: bool
    ) -> None:
        self._regression, self._traits = regression, traits
        self._pools = [_Pool.of(traits, places) for places in _alike(traits)]
        self._order = sum(pool.design.order for pool in self._pools)
        rows = _POOL_COPIES * self._order + _TRAIT_COPIES * sum(len(each.y) for each in traits)
        fitting = max(_LEAST_RANK, room // (2 * 8 * rows))
        greatest = [_greatest_rank(traits[pool.places[0]]) for pool in self._pools]
        self._ranks = [min(fitting, _wanted_rank(each)) for each in greatest]
        self.is_complete = self._ranks == greatest
        self.single = may_round and not self.is_complete
        self.nbytes = 8 * rows * max(self._ranks)

    def sketch(self) -> None:
        """For each pool, find an orthonormal basis near its leading components; and its images."""
        passes = GramPasses(self._regression, [pool.design for pool in self._pools])
        seed, title = [self._regression.options.seed, 4], "Finding the leading components"
        shapes = zip([pool.design.order for pool in self._pools], self._ranks, strict=True)
        self._bases = [np.random.default_rng(seed).standard_normal(shape) for shape in shapes]
        self._bases = [np.linalg.qr(each)[0] for each in self._basis_images(passes, title)]
        self._images = self._basis_images(passes, title)
        self.whole = self._approximations(self._images, np.empty(0, np.intp))

    def without(self, columns: Indices) -> Sequence[Nystrom]:
        """Each kinship's approximation with these columns left out. It takes a pass over them."""
        designs = [pool.design.of_columns(columns) for pool in self._pools]
        x = Selection(self._regression.open_x(), COLUMNS, columns)
        passes = GramPasses(self._regression, designs, x)
        images = self._basis_images(passes, "Leaving a chromosome out")
        for part, whole in zip(images, self._images, strict=True):
            np.subtract(whole, part, out=part)
        return self._approximations(images, columns)

    def _basis_images(self, passes: GramPasses, title: str) -> list[Floats]:
        """The part of each pool's kinship that is in these `passes`, times its basis."""
        images, most = list(map(np.empty_like, self._bases)), max(self._ranks)
        width = solves_at_once(self._regression, self._order, most)
        passes.prepare(width * len(images), 0)
        for some in spans(most, width):
            products = [
                Product(at, own[:, some], self.single) for at, own in enumerate(self._bases)
            ]
            for own, image in zip(images, passes.times(products, title), strict=True):
                own[:, some] = image
        return images

    def _approximations(self, images: Sequence[Floats], left_out: Indices) -> list[Nystrom]:
        eps, found = SINGLE_EPS if self.single else EPS, {}
        parts = zip(self._pools, self._bases, images, self._images, strict=True)
        with self._regression.on_all_threads():
            for pool, basis, own, whole in parts:
                floor = _ROUNDING_MARGIN * eps * float(np.linalg.norm(whole[:, :1]))
                root = nystrom_root(basis, own, floor)
                for place in pool.places:
                    design = self._traits[place].design
                    cut = design.project(root[design.kept[pool.design.kept]])
                    trace = np.delete(self._traits[place].squares(), left_out).sum()
                    found[place] = Nystrom.of(cut, floor, trace, design.dimension)
        return [found[place] for place in range(len(found))]


def _alike(traits: Sequence[Traits]) -> list[list[int]]:
    """The places of the traits that can share each sketch. Those with the most rows come first."""
    pools = list[list[int]]()
    for place in sorted(range(len(traits)), key=lambda at: -traits[at].design.order):
        pool = next((at for at in pools if _can_share(traits[place], traits[at[0]])), None)
        if pool:
            pool.append(place)
        else:
            pools.append([place])
    return pools


def _can_share(traits: Traits, first: Traits) -> bool:
    """A kinship that can have all its components keeps its own, and so has exact tests."""
    if any(_wanted_rank(rank) == rank for rank in map(_greatest_rank, (traits, first))):
        return False
    own, theirs = traits.design.standardisation, first.design.standardisation
    unlike = own.x_variance @ np.abs(own.multiplier**2 - theirs.multiplier**2)
    return bool(unlike <= _MOST_UNLIKE * (own.x_variance @ own.multiplier**2))


def _greatest_rank(traits: Traits) -> int:
    return min(traits.design.dimension, int(traits.design.standardisation.varying.sum()))


def _wanted_rank(greatest: int) -> int:
    is_small = greatest <= thresholds.complete_rank
    return greatest if is_small else min(greatest, thresholds.association_rank)
