"""The mixed-model equations on [F, X], solved densely. Shares no code with bigridge."""

import hashlib
import math

import numpy as np
import scipy.linalg
from scipy import stats
from scipy.optimize import brentq


class DenseFit:
    """One response at one penalty, in extended precision until the columns are standardised."""

    def __init__(
        self, X, y, penalty, covariates=None, weights=None, intercept=True, standardize=True,
        restricted=True, missing="error",
    ):  # fmt: skip
        y = np.asarray(y, float)
        w = np.ones(len(y)) if weights is None else np.asarray(weights, float)
        self.kept = ~np.isnan(y) & (w > 0)
        X, y, w = np.asarray(X, np.longdouble)[self.kept], y[self.kept], w[self.kept]
        present = ~np.isnan(X)
        self.origin = np.nan_to_num(X[present.argmax(axis=0), np.arange(X.shape[1])])
        X = X - self.origin
        self.offset = w @ np.nan_to_num(X) / np.maximum(w @ present, 1e-300)
        self.has_intercept, self.scale = intercept, 1.0
        centred = self._scaled(X + self.origin)
        size = np.sqrt(w @ centred**2 / w.sum())
        self.scale = np.where(size > 0, np.where(standardize, size, 1.0), np.inf)

        F = self._fixed(len(self.kept), covariates)[self.kept]
        Z = centred / self.scale
        n, self.f = F.shape
        self.design = np.hstack([F, Z])
        self.prior = np.diag(np.r_[np.zeros(self.f), np.full(Z.shape[1], penalty)])
        information = self.design.T @ (w[:, None] * self.design)
        unit = np.diag(information + self.prior) ** -0.5  # LU loses digits on unequal scales
        balanced = (information + self.prior) * np.outer(unit, unit)
        self.inverse = np.linalg.inv(balanced) * np.outer(unit, unit)
        self.solution = unit * np.linalg.solve(balanced, unit * (self.design.T @ (w * y)))

        self.y, self.w = y, w
        self.residual = y - self.design @ self.solution
        rss = w @ self.residual**2
        squares = rss + self.solution @ self.prior @ self.solution
        self.m = n - self.f if restricted else n
        self.sigma2 = squares / self.m
        self.edf = np.trace(self.inverse @ information) - self.f
        self.r2 = 1 - rss / (w @ (y - intercept * np.average(y, weights=w)) ** 2)
        log_det = np.linalg.slogdet(information + self.prior)[1]
        log_det -= np.linalg.slogdet(information[: self.f, : self.f])[1]
        self.log_evidence = (
            (Z.shape[1] * math.log(penalty) - log_det + np.log(w).sum()) / 2
            - self.m / 2 * math.log(math.pi * squares)
            + math.lgamma(self.m / 2)
        )
        variance = (w @ (Z - w @ Z / w.sum()) ** 2).sum() / n
        self.heritability = variance / (variance + penalty)

        errors = np.sqrt(self.sigma2 * np.diag(self.inverse))
        self.coef, self.coef_se = (
            self.solution[self.f :] / self.scale,
            errors[self.f :] / self.scale,
        )
        self.covariate_coef = self.solution[intercept : self.f]
        self.covariate_se = errors[intercept : self.f]
        zero = np.zeros((1, Z.shape[1])), np.zeros((1, self.f - intercept))
        self.intercept = self.predict(*zero)[0]
        self.intercept_se = self.predict_se(*zero, noise=0)[0]

    def rows(self, X, covariates=None):
        return np.hstack([self._fixed(len(X), covariates), self._scaled(X)])

    def predict(self, X, covariates=None):
        return self.rows(X, covariates) @ self.solution

    def predict_se(self, X, covariates=None, noise=1):
        rows = self.rows(X, covariates)
        return np.sqrt(self.sigma2 * (noise + ((rows @ self.inverse) * rows).sum(axis=1)))

    def untold(self, gaps, wide=False, correlated=True):
        """What the gaps (b, p) of new rows add to their variances, on this side."""
        Z, coef = self.design[:, self.f :], self.solution[self.f :]
        spread = np.cov(Z.T, aweights=self.w, ddof=0).reshape(len(coef), -1)
        errors = self.sigma2 * self.inverse.diagonal()[self.f :]
        if wide:
            errors = np.full(len(coef), errors[np.isfinite(self.scale)].mean())
        if wide or not (correlated and self.has_intercept):
            spread = np.diag(spread.diagonal())
        effects = gaps * coef
        return (effects @ spread * effects).sum(axis=1) + gaps @ (spread.diagonal() * errors)

    def average_errors(self, other):
        """Take the errors of `other`, the fit at the averaged penalty, about these estimates."""
        for name in ("coef", "intercept", "covariate_coef"):
            error = f"{name.removesuffix('_coef')}_se"
            bias = getattr(other, name) - getattr(self, name)
            setattr(self, error, np.hypot(getattr(other, error), bias))
        return self

    def half_width(self, level):
        return stats.t.ppf((1 + level) / 2, self.m)

    def _scaled(self, X):
        X = np.asarray(X, np.longdouble) - self.origin
        X = np.where(np.isnan(X), self.offset, X)
        X = X - self.offset if self.has_intercept else X + self.origin
        return X.astype(float) / self.scale

    def _fixed(self, n, covariates):
        columns = np.empty((n, 0)) if covariates is None else np.reshape(covariates, (n, -1))
        return np.hstack([np.ones((n, int(self.has_intercept))), columns])


def error_factor(fit, response=0):
    """The penalty at which a fit takes its errors, over its own. Mostly that is 1."""
    posterior = fit._posterior.widened
    at, own = next(each for each in posterior.spectral() if response in each[0])
    averaged, place = posterior.for_errors(at, own), list(at).index(response)
    return 1.0 if averaged is own else averaged.choice.penalty[place] / own.choice.penalty[place]


def is_wide(fit):
    return fit._reduction.route.side == "wide"


def indicators_unscaled(names):
    """The `standardize` of `DenseFit` that leaves out the indicators among these columns."""
    return np.array(["[" not in name for name in names])


ATTRIBUTES = (
    "sigma2", "edf", "r2", "log_evidence", "heritability", "coef", "coef_se", "intercept",
    "intercept_se", "covariate_coef", "covariate_se",
)  # fmt: skip


def assert_close(actual, expected, tolerance=1e-8, name=""):
    """Agreement relative to the largest entry."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape, name
    size = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * size + 1e-300, err_msg=name, equal_nan=False
    )


def assert_matches(fit, dense, response=None, tolerance=1e-8):
    """Every attribute agrees. Coefficients are compared on the standardised scale."""
    scale = np.where(np.isinf(dense.scale), 1.0, dense.scale)
    for name in ATTRIBUTES:
        actual = getattr(fit, name) if response is None else getattr(fit, name)[response]
        expected = getattr(dense, name)
        if name in ("coef", "coef_se"):
            actual, expected = actual * scale, expected * scale
        if name in ("r2", "edf", "heritability"):  # these have a natural unit
            actual, expected = actual + 1, expected + 1
        assert_close(actual, expected, tolerance, name)


def coverage(interval, truth):
    return ((interval[0] <= truth) & (truth <= interval[1])).mean()


def assert_same_fit(fit, other, tolerance=1e-10):
    for name in ("penalty", "sigma2", "edf", "log_evidence", "coef", "coef_se", "intercept"):
        assert_close(getattr(fit, name), getattr(other, name), tolerance, name)


def files_of(path):
    return sorted(each for each in [path, *path.rglob("*")] if each.is_file())


def digest(path):
    """Of a file, or of each one in a folder."""
    return {
        str(file.relative_to(path)): hashlib.sha256(file.read_bytes()).hexdigest()
        for file in files_of(path)
    }


class DenseModel:
    """With an intercept, and any prior N(target, σ² precision⁻¹) on the scaled coefficients."""

    def __init__(self, X, y, covariates, weights, precision, target, scale=None):
        self.given = X, y, covariates, weights, precision, target
        kept = ~np.isnan(y)
        X, self.y, self.w = X[kept], y[kept], weights[kept]
        self.mean = np.average(X, axis=0, weights=self.w)
        own_scale = np.sqrt(np.average((X - self.mean) ** 2, axis=0, weights=self.w))
        self.scale = own_scale if scale is None else scale
        (self.n_rows, self.n_columns), f = X.shape, 1 + covariates.shape[1]
        self.design = self._rows(X, covariates[kept])
        prior = scipy.linalg.block_diag(
            np.zeros((f, f)), precision * np.outer(self.scale, self.scale)
        )
        centre, information = np.r_[np.zeros(f), target], self.design.T * self.w @ self.design
        self.inverse = np.linalg.inv(information + prior)
        self.solution = self.inverse @ (self.design.T @ (self.w * self.y) + prior @ centre)
        self.residual, deviation = self.y - self.design @ self.solution, self.solution - centre
        rss, n_free = self.w @ self.residual**2, len(prior) - np.linalg.matrix_rank(prior)
        self.dof, self.rank = self.n_rows - n_free, np.linalg.matrix_rank(self.design) - f
        self.sigma2 = (rss + deviation @ prior @ deviation) / self.dof
        self.edf = np.trace(self.inverse @ information) - n_free
        self.r2 = 1 - rss / (self.w @ (self.y - np.average(self.y, weights=self.w)) ** 2)
        (self.intercept,), self.covariate_coef, self.coef = np.split(self.solution, [1, f])
        self.average_errors(self)
        sampling = self.inverse @ information @ self.inverse
        self.sampling_variance = self.sigma2 * sampling.diagonal()[f:]

    def average_errors(self, other):
        """Take the errors of `other`, the fit at the averaged penalty, about these estimates."""
        f, bias = len(self.solution) - self.n_columns, other.solution - self.solution
        self.averaged, self.covariance = other, other.sigma2 * other.inverse + np.outer(bias, bias)
        errors = np.sqrt(self.covariance.diagonal())
        (self.intercept_se,), self.covariate_se, self.coef_se = np.split(errors, [1, f])
        self.coef_covariance = self.covariance[f:, f:]

    def predict(self, X, covariates):
        """The means, and the covariance of new responses."""
        rows, noise = self._rows(X, covariates), self.averaged.sigma2 * np.eye(len(X))
        return rows @ self.solution, rows @ self.covariance @ rows.T + noise

    def interval(self, means, errors, level):
        return means + np.outer([-1, 1], errors) * stats.t.ppf((1 + level) / 2, self.dof)

    def genetic(self, X):
        rows = X - self.mean
        return rows @ self.coef, np.sqrt((rows @ self.coef_covariance * rows).sum(axis=1))

    def diagnostics(self):
        """The fitted values, the leverages and the leave-one-out residuals."""
        leverage = self.w * (self.design @ self.inverse * self.design).sum(axis=1)
        return self.y - self.residual, leverage, self.residual / (1 - leverage)

    def without(self, row):
        """Refitted, on the same scales."""
        X, y, *rest = self.given
        return DenseModel(X, np.where(np.arange(len(y)) == row, np.nan, y), *rest, self.scale)

    def _rows(self, X, covariates):
        return np.column_stack([np.ones(len(X)), covariates, X])


def dense_panel_reml(X, y):
    """The REML penalty, coefficients and errors of a wide X with NaN for its missing calls."""
    Z = np.nan_to_num(X - np.nanmean(X, axis=0), copy=False)
    variances = np.einsum("ij,ij->j", Z, Z) / len(Z)
    scale = np.where(Z.any(axis=0), np.where(variances < 0.0198, 1, variances) ** 0.5, np.inf)
    Z /= scale
    e, U = (each[..., 1:] for each in np.linalg.eigh(Z @ Z.T))
    z = y @ U

    def slope(penalty):
        shrunk = penalty / (penalty + e)
        return len(e) * (shrunk * (1 - shrunk)) @ z**2 / (shrunk @ z**2) - (1 - shrunk).sum()

    penalty = brentq(slope, e.mean() / 100, e.mean() * 100, rtol=1e-13)
    loadings, gains = Z.T @ U, 1 / (e + penalty)
    variances = gains @ z**2 / len(e) * (1 - np.einsum("ij,ij,j->i", loadings, loadings, gains))
    return penalty, loadings @ (gains * z) / scale, np.sqrt(variances) / scale
