"""What a rule decides for one response."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from bigridge.arrays import Floats

Status: TypeAlias = Literal["interior", "no signal", "interpolating", "grid edge", "fixed"]

Penalty: TypeAlias = str | float | Sequence[float] | Floats
"""What a caller asks for: a rule, a number, or a number for each response."""


@dataclass(frozen=True)
class Choice:
    """A penalty, and how it was reached.

    Attributes:
        penalty: λ. On a boundary it is the end of the search, where the fit has met its limit.
        status: "interior", "no signal" (λ → ∞), "interpolating" (λ → 0), "grid edge" (an end of
            the caller's grid) or "fixed".
        details: Further numbers that the rule found, by name.
        component_penalties: (r,), for a prior that lives in the span of V and replaces λ.
        nodes: The penalties over which a fully Bayesian posterior is integrated.
        curve: Rows of penalties, cross-validation scores and, for K folds, their standard errors.
    """

    penalty: float
    status: Status
    converged: bool = True
    details: dict[str, float] = field(default_factory=dict)
    component_penalties: Floats | None = None
    nodes: Floats | None = None
    curve: Floats | None = None
