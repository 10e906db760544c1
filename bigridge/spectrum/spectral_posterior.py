"""The posterior of all the responses that share a spectrum, worked out a batch at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from bigridge.arrays import Floats, Indices, scattered
from bigridge.spectrum.batches import MOST_COPIES, alike_in, batch_length, batches
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.marginals import Projection
from bigridge.spectrum.mixture import Mixture
from bigridge.spectrum.observations import COUNTED, redundant_rows
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.spectrum.spectrum import Positions, Spectrum

_COPIES = 10  # of a number for each response or node, in Newton's method for a quantile


class SpectralPosterior:
    """The posterior of Vᵀβ̃ and of the variances, for q responses. It holds only small arrays."""

    def __init__(
        self, spectrum: Spectrum, choice: Choice, estimate: SpectralPosterior | None = None
    ) -> None:
        """The errors are about the mean of `estimate`, if there is one, and else about its own."""
        self.spectrum, self.choice, self._estimate = spectrum, choice, estimate

    def __len__(self) -> int:
        return len(self.choice)

    @property
    def is_ordinary(self) -> bool:
        """Whether one fixed λ describes each prior."""
        return self.choice.component_penalties is None and self.choice.nodes is None

    def of_response(self, index: int) -> BatchPosterior:
        one = slice(index, index + 1)
        return self._mixtures.get(index) or BatchPosterior(self.spectrum[one], self.choice[one])

    def batches(self) -> Iterator[tuple[Positions, BatchPosterior]]:
        """Yield some positions, and the posterior that serves them, until all have been covered."""
        for index, mixture in self._mixtures.items():
            yield slice(index, index + 1), mixture
        length = batch_length(len(self.spectrum.eigenvalues), MOST_COPIES)
        for positions in self._kinds:
            for at in batches(positions, length):
                yield at, BatchPosterior(self.spectrum[at], self.choice[at])

    def gather(self, quantity: Callable[[BatchPosterior], NDArray[Any]]) -> NDArray[Any]:
        """A quantity of every response, (q, ...)."""
        return scattered(len(self), ((at, quantity(batch)) for at, batch in self.batches()))

    def bias(self) -> Floats | None:
        """How far along V the estimate is from the mean, (r, q); None if it is the mean."""
        if self._estimate is None:
            return None
        own, estimate = (each.gather(lambda batch: batch.mean) for each in (self, self._estimate))
        return (own - estimate).T

    def uncertainty(self) -> Uncertainty:
        variances, dof = (
            self.gather(lambda each: each.variances),
            self.gather(lambda each: each.dof),
        )
        if self.spectrum.counts is not None:
            # With no V to project on, solves give λ·aᵀA⁻¹a, which enters as the part outside V.
            return Uncertainty(variances[:, -2:], dof, {})
        return Uncertainty(variances, dof, self._mixtures)

    @cached_property
    def _mixtures(self) -> dict[int, Mixture]:
        """The mixtures by position. Each has its own nodes, so they are worked out apart."""
        return {
            at: Mixture(self.spectrum[at : at + 1], self.choice[at : at + 1])
            for at in np.flatnonzero(self.choice.has("nodes")).tolist()
        }

    @cached_property
    def _kinds(self) -> list[Indices]:
        """Mixtures apart, the responses with the same form of prior and the same observations.

        They are in order of penalty, so that a search on a batch has few brackets to polish.
        """
        spectrum, choice = self.spectrum, self.choice
        counted = [choice.detail(name, 0) for name in COUNTED]
        is_mixed, by_component = choice.has("nodes"), choice.has("component_penalties")
        kinds = alike_in(is_mixed, by_component, spectrum.empty, redundant_rows(spectrum), *counted)
        unmixed = (positions for positions in kinds if not is_mixed[positions[0]])
        return [each[np.argsort(choice.penalty[each], kind="stable")] for each in unmixed]


class Uncertainty(NamedTuple):
    """What gives the errors and intervals of any projection. It is small enough to send to workers.

    One matrix product serves all the Students, and each mixture adds its own part.
    """

    variances: Floats  # (q, r + 2), as in `BatchPosterior`
    dof: Floats  # (q,)
    mixtures: dict[int, Mixture]

    @property
    def coef_variance(self) -> Floats:
        return self.variances[:, -2]

    @property
    def noise_variance(self) -> Floats:
        return self.variances[:, -1]

    @property
    def working_bytes(self) -> int:
        """What each quantity takes while its errors or intervals are found."""
        nodes = max((each.n_nodes for each in self.mixtures.values()), default=0)
        return 8 * (_COPIES * (len(self.dof) + nodes) + self.variances.shape[1])

    def standard_errors(self, projection: Projection) -> Floats:
        """The errors (b, q): the scale of a Student, or the standard deviation of a mixture."""
        variances = projection.weigh(self.variances) + projection.bias**2
        for index, mixture in self.mixtures.items():
            variances[:, index] += mixture.spread_of_means(projection)
        return np.sqrt(variances)

    def margins(self, projection: Projection, level: float) -> Floats:
        """The ends of central intervals, (b, q, 2), measured from the posterior mean."""
        scales = np.sqrt(projection.weigh(self.variances) + projection.bias**2)
        margins = student_margins(scales, self.dof, level)
        for index, mixture in self.mixtures.items():
            margins[:, index] = mixture.marginals(projection).margins(level)
        return margins


def student_margins(scales: Floats, dof: Floats, level: float) -> Floats:
    """The ends of central intervals about 0, along a new last axis."""
    half_width = scales * -stdtrit(dof, (1 - level) / 2)
    return np.stack([-half_width, half_width], axis=-1)
