"""The levels that new rows have of a fit's random terms, and what those add to a prediction."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from bigridge.arrays import Floats, Indices
from bigridge.blocks.source import ROWS
from bigridge.design.training import TrainingDataError
from bigridge.errors import DataWarning
from bigridge.inputs.new_rows import NewRows
from bigridge.inputs.terms import paired, spans_of
from bigridge.results.mixed import MixedPosterior
from bigridge.results.posterior import Posterior


def with_levels(posterior: Posterior, new: NewRows) -> NewRows:
    """The rows with their `levels`. A saved fit reads its rows again, if it meets an individual."""
    training = posterior.reduction.training
    terms, offered = training.terms, paired(training.terms, new.offered)
    unsaved = [term for term in terms if term.is_personal and term.codes is None]
    if any(new.ids or term.name in offered for term in unsaved):
        try:
            terms = training.whole_terms()
        except TrainingDataError as error:
            if training.moved or any(each.digest for each in offered.values()):
                raise
            message = f"These predictions take every individual as a new one. {error}"
            warnings.warn(message, DataWarning, stacklevel=4)
    levels = [term.codes_of(offered.get(term.name), new.ids, new.x.shape[ROWS]) for term in terms]
    if any(term.is_personal and (at >= 0).any() for term, at in zip(terms, levels, strict=True)):
        posterior.regain_rows()
    return replace(new, levels=levels)


def level_effects(posterior: Posterior, levels: Sequence[Indices]) -> Floats:
    """What these levels, one array for each term, add to the means: (n, q)."""
    coef, terms = posterior.solved_coef(), posterior.reduction.training.terms
    parts = zip(terms, levels, spans_of(terms, coef.shape[1]), strict=True)
    return np.sum([term.matrix(codes) @ coef[:, own].T for term, codes, own in parts], axis=0)


def prior_variances(posterior: Posterior) -> Floats:
    """The variance v of each random term, as errors take it: (terms, q)."""
    mixed = cast(MixedPosterior, posterior)
    found = mixed.estimates
    total, opened = (1 + np.vecdot(found.sizes, at) for at in (found.ratios, found.open_ratios))
    return found.sigma2 * total / opened * found.open_ratios.T[mixed.n_groups :]


def unfitted_variances(posterior: Posterior, levels: Sequence[Indices]) -> list[Floats]:
    """For each term, its variance (n, q) in those rows whose level was not fitted, and else 0."""
    if not levels:
        return []
    reduction, terms, variances = posterior.reduction, posterior.reduction.training.terms, []
    columns = spans_of(terms, reduction.layout.n_columns)
    for term, codes, own, prior in zip(
        terms, levels, columns, prior_variances(posterior), strict=True
    ):
        # A level may have rows, but none with this response.
        has_rows = reduction.by_side(at.standardisation.varying[own] for at in reduction.sides).T
        is_fitted = (codes >= 0)[:, None] & (bool(term.digest) or has_rows[np.maximum(codes, 0)])
        variances.append(~is_fitted * term.size * prior)
    return variances
