"""The summary that users hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bigridge.errors import BigridgeError
from bigridge.files import PathLike
from bigridge.posterior.described import Described
from bigridge.posterior.fit import Fit
from bigridge.posterior.model import warn_if_inexact
from bigridge.posterior.text import describe_summary
from bigridge.reduce.options import require_flag
from bigridge.spectrum.rules import check_penalty, choose


class Summary(Described):
    """All that ridge regression needs from the data. Get one from `summarize` or `load`."""

    def fit(
        self, penalty: str | float | Sequence[float] = "mml", *, restricted: bool = True
    ) -> Fit:
        """Choose the penalty and form the posterior, without reading the data.

        Args:
            penalty: A rule's name, a number, or a number for each response. It multiplies ‖β‖²
                on the standardised scale, like scikit-learn's `alpha`.
            restricted: Count n - f observations, f being the rank of the intercept and the
                covariates, as REML does. False counts all n, as most papers do.
        """
        restricted = require_flag("restricted", restricted)
        penalties = _for_each_response(penalty, self._contents.layout.n_responses)
        choices = [
            choose(spectrum, penalties[response])
            for cohort in self._contents.cohorts
            for response, spectrum in zip(cohort.responses, cohort.spectra(restricted), strict=True)
        ]
        fit = Fit(self, penalty if isinstance(penalty, str) else "fixed", restricted, choices)
        warn_if_inexact(fit._models)
        return fit

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Zarr folder that `load` opens. A wide X held only in memory is copied in."""
        from bigridge.summary.storage import saving

        with saving(path, "summary", self._contents, overwrite):
            pass

    def __repr__(self) -> str:
        return describe_summary(self._contents)


def _for_each_response(penalty: Any, count: int) -> list[Any]:
    penalties = [np.asarray(penalty).item()] * count if np.ndim(penalty) == 0 else list(penalty)
    if len(penalties) != count:
        raise BigridgeError(
            f"There are {len(penalties)} penalties for {count} responses. Pass one, or one for "
            "each."
        )
    for each in penalties:
        check_penalty(each)
    return penalties
