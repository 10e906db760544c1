"""The coefficients as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from bigridge.posterior.fit import Fit


def coefficient_table(fit: Fit, level: float) -> pd.DataFrame:
    layout = fit._contents.layout
    lower, upper = fit.coef_interval(level)
    columns = {"coef": fit.coef, "se": fit.coef_se, "lower": lower, "upper": upper}
    index = pd.Index(layout.column_labels(), name="name")
    if not layout.single_response:
        index = pd.MultiIndex.from_product(
            [layout.response_labels(), index], names=["response", "name"]
        )
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index=index)
