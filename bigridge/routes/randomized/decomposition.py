"""A spectrum by quadrature, for data whose Gram matrix does not fit.

A truncated SVD alone is not ridge: the tail of the spectrum carries the signal. So the leading
components are found and deflated, and the tail is integrated. Lanczos from ỹ gives the quadratic
forms and, since Krylov spaces ignore shifts, the solution at every λ. Lanczos from random ±1
probes gives the traces. All vectors share each pass.
"""

from dataclasses import replace

import numpy as np

from bigridge.arrays import EPS, Floats, Indices, Mask, padded
from bigridge.numerics.lanczos import Lanczos, Ritz, Sketch
from bigridge.numerics.scaling import column_sizes
from bigridge.routes.frame import Frame
from bigridge.routes.randomized.basis import RandomizedBasis
from bigridge.routes.randomized.cohort import Quadrature, QuadratureCohort
from bigridge.routes.randomized.kernel import Kernel
from bigridge.routes.regression import Regression
from bigridge.routes.resolution import RESIDUAL_SLACK, Resolution
from bigridge.routes.wide.design import Design
from bigridge.routes.wide.statistics import XMoments
from bigridge.spectrum.quadrature import Traces
from bigridge.spectrum.rules import choose

_LEAST_PROBE_STEPS = 3
_STEPS_BACK = 2

_SKETCH_WIDTH, _SKETCH_STEPS = 32, 4  # the randomized SVD's block, and how many passes extend it

SKETCH_VECTORS = 3 * _SKETCH_WIDTH * _SKETCH_STEPS
"""How many vectors of length n the randomized SVD holds at its peak."""


class Recurrences:
    """The recurrences of the responses (ỹ is (n, q)) that share one design."""

    def __init__(
        self, regression: Regression, design: Design, moments: XMoments, y: Floats, probes: int
    ) -> None:
        self._options, self._design, self._probes = regression.options, design, probes
        self._trace = _trace_of_kernel(design.frame, moments)
        # Ritz values of the null space scatter around 0, and are raised to this.
        self._smallest_node = EPS * self._trace or 1.0
        n, q = y.shape
        vectors = SKETCH_VECTORS + q * self._options.max_passes + 4 * probes
        self._kernel = Kernel(regression, design, held_bytes=8 * n * vectors)
        self._responses = Lanczos(y, keep=True)

    def bases(self, responses: Indices, penalty: float) -> list[RandomizedBasis]:
        """Make passes until the best penalty, and `penalty`, have settled."""
        kernel, options, n = self._kernel, self._options, self._design.frame.n_rows
        generator = np.random.default_rng(options.seed)
        sketch = Sketch(kernel.project(generator.standard_normal((n, min(n, _SKETCH_WIDTH)))))
        for _ in range(_SKETCH_STEPS):
            self._advance(sketch, np.empty((n, 0)))
        leading, deflated = sketch.converged()

        signs = kernel.project(generator.choice([-1.0, 1.0], (n, self._probes)))
        signs -= deflated @ (deflated.T @ signs)
        if len(leading) >= self._design.frame.dimension:
            signs[:] = 0  # there is no tail
        tail = Lanczos(signs, keep=False)
        while True:
            self._advance(tail, deflated)
            is_last = kernel.passes + 1 >= options.max_passes
            if kernel.passes < _SKETCH_STEPS + _LEAST_PROBE_STEPS and not is_last:
                continue
            now, before = (self._traces(leading, tail, back) for back in (0, _STEPS_BACK))
            cohorts = [self._cohort(responses, at, now, before) for at in range(len(responses))]
            if is_last or all(_is_settled(each, options.tolerance, penalty) for each in cohorts):
                return [self._basis(index, cohort) for index, cohort in enumerate(cohorts)]

    def _advance(self, other: Lanczos | Sketch, deflated: Floats) -> None:
        """One pass, shared by the responses' recurrences and another."""
        q = self._responses.current.shape[1]
        images = self._kernel.times(np.hstack([self._responses.current, other.current]))
        self._responses.advance(images[:, :q].copy())
        other.advance(images[:, q:] - deflated @ (deflated.T @ images[:, q:]))

    def _traces(self, leading: Floats, tail: Lanczos, steps_back: int) -> Traces:
        rules = [tail.ritz(probe, steps_back) for probe in range(self._probes)]
        nodes = np.fmax(padded([rule.values for rule in rules]), self._smallest_node)
        weights = np.nan_to_num(padded([rule.first for rule in rules])) ** 2
        return Traces(leading, nodes, weights, self._design.frame.dimension, self._trace)

    def _ritz(self, index: int) -> tuple[Ritz, Mask]:
        """A response's Ritz pairs, and which of them are outside the null space."""
        ritz = self._responses.ritz(index)
        return ritz, (ritz.values > self._smallest_node) & (self._trace > 0)

    def _cohort(
        self, responses: Indices, index: int, now: Traces, before: Traces
    ) -> QuadratureCohort:
        (ritz, kept), frame, one = self._ritz(index), self._design.frame, slice(index, index + 1)
        return QuadratureCohort(
            responses=responses[one],
            frame=replace(
                frame,
                y_centre=frame.y_centre[one],
                y_loadings=frame.y_loadings[:, one],
                y_squares=frame.y_squares[one],
            ),
            eigenvalues=ritz.values[kept],
            z=ritz.first[None, kept],
            rho=np.array([(ritz.first[~kept] ** 2).sum()]),
            resolution=Resolution(floor=0.0, smallest=np.inf, deficient=False),
            quadrature=Quadrature(now, before, ritz.last[kept], self._kernel.passes + 1),
        )

    def _basis(self, index: int, cohort: QuadratureCohort) -> RandomizedBasis:
        ritz, kept = self._ritz(index)
        vectors = self._responses.ritz_vectors(index, ritz)[:, kept]
        cohort = _with_least_penalty(cohort, self._options.tolerance)
        return RandomizedBasis(cohort, vectors, np.zeros((len(vectors), 1)), self._design)


def _trace_of_kernel(frame: Frame, moments: XMoments) -> float:
    """That of X̃X̃ᵀ; exactly 0 if the covariates leave only rounding of X."""
    squares = frame.weight * column_sizes(moments.mean, moments.variance, frame.intercept) ** 2
    left = np.maximum(squares - (frame.x_loadings**2).sum(axis=0), 0)
    trace = float(left @ frame.multiplier**2)
    return trace if trace > 1e-12 * float(squares @ frame.multiplier**2) else 0.0


def _with_least_penalty(cohort: QuadratureCohort, tolerance: float) -> QuadratureCohort:
    penalties = cohort.eigenvalues.max(initial=1) * np.logspace(3, -16, 77)
    limit = RESIDUAL_SLACK * tolerance
    least = next((each for each in penalties if cohort.solve_residual(each) > limit), 0.0)
    return replace(cohort, quadrature=replace(cohort.quadrature, least_penalty=float(least)))


def _is_settled(cohort: QuadratureCohort, tolerance: float, wanted: float) -> bool:
    """Whether, at the best penalty so far, both the solve and the traces have stopped moving."""
    (spectrum,) = cohort.spectra(True)
    if spectrum.is_empty or spectrum.dimension < 2:
        return True
    penalty = min(wanted, choose(spectrum, "mml").penalty)
    edf = spectrum.at(penalty).edf
    earlier = cohort.spectrum(True, cohort.quadrature.earlier.pooled()).at(penalty).edf
    # Other rules choose smaller penalties, at which a solve converges later.
    residual = cohort.solve_residual(min(wanted, penalty / 3))
    return not (residual > tolerance or abs(edf - earlier) > tolerance * edf)
