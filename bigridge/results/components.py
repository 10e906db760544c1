"""The terms of Var y as tables: each one's variance, and the predicted effects of its levels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bigridge.arrays import DataFrame, Floats, Record, reciprocal
from bigridge.blocks.indicators import NO_LEVEL
from bigridge.blocks.memory import ArraySource
from bigridge.design.training import TrainingData
from bigridge.errors import BigridgeError
from bigridge.inputs.new_rows import NewRows
from bigridge.inputs.terms import Term
from bigridge.results.contrasts import errors_of
from bigridge.results.levels import level_effects, prior_variances, unfitted_variances
from bigridge.results.mixed import MixedPosterior
from bigridge.results.posterior import Posterior
from bigridge.results.table import by_response
from bigridge.saving.output import data_frame


def components(posterior: Posterior) -> dict[str, Floats]:
    """The columns of the table of components, each (q, T)."""
    if isinstance(posterior, MixedPosterior):
        found = posterior.estimates
        penalties, shares = found.penalties, np.array([found.shares, found.share_errors])
        variances = np.array(
            [found.sigma2[:, None] * found.sizes * found.ratios, found.term_errors]
        )
    else:
        variances, _, shares = posterior.variance_components().transpose(1, 2, 0)[..., None]
        penalties = posterior.penalty()[:, None]
    variances /= mean_weights(posterior)[:, None]
    names = "penalty", "heritability", "heritability_se", "variance", "variance_se"
    return dict(zip(names, (penalties, *shares, *variances), strict=True))


def mean_weights(posterior: Posterior) -> Floats:
    """Each response's, (q,). A term's share is of the variance of a row that has this weight."""
    standards = (side.standardisation for side in posterior.data.sides)
    return posterior.data.by_side(each.weight / each.n_rows for each in standards)


def components_table(posterior: Posterior) -> DataFrame:
    import pandas as pd

    labels = posterior.labels if isinstance(posterior, MixedPosterior) else ["X"]
    index = by_response(pd.Index(list(labels), name="group"), posterior.data.layout, "group")
    return pd.DataFrame({name: each.ravel() for name, each in components(posterior).items()}, index)


def of_random_terms(posterior: Posterior) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield the name, value (q,) and error of each term's variance, and of any repeatability."""
    if not isinstance(posterior, MixedPosterior):
        return
    table, terms = components(posterior), posterior.terms
    for at, term in enumerate(terms, posterior.n_groups):
        yield f"{term.name}_variance", table["variance"][:, at], table["variance_se"][:, at]
    if any(term.kind == "individual" for term in terms):
        is_lasting = [True] * posterior.n_groups + [term.is_personal for term in terms]
        shares = table["heritability"][:, is_lasting].sum(axis=1)
        yield "repeatability", shares, posterior.estimates.repeatability_error


def require_terms(training: TrainingData) -> None:
    if not training.terms:
        raise BigridgeError(
            "There is no random term beside X, and so no table of effects. Fit the data with "
            "random= (--random); or for X's part, ask for genetic_values() (predict --genetic)."
        )


def effects_table(posterior: Posterior) -> DataFrame:
    """A table that starts with the response, if there are several, the term and the level."""
    import pandas as pd

    require_terms(posterior.data.training)
    assert isinstance(posterior, MixedPosterior)
    if any(term.is_personal for term in posterior.terms):
        posterior.regain_rows()
    parts = [_effects(posterior, place) for place in range(len(posterior.terms))]
    table = pd.concat([part for each in zip(*parts, strict=True) for part in each])
    return table.drop(columns="response") if posterior.data.layout.single_response else table


def _effects(posterior: MixedPosterior, place: int) -> Iterator[DataFrame]:
    """Yield one term's part of the table, for each response."""
    term, layout, found = posterior.terms[place], posterior.data.layout, posterior.estimates
    levels = [np.full(term.n_levels, NO_LEVEL)] * len(posterior.terms)
    levels[place] = np.arange(term.n_levels)
    no_x = ArraySource(np.broadcast_to(np.int8(0), (term.n_levels, layout.n_columns)), "X")
    contrasts = NewRows.differences(no_x, np.zeros((term.n_levels, layout.n_covariates)))
    contrasts = replace(contrasts, levels=levels)
    effects = level_effects(posterior, levels).T
    variances = errors_of(posterior, lambda _: contrasts) ** 2
    variances += unfitted_variances(posterior, levels)[place].T
    own = 1.0 if term.root is None else np.vecdot(term.root, term.root)
    priors = prior_variances(posterior)[place, :, None] * own
    has_signal = found.ratios[:, [posterior.n_groups + place]] > 0
    reliabilities = np.maximum(1 - variances * reciprocal(priors), 0) * has_signal
    for response, label in enumerate(layout.response_labels()):
        columns: Record = {"response": label, "term": term.name, "level": _names(term)}
        columns |= {"effect": effects[response], "se": np.sqrt(variances[response])}
        yield data_frame(columns | {"reliability": reliabilities[response]})


def _names(term: Term) -> Sequence[object]:
    """The levels; with their families, if they need those to differ."""
    if term.families and len(set(term.levels)) < len(term.levels):
        return list(map(" ".join, zip(term.families, term.levels, strict=True)))
    return term.levels or range(term.n_levels)
