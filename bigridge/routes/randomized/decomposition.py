"""A spectrum by quadrature, for data whose Gram matrix does not fit.

A truncated SVD alone is not ridge: the tail of the spectrum carries the signal. So the leading
components are found and deflated, and the tail is integrated. Lanczos from ỹ gives the quadratic
forms and, since Krylov spaces ignore shifts, the solution at every λ. Lanczos from random ±1
probes gives the traces. All vectors share each pass.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigridge.arrays import EPS, Floats, padded
from bigridge.numerics.lanczos import Lanczos, Sketch
from bigridge.routes.footprints import SKETCH_STEPS, SKETCH_WIDTH
from bigridge.routes.randomized.kernel import Kernel
from bigridge.routes.reduction import Cohort, Quadrature, Reduction, WideBasis
from bigridge.routes.resolution import RESIDUAL_SLACK, Resolution
from bigridge.spectrum.quadrature import Traces
from bigridge.spectrum.rules import choose

_LEAST_PROBE_STEPS = 3
_STEPS_BACK = 2


def randomized_cohorts(
    reduction: Reduction, shell: Cohort, y: Floats, trace: float, probes: int, penalty: float
) -> list[Cohort]:
    """A cohort for each response, since each has a Krylov space of its own.

    Args:
        shell: The responses' common frame and rows, with no decomposition yet.
        y: ỹ, (n, q).
        trace: Of X̃X̃ᵀ.
        penalty: One that will be asked for, besides the best; ∞ if none is known.
    """
    options, (n, q) = reduction.options, y.shape
    generator = np.random.default_rng(options.seed)
    kernel = Kernel(
        reduction,
        shell,
        8 * n * (3 * SKETCH_WIDTH * SKETCH_STEPS + q * options.max_passes + 4 * probes),
    )
    responses = Lanczos(y, keep=True)

    def advance(other: Lanczos | Sketch, deflated: Floats) -> None:
        images = kernel.times(np.hstack([responses.current, other.current]))
        responses.advance(images[:, :q].copy())
        other.advance(images[:, q:] - deflated @ (deflated.T @ images[:, q:]))

    sketch = Sketch(kernel.project(generator.standard_normal((n, min(n, SKETCH_WIDTH)))))
    for _ in range(SKETCH_STEPS):
        advance(sketch, np.empty((n, 0)))
    leading, deflated = sketch.converged()
    signs = kernel.project(generator.choice([-1.0, 1.0], (n, probes)))
    signs -= deflated @ (deflated.T @ signs)
    tail = Lanczos(signs * (len(leading) < shell.frame.dimension), keep=False)

    def traces(steps_back: int) -> Traces:
        rules = [tail.ritz(probe, steps_back) for probe in range(probes)]
        nodes, weights = (
            padded([getattr(rule, name) for rule in rules]) for name in ("values", "first")
        )
        floor = _smallest_node(trace)
        return Traces(
            leading,
            np.fmax(nodes, floor),
            np.nan_to_num(weights) ** 2,
            shell.frame.dimension,
            trace,
        )

    while True:
        advance(tail, deflated)
        last = kernel.passes + 1 >= options.max_passes
        if kernel.passes >= SKETCH_STEPS + _LEAST_PROBE_STEPS or last:
            now, before = traces(0), traces(_STEPS_BACK)
            cohorts = [
                _cohort(shell, responses, index, now, before, kernel.passes + 1, vectors=False)
                for index in range(q)
            ]
            if last or _settled(cohorts, options.tolerance, penalty):
                return [
                    _with_least_penalty(
                        _cohort(
                            shell, responses, index, now, before, kernel.passes + 1, vectors=True
                        ),
                        options.tolerance,
                    )
                    for index in range(q)
                ]


def _smallest_node(trace: float) -> float:
    """Ritz values of the null space scatter around 0, and are raised to this."""
    return EPS * trace or 1.0


def _cohort(
    shell: Cohort,
    responses: Lanczos,
    index: int,
    now: Traces,
    before: Traces,
    passes: int,
    vectors: bool,
) -> Cohort:
    ritz, basis = responses.ritz(index), shell.basis
    assert isinstance(basis, WideBasis)
    kept = (
        ritz.values > _smallest_node(now.total)
        if now.total > 0
        else np.zeros(len(ritz.values), bool)
    )
    if vectors:
        basis = replace(
            basis,
            vectors=responses.ritz_vectors(index, ritz)[:, kept],
            remainder=basis.remainder[:, :1],
        )
    one = slice(index, index + 1)
    frame = shell.frame
    frame = replace(
        frame,
        y_centre=frame.y_centre[one],
        y_loadings=frame.y_loadings[:, one],
        y_squares=frame.y_squares[one],
    )
    rho = np.array([(ritz.first[~kept] ** 2).sum()])
    quadrature = Quadrature(now, before, ritz.last[kept], passes)
    exact = Resolution(0.0, np.inf, deficient=False)
    return Cohort(
        shell.responses[one],
        frame,
        ritz.values[kept],
        ritz.first[None, kept],
        rho,
        basis,
        exact,
        quadrature,
    )


def _with_least_penalty(cohort: Cohort, tolerance: float) -> Cohort:
    assert cohort.quadrature is not None
    penalties = cohort.eigenvalues.max(initial=1) * np.logspace(3, -16, 77)
    failing = (
        each for each in penalties if cohort.solve_residual(each) > RESIDUAL_SLACK * tolerance
    )
    return replace(
        cohort, quadrature=replace(cohort.quadrature, least_penalty=float(next(failing, 0.0)))
    )


def _settled(cohorts: Sequence[Cohort], tolerance: float, wanted: float) -> bool:
    """Whether, at the best penalty so far, both the solve and the traces have stopped moving."""
    for cohort in cohorts:
        assert cohort.quadrature is not None
        (spectrum,) = cohort.spectra(True)
        if spectrum.is_empty or spectrum.dimension < 2:
            continue
        choice = choose(spectrum, "mml")
        penalty = min(wanted, choice.penalty)
        edf = spectrum.at(penalty).edf
        earlier = cohort.spectra(True, cohort.quadrature.earlier.pooled())[0].at(penalty).edf
        # Other rules choose smaller penalties, at which a solve converges later.
        if (
            cohort.solve_residual(min(wanted, penalty / 3)) > tolerance
            or abs(edf - earlier) > tolerance * edf
        ):
            return False
    return True
