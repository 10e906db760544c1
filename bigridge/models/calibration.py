"""Class probabilities from predicted codes, by a softmax with a scale and class offsets."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from bigridge.arrays import Floats, Indices
from bigridge.saving.schemas import register

_OFFSET_PRECISION = 1e-3  # only enough to keep a class with no rows finite
_WILDEST_CODE = 3.0  # a row of high leverage can be given any code, and must not set the scale
_LEAST_SPREAD = 1e-9  # codes are about 1, so less than this is rounding


def code_of_each_class(codes: Floats) -> Floats:
    """The codes as (n, classes). Two classes share one code (n,), which is that of the second."""
    return np.c_[-codes, codes] if codes.ndim == 1 else codes


@dataclass(frozen=True)
class Calibration:
    """P(class) = softmax(scale · (codes + offsets)).

    Attributes:
        scale: Positive.
        offsets: One for each code: (classes,), or (1,) for two classes.
    """

    scale: float
    offsets: Floats

    @classmethod
    def of(cls, codes: Floats, classes: Indices, weights: Floats) -> Calibration:
        """Maximise the weighted likelihood of `classes` (n,), given `codes` (n, classes).

        With the codes centred and scaled to variance 1, the scale a has the prior a·exp(-a), which
        is worth about one row. It keeps a finite where the codes separate the classes, and positive
        where they say nothing: leaving a row out moves its code away from its own class.
        """
        (n, k), weights = codes.shape, weights / weights.mean()
        scores, rows = np.clip(codes, -_WILDEST_CODE, _WILDEST_CODE), np.arange(n)
        centre = weights @ scores / n
        scores -= centre
        spread = max(math.sqrt((weights @ scores**2).mean() / n), _LEAST_SPREAD)
        scores /= spread

        def loss(point: Floats) -> tuple[float, Floats]:
            log_scale, offsets = point[0], point[1:]
            scale = math.exp(log_scale)
            logs = log_softmax(scale * scores + offsets, axis=1)
            errors = np.exp(logs)
            errors[rows, classes] -= 1
            prior = log_scale - scale - _OFFSET_PRECISION * (offsets @ offsets) / 2
            by_scale = scale * np.einsum("i,ij,ij->", weights, errors, scores) + scale - 1
            by_offsets = weights @ errors + _OFFSET_PRECISION * offsets
            return -(weights @ logs[rows, classes] + prior), np.r_[by_scale, by_offsets]

        log_counts = np.log(np.bincount(classes, weights, k) + 0.5)
        start = np.r_[0.0, log_counts - log_counts.mean()]
        bounds = [(-50.0, 50.0), *[(-math.inf, math.inf)] * k]  # no trial step may overflow
        point = minimize(loss, start, jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-13).x
        scale = math.exp(point[0]) / spread
        offsets = point[1:] / scale - centre
        offsets -= offsets.mean()
        return cls(scale, offsets[1:] if k == 2 else offsets)

    def probabilities(self, codes: Floats) -> Floats:
        """The probabilities (n, classes) that go with codes (n, classes) or (n,)."""
        return softmax(self.scale * code_of_each_class(codes + self.offsets), axis=1)


register("calibration", Calibration, "scale offsets")
