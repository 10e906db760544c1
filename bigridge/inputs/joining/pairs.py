"""Set each column that could hold a table's ids against each of X's. Exactly one pair must win."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

from bigridge.blocks.names import folded
from bigridge.errors import BigridgeError
from bigridge.inputs.joining.candidates import Candidate, Evidence
from bigridge.inputs.joining.rows import BY_POSITION, count_in, examples

NAME_THEM = "--id (bigridge.Table(..., id=))"


@dataclass(frozen=True, eq=False)
class Pair:
    """`mine` is X's."""

    mine: Candidate
    theirs: Candidate

    @cached_property
    def shared(self) -> int:
        return count_in(self.mine.distinct, self.theirs.distinct)

    @property
    def overlap(self) -> float:
        """As a share of the side that has fewer ids."""
        return self.shared / max(1, min(len(self.mine.distinct), len(self.theirs.distinct)))

    @property
    def in_same_order(self) -> bool:
        return self.mine.is_unique and self.mine.distinct.equals(self.theirs.distinct)

    @property
    def is_namesake(self) -> bool:
        mine, theirs = (folded(each.heading).lstrip("#") for each in (self.mine, self.theirs))
        return theirs in (mine, "iid") and bool(theirs)

    @property
    def is_coincidence(self) -> bool:
        """Whether X's column may be a predictor that merely holds the same numbers."""
        is_meant = self.is_namesake or self.mine.names_the_subject
        return self.mine.evidence is Evidence.NUMBERS and not is_meant

    @property
    def differs_in_case(self) -> bool:
        """Whether most would match, but for that."""
        import pyarrow.compute as pc

        if self.overlap > 0.5 or self.theirs.numbers is not None:
            return False
        mine, theirs = (pc.utf8_lower(each.distinct) for each in (self.mine, self.theirs))
        return 2 * count_in(mine, theirs) > min(len(mine), len(theirs))

    def agrees(self) -> bool:
        mine, theirs = self.mine, self.theirs
        if theirs.evidence is Evidence.AUTOMATIC or not self.shared:
            return False
        if mine.evidence is Evidence.AUTOMATIC:
            # A format's own row names can be neither named nor left out, so labels may use them.
            refers = theirs.is_label or theirs.declared
            return not mine.columns and refers and self.shared == len(theirs.distinct)
        if numbered := [each for each in (mine, theirs) if each.evidence is Evidence.ROW_NUMBERS]:
            # A shuffled count from 0 or 1 meets any numbered ids by accident.
            were_shuffled = mine.heading == "id" and not (mine.columns or mine.counts)  # AnnData's
            is_meant = theirs.declared or were_shuffled or not numbered[0].is_a_count
            enough = self.overlap > 0.5 if len(numbered) == 2 else self.overlap == 1 and is_meant
            return enough or self.in_same_order
        if (
            mine.evidence is Evidence.NUMBERS
            and mine.numbers is None
            and not mine.names_the_subject
        ):
            return False  # a measurement
        if self.is_coincidence:
            is_idle = self.in_same_order and not theirs.names_the_subject
            return self.overlap > 0.5 and theirs.is_mostly_distinct and not is_idle
        if theirs.is_sure or (theirs.names_the_subject and self.overlap > 0.5):
            return True
        if theirs.is_mostly_distinct:
            return theirs.evidence is Evidence.TEXT or self.overlap > 0.1
        return self.overlap > 0.5 and theirs.evidence is Evidence.TEXT  # ids, perhaps, that repeat


def winners(pairs: Sequence[Pair], label: str, in_doubt: Collection[Candidate] = ()) -> list[Pair]:
    """The pairs that win, which all give the same join; none if none agree.

    `in_doubt` are columns of the table that are wanted as values, unless they are its ids.
    """
    best = [pair for pair in pairs if pair.agrees()]
    # A few matching numbers make a rival, but never a join.
    if all(pair.theirs.evidence is Evidence.NUMBERS and pair.overlap <= 0.5 for pair in best):
        return []
    best = _likeliest(best)
    first, mine, theirs = best[0], best[0].mine, best[0].theirs
    if rival := next((pair for pair in best if not _same_join(pair, first)), None):
        in_x = _same_values(theirs, rival.theirs)
        two = f"{mine} and {rival.mine}" if in_x else f"{theirs} and {rival.theirs}"
        raise BigridgeError(
            f"{'X' if in_x else label} has two columns that could be the ids: {two}; "
            f"{label if in_x else 'X'} has {examples((theirs if in_x else mine).ids)}. Name the "
            f"right one with {NAME_THEM}."
        )
    if not (theirs.declared or first.is_namesake):
        _refuse_outranked(first, pairs, label)
    by_chance = first.is_coincidence or (theirs in in_doubt and theirs.is_a_count)
    if (by_chance and not first.in_same_order) or theirs.names_a_relative or mine.names_a_relative:
        raise BigridgeError(
            f"Only {theirs} of {label} matches {mine} of X, which may not be meant. Name the ids "
            f"of both with {NAME_THEM}; or {BY_POSITION}."
        )
    if first.overlap <= 0.5 and not theirs.is_sure:
        raise unmatched(mine, theirs, label, f"Only {first.shared:,} ids match")
    return best


def unmatched(mine: Candidate, theirs: Candidate, label: str, problem: str) -> BigridgeError:
    return BigridgeError(
        f"{problem}: X has {examples(mine.ids)}; {label} has {theirs}. Make the ids agree, or "
        f"name their columns with {NAME_THEM}; or {BY_POSITION}."
    )


def _likeliest(pairs: list[Pair]) -> list[Pair]:
    def prefer(test: Callable[[Pair], object]) -> None:
        pairs[:] = [pair for pair in pairs if test(pair)] or pairs

    prefer(lambda pair: pair.theirs.is_mostly_distinct or pair.theirs.is_sure)
    prefer(lambda pair: not pair.is_coincidence)
    if any(pair.overlap > 0.5 and pair.mine.columns and not pair.mine.counts for pair in pairs):
        prefer(lambda pair: not (pair.mine.counts and pair.theirs.counts))  # each file's own count
    prefer(lambda pair: not pair.mine.dropped and not pair.theirs.dropped)
    prefer(lambda pair: pair.is_namesake and not pair.theirs.names_a_relative)
    prefer(lambda pair: pair.theirs.is_mostly_distinct)
    if any(pair.theirs.is_sure and not pair.theirs.names_a_relative for pair in pairs):
        prefer(lambda pair: not pair.theirs.names_a_relative)
    most = max(pair.shared for pair in pairs)
    prefer(lambda pair: 10 * pair.shared >= most)
    return pairs


def _refuse_outranked(winner: Pair, pairs: Sequence[Pair], label: str) -> None:
    """A column that does not match may be the ids, and the winner a mate's or a twin's."""
    for pair in pairs:
        other = pair.theirs
        if pair.mine is not winner.mine or other is winner.theirs or other.dropped:
            continue
        is_likelier = other.names_the_subject and not winner.theirs.names_the_subject
        is_unmatched = other.is_mostly_distinct and not other.counts and pair.overlap <= 0.5
        if pair.differs_in_case or (is_likelier and is_unmatched):
            problem = f"Only {winner.theirs.heading!r} matches, and {other.heading!r} does not"
            raise unmatched(pair.mine, other, label, problem)


def _same_join(first: Pair, second: Pair) -> bool:
    if first.in_same_order and second.in_same_order:
        return True
    return _same_values(first.mine, second.mine) and _same_values(first.theirs, second.theirs)


def _same_values(first: Candidate, second: Candidate) -> bool:
    return first is second or first.ids.individual.to_pylist() == second.ids.individual.to_pylist()
