"""Doubts, and how a series of checks settles on one for each response."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bigridge.arrays import Floats, Mask
from bigridge.spectrum.posterior import BatchPosterior


@dataclass(frozen=True)
class Doubt:
    """`label` names the kind in a word or two; `message` gives the cause and the remedy."""

    label: str
    message: str


Doubts: TypeAlias = NDArray[np.object_]
"""A `Doubt` or None for each response."""


class Verdict(NamedTuple):
    """Where it `holds`, a response has this doubt, or none. `numbers` fill in the message."""

    holds: Mask | bool
    doubt: Doubt | None
    numbers: tuple[Floats, ...] = ()


def first_verdicts(posterior: BatchPosterior, verdicts: Iterable[Verdict]) -> Doubts:
    """Each response's doubt, by the first verdict that holds. No more are drawn than are needed."""
    count = len(posterior.choice)
    doubts, undecided = np.full(count, None), np.ones(count, bool)
    # A check is worked out for responses that an earlier one has decided too, on any numbers.
    with np.errstate(all="ignore"):
        for holds, doubt, numbers in verdicts:
            decided = undecided & holds
            if doubt and numbers:
                rows = zip(*(each[decided].tolist() for each in numbers), strict=True)
                doubts[decided] = [Doubt(doubt.label, doubt.message.format(*row)) for row in rows]
            else:
                doubts[decided] = doubt
            undecided &= ~decided
            if not undecided.any():
                break
    return doubts
