"""Grouped ridge from the dense covariance of y. Shares no code with bigridge."""

import math

import numpy as np
from oracle import assert_close, error_factor
from scipy import optimize


def draw_groups(n, sizes, heritabilities, q=None, seed=0):
    """X with columns of unequal scales, y, and each column's group, interleaved."""
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    X = rng.normal(size=(n, len(groups))) + 0.3 * rng.normal(size=(n, 1))
    spread = np.sqrt(np.divide(heritabilities, sizes))[groups, None]
    Y = X @ (spread * rng.normal(size=(len(groups), q or 1))) + 3
    Y += math.sqrt(max(0, 1 - sum(heritabilities))) * rng.normal(size=Y.shape)
    X = X * rng.uniform(0.5, 3, len(groups)) + rng.normal(0, 2, len(groups))
    return X, Y if q else Y[:, 0], groups


class DenseReml:
    """Var y = σ²(W⁻¹ + Σ ratio_g · Z_g Z_gᵀ), for one response. A ratio is 1 / λ."""

    def __init__(
        self, X, y, groups, covariates=None, weights=None, intercept=True, standardize=True,
        missing="error",
    ):  # fmt: skip
        w = np.ones(len(y)) if weights is None else np.asarray(weights, float)
        kept = ~np.isnan(y) & (w > 0)
        X, self.y, self.w, self.has_intercept = (
            np.asarray(X, float)[kept],
            y[kept],
            w[kept],
            intercept,
        )
        self.mean = self.w @ np.nan_to_num(X) / (self.w @ ~np.isnan(X))
        self.scale = 1.0
        size = np.sqrt(self.w @ self.scaled(X) ** 2 / self.w.sum())
        self.scale = np.where(size > 1e-12, size if standardize else 1.0, np.inf)
        self.Z, self.F = self.scaled(X), self.fixed(len(kept), covariates)[kept]
        self.groups = np.unique(groups, return_inverse=True)[1]
        parts = [self.Z[:, self.groups == group] for group in range(self.groups.max() + 1)]
        self.kernels = np.array([part @ part.T for part in parts])
        variances = self.w @ (self.Z - self.w @ self.Z / self.w.sum()) ** 2 / len(self.y)
        self.totals = np.bincount(self.groups, variances)
        self.m = len(self.y) - self.F.shape[1]

    def scaled(self, X):
        return (np.where(np.isnan(X), self.mean, X) - self.has_intercept * self.mean) / self.scale

    def fixed(self, n, covariates):
        columns = np.empty((n, 0)) if covariates is None else np.reshape(covariates, (n, -1))
        return np.hstack([np.ones((n, int(self.has_intercept))), columns])

    def evidence(self, ratios):
        """Its logarithm, and the gradient of that."""
        F, V = self.F, np.diag(1 / self.w) + np.tensordot(ratios, self.kernels, 1)
        inverse = np.linalg.inv(V)
        information = F.T @ inverse @ F
        P = inverse - inverse @ F @ np.linalg.solve(information, F.T @ inverse)
        dual = P @ self.y
        squares, half = self.y @ dual, self.m / 2
        logs = [np.linalg.slogdet(each)[1] for each in (V, information, F.T * self.w @ F)]
        value = (logs[2] - logs[0] - logs[1]) / 2 - half * math.log(math.pi * squares)
        gradient = half * (self.kernels @ dual @ dual) / squares - np.tensordot(self.kernels, P) / 2
        return value + math.lgamma(half), gradient

    def shares(self, ratios):
        return self.totals * ratios / (1 + self.totals @ ratios)

    def best(self, starts=(0.3,)):
        """The ratios, by L-BFGS-B from each start: a value of t / λ for all groups, or for each."""
        unit = 1 / np.where(self.totals > 0, self.totals, 1)

        def loss(odds):
            value, gradient = self.evidence(odds * unit)
            return -value, -gradient * unit

        settings = {"jac": True, "bounds": [(0, 1e6)] * len(unit), "method": "L-BFGS-B"}
        settings["options"] = {"ftol": 1e-15, "gtol": 1e-9}
        ends = [optimize.minimize(loss, np.ones(len(unit)) * at, **settings) for at in starts]
        return min(ends, key=lambda end: end.fun).x * unit

    def share_errors(self, ratios):
        """Of each group and then of the total, by central differences in the log ratios."""
        free, step = np.flatnonzero(ratios), 1e-4
        moves = np.exp(step * np.eye(len(ratios))[free])

        def derivative(function):
            return np.array([function(ratios * m) - function(ratios / m) for m in moves]) / step / 2

        hessian = derivative(lambda at: (self.evidence(at)[1] * at)[free])
        slopes = derivative(lambda at: np.append(self.shares(at), self.shares(at).sum()))
        errors = np.sqrt(np.diag(slopes.T @ np.linalg.solve(-hessian, slopes)))
        return np.where(np.append(ratios, 1) > 0, errors, np.nan)

    def posterior(self, ratios, X, covariates=None):
        """By the mixed-model equations, with predictions for these rows."""
        root, f = np.sqrt(ratios)[self.groups], self.F.shape[1]
        design = np.hstack([self.F, self.Z * root])
        information = design.T * self.w @ design
        inverse = np.linalg.inv(information + np.diag(np.arange(len(information)) >= f))
        solution = inverse @ design.T @ (self.w * self.y)
        rss = self.w @ (self.y - design @ solution) ** 2
        sigma2 = (rss + solution[f:] @ solution[f:]) / self.m
        rows = np.hstack([self.fixed(len(X), covariates), self.scaled(X) * root])
        coef = solution[f:] * root / self.scale
        centred = self.y - self.has_intercept * np.average(self.y, weights=self.w)
        return {
            "sigma2": sigma2,
            "edf": np.trace(inverse @ information) - f,
            "r2": 1 - rss / (self.w @ centred**2),
            "coef": coef,
            "coef_se": np.sqrt(sigma2 * np.diag(inverse)[f:]) * root / self.scale,
            "intercept": solution[0] - self.mean @ coef if self.has_intercept else 0.0,
            "covariate_coef": solution[self.has_intercept : f],
            "predict": rows @ solution,
            "predict_se": np.sqrt(sigma2 * (1 + (rows @ inverse * rows).sum(axis=1))),
        }


def assert_is_reml(fit, dense, X, covariates=None, response=..., tolerance=1e-7):
    """No other penalties are better, and all else is what these give. X is some new rows."""
    ratios = 1 / fit.penalty[response]
    value, gradient = dense.evidence(ratios)
    assert_close(np.asarray(fit.log_evidence)[response], value, tolerance)
    assert value >= dense.evidence(dense.best())[0] - 1e-7
    assert np.abs(gradient * ratios).max() < 1e-5
    assert (gradient[ratios == 0] < 1e-9).all()
    place = 0 if response is ... else response
    opened = fit._posterior.estimates.open_ratios[place]
    assert np.allclose(opened, ratios) or not ratios.all()
    each_ratios = ratios, opened, opened / error_factor(fit, place)
    known, centre, averaged = (dense.posterior(each, X, covariates) for each in each_ratios)
    for name in ("coef", "predict"):
        known[f"{name}_se"] = np.hypot(averaged[f"{name}_se"], averaged[name] - centre[name])
    has_gaps = np.isnan(X).any(axis=1)  # what those add is tested elsewhere
    for name, expected in known.items():
        if name.startswith("predict"):
            actual = getattr(fit, name)(X, covariates).T[response]
        else:
            actual = np.asarray(getattr(fit, name))[response]
        if name == "predict_se":
            assert (actual[has_gaps] > expected[has_gaps] * (1 - tolerance)).all()
            actual, expected = actual[~has_gaps], expected[~has_gaps]
        offset = name in ("r2", "edf")  # these have a natural unit
        assert_close(actual + offset, expected + offset, tolerance, name)
    table = fit.components().to_numpy().reshape(*fit.penalty.shape, -1)[response]
    assert_close(table[:, 1], dense.shares(ratios), tolerance)
    assert_close(np.asarray(fit.heritability)[response], dense.shares(ratios).sum(), tolerance)
    if ratios.any():
        errors = np.append(table[:, 2], np.asarray(fit.heritability_se)[response])
        np.testing.assert_allclose(errors, dense.share_errors(ratios), rtol=1e-4)
