"""What a rule decides, for one response or for many."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias, get_args, overload

import numpy as np

from bigridge.arrays import Floats, Indices, Mask
from bigridge.spectrum.spectrum import PerResponse, Positions

Status: TypeAlias = Literal["interior", "no signal", "interpolating", "grid edge", "fixed"]

Penalty: TypeAlias = str | float | Sequence[float] | Floats
"""What a caller asks for: a rule, a number, or a number for each response."""

ARRAY_FIELDS = {"component_penalties": 1, "nodes": 1, "curve": 2}
"""With the number of axes that each has for one response."""

_STATUS_DTYPE = np.array(get_args(Status)).dtype


@dataclass(frozen=True)
class Choice:
    """A penalty, and how it was reached. For `Spectra`, a field may have a first axis of responses.

    Attributes:
        penalty: λ. On a boundary it is the end of the search, where the fit has met its limit.
        status: "interior", "no signal" (λ → ∞), "interpolating" (λ → 0), "grid edge" (an end of
            the caller's grid) or "fixed".
        details: Further numbers that the rule found, by name.
        component_penalties: (r,), for a prior that lives in the span of V and replaces λ.
        nodes: The penalties over which a fully Bayesian posterior is integrated.
        curve: Rows of penalties, cross-validation scores and, for K folds, their standard errors.
    """

    penalty: PerResponse
    status: PerResponse
    converged: PerResponse = True
    details: dict[str, PerResponse] = field(default_factory=dict)
    component_penalties: Floats | None = None
    nodes: Floats | None = None
    curve: Floats | None = None


@dataclass(frozen=True)
class Choices(Choice, Sequence[Choice]):
    """Those of q responses. Every field has their axis, and is NaN where a response lacks it."""

    @classmethod
    def of(cls, choices: Sequence[Choice]) -> Choices:
        return cls.assemble(len(choices), enumerate(choices))

    @classmethod
    def assemble(cls, count: int, parts: Iterable[tuple[int | Positions, Choice]]) -> Choices:
        """From the choices at some positions each, which together cover `count` responses."""
        penalty, status = np.empty(count), np.empty(count, _STATUS_DTYPE)
        converged = np.empty(count, bool)
        details: dict[str, Floats] = {}
        arrays: dict[str, Floats] = {}
        for at, part in parts:
            penalty[at], status[at], converged[at] = part.penalty, part.status, part.converged
            for name, values in part.details.items():
                if not np.isnan(values).all():
                    details[name] = _placed(values, at, details.get(name), (count,))
            for name, axes in ARRAY_FIELDS.items():
                if (values := getattr(part, name)) is not None:
                    shape = count, *values.shape[-axes:]
                    arrays[name] = _placed(values, at, arrays.get(name), shape)
        return cls(penalty, status, converged, details, **arrays)

    def has(self, name: str) -> Mask:
        """Which responses have this one of the `ARRAY_FIELDS`."""
        if (values := getattr(self, name)) is None:
            return np.zeros(len(self), bool)
        return ~np.isnan(values.reshape(len(self), -1)[:, 0])

    def __len__(self) -> int:
        return len(self.penalty)

    @overload
    def __getitem__(self, at: int) -> Choice: ...

    @overload
    def __getitem__(self, at: slice | Indices) -> Choices: ...

    def __getitem__(self, at: int | Positions) -> Choice:
        """What none of those responses has is left out."""
        scalars = self.penalty[at], self.status[at], self.converged[at]
        details = _present({name: values[at] for name, values in self.details.items()})
        held = {name: getattr(self, name) for name in ARRAY_FIELDS}
        arrays = _present({name: each[at] for name, each in held.items() if each is not None})
        if isinstance(at, slice | np.ndarray):
            return Choices(*scalars, details, **arrays)
        if "nodes" in arrays:
            arrays["nodes"] = arrays["nodes"][~np.isnan(arrays["nodes"])]
        penalty, status, converged = (each.item() for each in scalars)
        numbers = {name: float(value) for name, value in details.items()}
        return Choice(penalty, status, converged, numbers, **arrays)


def _placed(
    values: Floats, at: int | Positions, whole: Floats | None, shape: tuple[int, ...]
) -> Floats:
    """`whole` with `values` at some responses. Its last axis grows to `shape` if it must."""
    if whole is None:
        whole = np.full(shape, np.nan)
    elif (lacking := shape[-1] - whole.shape[-1]) > 0:
        whole = np.pad(whole, [(0, 0), (0, lacking)], constant_values=np.nan)
    whole[(at, *map(slice, shape[1:]))] = values
    return whole


def _present(named: dict[str, Floats]) -> dict[str, Floats]:
    return {name: values for name, values in named.items() if not np.isnan(values).all()}
