"""Which of the fitted variants are left out of the kinship while a variant is tested."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from bigridge.arrays import Indices
from bigridge.formats.variants import Variants
from bigridge.genotypes.variants import HUMAN_NUMBERS, plain_chromosome

_MOST_SETS, _POOLED_SETS = 48, 32
_MOST_SHARE = 0.95  # of the variants. The few that remained would make no kinship


class ChromosomeSets(NamedTuple):
    """Sets that are left out in turn: each chromosome, or if they are very many, runs of them.

    Attributes:
        numbers: Each chromosome's set.
        none: The number after the last, which stands for leaving out nothing.
    """

    numbers: Mapping[str, int]
    none: int

    @property
    def leaves_out(self) -> bool:
        return bool(self.numbers)

    @classmethod
    def of(cls, fitted: Variants | None) -> Self:
        sizes = Counter[str]()
        for spelled, size in Counter((fitted and fitted.chromosomes) or ()).items():
            sizes[plain_chromosome(spelled)] += size
        if not sizes or max(sizes.values()) > _MOST_SHARE * sizes.total():
            return cls({}, 0)
        numbers = np.arange(len(sizes))
        if len(sizes) > _MOST_SETS:
            lengths = np.array(list(sizes.values()))
            middles = (lengths.cumsum() - lengths / 2) / lengths.sum()
            numbers = np.unique((_POOLED_SETS * middles).astype(int), return_inverse=True)[1]
        named = dict(zip(sizes, numbers.tolist(), strict=True))
        pairs = [
            *HUMAN_NUMBERS.items(),
            *((number, name) for name, number in HUMAN_NUMBERS.items()),
        ]
        aliases = {alias: named[name] for name, alias in pairs if name in named}
        return cls(aliases | named, int(numbers.max()) + 1)

    def of_columns(self, variants: Variants | None, n_columns: int) -> Indices:
        """The set of each of some columns, of which these `variants` are the first."""
        sets, spelled = np.full(n_columns, self.none), (variants and variants.chromosomes) or ()
        known = {each: self.numbers.get(plain_chromosome(each), self.none) for each in set(spelled)}
        sets[: len(spelled)] = [known[each] for each in spelled]
        return sets
