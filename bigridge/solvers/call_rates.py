"""Refuse to tune on a panel in which some samples have far fewer calls than others.

Means in their gaps make those samples look less related than they are, which hides heritability.
Gaps that are spread evenly do little harm, however many there are.
"""

import math

from bigridge.design.regression import Regression
from bigridge.errors import BigridgeError
from bigridge.solvers.side import Statistics

_MOST_SPREAD = 0.15  # with LD and families, this costs about a tenth of the heritability


def call_spread(regression: Regression, n_rows: int, statistics: Statistics) -> float:
    """The call rates' standard deviation beyond chance, over their mean; 0 if it is not checked."""
    n_columns = regression.layout.n_columns
    missing = statistics.imputed / (n_rows * n_columns)
    if not regression.options.checks_calls or missing == 1:
        return 0.0
    variance = statistics.squared_gaps / (n_rows * n_columns**2) - missing**2
    return math.sqrt(max(0, variance - missing * (1 - missing) / n_columns)) / (1 - missing)


def require_even_calls(spread: float) -> None:
    if spread > _MOST_SPREAD:
        raise BigridgeError(
            f"The samples' call rates vary by {spread:.0%} of their mean, as on different chips. "
            "With means in the gaps, the heritability would be too low. Use genotype imputation "
            "first; or keep the variants that nearly all have (--geno 0.02), or the samples that "
            'have nearly all (--mind 0.1). To accept the means, pass missing="mean" '
            "(--missing mean)."
        )
