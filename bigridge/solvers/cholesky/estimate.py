"""What Lanczos learns of a Gram matrix: the solution, a first guess at the traces, and the rank."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bigridge.arrays import SINGLE_EPS, Block, Floats
from bigridge.numerics.cholesky import factor_shifted, squared_norm, symmetric_times
from bigridge.numerics.lanczos import Lanczos, relative_residual
from bigridge.solvers.gram import Gram
from bigridge.solvers.solver import RoundingBounds
from bigridge.spectrum.calibrated import CalibratedTraces
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.evidence import Evidence
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.spectrum.spectrum import Spectrum

COVERED_LEVEL = 0.999
"""The quadratures converge over the evidence's interval at this level."""

_MAX_STEPS = 300  # needing more, M + λI is too ill-conditioned for this to pay
_PROBES, _LEAST_STEPS = 8, 12
_SOLVE_RESIDUAL = 1e-12
_FORM_RESIDUAL, _TRACE_RESIDUAL = 1e-5, 1e-4  # a quadrature's error is the square of these
_EIGENVALUE_RESIDUAL = 1e-7
_CLEAR_OF_ZERO = 2e-4  # of the mean eigenvalue. Rows that nearly follow from others lie below
_SINGLE_MARGIN = 100
_PROBE_RISK = 0.03  # that one probe misses the least eigenvalue; all must, to mislead


@dataclass(frozen=True)
class RitzEstimate:
    """What stands for the eigenpairs near one penalty, for one response and a matrix of full rank.

    Attributes:
        values: The Ritz values of its start vector, (k,), descending.
        first: That vector along each Ritz vector, (k,).
        last: Each Ritz pair's residual, (k,); they all point one way.
        vectors: (order, k).
        traces: Those of the lifted matrix.
        lift: The eigenvalue that the standardisation's null space was given.
    """

    values: Floats
    first: Floats
    last: Floats
    vectors: Floats
    traces: CalibratedTraces
    lift: float
    bounds: RoundingBounds

    def residual(self, penalty: float) -> float:
        """The residual of the solve at this penalty, relative to the start vector."""
        return relative_residual(self.values, self.first, self.last, penalty)

    def spectrum(self, gram: Gram, restricted: bool = True) -> Spectrum:
        """The Ritz pairs give the forms, and the nodes the traces. A last takes the lift away."""
        z, rho = gram.along_ritz_vectors(self.values, self.first)
        lifted = self.traces.moments[0] - gram.side.design.dimension
        nodes, counts = (
            np.append(self.traces.nodes, self.lift),
            np.append(self.traces.counts, -lifted),
        )
        return gram.side.spectrum(self.values, z, rho, restricted).with_nodes(nodes, counts)


def suits_single(size: float) -> bool:
    """Whether float32 has the range to factor a matrix whose eigenvalues are of this size."""
    return 1e-20 < size < 1e30


def factoring_bytes(order: int) -> int:
    """What a solve holds beside the statistics: one matrix, and Lanczos vectors."""
    return 8 * order * (order + _MAX_STEPS)


def by_lanczos(
    gram: Gram, matrix: Floats, removed: float, given: float | None, seed: int
) -> RitzEstimate | None:
    """Step until the solve, and the quadratures over all likely penalties, have converged.

    `matrix` is M, lifted to the total variance; `removed` is what writing it returned.
    """
    order, lift = gram.order, gram.standardisation.total_variance
    moments = np.array([order, np.trace(matrix), squared_norm(matrix)])
    directions = np.random.default_rng(seed).standard_normal((order, _PROBES))
    own, probes = Lanczos(gram.start, keep=True), Lanczos(directions, keep=False)
    probe_steps, are_traces_found = 0, False
    for step in range(1, _MAX_STEPS + 1):
        own.advance(symmetric_times(matrix, own.current))
        if not are_traces_found:
            probes.advance(symmetric_times(matrix, probes.current))
            probe_steps += 1
        if step < _LEAST_STEPS or step % (2 + step // 16):
            continue
        ritz, rules = own.ritz(0), [probes.ritz(index) for index in range(_PROBES)]
        nodes = np.concatenate([each.values for each in rules])
        if min(nodes.min(), ritz.values.min()) <= _least_allowed(gram, moments, nodes, removed):
            return None
        weights = np.concatenate([each.first**2 / (each.first @ each.first) for each in rules])
        nothing = np.empty(0)
        traces = CalibratedTraces(
            nodes, weights * order / _PROBES, _PROBES, moments, nothing, nothing
        )
        floor = gram.rounding.floor(nodes.max() + removed)
        bounds = RoundingBounds(floor, _bound_below(nodes, order, probe_steps), False, 0, gram.eps)
        estimate = RitzEstimate(ritz.values, ritz.first, ritz.last, nothing, traces, lift, bounds)
        best, (low, _) = evidence_interval(estimate.spectrum(gram), COVERED_LEVEL)
        penalty = best if given is None else given
        least = min(low, penalty)
        residuals = [relative_residual(each.values, each.first, each.last, least) for each in rules]
        are_traces_found = max(residuals) <= _TRACE_RESIDUAL
        is_solved = estimate.residual(penalty) <= _SOLVE_RESIDUAL
        if are_traces_found and is_solved and estimate.residual(least) <= _FORM_RESIDUAL:
            return replace(estimate, vectors=own.ritz_vectors(0, ritz))
        if 2 * probe_steps > _MAX_STEPS:
            return None
    return None


def with_full_rank(
    gram: Gram, matrix: Block, estimate: RitzEstimate, removed: float
) -> RitzEstimate | None:
    """Rows or columns that follow from others change the rank and the rows that count.

    Only the eigenvalues show how. Where the probes cannot rule them out, one factor does.
    """
    traces, bounds = estimate.traces, estimate.bounds
    least = _least_allowed(gram, traces.moments, traces.nodes, removed)
    if bounds.smallest > least:
        return estimate
    # A factor's rounding goes with the root mean square of the eigenvalues.
    typical = math.sqrt(traces.moments[2] / traces.moments[0])
    if _SINGLE_MARGIN * SINGLE_EPS * typical < least and suits_single(typical):
        matrix = matrix.reshape(-1).view("f4")[: matrix.size].reshape(matrix.shape)
    gram.write(matrix, estimate.lift)
    if not factor_shifted(matrix, -least):
        return None
    return replace(estimate, bounds=replace(bounds, smallest=least))


def largest_eigenvalue(matrix: Floats, seed: int) -> float | None:
    """M's greatest eigenvalue, from a random start: ỹ may be free of the leading components."""
    lanczos = Lanczos(np.random.default_rng(seed).standard_normal((len(matrix), 1)), keep=False)
    for step in range(1, _MAX_STEPS + 1):
        lanczos.advance(symmetric_times(matrix, lanczos.current))
        if step % _LEAST_STEPS == 0:
            ritz = lanczos.ritz(0)
            if abs(ritz.last[0]) <= _EIGENVALUE_RESIDUAL * ritz.values[0]:
                return float(ritz.values[0])
    return None


def evidence_interval(spectrum: Spectrum, level: float) -> tuple[float, tuple[float, float]]:
    """The best penalty, and the ends of its interval."""
    evidence = Evidence(BatchPosterior(spectrum, Choice.of(1.0, "fixed")))
    low, high = evidence.penalty_interval(level)
    return evidence.best.choice.penalty.item(), (low.item(), high.item())


def _least_allowed(gram: Gram, moments: Floats, nodes: Floats, removed: float) -> float:
    """Above this, an eigensolve would neither drop an eigenvalue nor find a row redundant."""
    cut = gram.rounding.cut(nodes.max() + removed, gram.order)
    return max(_CLEAR_OF_ZERO * moments[1] / moments[0], 2 * cut)


def _bound_below(nodes: Floats, order: int, steps: int) -> float:
    """Kuczyński and Woźniakowski's (1992) bound on the least eigenvalue, from a random start."""
    share = (math.log(1.648 * math.sqrt(order) / _PROBE_RISK) / (2 * steps - 1)) ** 2
    return float(nodes.min() - share * nodes.max())
