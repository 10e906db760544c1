"""What a mixed model reports: variance components, accuracy and fixed effects, with errors."""

import itertools
import math
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from bigridge.arrays import DataFrame, Floats, spans
from bigridge.blocks.cursor import Cursor
from bigridge.blocks.source import ROWS
from bigridge.design.layout import Layout
from bigridge.design.regression import Regression
from bigridge.errors import BigridgeError, listing, require_number
from bigridge.results import left_out
from bigridge.results.components import mean_weights, of_random_terms
from bigridge.results.contrasts import unpenalised_se
from bigridge.results.posterior import Posterior
from bigridge.results.text import MAX_RESPONSES_SHOWN, align
from bigridge.saving.output import data_frame
from bigridge.solvers.limits import has_spectrum

_MOST_PASSES = 4  # that a report makes for the fixed effects' errors, one for each pattern
_MOST_EFFECTS_SHOWN = 12
_MOST_TALLIED, _CELLS_AT_ONCE = 1000, 2**17


class Estimate(NamedTuple):
    """`value` and `se` are (q,), in the order of y's columns; NaN where there is none."""

    name: str
    value: Floats
    se: Floats


class Estimates:
    """The estimates that are known, or cost nothing. `complete` finds the rest.

    Attributes:
        scalars: The variance components, the heritabilities and the accuracy.
        effects: The intercept, and the covariates' coefficients.
        lacking: What is not yet known.
    """

    def __init__(self, posterior: Posterior, prevalence: ArrayLike | None = None) -> None:
        self._posterior, self._layout = posterior, posterior.data.layout
        with suppress(BigridgeError):  # a report is not refused for want of memory
            if left_out.is_accuracy_free(posterior):
                left_out.accuracy(posterior)
            if posterior.has_eigenvectors and posterior.data.route.axis == ROWS:
                unpenalised_se(posterior)
        self.scalars = self._variances(prevalence)
        self.effects: list[Estimate] = []
        self.lacking: list[str] = []
        if (accuracy := posterior.known("loo_accuracy")) is not None:
            self.scalars.append(Estimate("loo_accuracy", accuracy, np.full_like(accuracy, np.nan)))
        elif has_spectrum(posterior.data):
            self.lacking.append("the leave-one-out accuracy")
        if posterior.known("unpenalised_se") is not None:
            self.effects = self._effects()
        else:
            self.lacking.append("the fixed effects with their errors")

    def table(self) -> DataFrame:
        """A table whose first columns are the response, if there are several, and the name."""
        listed, labels = [*self.scalars, *self.effects], self._layout.response_labels()
        rows = [
            (response, each.name, each.value[at], each.se[at])
            for at, response in enumerate(labels)
            for each in listed
        ]
        table = data_frame(rows, columns=["response", "name", "estimate", "se"])
        return table.drop(columns="response") if self._layout.single_response else table

    def lines(self) -> list[str]:
        """The lines for a report, which has the heritability already."""
        listed = [each for each in self.scalars if each.name != "heritability"]
        listed += self.effects[:_MOST_EFFECTS_SHOWN]
        labels = self._layout.response_labels()[:MAX_RESPONSES_SHOWN]
        headings = ["estimate"] if self._layout.single_response else labels
        rows: list[list[object]] = [["", *(cell for each in headings for cell in (each, "se"))]]
        for name, values, errors in listed:
            cells = np.column_stack([values, errors])[: len(labels)].ravel().tolist()
            if not np.isnan(cells).all():
                rows.append([name, *("" if np.isnan(cell) else cell for cell in cells)])
        lines = align(rows) if len(rows) > 1 else []
        if (more := len(self.effects) - _MOST_EFFECTS_SHOWN) > 0:
            lines.append(f"  ... and {more:,} more fixed effects, in estimates() (--estimates)")
        if self.lacking:
            lines.append(f"  estimates() (--estimates) finds {' and '.join(self.lacking)}")
        return lines

    def _variances(self, prevalence: ArrayLike | None) -> list[Estimate]:
        pairs = self._posterior.variance_components().transpose(1, 2, 0)
        pairs[0] /= mean_weights(self._posterior)
        names = ("genetic_variance", "residual_variance", "heritability")
        found = [Estimate(name, *pair) for name, pair in zip(names, pairs, strict=True)]
        found += itertools.starmap(Estimate, of_random_terms(self._posterior))
        if prevalence is not None:
            factors = liability_factors(self._layout, known_tallies(self._posterior), prevalence)
            found.append(Estimate("liability_heritability", *(pairs[-1] * factors)))
        return found

    def _effects(self) -> list[Estimate]:
        errors = unpenalised_se(self._posterior)
        values = self._posterior.of_planes(
            lambda each: np.vstack([each.intercept, each.covariate_coef])
        )
        count = self._layout.n_covariates
        names = self._layout.covariate_names or [f"covariate {at}" for at in range(count)]
        found = list(map(Estimate, ["intercept", *names], values.T, errors.T))
        return found if self._posterior.data.options.intercept else found[1:]


def complete(posterior: Posterior) -> None:
    """Find all that the solver can give."""
    if has_spectrum(posterior.data):  # first, since it may be refused its memory
        left_out.accuracy(posterior)
    unpenalised_se(posterior)


def complete_cheaply(posterior: Posterior) -> None:
    """Find what a few cheap passes give. What cannot be had is left for the report to name."""
    data = posterior.data
    if not has_spectrum(data):  # each error would take a solve, of many passes
        return
    with suppress(BigridgeError):
        if data.route.axis == ROWS or len(data.sides) <= _MOST_PASSES:
            unpenalised_se(posterior)
    with suppress(BigridgeError):
        left_out.accuracy(posterior)


def liability_factors(layout: Layout, tallies: Floats, prevalence: ArrayLike) -> Floats:
    """What takes each heritability to the scale of liability (Lee et al. 2011).

    That is K²(1 - K)² / (φ² P(1 - P)); or NaN, for a response that has not two values.
    K is the prevalence, P the sample's share of cases, and φ the normal density at the threshold.
    Which value marks a case does not matter. `tallies` are those of `tally_values`.
    """
    given = np.ravel(prevalence).tolist()
    if len(given) not in (1, layout.n_responses):
        raise BigridgeError(
            f"There are {len(given)} prevalences for the responses "
            f"{listing(layout.response_labels())}. Give one for all, or one for each."
        )
    k = np.array([require_number("prevalence", each, 0, 1, strict=True) for each in given])
    if (tallies[:, 0] != 2).all():
        name, count = layout.response_labels()[0], int(tallies[0, 0])
        many = f"over {_MOST_TALLIED:,}" if count > _MOST_TALLIED else count
        raise BigridgeError(
            f"A prevalence is for a trait of cases and controls, but {name!r} has {many} "
            "different values. Code it with two, or leave the prevalence out."
        )
    share = tallies[:, 1]
    density = np.exp(-(ndtri(k) ** 2) / 2) / math.sqrt(2 * math.pi)
    return (k * (1 - k) / density) ** 2 / (share * (1 - share))


def known_tallies(posterior: Posterior) -> Floats:
    """`tally_values` of a fit, which keeps them."""
    return posterior.once("tallies", lambda: tally_values(posterior.data))


def tally_values(data: Regression) -> Floats:
    """How many values each response has; and if two, the share of one, (q, 2).

    It reads y alone. Counting stops at three, but goes further for the first, which messages name.
    """
    sources = data.training.row_sources(data.layout.single_response)
    (n, q), y = sources["y"].shape, Cursor(sources["y"])
    weights = Cursor(sources["weights"]) if "weights" in sources else None
    counters, most = [Counter[float]() for _ in range(q)], [_MOST_TALLIED, *[2] * (q - 1)]
    for rows in spans(n, max(1, _CELLS_AT_ONCE // q)):
        if not (unsettled := [at for at in range(q) if len(counters[at]) <= most[at]]):
            break
        block = y.read(rows)[weights.read(rows)[:, 0] > 0 if weights else slice(None)]
        for at in unsettled:
            values, counts = np.unique(block[~np.isnan(block[:, at]), at], return_counts=True)
            counters[at].update(dict(zip(values[: most[at] + 1], counts, strict=False)))
    shares = (own[min(own)] / own.total() if len(own) == 2 else np.nan for own in counters)
    return np.column_stack([list(map(len, counters)), list(shares)])
