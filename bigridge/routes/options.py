"""The choices that decide what a reduction computes."""

from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias, get_args

import numpy as np

from bigridge.errors import BigridgeError, require_choice, require_count, require_number

Missing: TypeAlias = Literal["error", "mean", "drop"]
Method: TypeAlias = Literal["auto", "gram", "tsqr", "randomized"]
Precision: TypeAlias = Literal["auto", "double", "single"]


@dataclass(frozen=True)
class Options:
    """As in `bigridge.summarize`; and whether precision="auto" `chose_single`, once it has."""

    intercept: bool = True
    standardize: bool = True
    missing: Missing = "error"
    method: Method = "auto"
    precision: Precision = "auto"
    seed: int = 0
    tolerance: float = 1e-3
    max_passes: int = 39
    shared_scaling: bool = False
    chose_single: bool = False

    def __post_init__(self) -> None:
        for name in ("intercept", "standardize", "shared_scaling"):
            object.__setattr__(self, name, require_flag(name, getattr(self, name)))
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

    @property
    def single(self) -> bool:
        """Whether products may be rounded to 32 bits."""
        return self.precision == "single" or self.chose_single

    def in_double_if_auto(self) -> Self:
        return replace(self, precision="double") if self.precision == "auto" else self

    @property
    def impute(self) -> bool:
        return self.missing == "mean"


def require_flag(name: str, value: object) -> bool:
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise BigridgeError(f"{name}={value!r} is not a truth value. Pass True or False.")
    return bool(value)
