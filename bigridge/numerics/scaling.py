"""The sizes of columns, and which columns are constant."""

from collections.abc import Callable

import numpy as np

from bigridge.arrays import EPS, Floats
from bigridge.errors import BigridgeError

_CONSTANT_ULPS = 4
_SMALLEST, _LARGEST = 1e-135, 1e135  # squares, and sums of many of them, stay normal floats


def column_sizes(mean: Floats, variance: Floats, intercept: bool) -> Floats:
    """Standard deviations, or root mean squares without an intercept.

    A column that varies only in the last bits of its mean is constant, and gets exactly 0.
    """
    deviation = np.sqrt(np.maximum(variance, 0))
    if not intercept:
        return np.hypot(deviation, mean)
    return np.where(deviation > _CONSTANT_ULPS * EPS * np.abs(mean), deviation, 0.0)


def check_range(mean: Floats, variance: Floats, name: Callable[[int], str]) -> None:
    """Refuse columns whose squares overflow or underflow float64."""
    with np.errstate(invalid="ignore"):
        size = np.maximum(np.abs(mean), np.sqrt(np.abs(variance)))
    safe = (size == 0) | ((size > _SMALLEST) & (size < _LARGEST))
    if not safe.all():
        column = int(safe.argmin())
        extreme = "small" if size[column] < 1 else "large"
        raise BigridgeError(
            f"The values in {name(column)} are too {extreme} to square in float64. Change "
            f"their units, so that they lie between {_SMALLEST:g} and {_LARGEST:g}."
        )
