"""The coefficients as a table, with the measures by which they are selected."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from bigridge.arrays import Block, Floats, reciprocal
from bigridge.results.cohort_fit import CohortFit
from bigridge.spectrum.marginals import Marginals
from bigridge.spectrum.mixture import Mixture

_GRADES = ("none", "weak", "positive", "strong", "very strong")  # Kass and Raftery (1995)
_GRADE_EDGES = (0, 2, 6, 10)
_HDBRR_SLAB_RATIO = 100


def coefficient_table(models: Sequence[CohortFit], level: float) -> pd.DataFrame:
    reduction = models[0].reduction
    layout, parts = reduction.layout, [_columns(model, level) for model in models]
    index = pd.Index(layout.column_labels(), name="name")
    if not layout.single_response:
        index = pd.MultiIndex.from_product(
            [layout.response_labels(), index], names=["response", "name"]
        )
    table = pd.DataFrame(
        {
            name: np.hstack([part[name] for part in parts]).T[reduction.order].ravel()
            for name in parts[0]
        },
        index=index,
    )
    grades = pd.cut(table["two_log_bf"], [-math.inf, *_GRADE_EDGES, math.inf], labels=_GRADES)
    table.insert(table.columns.get_loc("two_log_bf") + 1, "evidence", grades)
    if reduction.schema.counted_alleles and not reduction.schema.terms:
        table.insert(0, "allele", reduction.schema.counted_alleles * layout.n_responses)
    return table


def _columns(model: CohortFit, level: float) -> dict[str, Block]:
    """Each (p, q)."""
    measures = model.map_marginals(partial(_measures, level), width=6)
    margins = np.moveaxis(model.in_data_units(measures[..., :4]), -1, 0)
    constant = ~model.cohort.frame.varying[:, None]
    columns: dict[str, Block] = {"coef": model.coef, "se": model.coef_se}
    columns |= dict(
        zip(("lower", "upper", "lower_50", "upper_50"), model.coef + margins, strict=True)
    )
    columns["neighbourhood"] = np.where(constant, np.nan, measures[..., 4])
    columns["two_log_bf"] = np.where(constant, np.nan, measures[..., 5])
    if model.rule == "bayes":
        variances = np.array(
            [each.coef_variance if isinstance(each, Mixture) else 0.0 for each in model.posteriors]
        )
        half_squares = model.scaled_coef**2 * reciprocal(2 * variances)
        columns["hdbrr_score"] = -np.expm1(-half_squares)
        ratio = _HDBRR_SLAB_RATIO**2
        columns["hdbrr_selected"] = half_squares > ratio * math.log(_HDBRR_SLAB_RATIO) / (ratio - 1)
    return columns


def _measures(level: float, marginals: Marginals) -> Floats:
    intervals = marginals.margins(level), marginals.margins(0.5)
    return np.column_stack(
        [*intervals, marginals.neighbourhood(), 2 * marginals.log_bayes_factor()]
    )
