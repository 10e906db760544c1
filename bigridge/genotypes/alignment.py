"""Read another panel as the one that was fitted, and keep an account of what that took."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Block, Floats, Mask
from bigridge.blocks.source import COLUMNS, Key, Source
from bigridge.blocks.views import SameShape
from bigridge.errors import BigridgeError, listing
from bigridge.formats.table import BaseTable
from bigridge.formats.variants import Variants
from bigridge.genotypes.alleles import is_palindromic
from bigridge.genotypes.calls import Swapped
from bigridge.genotypes.pairing import Pairing, PanelVariants

_FEW = 0.1  # of the variants whose strand shows; with more on each strand, the rest are unknown


@dataclass(frozen=True)
class Alignment:
    """How a panel differs from the fitted one. A mask has an entry for each fitted variant.

    Attributes:
        is_absent: Not found, found with other alleles, or on an unknown strand.
        is_inferred: A/T and C/G variants whose strand was taken from that of most others.
        note: The counts.
        absences, inferences: A sentence on each of the two masks, if it has any.
    """

    is_absent: Mask
    is_inferred: Mask
    note: str
    absences: str
    inferences: str


def aligned(
    table: BaseTable,
    listed: Variants,
    names: Sequence[str],
    fitted: Variants,
    means: Floats | None = None,
) -> tuple[Source, Alignment | None]:
    """A panel's counts of the fitted alleles, in the fitted order; and how it differed, if it did.

    An absent variant is all `means`, or by default all NaN.
    """
    own_names = table.names_of(table.columns) or ()
    if own_names == tuple(names) and _are_alike(listed, fitted):
        return table.numbers(table.columns), None
    pairing = Pairing(PanelVariants(names, fitted), PanelVariants(own_names, listed))
    if not pairing.is_paired.any():
        raise _unrelated(table.label, pairing)

    palindromic = _palindromic(pairing)
    flipped = pairing.is_flipped[pairing.is_paired & ~palindromic]
    share = flipped.mean() if flipped.any() else 0.0
    is_unknown = palindromic & (_FEW < share < 1 - _FEW)
    is_inferred = palindromic & ~is_unknown
    turned = palindromic & (share >= 1 - _FEW)
    is_absent = ~pairing.is_paired | is_unknown
    is_swapped = (pairing.is_swapped ^ turned) & ~is_absent

    # An absent variant borrows a neighbour's column, so that a read still covers a short span.
    present = np.flatnonzero(~is_absent)
    nearest = present[present.searchsorted(np.arange(len(names))).clip(max=len(present) - 1)]
    source = table.numbers(pairing.columns[nearest].tolist())
    source = Swapped(source, np.flatnonzero(is_swapped)) if is_swapped.any() else source
    source = _Filled(source, is_absent, means) if is_absent.any() else source

    counts = {
        "matched by id": ~is_absent & ~pairing.by_place,
        "matched by position": ~is_absent & pairing.by_place,
        "absent": is_absent,
        "with the other allele counted": is_swapped,
        "with a further allele, counted alike": pairing.is_wider,
        "on the other strand": pairing.is_flipped | turned,
    }
    parts = [f"{mask.sum():,} {what}" for what, mask in counts.items() if mask.any()]
    strands = f"{flipped.sum():,} of the {len(flipped):,} whose alleles show it are on the other"
    return source, Alignment(
        is_absent,
        is_inferred,
        note=f"{table.label}, of the {len(names):,} fitted variants: {', '.join(parts)}",
        absences=_absences(table.label, pairing, is_unknown, strands),
        inferences=(
            f"The strand of {is_inferred.sum():,} A/T or C/G variants of {table.label} was taken "
            f"to be {'the other' if turned.any() else 'as fitted'}, since {strands}."
        ),
    )


def _are_alike(listed: Variants, fitted: Variants) -> bool:
    if (listed.counted, listed.other) != (fitted.counted, fitted.other):
        return False
    first, second = listed.positions, fitted.positions
    return first is None or second is None or np.array_equal(first, second)


def _palindromic(pairing: Pairing) -> Mask:
    """The paired variants whose alleles cannot show their strand, if any variant is flipped."""
    mask = np.zeros(len(pairing.columns), bool)
    for at in np.flatnonzero(pairing.is_paired & pairing.is_flipped.any()).tolist():
        pairs = pairing.fitted.alleles(at), pairing.found.alleles(pairing.columns[at])
        mask[at] = any(map(is_palindromic, pairs))
    return mask


def _absences(label: str, pairing: Pairing, is_unknown: Mask, strands: str) -> str:
    clashes, names = dict(pairing.clashes()), pairing.fitted.names
    lacking = [at for at in np.flatnonzero(~pairing.is_paired).tolist() if at not in clashes]
    clauses = []
    if lacking:
        shown = listing((names[at] for at in lacking), 3)
        clauses.append(f"lacks {len(lacking):,} of the fitted variants ({shown})")
    if clashes:
        shown = listing((_clash(pairing, *each) for each in clashes.items()), 3)
        clauses.append(f"has other alleles, or none, at {len(clashes):,} ({shown})")
    if is_unknown.any():
        clauses.append(f"has {is_unknown.sum():,} of A/T or C/G on an unknown strand ({strands})")
    return f"{label} {'; and '.join(clauses)}."


def _clash(pairing: Pairing, at: int, column: int) -> str:
    found, fitted = "/".join(pairing.found.alleles(column)), "/".join(pairing.fitted.alleles(at))
    return f"{pairing.fitted.name(at)}: {found}, fitted {fitted}"


def _unrelated(label: str, pairing: Pairing) -> BigridgeError:
    def first(side: PanelVariants) -> str:
        place = side.place(0)
        where = f" at {place[0]}:{place[1]}" if place else ""
        return f"{side.name(0)!r} ({'/'.join(side.alleles(0))}){where}"

    return BigridgeError(
        f"{label} has none of the fitted variants, by id or by position, with their alleles. Its "
        f"first is {first(pairing.found)}; the fit's is {first(pairing.fitted)}. Give both panels "
        "the same ids or the same genome build, and the same coding of alleles."
    )


class _Filled(SameShape):
    """Some columns replaced by their `means`, or by NaN."""

    def __init__(self, source: Source, is_filled: Mask, means: Floats | None) -> None:
        super().__init__(source, np.result_type(source.dtype, "f4" if means is None else "f8"))
        self._is_filled, self.holds_integers, self.column_names = is_filled, False, None
        self._values = np.full(len(is_filled), np.nan) if means is None else means

    def _read(self, key: Key) -> Block:
        block, columns = self.parts[0].read(*key).astype(self.dtype), key[COLUMNS]
        np.copyto(block, self._values[columns], where=self._is_filled[columns])
        return block
