"""From data to a fit: check the request before the pass, and lose nothing after it."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Record
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError
from bigridge.inputs.assembly import Inputs
from bigridge.results.summary import Fit, Summary
from bigridge.routes.arguments import take_keywords
from bigridge.routes.options import Options, require_flag
from bigridge.routes.preflight import checked_first
from bigridge.routes.reducing import reduce_inputs
from bigridge.spectrum.choice import Penalty
from bigridge.tuning import check_against_plan, check_request

Prepared: TypeAlias = tuple[Inputs, Options, Runtime]


def fit_of_data(prepare: Callable[[Record], Prepared], penalty: Penalty, options: Record) -> Fit:
    """`prepare` opens the data, given those of the `options` that are `summarize`'s."""
    keywords = take_keywords(options)
    restricted = require_flag("restricted", options.pop("restricted", True))
    if isinstance(penalty, str) and penalty == "kfold" and "seed" in keywords:
        options["seed"] = keywords["seed"]
    check_request(penalty, options)
    summary = summary_for(prepare(keywords), penalty, options)
    try:
        return summary.fit(penalty, restricted=restricted, **options)
    except Exception as error:
        error.summary = summary  # type: ignore[attr-defined]
        advice = "The pass is not lost: go on with this error's `summary`, as in summary.fit(...)."
        if isinstance(error, BigridgeError):
            error.args = (f"{error} {advice}",)
        else:
            error.add_note(advice)
        raise


def summary_for(prepared: Prepared, penalty: Penalty, options: Record) -> Summary:
    """The summary that this request needs, unless it cannot be met. See `check_against_plan`."""
    least = math.inf if isinstance(penalty, str) else float(np.min(penalty))
    with checked_first(partial(check_against_plan, penalty, options)):
        return Summary(reduce_inputs(*prepared, penalty=least))
