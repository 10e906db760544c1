"""The profile likelihood of some variances' share of them all, and the intervals that it gives.

A profile is a few nodes (K, 2): the signed root of the rise in the deviance, and the share there.
That is nearly a straight line, so it serves every level.
"""

import math

import numpy as np

from bigridge.arrays import Floats, Mask, reciprocal
from bigridge.numerics.reml import Likelihood, Point, newton

N_NODES = 7

_ROOT, _NEAR_ENOUGH = 1.96, 0.03  # the nodes are sought at the ends of a 95% interval
_MOST_SHARE = 0.999
_STIFFNESS = 1e4  # of the constraint, beside the deviance's own curvature
_MOST_STEPS, _SETTLED = 8, 0.02


def normal_profile(share: float, error: float) -> Floats:
    """That of an estimate with a normal error."""
    roots = np.linspace(-_ROOT, _ROOT, N_NODES)
    return np.column_stack([roots, share + error * roots])


def exact_profile(
    likelihood: Likelihood, best: Point, sizes: Floats, chosen: Mask, error: float
) -> Floats:
    """That of the `chosen` variances, with each times its size. `error` is a first guess."""

    def share_at(point: Point) -> float:
        return float(sizes * chosen @ point.variances / (sizes @ point.variances))

    centre = share_at(best)
    nodes = [(0.0, centre)]
    for room in (-centre, _MOST_SHARE - centre):
        point, distance = best, min(_ROOT * error, abs(room))
        for _ in range(N_NODES // 2 if distance > 0 else 0):
            share = centre + math.copysign(distance, room)
            point = _constrained(likelihood, point, sizes * (chosen - share))
            root = math.sqrt(max(point.deviance - best.deviance, 1e-12))
            nodes.append((math.copysign(root, room), share_at(point)))
            before, distance = distance, min(distance * _ROOT / root, abs(room))
            if abs(distance / before - 1) < _NEAR_ENOUGH:
                break
    return np.array(sorted(nodes + nodes[:1] * (N_NODES - len(nodes))))


def interval_of(profile: Floats, root: float) -> Floats:
    """The shares at which the signed root is ∓`root`. Beyond the nodes, the lines go on."""
    roots, shares = profile.T
    centre, ends = shares[np.abs(roots).argmin()], np.interp([-root, root], roots, shares)
    slopes = (shares[[0, -1]] - centre) * reciprocal(np.abs(roots[[0, -1]]))
    return np.clip(ends + slopes * np.maximum(root - np.abs(roots[[0, -1]]), 0), 0, 1)


def _constrained(likelihood: Likelihood, point: Point, normal: Floats) -> Point:
    """The best point whose variances are about orthogonal to `normal`, from one that is near."""
    bounds = likelihood.bounds(len(normal))
    for step in range(_MOST_STEPS):
        pull = normal * _STIFFNESS / (normal**2 @ reciprocal(point.average.diagonal()))
        held = point._replace(
            traces=point.traces + pull * (normal @ point.variances),
            average=point.average + np.outer(pull, normal),
        )
        target, gain = newton(held, held.average, bounds)
        if step and gain < _SETTLED:
            break
        target[0] = max(target[0], point.variances[0] / 4)  # or the noise may overshoot to nothing
        point = likelihood.at(target) or point
    return point
