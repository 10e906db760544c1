"""Name the column that gives y away, where a fit is exact because of it."""

import numpy as np

from bigridge.arrays import Floats
from bigridge.errors import listing
from bigridge.solvers.reduction import Reduction
from bigridge.spectrum.doubts import Doubt

_MOST_NAMED = 3
_NEGLIGIBLE = 1e-4  # of the largest column's part in the fit


def giveaway(data: Reduction, response: int, coef: Floats, doubt: Doubt | None) -> Doubt | None:
    """The doubt about a response that X fits exactly, with these coefficients (p,).

    One column that does so alone is always named. A few are named in place of another `doubt`.
    """
    parts = np.abs(coef) * np.sqrt(data.side_of(response).standardisation.x_variance)
    kinds, places = data.schema.column_kinds, np.arange(len(coef))
    origins = places if kinds is None else np.where(kinds < 0, places, kinds)
    used = np.unique(origins[parts > _NEGLIGIBLE * parts.max()])
    if not 0 < len(used) <= min(_MOST_NAMED if doubt else 1, len(np.unique(origins)) - 1):
        return doubt
    labels = data.layout.column_labels()
    # An indicator's name is its category's, followed by its level in brackets.
    names = [
        labels[at].partition("[")[0] if kinds is not None and kinds[at] >= 0 else labels[at]
        for at in used
    ]
    return Doubt(
        "gives y away",
        f"y follows exactly from {listing(names)}. If that is only y in another form, or is not "
        "known before y is, leave it out (--drop).",
    )
