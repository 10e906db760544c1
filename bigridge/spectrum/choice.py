"""What a rule decides for each of q responses."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bigridge.arrays import Floats, Mask
from bigridge.spectrum.spectrum import Positions

Status: TypeAlias = Literal["interior", "no signal", "interpolating", "grid edge", "fixed"]
Penalty: TypeAlias = str | float | Sequence[float] | Floats
"""What a caller asks for: a rule, a number, or a number for each response."""

_ARRAY_FIELDS = ("component_penalties", "nodes", "curve")
_STATUS_DTYPE = np.array(get_args(Status)).dtype


@dataclass(frozen=True)
class Choice:
    """Penalties, and how they were reached. Every field has a first axis of responses.

    A response that lacks a detail, or some of an array's last axis, has NaN there.

    Attributes:
        penalty: λ. On a boundary it is the end of the search, where the fit has met its limit.
        status: "interior", "no signal" (λ → ∞), "interpolating" (λ → 0), "grid edge" (an end of
            the caller's grid) or "fixed".
        details: Further numbers that the rule found, by name.
        component_penalties: (q, r), for a prior that lives in the span of V and replaces λ.
        nodes: (q, J), the penalties over which a fully Bayesian posterior is integrated.
        curve: (q, 2 or 3, G), penalties, cross-validation scores and any standard errors.
    """

    penalty: Floats
    status: NDArray[np.str_]
    converged: Mask
    details: dict[str, Floats]
    component_penalties: Floats | None = None
    nodes: Floats | None = None
    curve: Floats | None = None

    @classmethod
    def of(
        cls,
        penalty: ArrayLike,
        status: ArrayLike = "fixed",
        converged: ArrayLike = True,
        details: Mapping[str, ArrayLike] | None = None,
        **arrays: Floats,
    ) -> Choice:
        """A choice of these penalties. A single status, flag or detail serves every response."""
        penalties = np.atleast_1d(np.asarray(penalty, float))
        count = len(penalties)
        statuses, flags = np.full(count, status, _STATUS_DTYPE), np.full(count, converged, bool)
        return cls(penalties, statuses, flags, {}, **arrays).with_details(**details or {})

    @classmethod
    def assemble(cls, count: int, parts: Iterable[tuple[Positions, Choice]]) -> Choice:
        """Join choices for some positions each, which together cover `count` responses."""
        whole = cls.of(np.empty(count))
        arrays: dict[str, Floats] = {}
        for at, part in parts:
            whole.penalty[at], whole.status[at] = part.penalty, part.status
            whole.converged[at] = part.converged
            for name, values in part.details.items():
                whole.details[name] = _placed(values, at, whole.details.get(name), count)
            for name, values in part._arrays.items():
                arrays[name] = _placed(values, at, arrays.get(name), count)
        return cls(whole.penalty, whole.status, whole.converged, _present(whole.details), **arrays)

    def with_details(self, **details: ArrayLike) -> Choice:
        """A copy with these details as well, unless they are NaN for every response."""
        more = {name: np.full(len(self), values, float) for name, values in details.items()}
        return replace(self, details=self.details | _present(more))

    def detail(self, name: str, default: float = math.nan) -> Floats:
        """One of the details, (q,), with the `default` for responses that lack it."""
        values = self.details.get(name, np.full(len(self), np.nan))
        return np.where(np.isnan(values), default, values)

    def has(self, name: str) -> Mask:
        """Which responses have `component_penalties`, `nodes` or a `curve`."""
        if (values := getattr(self, name)) is None:
            return np.zeros(len(self), bool)
        return ~np.isnan(values.reshape(len(self), -1)[:, 0])

    def __len__(self) -> int:
        return len(self.penalty)

    def __getitem__(self, at: Positions) -> Choice:
        """The choice of some responses, without the details that none of them has."""
        details = _present({name: values[at] for name, values in self.details.items()})
        arrays = _present({name: values[at] for name, values in self._arrays.items()})
        for name, values in arrays.items():
            is_filled = ~np.isnan(values).all(axis=tuple(range(values.ndim - 1)))
            arrays[name] = values[..., : np.flatnonzero(is_filled)[-1] + 1]
        return Choice(self.penalty[at], self.status[at], self.converged[at], details, **arrays)

    @property
    def _arrays(self) -> dict[str, Floats]:
        named = {name: getattr(self, name) for name in _ARRAY_FIELDS}
        return {name: values for name, values in named.items() if values is not None}


def _placed(values: Floats, at: Positions, whole: Floats | None, count: int) -> Floats:
    """`whole` with `values` at some of its `count` responses. Its last axis grows if it must."""
    if whole is None:
        whole = np.full((count, *values.shape[1:]), np.nan)
    elif values.ndim > 1 and (lacking := values.shape[-1] - whole.shape[-1]) > 0:
        whole = np.concatenate([whole, np.full((*whole.shape[:-1], lacking), np.nan)], axis=-1)
    whole[(at, *map(slice, values.shape[1:]))] = values
    return whole


def _present(named: dict[str, Floats]) -> dict[str, Floats]:
    return {name: values for name, values in named.items() if not np.isnan(values).all()}
