"""The coefficients as a table, with the measures by which they are selected."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from bigridge.arrays import (
    Block,
    DataFrame,
    Floats,
    Index,
    Mask,
    Record,
    reciprocal,
    shifted,
    spans,
)
from bigridge.blocks.names import name_index
from bigridge.design.layout import Layout
from bigridge.engine.allocator import release_freed
from bigridge.planning import steps
from bigridge.results.posterior import Posterior
from bigridge.results.solution import Solution
from bigridge.solvers.limits import has_spectrum
from bigridge.spectrum.marginals import Marginals, Projection
from bigridge.spectrum.mixture import Mixture
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.spectrum.spectral_posterior import SpectralPosterior, student_margins
from bigridge.thresholds import thresholds

HDBRR_C = 100.0
_GRADES = ("none", "weak", "positive", "strong", "very strong")  # Kass and Raftery (1995)
_GRADE_EDGES = (0, 2, 6, 10)
_HDBRR_BYTES, _LABEL_BYTES = 9, 24  # of a row


class CoefficientTable:
    """A row for each response and column of X. HDBRR's columns are there if its `hdbrr_c` is.

    `labels` are leading columns, such as the alleles, with an entry for each column of X.
    """

    def __init__(
        self, posterior: Posterior, level: float, hdbrr_c: float | None, labels: Record
    ) -> None:
        self._posterior, self._level, self._hdbrr_c = posterior, level, hdbrr_c
        self._layout, self._labels = posterior.data.layout, labels
        self._n_mapped = self._layout.n_responses * _needs_scores(posterior)

    def whole(self) -> DataFrame:

        layout, p = self._layout, self._layout.n_columns
        further = _HDBRR_BYTES * bool(self._hdbrr_c) + _LABEL_BYTES * len(self._labels)
        compact = steps.whole_table(self._posterior.data, self._n_mapped, further)
        blocks = self._values()
        first = next(blocks)  # any passes are made now, before the table takes its room
        index = by_response(name_index(layout.column_labels(), compact), layout, "name")
        if compact:
            release_freed()  # every byte counts
        columns = {name: np.empty(len(index), block.dtype) for name, block in first[-1].items()}
        for response, span, values in itertools.chain([first], blocks):
            for name, block in values.items():
                columns[name][shifted(span, response * p)] = block
        labels = {name: tuple(each) * layout.n_responses for name, each in self._labels.items()}
        table = _as_frame(columns, labels)
        table.index = index
        return table

    def blocks(self) -> Iterator[DataFrame]:
        """Yield the table in consecutive parts, with the index as their first columns."""
        steps.table_blocks(self._posterior.data, self._n_mapped)
        names, responses = self._layout.column_labels(), self._layout.response_labels()
        for response, span, values in self._values():
            leading: Record = (
                {} if self._layout.single_response else {"response": responses[response]}
            )
            leading["name"] = names[span]
            yield _as_frame(
                values, leading | {name: all_[span] for name, all_ in self._labels.items()}
            )

    def _values(self) -> Iterator[tuple[int, slice, dict[str, Block]]]:
        """Yield, in the table's order, a response's position, some columns of X, and their rows."""
        posterior, measure = self._posterior, partial(_measures, self._level)
        coef, errors = posterior.coef(), posterior.coef_se()  # first, while there is most room
        mapped = _map_marginals(posterior, measure, steps.N_MEASURES) if self._n_mapped else None
        has_prior = np.ones(self._layout.n_columns, bool)
        has_prior[posterior.unpenalised] = False
        target = np.broadcast_to(posterior.target, len(has_prior))
        priors = posterior.widened.prior_variances()
        for response in range(self._layout.n_responses):
            own, scales = (
                posterior.widened.of_response(response),
                posterior.widened.scales(response),
            )
            for span in spans(self._layout.n_columns, thresholds.table_block_rows):
                cells, unit = (response, span), reciprocal(scales[span])
                scaled = (coef[cells] - target[span]) * unit
                if mapped is None:
                    measures = measure(
                        _students(own, priors[response], scaled, errors[cells] * unit)
                    )
                else:
                    measures = mapped[cells]
                values = _columns(
                    coef[cells], errors[cells], scales[span], has_prior[span], measures
                )
                if self._hdbrr_c:
                    values |= _hdbrr_columns(own, scaled * has_prior[span], self._hdbrr_c)
                yield response, span, values


def coef_margins(posterior: Posterior, level: float) -> Floats:
    """The ends of the coefficients' central intervals, (q, p, 2), measured from the estimates."""
    if posterior.choice.nodes is None or not _needs_scores(posterior):
        return student_margins(posterior.coef_se(), posterior.scalar("dof")[:, None], level)
    margins = _map_marginals(posterior, partial(Marginals.margins, level=level), 2)
    for response, own in enumerate(margins):
        own *= posterior.scales(response)[:, None]
    return margins


def by_response(index: Index, layout: Layout, name: str) -> Index:
    """An index that repeats for each response, unless y was a vector."""
    import pandas as pd

    if layout.single_response:
        return index
    return pd.MultiIndex.from_product([layout.response_labels(), index], names=["response", name])


def _needs_scores(posterior: Posterior) -> bool:
    """Whether the marginals take more than the coefficients and their errors."""
    is_ordinary = posterior.choice.component_penalties is None and posterior.choice.nodes is None
    return has_spectrum(posterior.data) and not is_ordinary


def _map_marginals(
    posterior: Posterior, function: Callable[[Marginals], Floats], width: int
) -> Floats:
    """`function` (p, width) of the posteriors of the scaled coefficients, as (q, p, width)."""

    def mapped(each: Solution) -> tuple[Floats]:
        job = partial(_on_marginals, function, each.spectral)
        return (posterior.map_columns(each, job, width * len(each.spectral)).swapaxes(0, 1),)

    return posterior.collect_each(mapped)[0]


def _on_marginals(
    function: Callable[[Marginals], Floats], spectral: SpectralPosterior, projection: Projection
) -> Floats:
    posteriors = map(spectral.of_response, range(len(spectral)))
    return np.stack([function(each.marginals(projection)) for each in posteriors], axis=1)


def _students(
    posterior: BatchPosterior, prior_variance: float, centres: Floats, scales: Floats
) -> Marginals:
    prior = np.sqrt(prior_variance) if posterior.choice.penalty else np.nan
    priors = np.full((len(centres), 1), prior)
    return Marginals(centres[:, None], scales[:, None], priors, np.ones(1), posterior.dof.item())


def _as_frame(values: dict[str, Block], leading: Record) -> DataFrame:
    import pandas as pd

    grades = pd.Categorical.from_codes(values["evidence"], _GRADES, ordered=True)
    table = pd.DataFrame(values | {"evidence": grades}, copy=False)
    for place, (name, column) in enumerate(leading.items()):
        table.insert(place, name, column)
    return table


def _columns(
    coef: Floats, errors: Floats, scales: Floats, has_prior: Mask, measures: Floats
) -> dict[str, Block]:
    """The table's columns (b,), for some coefficients of one response."""
    ends = coef + measures[:, :4].T * scales
    neighbourhood, two_log_bf = np.where(scales == 0, np.nan, measures[:, 4:].T)
    two_log_bf[~has_prior] = np.nan
    grades = np.where(two_log_bf > -math.inf, np.searchsorted(_GRADE_EDGES, two_log_bf), -1)
    return {
        "coef": coef,
        "se": errors,
        **dict(zip(("lower", "upper", "lower_50", "upper_50"), ends, strict=True)),
        "neighbourhood": neighbourhood,
        "two_log_bf": two_log_bf,
        "evidence": grades.astype(np.int8),
    }


def _hdbrr_columns(posterior: BatchPosterior, scaled: Floats, c: float) -> dict[str, Block]:
    """Selected is |β| beyond where normal densities of sd σβ and c σβ cross."""
    variance = posterior.coef_variance if isinstance(posterior, Mixture) else np.zeros(1)
    half_squares = scaled**2 * reciprocal(2 * variance)
    threshold = math.log(c) / (1 - c**-2)
    return {"hdbrr_score": -np.expm1(-half_squares), "hdbrr_selected": half_squares > threshold}


def _measures(level: float, marginals: Marginals) -> Floats:
    intervals = marginals.margins(level), marginals.margins(0.5)
    evidence = marginals.neighbourhood(), 2 * marginals.log_bayes_factor()
    return np.column_stack([*intervals, *evidence])
