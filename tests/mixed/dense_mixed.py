"""A mixed model from the dense covariance of y. Shares no code with bigridge."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

SHAPES = {"tall": (150, 12), "wide": (90, 140)}


def same_level(labels):
    labels = np.asarray(labels)
    return 1.0 * (labels[:, None] == labels)


def marker_kernel(X, kept=slice(None), weights=None):
    """Of the columns as they are centred and scaled in the `kept` rows, over their count."""
    weights = np.ones(len(X))[kept] if weights is None else weights[kept]
    centred = X - np.average(X[kept], axis=0, weights=weights)
    scaled = centred / np.sqrt(np.average(centred[kept] ** 2, axis=0, weights=weights))
    return scaled @ scaled.T / X.shape[1]


class Trial(NamedTuple):
    """Animals in cages and in blocks, with weights and a covariate."""

    X: np.ndarray
    y: np.ndarray
    cage: np.ndarray
    block: np.ndarray
    covariates: np.ndarray
    weights: np.ndarray

    @classmethod
    def drawn(cls, n, p, seed=0):
        rng = np.random.default_rng(seed)
        X = rng.binomial(2, rng.uniform(0.2, 0.5, p), (n // 6, p)).repeat(6, axis=0)
        X = np.where(rng.random((n, p)) < 0.6, X, rng.binomial(2, 0.35, (n, p))).astype(float)
        cage, block = rng.permutation(n) // 5, rng.integers(7, size=n)
        covariates, weights = rng.normal(size=(n, 1)), rng.uniform(0.5, 3, n)
        y = 5 + X @ rng.normal(0, 1.6 / p**0.5, p) + covariates[:, 0]
        y += (
            rng.normal(size=n)[cage] + rng.normal(size=7)[block] + rng.normal(size=n) / weights**0.5
        )
        return cls(X, y, np.char.add("c", cage.astype(str)), block, covariates, weights)

    def dense(self, y=None):
        y = self.y if y is None else y
        kernels = marker_kernel(self.X, ~np.isnan(y), self.weights), same_level(self.cage)
        return DenseMixed(y, [*kernels, same_level(self.block)], self.covariates, self.weights)


class DenseMixed:
    """Var y = Σ v·K + σ²W⁻¹. The kernels have all the rows; those with no y are to be predicted."""

    def __init__(self, y, kernels, covariates=None, weights=None, ratios=None):
        n = len(y)
        self.y, self.kernels, self.kept = y, np.array(kernels), ~np.isnan(y)
        self.weights = np.ones(n) if weights is None else weights
        self.F = np.column_stack([np.ones(n), *([] if covariates is None else [covariates])])
        self.ratios = self._best() if ratios is None else np.asarray(ratios)
        self.P = self._projection(self.ratios, self.kept)[0]
        self.sigma2 = y[self.kept] @ self.P @ y[self.kept] / (self.kept.sum() - self.F.shape[1])
        self.variances = self.sigma2 * self.ratios
        noise = self.sigma2 / self.weights[self.kept].mean()
        self.shares = self.variances / (self.variances.sum() + noise)

    def at(self, ratios):
        return DenseMixed(self.y, self.kernels, self.F[:, 1:], self.weights, ratios)

    def effects(self, term):
        """In every row: one term's predicted value, and the error of that."""
        cross = self.ratios[term] * self.kernels[term][:, self.kept]
        left = self.ratios[term] * self.kernels[term].diagonal() - np.vecdot(cross @ self.P, cross)
        return cross @ self.P @ self.y[self.kept], np.sqrt(self.sigma2 * left)

    def fixed(self, kept=None):
        """The level at the mean of X, and the covariates' coefficients; and their covariance."""
        kept = self.kept if kept is None else kept
        _, inverse, information = self._projection(self.ratios, kept)
        covariance = np.linalg.inv(information)
        return covariance @ self.F[kept].T @ inverse @ self.y[kept], self.sigma2 * covariance

    def predictions(self):
        """Of every row, with the covariance of their errors apart from the noise."""
        kept, G = self.kept, np.tensordot(self.ratios, self.kernels, 1)
        (coef, covariance), inverse = self.fixed(), self._projection(self.ratios, kept)[1]
        gains = G[:, kept] @ inverse
        means = self.F @ coef + gains @ (self.y[kept] - self.F[kept] @ coef)
        left = self.F - gains @ self.F[kept]
        return means, self.sigma2 * (G - gains @ G[kept]) + left @ covariance @ left.T

    def held_out(self, folds):
        """For each kept row: y less the covariates, X's part of its prediction, and its error."""
        own, errors = np.zeros((2, len(self.y)))
        for fold in np.unique(folds[self.kept]):
            rest, held = self.kept & (folds != fold), self.kept & (folds == fold)
            dual = self._projection(self.ratios, rest)[0] @ self.y[rest]
            parts = self.ratios[:, None] * (self.kernels[:, held][..., rest] @ dual)
            fixed = self.F[held] @ self.fixed(rest)[0]
            own[held], errors[held] = parts[0], self.y[held] - fixed - parts.sum(axis=0)
        covariates = self.F[:, 1:] @ self.fixed()[0][1:]
        return (self.y - covariates)[self.kept], own[self.kept], errors[self.kept]

    def deviance(self, ratios):
        """With σ² profiled out; and its gradient."""
        P, inverse, information = self._projection(ratios, self.kept)
        y, m = self.y[self.kept], self.kept.sum() - self.F.shape[1]
        kernels, dual = self.kernels[:, self.kept][..., self.kept], P @ y
        logs = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        gradient = np.tensordot(kernels, P) - m * (kernels @ dual @ dual) / (y @ dual)
        return logs + m * np.log(y @ dual), gradient

    def _best(self):
        count, options = len(self.kernels), {"ftol": 1e-15, "gtol": 1e-9}
        settings = {"jac": True, "bounds": [(0, 1e4)] * count, "options": options}
        return optimize.minimize(self.deviance, np.full(count, 0.5), **settings).x

    def _projection(self, ratios, kept):
        V = np.diag(1 / self.weights) + np.tensordot(ratios, self.kernels, 1)
        inverse, F = np.linalg.inv(V[np.ix_(kept, kept)]), self.F[kept]
        information = F.T @ inverse @ F
        P = inverse - inverse @ F @ np.linalg.solve(information, F.T @ inverse)
        return P, inverse, information


def correlation(a, b, weights=None):
    matrix = np.cov(a, b, aweights=weights)
    return matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])
