"""Variance components by REML, with average-information steps (Gilmour, Thompson and Cullis 1995).

z ~ N(0, V) with V = v₀I + Σ v_g K_g; and further dimensions, which no K_g reaches, have only noise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, Mask, reciprocal
from bigridge.numerics.covariances import Covariance
from bigridge.thresholds import thresholds

_HALVINGS = 30
# Gains in the deviance. The root of one is the distance to the optimum, in standard errors.
_SETTLED, _UNSEEN, _IMMATERIAL, _NEAR = 1e-15, 1e-7, 1e-3, 0.1
_FLAT = 1e-10  # a curvature that is rounding, where the diagonal is 1
_FAR = 2.0
_SHARES = np.geomspace(1e-12, 1, 500)


class Point(NamedTuple):
    """The deviance at some variances (k,). Its gradient is `traces - forms`."""

    variances: Floats
    deviance: float
    dual: Floats
    forms: Floats
    traces: Floats
    average: Floats

    @property
    def gradient(self) -> Floats:
        return self.traces - self.forms


@dataclass(frozen=True)
class Likelihood:
    """A likelihood whose deviance is log det V + zᵀV⁻¹z + `unreached` · log v₀ + ρ / v₀.

    Attributes:
        rho: The sum of squares in the `unreached` dimensions.
        least_noise: The bound on v₀. The other variances may be 0.
    """

    covariance: Covariance
    z: Floats
    rho: float
    unreached: int
    least_noise: float

    def at(self, variances: Floats) -> Point | None:
        """The likelihood at these variances; None where rounding leaves V indefinite."""
        if (solve := self.covariance.solve(variances, self.z)) is None:
            return None
        log_determinant, dual, forms, traces, average = solve
        noise = float(variances[0])
        deviance = log_determinant + float(self.z @ dual) + self.unreached * math.log(noise)
        forms[0] += self.rho / noise**2
        traces[0] += self.unreached / noise
        average[0, 0] += self.rho / noise**3
        return Point(variances, deviance + self.rho / noise, dual, forms, traces, average)

    def expected_curvature(self, point: Point) -> Floats:
        """Twice Fisher's information. The deviance's Hessian is twice the average less this."""
        curvature = self.covariance.trace_products(point.variances)
        curvature[0, 0] += self.unreached / point.variances[0] ** 2
        return curvature

    def bounds(self, count: int) -> Floats:
        return np.append(self.least_noise, np.zeros(count - 1))


def maximise(likelihood: Likelihood, point: Point) -> tuple[Point, bool]:
    """The optimum that is reached from this point, and whether the search converged.

    The average information alone converges linearly. Secants correct it near the optimum, and the
    exact Hessian takes over if that is still slow.
    """
    bounds = likelihood.bounds(len(point.variances))
    correction = np.zeros_like(point.average)  # what the Hessian has beyond the average
    for step in range(thresholds.most_reml_steps):
        is_exact = step >= thresholds.average_information_steps + len(bounds)
        target, gain = newton(point, point.average, bounds)
        if gain <= _SETTLED:
            return point, True
        if is_exact:
            correction = point.average - likelihood.expected_curvature(point)
        if correction.any():
            target, _ = newton(point, point.average + correction, bounds)
        better = _improved(likelihood, point, target, gain)
        if better:
            correction = _by_secant(correction, point, better) if gain < _NEAR else 0 * correction
            point = better
        elif correction.any() and not is_exact:
            correction = 0 * correction
        else:
            return point, gain <= _IMMATERIAL  # rounding hides what is left
    return point, gain <= _UNSEEN


def standard_errors(hessian: Floats, gradients: Floats) -> Floats:
    """The standard errors of functions with these `gradients` (b, k); NaN if undetermined."""
    unit = reciprocal(np.sqrt(np.abs(hessian.diagonal())))
    values, vectors = np.linalg.eigh(hessian * np.outer(unit, unit))
    squares, is_curved = ((gradients * unit) @ vectors) ** 2, values > _FLAT
    is_determined = squares[:, ~is_curved].sum(axis=1) <= _FLAT * squares.sum(axis=1)
    variances = 2 * squares[:, is_curved] @ (1 / values[is_curved])
    return np.where(is_determined, np.sqrt(variances), np.nan)


def inflation(curvature: Floats) -> Floats:
    """How many times each variable's variance is what it would be if the others were known."""
    unit = reciprocal(np.sqrt(np.abs(curvature.diagonal())))
    values, vectors = np.linalg.eigh(curvature * np.outer(unit, unit))
    return vectors**2 @ (1 / np.maximum(values, _FLAT))


def off_the_bound(shares: Floats, forms: Floats, traces: Floats, curvature: Floats) -> Floats:
    """The shares, with each 0 at its posterior mean under a uniform prior. The others make room.

    The other arguments are the deviance's in those shares. Each such term is taken to have equal
    eigenvalues, as many and as large as give its trace, and the curvature that the others leave it.
    """
    step, free = np.zeros(len(shares)), shares > 0
    inverse = np.linalg.pinv(curvature[np.ix_(free, free)], _FLAT, hermitian=True)
    for at in np.flatnonzero(~free & (curvature.diagonal() > 0)).tolist():
        own, shared = curvature[at, at], curvature[at, free]
        eigenvalue = max(own - shared @ inverse @ shared, _FLAT * own) / traces[at]
        odds = eigenvalue * _SHARES
        rise = (traces[at] * np.log1p(odds) - forms[at] * odds / (1 + odds)) / eigenvalue
        step[at] = np.average(_SHARES, weights=_SHARES * np.exp((rise.min() - rise) / 2))
        # Only what is like the term gives way, and that ever less as the term grows past its error.
        step[free] -= inverse @ shared * step[at] / (1 + eigenvalue * step[at])
    return np.maximum(shares + step, shares / _FAR)


def _improved(likelihood: Likelihood, point: Point, target: Floats, gain: float) -> Point | None:
    """A better point: the target, a fixed-point step, or one on the way to the target."""
    bounds, trial = likelihood.bounds(len(target)), likelihood.at(target)
    if trial and gain <= _UNSEEN:  # the deviance's rounding may hide this, but not the gradient's
        is_nearer = newton(trial, trial.average, bounds)[1] < gain
        allowed_rise = _IMMATERIAL if is_nearer else -_UNSEEN
        return trial if trial.deviance <= point.deviance + allowed_rise else None
    # A Newton step at most doubles a variance, where MacKay's can cross orders of magnitude.
    ratios = np.maximum(point.forms, 0) * reciprocal(point.traces)
    rescaled = np.maximum(point.variances * ratios, bounds)
    is_far = (rescaled > _FAR * point.variances) | (_FAR * rescaled < point.variances)
    trials = [trial, likelihood.at(rescaled) if is_far.any() else None]
    if better := [each for each in trials if each and each.deviance < point.deviance]:
        return min(better, key=lambda each: each.deviance)
    for _ in range(_HALVINGS):
        target = (point.variances + target) / 2
        if (trial := likelihood.at(target)) and trial.deviance < point.deviance:
            return trial
    return None


def _by_secant(correction: Floats, before: Point, after: Point) -> Floats:
    """The least change (Powell 1970) by which it explains how the gradient moved in this step."""
    step = after.variances - before.variances
    missed = after.gradient - before.gradient - (after.average + correction) @ step
    scaled = step * after.average.diagonal()
    along = scaled * reciprocal(np.array(scaled @ step))
    crossed = np.outer(missed, along)
    return correction + crossed + crossed.T - (missed @ step) * np.outer(along, along)


def newton(point: Point, curvature: Floats, bounds: Floats) -> tuple[Floats, float]:
    """Where a quadratic model leads within the bounds, and the gain that the slope promises.

    A variance that meets its bound stays there for this step. At the next it is free again if the
    gradient draws it back.
    """
    start, gradient = point.variances, point.gradient
    sizes = np.sqrt(np.abs(point.average.diagonal()))
    # Where y has nothing in a component, it has no curvature and only its bound can stop it.
    target = np.where(sizes > 0, start, bounds)
    free: Mask = (sizes > 0) & ((start > bounds) | (gradient < 0))
    unit = reciprocal(sizes)
    model = _convex(curvature * np.outer(unit, unit), free)
    while free.any():
        slope = gradient * unit + model @ ((target - start) * sizes)
        step = np.zeros(len(start))
        step[free] = -np.linalg.solve(model[np.ix_(free, free)], slope[free]) * unit[free]
        crossing = np.flatnonzero(target + step < bounds)
        if len(crossing) == 0:
            target = target + step
            break
        shares = (bounds - target)[crossing] / step[crossing]
        first = crossing[shares.argmin()]
        target = np.maximum(target + shares.min() * step, bounds)
        target[first], free[first] = bounds[first], False
    return target, float(gradient @ (start - target))


def _convex(curvature: Floats, free: Mask) -> Floats:
    """Over the free variables, with eigenvalues made positive; 0 elsewhere."""
    cells, model = np.ix_(free, free), np.zeros_like(curvature)
    values, vectors = np.linalg.eigh(curvature[cells])
    model[cells] = vectors * np.maximum(np.abs(values), _FLAT) @ vectors.T
    return model
