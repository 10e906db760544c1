"""The fits behind published numbers: Karabatsos (2015), Table 3, and the HDBRR paper."""

import numpy as np

import bigridge as br


def published_value(summary, quantity):
    """Our value of a quantity such as "gcv" or "power_delta", counting rows as the paper does."""
    rule, _, part = quantity.partition("_")
    fit = summary.fit(rule, restricted=False)
    if part in ("min", "max"):
        return getattr(np, part)(fit.component_penalties[np.isfinite(fit.component_penalties)])
    return fit.details[part] if part else fit.penalty


def hdbrr_fit(X, y):
    """The model and the priors of the HDBRR paper's wheat example."""
    priors = {"noise_df": 5, "coef_df": 5, "noise_scale": 7.2690769, "coef_scale": 7.2897909}
    return br.fit(X / np.sqrt(X.shape[1]), y, "bayes", standardize=False, **priors)


def mode_of_u(fit):
    """Counting rows as the paper does."""
    curve = fit.summary.fit("bayes", restricted=False, **fit.details).penalty_density()
    return curve["u"][curve["density_of_u"].idxmax()]
