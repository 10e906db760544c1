"""Each response's penalties, and all that follows from them without the coefficients."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from bigridge.arrays import Block, Floats, Indices, Mask, Record, reciprocal
from bigridge.models.grouped.grams import GroupedGram, Likelihoods
from bigridge.numerics.reml import Likelihood, Point, inflation, maximise, standard_errors
from bigridge.saving.schemas import register
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.rounding import batch_error
from bigridge.spectrum.doubts import doubt_of_choice
from bigridge.spectrum.observations import for_evidence
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.spectrum.rules import choose
from bigridge.spectrum.spectrum import Spectrum

_FEW_ROWS, _FEW_GROUPS = 50, 8  # so few rows can give several optima, and searches cost little
_FEW_ROWS_A_GROUP = 10
_TIE = 1e-7
_MOST_INFLATION = 10  # that of two groups whose estimates have a correlation of -0.95
_LEAST_SPREAD = 0.25  # a standard error, as a share of what the groups in question have together


@dataclass(frozen=True)
class GroupEstimates:
    """The estimates of q responses and G groups.

    Attributes:
        ratios: 1 / λ, (q, G).
        shares: Each group's heritability, (q, G).
        share_errors: Their standard errors, (q, G).
        total_error: That of their sum, (q,).
        variance_errors: Those of the variances of Xβ and of the noise, (q, 2).
        rank: That of X, (q,).
        is_interpolating: Whether the noise variance is at its bound, (q,).
        has_content: The groups with a column that the covariates do not explain, (q, G).
        is_confounded: The groups that the data cannot tell from others, (q, G).
        redundant_rows: Those that were not counted, as in ordinary ridge, (q,).
        is_suspect: Whether y is fitted exactly, and such rows may be why, (q,).
        rounding: About the relative error that rounding has left, (q,).
    """

    ratios: Floats
    shares: Floats
    share_errors: Floats
    total_error: Floats
    variance_errors: Floats
    rank: Indices
    sigma2: Floats
    edf: Floats
    r2: Floats
    log_evidence: Floats
    converged: Block
    is_interpolating: Mask
    has_content: Mask
    is_confounded: Mask
    redundant_rows: Floats
    is_suspect: Mask
    rounding: Floats

    @classmethod
    def stacked(cls, each: Sequence[GroupEstimates]) -> GroupEstimates:
        names = [field.name for field in fields(cls)]
        return cls(**{name: np.concatenate([vars(one)[name] for one in each]) for name in names})

    @property
    def penalties(self) -> Floats:
        return np.where(self.ratios > 0, reciprocal(self.ratios), np.inf)

    @property
    def status(self) -> Block:
        with_signal = np.where(self.is_interpolating, "interpolating", "interior")
        return np.where(self.ratios.any(axis=-1), with_signal, "no signal")


register(
    "group estimates",
    GroupEstimates,
    "ratios shares share_errors total_error variance_errors rank sigma2 edf r2 log_evidence "
    "converged is_interpolating has_content is_confounded redundant_rows is_suspect rounding",
)


def estimate_each(gram: GroupedGram) -> Iterator[tuple[GroupEstimates, Floats]]:
    """Yield each response's estimates, and the dual that gives its coefficients.

    Ordinary ridge on the pooled groups comes first. Its one eigensolve shows which dimensions
    count, and its optimum, which is global, is where each search starts.
    """
    pooled = gram.solver(gram.pooling)
    likelihoods = gram.likelihoods(pooled)
    for index, spectrum in enumerate(pooled.spectrum().one_by_one()):
        posterior = BatchPosterior(spectrum, choose(spectrum, "mml"))
        found = _as_pooled(gram, pooled, posterior, index)
        if spectrum.is_empty:
            yield found, gram.held_dual(pooled, None)
        else:
            yield _searched(gram, pooled, likelihoods, posterior, found, index)


def _as_pooled(
    gram: GroupedGram, pooled: EigenSolver, posterior: BatchPosterior, index: int
) -> GroupEstimates:
    """The estimates if there is no signal. What the search cannot change is final."""
    spectrum, choice = posterior.spectrum, posterior.choice
    nothing, y_squares = np.zeros(len(gram.totals)), pooled.standardisation.y_squares[index]
    if spectrum.is_empty:
        rounding = 0.0
    elif choice.status == "interpolating":
        rounding = float(pooled.bounds.solve_error(0.0))
    else:
        rounding = batch_error(gram.regression.route, pooled, posterior, y_squares)
    values: Record = {
        "ratios": nothing,
        "shares": nothing,
        "share_errors": nothing + np.nan,
        "total_error": np.nan,
        "variance_errors": np.full(2, np.nan),
        "rank": pooled.rank,
        "sigma2": posterior.sigma2.item(),
        "edf": 0.0,
        "r2": (y_squares - posterior.rss.item()) / (y_squares or 1),
        "log_evidence": posterior.log_evidence.item(),
        "converged": choice.converged.item(),
        "is_interpolating": False,
        "has_content": gram.has_content,
        "is_confounded": nothing > 0,
        "redundant_rows": choice.detail("redundant_rows", 0).item(),
        "is_suspect": bool(doubt_of_choice(posterior, by_evidence=True)[0]),
        "rounding": rounding,
    }
    return GroupEstimates(**_of_one_response(**values))


def _searched(
    gram: GroupedGram,
    pooled: EigenSolver,
    likelihoods: Likelihoods,
    posterior: BatchPosterior,
    blank: GroupEstimates,
    index: int,
) -> tuple[GroupEstimates, Floats]:
    spectrum = for_evidence(posterior.observed, posterior.choice)
    m, scale = spectrum.dimension, math.sqrt(spectrum.total.item() / spectrum.dimension)
    likelihood = likelihoods(spectrum.z[0] / scale, spectrum.rho.item() / scale**2, m)
    active, pooling = gram.has_content, gram.pooling[gram.has_content]
    point, converged, is_interpolating = _optimum(likelihood, spectrum, posterior, len(pooling))

    def for_all(values: Floats, fill: float = 0.0) -> Floats:
        everything = np.full(len(active), fill)
        everything[active] = values
        return everything

    noise, signal = point.variances[0], point.variances[1:]
    squares = scale**2 * (likelihood.rho + noise * (likelihood.z @ point.dual))
    complexity = point.deviance - m * math.log(noise) - squares / scale**2 / noise
    constant = math.lgamma(m / 2) + spectrum.log_weight / 2
    y_squares = pooled.standardisation.y_squares[index]
    sizes = np.append(1.0, gram.totals[active] * pooling)
    shares = sizes * point.variances / (sizes @ point.variances)
    errors, is_confounded = _uncertainty(likelihood, point, sizes, is_interpolating)
    found = _of_one_response(
        ratios=for_all(pooling * signal / noise),
        shares=for_all(shares[1:]),
        share_errors=for_all(errors[1:-2], np.nan),
        total_error=errors[0],
        variance_errors=scale**2 * errors[-2:],
        sigma2=squares / m,
        edf=signal @ point.traces[1:],
        r2=1 - (scale * noise) ** 2 * point.forms[0] / y_squares,
        log_evidence=constant - complexity / 2 - m / 2 * math.log(math.pi * squares),
        converged=blank.converged.item() and converged,
        is_interpolating=is_interpolating,
        is_confounded=for_all(is_confounded.astype(float)) > 0,
    )
    return replace(blank, **found), gram.held_dual(pooled, scale * noise * point.dual)


def _of_one_response(**values: object) -> Record:
    return {name: np.array([value]) for name, value in values.items()}


def _optimum(
    likelihood: Likelihood, spectrum: Spectrum, pooled: BatchPosterior, count: int
) -> tuple[Point, bool, bool]:
    """The best point, whether the search converged, and whether the noise is at its bound."""
    status, noise = (
        pooled.choice.status.item(),
        (pooled.sigma2 * spectrum.dimension / spectrum.total).item(),
    )
    signal = 0.0 if status == "no signal" else noise / pooled.choice.penalty.item()
    ordinary = np.append(noise, np.full(count, signal))
    if count == 1 and (point := likelihood.at(ordinary)):
        return point, True, status == "interpolating"
    ordinary[0] = max(noise, likelihood.least_noise)
    starts, half = [ordinary], 0.5 * spectrum.dimension / spectrum.eigenvalues.sum()
    if status != "interior":  # a boundary may be only a local optimum
        starts.append(np.append(0.5, np.full(count, half)))
    if spectrum.dimension <= max(_FEW_ROWS, _FEW_ROWS_A_GROUP * count):
        starts += [np.append(1 - h, np.full(count, 2 * h * half)) for h in (0.1, 0.9)]
    if spectrum.dimension <= _FEW_ROWS:
        starts += [np.append(0.5, alone) for alone in count * half * np.eye(count)[:_FEW_GROUPS]]
    ends = [maximise(likelihood, start) for start in map(likelihood.at, starts) if start]
    least = min(end.deviance for end, _ in ends)
    # Where groups are alike their optimum is a ridge, and the first start shares it evenly.
    point, converged = next(end for end in ends if end[0].deviance <= least + _TIE)
    return point, converged, point.variances[0] <= likelihood.least_noise


def _uncertainty(
    likelihood: Likelihood, point: Point, sizes: Floats, is_interpolating: bool
) -> tuple[Floats, Mask]:
    """Standard errors, and the groups that are confounded.

    The errors are those of the noise's share, of each group's, and of the variances of Xβ and of
    the noise. They come from the observed information, as ordinary ridge's do.
    """
    variances, errors = point.variances, np.full(len(sizes) + 2, np.nan)
    if not variances[1:].any():
        return errors, np.zeros(len(sizes) - 1, bool)
    expected, total = likelihood.expected_curvature(point), sizes @ variances
    shares, free = sizes * variances / total, variances > 0
    if not is_interpolating:
        gradients = (np.eye(len(sizes)) - shares[:, None]) * sizes / total
        of_noise = np.eye(1, len(sizes))
        gradients = np.vstack([gradients, sizes - of_noise, of_noise])
        wanted, information = np.append(free, [True, True]), 2 * point.average - expected
        errors[wanted] = standard_errors(information[free][:, free], gradients[wanted][:, free])
    # Groups are compared apart from what they have in common with the noise.
    among = expected[1:, 1:] - np.outer(expected[0, 1:], expected[0, 1:] / expected[0, 0])
    inflations = inflation(among)
    is_alike = inflations > _MOST_INFLATION
    spreads = np.sqrt(2 * inflations * reciprocal(np.abs(among.diagonal()))) * sizes[1:] / total
    at_stake = shares[1:][is_alike].sum()
    is_confounded = is_alike & (spreads > _LEAST_SPREAD * at_stake) & (at_stake > 0)
    return errors, is_confounded & (is_confounded.sum() > 1)
