"""The choices that decide what a reduction computes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigridge.errors import BigridgeError, require_choice


@dataclass(frozen=True)
class Options:
    intercept: bool = True
    standardize: bool = True
    missing: str = "error"
    method: str = "auto"
    precision: str = "double"

    def __post_init__(self) -> None:
        for name in ("intercept", "standardize"):
            object.__setattr__(self, name, require_flag(name, getattr(self, name)))
        require_choice("missing", self.missing, ("error", "mean"))
        require_choice("method", self.method, ("auto", "gram"))
        require_choice("precision", self.precision, ("double",))

    @property
    def impute(self) -> bool:
        return self.missing == "mean"


def require_flag(name: str, value: object) -> bool:
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise BigridgeError(f"{name}={value!r} is not a truth value. Pass True or False.")
    return bool(value)
