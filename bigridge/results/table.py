"""The coefficients as a table, with the measures by which they are selected."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from bigridge.arrays import Block, DataFrame, Floats, reciprocal
from bigridge.results.cohort_fit import CohortFit
from bigridge.spectrum.marginals import Marginals
from bigridge.spectrum.mixture import Mixture

_GRADES = ("none", "weak", "positive", "strong", "very strong")  # Kass and Raftery (1995)
_GRADE_EDGES = (0, 2, 6, 10)


def coefficient_table(fits: Sequence[CohortFit], level: float, hdbrr_c: float | None) -> DataFrame:
    """HDBRR's columns are there if its `hdbrr_c` is."""
    import pandas as pd

    reduction, layout = fits[0].reduction, fits[0].reduction.layout
    parts = [
        _columns(fit, level) | (_hdbrr_columns(fit, hdbrr_c) if hdbrr_c else {}) for fit in fits
    ]
    index = pd.Index(layout.column_labels(), name="name")
    if not layout.single_response:
        levels = [layout.response_labels(), index]
        index = pd.MultiIndex.from_product(levels, names=["response", "name"])
    table = pd.DataFrame(index=index)
    for name in parts[0]:
        table[name] = np.hstack([part[name] for part in parts]).T[reduction.order].ravel()
    grades = pd.cut(table["two_log_bf"], [-math.inf, *_GRADE_EDGES, math.inf], labels=_GRADES)
    table.insert(table.columns.get_loc("two_log_bf") + 1, "evidence", grades)
    if reduction.schema.counted_alleles and not reduction.schema.terms:
        table.insert(0, "allele", reduction.schema.counted_alleles * layout.n_responses)
    return table


def _columns(fit: CohortFit, level: float) -> dict[str, Block]:
    """Each (p, q)."""
    measures = fit.map_marginals(partial(_measures, level), width=6)
    margins = np.moveaxis(fit.in_data_units(measures[..., :4]), -1, 0)
    constant = ~fit.cohort.frame.varying[:, None]
    columns: dict[str, Block] = {"coef": fit.coef, "se": fit.coef_se}
    columns |= zip(("lower", "upper", "lower_50", "upper_50"), fit.coef + margins, strict=True)
    columns["neighbourhood"] = np.where(constant, np.nan, measures[..., 4])
    columns["two_log_bf"] = np.where(constant, np.nan, measures[..., 5])
    return columns


def _hdbrr_columns(fit: CohortFit, c: float) -> dict[str, Block]:
    """Selected is |β| beyond where normal densities of sd σβ and c σβ cross."""
    posteriors = fit.posteriors
    variances = [each.coef_variance if isinstance(each, Mixture) else 0.0 for each in posteriors]
    half_squares = fit.on_penalty_scale(fit.coef) ** 2 * reciprocal(2 * np.array(variances))
    threshold = math.log(c) / (1 - c**-2)
    return {"hdbrr_score": -np.expm1(-half_squares), "hdbrr_selected": half_squares > threshold}


def _measures(level: float, marginals: Marginals) -> Floats:
    intervals = marginals.margins(level), marginals.margins(0.5)
    evidence = marginals.neighbourhood(), 2 * marginals.log_bayes_factor()
    return np.column_stack([*intervals, *evidence])
