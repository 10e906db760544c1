"""Find each fitted variant in another panel: by id and alleles, or else by place and alleles."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Block, Indices, Mask
from bigridge.formats.variants import Variants
from bigridge.genotypes.alleles import UNSEEN_ALLELES, Pair, Relation, relation
from bigridge.genotypes.variants import HUMAN_NUMBERS, are_repeated, plain_chromosome

UNPAIRED = -1

_SAMPLED = 1000

Place: TypeAlias = tuple[str, int]


class PanelVariants:
    """One panel's variants, as they are compared."""

    def __init__(self, names: Sequence[str], variants: Variants) -> None:
        self.names, self._variants = names, variants
        plain = {each: plain_chromosome(each) for each in set(variants.chromosomes or ())}
        # PLINK 1 writes X as 23, which in other species is an autosome beside X.
        numbers = {name: at for name, at in HUMAN_NUMBERS.items() if at not in plain.values()}
        self._chromosomes = {spelled: numbers.get(name, name) for spelled, name in plain.items()}

    def name(self, at: int) -> str:
        return self.names[at]

    def alleles(self, at: int) -> Pair:
        return self._variants.counted[at], self._variants.other[at]

    def all_alleles(self) -> Block:
        """(2, p), as objects."""
        return np.array([self._variants.counted, self._variants.other], object)

    def has_own_name(self) -> Mask:
        return ~are_repeated(self.names)

    def place(self, at: int) -> Place | None:
        """None where it is not known, which PLINK writes as 0."""
        chromosomes, positions = self._variants.chromosomes, self._variants.positions
        if chromosomes is None or positions is None:
            return None
        chromosome, position = self._chromosomes[chromosomes[at]], int(positions[at])
        return (chromosome, position) if position > 0 and chromosome != "0" else None

    def name_and_place(self, at: int) -> tuple[str, Place] | None:
        place = self.place(at)
        return place and (self.names[at], place)


class Pairing:
    """Each attribute has an entry for each fitted variant.

    Attributes:
        columns: Where it is in the other panel, or `UNPAIRED`.
        is_flipped, is_swapped, is_wider: As in `Relation`.
        by_place: Whether it has another id there.
    """

    def __init__(self, fitted: PanelVariants, found: PanelVariants) -> None:
        self.fitted, self.found = fitted, found
        count = len(fitted.names)
        self.columns: Indices = np.full(count, UNPAIRED)
        self.is_flipped: Mask = np.zeros(count, bool)
        self.is_swapped: Mask = np.zeros(count, bool)
        self.is_wider: Mask = np.zeros(count, bool)
        self._is_taken: Mask = np.zeros(len(found.names), bool)

        self._pair_the_plain()
        if tuple(fitted.names) == tuple(found.names):
            self._pair_in_order()
        self._pair_by(PanelVariants.name_and_place, has_place=True)
        self._pair_by(PanelVariants.name, has_place=False)
        by_id = self.is_paired
        if not by_id.all() and self._share_a_build():
            self._pair_by(PanelVariants.place, has_place=True)
        self.by_place: Mask = self.is_paired & ~by_id

    @property
    def is_paired(self) -> Mask:
        return self.columns != UNPAIRED

    def clashes(self) -> Iterator[tuple[int, int]]:
        """Unpaired variants, each with a column that has its id, but other alleles."""
        free = _grouped(np.flatnonzero(~self._is_taken).tolist(), self.found.name)
        for at in np.flatnonzero(~self.is_paired).tolist():
            for column in free.get(self.fitted.name(at), [])[:1]:
                yield at, column

    def _pair_the_plain(self) -> None:
        """All at once, those with an id of their own and the same alleles: most of a million."""
        fitted, found = self.fitted, self.found
        where = dict(itertools.compress(zip(found.names, itertools.count()), found.has_own_name()))
        columns = np.array([where.get(name, UNPAIRED) for name in fitted.names])
        is_named = (columns != UNPAIRED) & fitted.has_own_name()
        first, second = fitted.all_alleles(), found.all_alleles()[:, columns]
        is_named &= ~np.isin(first, UNSEEN_ALLELES).any(axis=0)
        is_same = is_named & (first == second).all(axis=0)
        self.is_swapped |= is_named & ~is_same & (first == second[::-1]).all(axis=0)
        self.columns = np.where(is_same | self.is_swapped, columns, UNPAIRED)
        self._is_taken[self.columns[self.is_paired]] = True

    def _pair_in_order(self) -> None:
        """Pair by order the variants that share an id and their alleles, and have no place."""
        for at in np.flatnonzero(~self.is_paired).tolist():
            found = self._relation(at, at)
            if found and not (any(found[:3]) or self._has_moved(at, at)):
                self._pair(at, at, found)

    def _pair_by(self, key: Callable[[PanelVariants, int], Hashable], has_place: bool) -> None:
        """Pair the variants that are left on both sides, if their keys are equal and not None."""
        wanted = _grouped(np.flatnonzero(~self.is_paired).tolist(), lambda at: key(self.fitted, at))
        free = np.flatnonzero(~self._is_taken).tolist() if wanted else []
        for value, offered in _grouped(free, lambda at: key(self.found, at), wanted).items():
            self._pair_among(wanted[value], offered, has_place)

    def _pair_among(self, wanted: list[int], offered: list[int], has_place: bool) -> None:
        """The parts of a multi-allelic site share a key, so the plainest relations come first."""
        if len(wanted) == len(offered) == 1:
            if found := self._relation(wanted[0], offered[0]):
                self._pair(wanted[0], offered[0], found)
            return
        alike = _grouped(wanted, self.fitted.alleles), _grouped(offered, self.found.alleles)
        candidates = [
            (found, first, second)
            for first, second in itertools.product(*(groups.values() for groups in alike))
            if (found := self._relation(first[0], second[0]))
            # Twins at one place are one variant, typed twice. Elsewhere they cannot be told apart.
            and (has_place or len(first) == len(second) == 1)
            and not found.is_wider  # one column cannot stand for the parts of a site
        ]
        for found, first, second in sorted(candidates):
            if self.columns[first[0]] == UNPAIRED and not self._is_taken[second[0]]:
                for at, column in zip(first, itertools.cycle(second)):
                    self._pair(at, column, found)

    def _pair(self, at: int, column: int, found: Relation) -> None:
        self.columns[at], self._is_taken[column] = column, True
        self.is_flipped[at], self.is_swapped[at] = found.is_flipped, found.is_swapped
        self.is_wider[at] = found.is_wider

    def _relation(self, at: int, column: int) -> Relation | None:
        return relation(self.found.alleles(column), self.fitted.alleles(at))

    def _has_moved(self, at: int, column: int) -> bool:
        first, second = self.fitted.place(at), self.found.place(column)
        return bool(first and second and first != second)

    def _share_a_build(self) -> bool:
        """False if most variants of the same id have moved: an equal place is then a chance."""
        every = np.flatnonzero(self.is_paired)
        paired = every[:: 1 + len(every) // _SAMPLED].tolist()
        return 2 * sum(self._has_moved(at, self.columns[at]) for at in paired) <= len(paired)


def _grouped(
    items: Iterable[int],
    key: Callable[[int], Hashable],
    among: dict[Hashable, list[int]] | None = None,
) -> dict[Hashable, list[int]]:
    """By key, if that is not None and is `among` those given."""
    groups = defaultdict(list)
    for item in items:
        if (value := key(item)) is not None and (among is None or value in among):
            groups[value].append(item)
    return groups
