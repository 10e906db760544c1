"""The posteriors of the responses that share a decomposition, worked out a slab at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from bigridge.arrays import Indices
from bigridge.spectrum.choice import Choices
from bigridge.spectrum.mixture import Mixture
from bigridge.spectrum.observations import COUNTED, redundant_rows
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.slabs import MOST_COPIES, groups, slab_length, slabs
from bigridge.spectrum.spectrum import PerResponse, Positions, Spectra


class Posteriors(Sequence[Posterior]):
    """It holds only arrays, and mixtures: indexing makes one response's `Posterior`."""

    def __init__(self, spectra: Spectra, choices: Choices) -> None:
        self.spectra, self.choices = spectra, choices

    @classmethod
    def of(cls, posteriors: Sequence[Posterior]) -> Posteriors:
        """From those of single responses, unless they are together already."""
        if isinstance(posteriors, Posteriors):
            return posteriors
        observed = [each.observed for each in posteriors]
        z, rho = np.array([each.z for each in observed]), np.array([each.rho for each in observed])
        spectra = replace(Spectra.of(observed[0]), z=z, rho=rho)
        return cls(spectra, Choices.of([each.choice for each in posteriors]))

    @cached_property
    def mixtures(self) -> dict[int, Mixture]:
        """By position. Each has nodes of its own, and so they are not worked out together."""
        mixed = {at: self.choices[at] for at in np.flatnonzero(self.choices.has("nodes")).tolist()}
        return {
            at: Mixture(self.spectra[at], choice, choice.nodes)
            for at, choice in mixed.items()
            if choice.nodes is not None
        }

    @property
    def is_ordinary(self) -> bool:
        """Whether one fixed λ describes each prior."""
        return self.choices.component_penalties is None and self.choices.nodes is None

    def gather(self, quantity: Callable[[Posterior], PerResponse]) -> NDArray[Any]:
        """A quantity of every response, (q, ...). Responses that are alike are asked together."""
        whole = None
        for at, posterior in self.slabs():
            values = np.asarray(quantity(posterior))
            if whole is None:
                own_axes = values.shape[np.ndim(posterior.choice.penalty) :]
                whole = np.empty((len(self), *own_axes), values.dtype)
            whole[at] = values[()]
        assert whole is not None  # there is always a response
        return whole

    def slabs(self) -> Iterator[tuple[int | Positions, Posterior]]:
        """Some positions, and the posterior that serves them, until all have been covered."""
        yield from self.mixtures.items()
        length = slab_length(len(self.spectra.eigenvalues), MOST_COPIES)
        for positions in self._kinds:
            for at in slabs(positions, length):
                yield at, Posterior(self.spectra[at], self.choices[at])

    def __len__(self) -> int:
        return len(self.choices)

    @overload
    def __getitem__(self, at: int) -> Posterior: ...

    @overload
    def __getitem__(self, at: slice) -> Posteriors: ...

    def __getitem__(self, at: int | slice) -> Posterior | Posteriors:
        if isinstance(at, slice):
            return Posteriors(self.spectra[at], self.choices[at])
        position = range(len(self))[at]
        return self.mixtures.get(position) or Posterior(self.spectra[at], self.choices[at])

    @cached_property
    def _kinds(self) -> list[Indices]:
        """Mixtures apart, the responses with the same form of prior and the same observations.

        They are in order of penalty, so that a search on a slab has few brackets to polish.
        """
        spectra, choices = self.spectra, self.choices
        counted = [
            np.nan_to_num(choices.details[name]) for name in COUNTED if name in choices.details
        ]
        is_mixed, by_component = choices.has("nodes"), choices.has("component_penalties")
        kinds = groups(is_mixed, by_component, spectra.empty, redundant_rows(spectra), *counted)
        unmixed = (positions for positions in kinds if not is_mixed[positions[0]])
        return [each[np.argsort(choices.penalty[each], kind="stable")] for each in unmixed]
