"""What a rule decides for one response."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

Status: TypeAlias = Literal["interior", "no signal", "interpolating", "fixed"]


@dataclass(frozen=True)
class Choice:
    """A penalty, and how it was reached.

    Attributes:
        penalty: λ. On a boundary it is the end of the search, where the fit has met its limit.
        status: "interior", "no signal" (λ → ∞), "interpolating" (λ → 0) or "fixed".
        details: Further numbers that the rule found, by name.
    """

    penalty: float
    status: Status
    converged: bool = True
    details: dict[str, float] = field(default_factory=dict)
