"""Marker effects in the form that `plink2 --score` reads."""

from collections.abc import Iterator, Sequence
from itertools import compress
from pathlib import Path

from bigridge.arrays import Floats, Mask
from bigridge.errors import listing
from bigridge.formats.variants import Variants
from bigridge.genotypes.alleles import UNSEEN_ALLELES
from bigridge.genotypes.variants import are_on, are_repeated


def write_scores(
    path: Path, names: Sequence[str], variants: Variants, traits: Sequence[str], effects: Floats
) -> None:
    """`effects` is (traits, variants), for each copy of the counted allele."""
    rows = zip(names, variants.counted, variants.other, effects.T, strict=True)
    with path.open("w", encoding="utf-8") as file:
        print("ID", "A1", *("_".join(name.split()) for name in traits), sep="\t", file=file)
        for name, counted, other, row in rows:
            # Counting several alleles, or an unnamed one, is counting the other down from 2.
            if "," in counted or counted in UNSEEN_ALLELES:
                counted, row = other, -row
            print(name, counted, *(row + 0.0).tolist(), sep="\t", file=file)  # no -0.0


def unscorable(names: Sequence[str], variants: Variants) -> str | None:
    """Which variants plink2 will not score as bigridge does, and the remedies; None if none."""
    clauses = [
        f"{mask.sum():,} {fault} ({listing(compress(names, mask), 3)}), {fate}"
        for mask, fault, fate in _faults(names, variants)
        if mask.any()
    ]
    if not clauses:
        return None
    return (
        f"plink2 --score will not reproduce this fit. Of its variants, {'; '.join(clauses)}. "
        "Mend or exclude them and fit again, or score with bigridge predict."
    )


def _faults(names: Sequence[str], variants: Variants) -> Iterator[tuple[Mask, str, str]]:
    lacks_id = are_repeated(names) | (False if variants.has_id is None else ~variants.has_id)
    yield lacks_id, "have no id of their own", "so it skips them or stops (see --set-all-var-ids)"
    if variants.positions is not None:
        yield variants.positions < 0, "have a negative position", "so it skips them"
    if variants.chromosomes is not None:
        is_haploid = are_on(variants.chromosomes, "Y", "MT")
        yield is_haploid, "are on Y or MT (24 or 26 in humans)", "where it counts one copy, not two"
