"""Seeded problems for the randomized method: both shapes, and spectra from flat to steep."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np

import bigridge as br

SPECTRA = ("flat", "spiked", "decaying", "steep", "clustered")
NOISES = (0.03, 1.0)  # beside a signal whose standard deviation is 1


class Problem(NamedTuple):
    seed: int
    is_tall: bool
    spectrum: str
    noise: float
    has_extras: bool

    def __str__(self):
        extras = ", weights and covariates" if self.has_extras else ""
        return f"{'tall' if self.is_tall else 'wide'}, {self.spectrum}, noise {self.noise}{extras}"

    def data(self, order):
        """X, whose shorter side is `order`; y; and the other arguments of a fit."""
        rng = np.random.default_rng(self.seed)
        length = int(order * rng.uniform(1.5, 3))
        sizes, rank = np.ones(order), np.arange(1, order + 1)
        if self.spectrum == "spiked":
            sizes[:10] = np.geomspace(30, 3, 10)
        elif self.spectrum == "clustered":
            sizes[: order // 10] = 10
        elif self.spectrum != "flat":
            sizes = 1 / (rank if self.spectrum == "steep" else np.sqrt(rank))
        turn = np.linalg.qr(rng.normal(size=(order, order)))[0]
        X = rng.normal(size=(length, order)) * sizes @ turn
        X = X if self.is_tall else X.T
        n, p = X.shape
        signal, extras, errors = X @ rng.normal(size=p), {}, self.noise * rng.normal(size=n)
        y = signal / signal.std()
        if self.has_extras:
            extras = {"weights": rng.uniform(0.2, 3, n), "covariates": rng.normal(size=(n, 2))}
            extras["covariates"][:, 0] += X[:, 0] / X[:, 0].std()
            y, errors = y + extras["covariates"] @ [1, -2], errors / np.sqrt(extras["weights"])
        return X, y + errors, extras


class Outcome(NamedTuple):
    error: float  # of the coefficients, against the exact route
    deviations: float  # of the penalty, in its standard errors
    warned: bool
    fit: br.Fit


def problems(first_seed=0):
    """Forty of them."""
    kinds = itertools.product((True, False), SPECTRA, NOISES, (False, True))
    return [Problem(seed, *kind) for seed, kind in enumerate(kinds, first_seed)]


def against_exact(X, y, extras, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = br.fit(X, y, method="randomized", **extras, **options)
    with warnings.catch_warnings(action="ignore"):
        exact = br.fit(X, y, **extras)
    error = np.linalg.norm(fit.coef - exact.coef) / np.linalg.norm(exact.coef)
    if "penalty_se" in fit.details:
        deviations = abs(fit.penalty - exact.penalty) / fit.details["penalty_se"]
    else:  # on a boundary, the penalty is only the end of the search
        deviations = 0.0 if fit.status == exact.status else np.inf
    warned = any(each.category is br.AccuracyWarning for each in caught)
    return Outcome(error, deviations, warned, fit)
