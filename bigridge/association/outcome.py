"""What a report says of all the tests together: their count, their method and their inflation."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from bigridge.arrays import Floats, Mask
from bigridge.association.scores import Scores

MEDIAN_CHI_SQUARE = float(chdtri(1, 0.5))
_BINS, _BIN_WIDTH = 4096, 1e-3  # of |z|, so that the median takes no memory for each variant


class Outcome(NamedTuple):
    """Each field is (q,), so that it is saved as one array.

    Attributes:
        inflation: The median of z², over that of χ²₁.
        n_kept_in: Of the variants tested, those for which no chromosome was left out.
        is_skewed: 1 where p is by a saddlepoint.
        spread: The greatest `Scores.spread`.
    """

    inflation: Floats
    n_tested: Floats
    n_kept_in: Floats
    is_skewed: Floats
    spread: Floats

    def notes(self, subject: str, names: Sequence[str]) -> Iterator[str]:
        """Lines for a report, of the responses with these `names`, which are the first."""
        tested, kept_in = int(self.n_tested.max()), int(self.n_kept_in.max())
        how = "each with its chromosome left out of the kinship"
        if kept_in == tested:
            how = "with no chromosome left out: that needs a fit of several, among which is theirs"
        elif kept_in:
            how += f", but for {kept_in:,} on chromosomes that were not fitted"
        yield f"{subject}: {tested:,} tested, {how}"
        for name, (inflation, _, _, is_skewed, spread) in zip(
            names, np.transpose(self), strict=False
        ):
            tails = "saddlepoint" if is_skewed else "normal"
            error = f"; z is typically within {spread:.2%}" if spread else ""
            yield f"  {name}: genomic inflation {inflation:.3f}; {tails} tails{error}"


class Tally:
    """Gathers an `Outcome` from blocks of tests."""

    def __init__(self, n_responses: int) -> None:
        self._counts = np.zeros((n_responses, _BINS), np.int32)
        self._kept_in, self._spread = np.zeros((2, n_responses))

    def add(self, scores: Scores, is_kept_in: Mask) -> None:
        z = scores.z
        for counts, own in zip(self._counts, z, strict=True):
            bins = np.minimum(np.abs(own[np.isfinite(own)]) / _BIN_WIDTH, _BINS - 1)
            counts += np.bincount(bins.astype(np.intp), minlength=_BINS)
        self._kept_in += (np.isfinite(z) & is_kept_in).sum(axis=1)
        self._spread = np.maximum(self._spread, scores.spread)

    def outcome(self, is_skewed: Mask) -> Outcome:
        tested, medians = self._counts.sum(axis=1), []
        for counts, total in zip(self._counts, tested, strict=True):
            middles = counts.cumsum().searchsorted([(total + 1) // 2, total // 2 + 1])
            medians.append(np.mean(((middles + 0.5) * _BIN_WIDTH) ** 2) if total else np.nan)
        inflation = np.array(medians) / MEDIAN_CHI_SQUARE
        return Outcome(
            inflation, 1.0 * tested, self._kept_in, is_skewed.astype(float), self._spread
        )
