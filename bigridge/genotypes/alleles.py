"""How the alleles of a variant in one panel stand to those in another."""

from functools import lru_cache
from typing import NamedTuple, TypeAlias

UNSEEN_ALLELES = ("0", ".")
"""What stands for an allele that is not named, as in a variant that does not vary."""

Pair: TypeAlias = tuple[str, str]
"""The counted allele, and the other."""

_COMPLEMENTS = {"A": "T", "C": "G", "G": "C", "T": "A"}


class Relation(NamedTuple):
    """The fields are in such an order that the plainest relation is the least.

    Attributes:
        is_wider: One side lists further alleles, which are counted with those beside them.
        is_flipped: They are read from opposite strands.
        is_partial: Only one allele is named on both sides.
        is_swapped: The other allele is counted.
    """

    is_wider: bool
    is_flipped: bool
    is_partial: bool
    is_swapped: bool


@lru_cache(2**12)
def relation(found: Pair, wanted: Pair) -> Relation | None:
    """None if they are different variants. An A/T or a C/G pair is taken to be on one strand."""
    spellings = [(found, wanted)]
    if _case_is_idle(found) and _case_is_idle(wanted):  # D and d may be the two alleles
        spellings.append((_upper(found), _upper(wanted)))
    attempts = [(False, *pairs) for pairs in spellings]
    # With one allele named on each side, A and T could as well be the two of one variant.
    is_whole = any(set(pair).isdisjoint(UNSEEN_ALLELES) for pair in (found, wanted))
    if is_whole and (other_strand := _complement(spellings[-1][0])):
        attempts.append((True, other_strand, spellings[-1][1]))
    for is_flipped, first, second in attempts:
        for is_swapped in (False, True):
            if count := _agreeing(first[::-1] if is_swapped else first, second):
                return Relation(False, is_flipped, count == 1, is_swapped)
    if not is_whole and _count_other_bases(*spellings[-1]):
        return Relation(False, False, True, True)
    for is_swapped in (False, True):
        pairs = zip(spellings[-1][0][:: -1 if is_swapped else 1], spellings[-1][1], strict=True)
        sides = [sorted((set(each.split(",")) for each in pair), key=len) for pair in pairs]
        if is_whole and all(fewer <= more for fewer, more in sides):
            return Relation(True, False, False, is_swapped)
    return None


@lru_cache(2**12)
def is_palindromic(pair: Pair) -> bool:
    """Whether the other strand has the same two alleles, as it does for A/T and C/G."""
    return _COMPLEMENTS.get(pair[0].upper()) == pair[1].upper()


def _case_is_idle(pair: Pair) -> bool:
    return pair[0].upper() != pair[1].upper()


def _upper(pair: Pair) -> Pair:
    return pair[0].upper(), pair[1].upper()


def _complement(pair: Pair) -> Pair | None:
    """The alleles on the other strand; None for an indel, which has another base before it."""
    if not all(allele in _COMPLEMENTS or allele in UNSEEN_ALLELES for allele in pair):
        return None
    return _COMPLEMENTS.get(pair[0], pair[0]), _COMPLEMENTS.get(pair[1], pair[1])


def _count_other_bases(found: Pair, wanted: Pair) -> bool:
    """Of two that name only the allele counted, as a .raw does. On either strand, A is not G."""
    first, second = found[0], wanted[0]
    return {first, second} <= _COMPLEMENTS.keys() and second not in (first, _COMPLEMENTS[first])


def _agreeing(found: Pair, wanted: Pair) -> int:
    """How many alleles both name, if they agree in all of those; else 0."""
    named = [
        set(first.split(",")) == set(second.split(","))
        for first, second in zip(found, wanted, strict=True)
        if first not in UNSEEN_ALLELES and second not in UNSEEN_ALLELES
    ]
    return len(named) if all(named) else 0
