"""What the recurrences start from, on either side, once the first pass is made."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigridge.arrays import Floats, Indices, bytes_in
from bigridge.design.frame import Frame
from bigridge.errors import BigridgeError
from bigridge.numerics.scaling import column_sizes
from bigridge.routes.randomized.operator import Operator

_RANGE = 1e135
_GRADED = 1e12  # between squared norms
_SINGLE_RANGE = 1e6  # of a size or a mean weight, so that float32 holds any product of a few


@dataclass(frozen=True)
class Problem:
    """The q responses that are present in the same rows.

    Attributes:
        responses: Their positions in y.
        variance: Of X's columns in those rows, (p,).
        starts: The right-hand sides, X̃ᵀỹ or ỹ, (order, q).
        totals: ‖ỹ‖², (q,).
    """

    operator: Operator
    responses: Indices
    variance: Floats
    starts: Floats
    totals: Floats

    def __post_init__(self) -> None:
        if self.trace and not 1 / _RANGE < self.trace < _RANGE:
            raise BigridgeError(
                f"The weighted squares of X add up to {self.trace:.0e}, which is beyond the "
                "randomized method. Change the units of X or the weights, or use standardize=True."
            )

    @cached_property
    def removed(self) -> float:
        """What the covariates take from the trace, and so what a product cancels."""
        frame = self.operator.design.frame
        return float((frame.x_loadings**2).sum(axis=0) @ frame.multiplier**2)

    @cached_property
    def trace(self) -> float:
        """That of M; exactly 0 if the covariates leave only rounding of X."""
        whole = float(self._squared_norms.sum())
        return whole - self.removed if whole - self.removed > 1e-12 * whole else 0.0

    @cached_property
    def is_graded(self) -> bool:
        squares = self._squared_norms[self.operator.design.frame.varying]
        return bool(len(squares) and squares.max() > _GRADED * np.median(squares))

    @cached_property
    def suits_single(self) -> bool:
        """Whether float32 has the range for the products."""
        frame = self.operator.design.frame
        magnitudes = np.append(self._sizes[frame.varying], frame.weight / frame.n_rows)
        return bool((np.abs(np.log(magnitudes)) < np.log(_SINGLE_RANGE)).all())

    @property
    def standing_bytes(self) -> int:
        """Its own arrays, and as much again for the statistics that they came from."""
        return 2 * bytes_in(vars(self), vars(self.operator.design.frame))

    def frame_of(self, index: int) -> Frame:
        """For one of the responses."""
        frame, one = self.operator.design.frame, slice(index, index + 1)
        of_y = ("y_centre", "y_loadings", "y_squares")
        return replace(frame, **{name: getattr(frame, name)[..., one] for name in of_y})

    @property
    def _sizes(self) -> Floats:
        frame = self.operator.design.frame
        return column_sizes(frame.x_mean, self.variance, frame.intercept)

    @property
    def _squared_norms(self) -> Floats:
        """Of the scaled columns, before the covariates are removed."""
        frame = self.operator.design.frame
        return frame.weight * (self._sizes * frame.multiplier) ** 2
