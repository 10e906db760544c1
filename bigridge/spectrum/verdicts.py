"""Doubts, and how a series of checks settles on one for each response."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.spectrum import PerResponse


@dataclass(frozen=True)
class Doubt:
    """`label` names the kind in a word or two; `message` gives the cause and the remedy."""

    label: str
    message: str


class Verdict(NamedTuple):
    """Where it `holds`, a response has this doubt, or none. `numbers` fill in the message."""

    holds: PerResponse
    doubt: Doubt | None
    numbers: tuple[PerResponse, ...] = ()


def first_verdicts(posterior: Posterior, verdicts: Iterable[Verdict]) -> PerResponse:
    """Each response's doubt, by the first verdict that holds. No more are drawn than are needed."""
    shape = np.shape(posterior.choice.penalty)
    doubts, undecided = np.full(shape, None), np.ones(shape, bool)
    # A check is worked out for responses that an earlier one has decided too, on any numbers.
    with np.errstate(all="ignore"):
        for holds, doubt, numbers in verdicts:
            decided = undecided & holds
            if doubt and numbers:
                rows = zip(*(np.asarray(each)[decided].tolist() for each in numbers), strict=True)
                doubts[decided] = [Doubt(doubt.label, doubt.message.format(*row)) for row in rows]
            else:
                doubts[decided] = doubt
            undecided &= ~decided
            if not undecided.any():
                break
    return doubts[()]
