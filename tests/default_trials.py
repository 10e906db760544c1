"""How often the default's intervals cover, on the kinds of data that people have."""

import itertools
import warnings
from typing import NamedTuple

import generators
import numpy as np
import pandas as pd
from breeding import write_bed
from oracle import coverage

import bigridge as br

SIGNALS = {"none": 0.0, "weak": 0.2, "strong": 0.8, "noiseless": 1.0}
N_NEW = 400
LEAST_COVERAGE, MOST_OFF = 0.9, 0.04


class Trial(NamedTuple):
    """What is fitted and predicted, beside the complete columns of all the rows and their effects.

    The effects are those of the `names`, or else of the fit's columns in their order.
    """

    old: object
    new: object
    columns: np.ndarray
    effects: np.ndarray
    noise: float
    options: dict
    names: list | None = None


def drawn_for(columns, scales, signal, count, rng):
    """Effects (p, count) of one variance on the given scales, which give X that share of y."""
    total = (columns.var(axis=0) * scales**2).sum()
    return scales[:, None] * rng.normal(0, np.sqrt(signal / total), (len(scales), count))


def gaussian(n, p, signal, count, rng, gaps=0.0):
    X = rng.normal(size=(n + N_NEW, p))
    new = np.where(rng.random((N_NEW, p)) < gaps, np.nan, X[n:])
    effects = drawn_for(X, np.ones(p), signal, count, rng)
    return Trial(X[:n], new, X, effects, 1 - signal, {"missing": "mean"} if gaps else {})


def panel(n, p, signal, count, rng, folder, rare=0.0, gaps=0.0):
    """Common variants in blocks of ten with strong LD, and then a share of rare ones."""
    shape, blocks = (2, n + N_NEW, p), rng.uniform(0.1, 0.5, p // 10)
    haplotypes = np.repeat(rng.random((*shape[:2], p // 10)) < blocks, 10, axis=2)
    haplotypes ^= rng.random(shape) < 0.05
    n_rare = round(rare * p)
    haplotypes[..., :n_rare] = rng.random((*shape[:2], n_rare)) < rng.uniform(0, 0.006, n_rare)
    X = haplotypes.sum(axis=0, dtype=float)
    variances = X[:n].var(axis=0)
    scales = np.where(variances < 0.0198, 1.0, variances) ** -0.5
    new = np.where(rng.random((N_NEW, p)) < gaps, np.nan, X[n:])
    beds = write_bed(folder / "old", X[:n]), write_bed(folder / "new", new)
    return Trial(*beds, X, drawn_for(X, scales, signal, count, rng), 1 - signal, {})


def rare_levels(n, signal, count, rng):
    """Five numbers, and a category with Zipf frequencies of which the new rows have new levels."""
    frame = pd.DataFrame(rng.normal(size=(n + N_NEW, 5)), columns=list("abcde"))
    frame["shop"] = [f"s{level}" for level in rng.zipf(1.2, len(frame)) % 2000]
    coded = pd.get_dummies(frame, dtype=float)
    names = [name.replace("shop_", "shop[") + "]" * ("_" in name) for name in coded]
    X = coded.to_numpy()
    effects = drawn_for(X, np.ones(X.shape[1]), signal, count, rng)
    return Trial(
        br.Table(frame[:n], categorical="shop"), frame[n:], X, effects, 1 - signal, {}, names
    )


def text(n, p, signal, count, rng):
    X = generators.documents((n + N_NEW, p), 20, seed=int(rng.integers(1000)))
    effects = drawn_for(X.toarray(), np.ones(p), signal, count, rng)
    return Trial(X[:n], X[n:], X.toarray(), effects, 1 - signal, {})


def model_trials(folder, count):
    """Yield a name and a trial of `count` responses that are drawn from the model."""
    rng = np.random.default_rng(0)
    shapes = {"tall": (400, 40), "square": (200, 199), "wide": (150, 1500)}
    for (shape, size), (name, signal) in itertools.product(shapes.items(), SIGNALS.items()):
        yield f"{shape}, {name}", gaussian(*size, signal, count, rng)
    yield "wide, half", gaussian(*shapes["wide"], 0.5, count, rng)
    for name in ("weak", "strong"):
        given = SIGNALS[name], count, rng
        yield f"rare variants, {name}", panel(400, 2000, *given, folder, rare=0.7)
        yield f"rare levels, {name}", rare_levels(600, *given)
        yield f"sparse text, {name}", text(800, 1500, *given)
        yield f"gaps, {name}", gaussian(400, 40, *given, gaps=0.3)
        yield f"missing calls, {name}", panel(300, 1000, *given, folder, gaps=0.3)


def covered(trial, rng):
    """The share of each kind of true value that lies in its 95% interval."""
    n, slack = len(trial.columns) - N_NEW, 1e-7  # without noise an interval may miss by rounding
    values = (trial.columns - trial.columns[:n].mean(axis=0)) @ trial.effects
    Y = values + rng.normal(0, trial.noise**0.5, values.shape)

    def share(lower, upper, truth):
        return coverage((np.asarray(lower) - slack, np.asarray(upper) + slack), truth)

    def of_values(x, truth):
        table = fit.genetic_values(x, 0.95)
        return share(table.filter(regex="_lower$"), table.filter(regex="_upper$"), truth)

    with warnings.catch_warnings(action="ignore"):
        fit = br.fit(trial.old, Y[:n], **trial.options)
        places = list(map(trial.names.index, fit.column_names)) if trial.names else slice(None)
        varying = np.setdiff1d(np.arange(fit.n_columns), fit.constant_columns)
        lower, upper = (each[:, varying] for each in fit.coef_interval())
        return {
            "coefficients": share(lower, upper, trial.effects[places][varying].T),
            "fitted genetic values": of_values(trial.old, values[:n]),
            "new genetic values": of_values(trial.new, values[n:]),
            "new responses": share(*fit.predict_interval(trial.new), Y[n:]),
        }


def under_the_model(folder, count):
    """A table of coverages, with a row for each kind of data."""
    rng = np.random.default_rng(1)
    rows = {name: covered(trial, rng) for name, trial in model_trials(folder, count)}
    return pd.DataFrame(rows).T


NOISES = {
    "exponential": lambda X, rng, shape: rng.exponential(size=shape),
    "mildly lognormal": lambda X, rng, shape: 2 * rng.lognormal(0, 0.5, shape),
    "lognormal": lambda X, rng, shape: rng.lognormal(size=shape) / 2,
    "growing": lambda X, rng, shape: rng.exponential(size=shape) * np.exp(X[:, :1]) / 2,
}


def with_skewed_noise(count):
    """A table of how many new responses the 50% and the 95% intervals cover."""
    rng, rows = np.random.default_rng(2), {}
    shapes = {"400 x 40": (400, 40), "5,000 x 10": (5000, 10), "300 x 1,500": (300, 1500)}
    for (shape, (n, p)), (name, noise) in itertools.product(shapes.items(), NOISES.items()):
        X = rng.normal(size=(n + 2000, p))
        Y = X @ rng.normal(0, p**-0.5, (p, count)) + noise(X, rng, (len(X), count))
        fit = br.fit(X[:n], Y[:n])
        rows[f"{shape}, {name}"] = {
            level: coverage(fit.predict_interval(X[n:], level), Y[n:]) for level in (0.5, 0.95)
        }
    return pd.DataFrame(rows).T
