"""What the caller wants a pass to compute, and the route that it takes."""

from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias, get_args

import numpy as np

from bigridge.arrays import EPS, SINGLE_EPS, TOLERANCE
from bigridge.blocks.source import COLUMNS
from bigridge.errors import BigridgeError, require_choice, require_count, require_number
from bigridge.thresholds import thresholds

Standardize: TypeAlias = bool | Literal["auto"]
Missing: TypeAlias = Literal["error", "mean", "drop"]
Method: TypeAlias = Literal["auto", "gram", "tsqr", "randomized"]
Precision: TypeAlias = Literal["auto", "double", "single"]


@dataclass(frozen=True)
class Options:
    """The options of `bigridge.summarize` that affect its result.

    `checks_calls` says that a panel's gaps are imputed unasked, and so only where that is harmless.
    """

    intercept: bool = True
    standardize: Standardize = "auto"
    missing: Missing = "error"
    method: Method = "auto"
    precision: Precision = "auto"
    seed: int = 0
    tolerance: float = 1e-3
    max_passes: int = 39
    shared_scaling: bool = False
    checks_calls: bool = False

    def __post_init__(self) -> None:
        for name in ("intercept", "shared_scaling"):
            object.__setattr__(self, name, require_flag(name, getattr(self, name)))
        if not (isinstance(self.standardize, str) and self.standardize == "auto"):
            flag = require_flag("standardize", self.standardize, ', or "auto"')
            object.__setattr__(self, "standardize", flag)
        require_choice("missing", self.missing, get_args(Missing))
        require_choice("method", self.method, get_args(Method))
        require_choice("precision", self.precision, get_args(Precision))
        if self.precision == "single" and self.method in ("tsqr", "randomized"):
            raise BigridgeError(
                f"method={self.method!r} has no single precision to ask for. Leave precision out."
            )
        object.__setattr__(self, "seed", require_count("seed", self.seed, 0, 2**63))
        object.__setattr__(self, "max_passes", require_count("max_passes", self.max_passes, 8))
        tolerance = require_number("tolerance", self.tolerance, 0, 1, strict=True)
        object.__setattr__(self, "tolerance", tolerance)

    def in_double_if_auto(self) -> Self:
        return replace(self, precision="double") if self.precision == "auto" else self

    @property
    def impute(self) -> bool:
        return self.missing == "mean"

    @property
    def rounding_tolerance(self) -> float:
        """The relative error that rounding may leave in a fit."""
        return thresholds.single_tolerance if self.precision == "single" else TOLERANCE


@dataclass(frozen=True)
class Route:
    """How a summary's pass reads and multiplies X.

    Attributes:
        axis: The one along which X is read: its rows if it is tall, and its columns if it is wide.
        method: "gram", "tsqr" or "randomized".
        single: Whether the products of a Gram matrix are rounded to 32 bits.
    """

    axis: int
    method: Method
    single: bool = False

    @property
    def side(self) -> str:
        return "wide" if self.axis == COLUMNS else "tall"

    @property
    def eps(self) -> float:
        """The unit roundoff of its products."""
        return SINGLE_EPS if self.single else EPS


def require_flag(name: str, value: object, other_choice: str = "") -> bool:
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise BigridgeError(
            f"{name}={value!r} is not a truth value. Pass True or False{other_choice}."
        )
    return bool(value)
