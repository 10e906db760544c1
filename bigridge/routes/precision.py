"""Settle precision="auto": multiply in 32 bits where a trial says that the guard will hold.

The trial only saves a second pass. The pass measures its own rounding, and the guard goes by that.
"""

import logging
import math
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigridge.arrays import TOLERANCE, Indices, even_spans
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.engine.schedule import Schedule
from bigridge.errors import BigridgeError
from bigridge.routes.options import Options
from bigridge.routes.regression import Regression
from bigridge.routes.route import AnyRoute, Trial

LARGE_JOB_FLOPS = 5e10
"""A smaller product takes about a second of one core, which is not worth a trial."""

_MOST_PLACES = 32
_CHUNKS_FOR_A_PLACE = 32  # so that the trial decodes a small share of a chunked X
_LEAST_CHUNKS = 8

logger = logging.getLogger(__name__)


def may_choose_single(route: AnyRoute, dataset: Dataset, options: Options) -> bool:
    """From the shapes alone: whether "auto" will consider 32 bits."""
    x, length = dataset.x, dataset.x.shape[route.axis]
    is_large = length * route.order(dataset) ** 2 >= LARGE_JOB_FLOPS
    is_open = options.precision == "auto" and route.method == "gram" and x.density == 1
    is_cheap = route.packs(x) or _LEAST_CHUNKS * x.chunks[route.axis] <= length
    return is_large and is_open and is_cheap and route.trial_length(dataset, options) > 0


def with_precision(
    route: AnyRoute, regression: Regression, dataset: Dataset, schedule: Schedule, penalty: float
) -> Options:
    """The options of the pass. `schedule` is that for double; `penalty` is as in `Trial`."""
    options = regression.options
    if not may_choose_single(route, dataset, options):
        return options
    single, error = replace(options, chose_single=True), math.inf
    if route.packs(dataset.x):  # its error is far below the guard's limit, whatever the LD
        return single
    lines = _trial_lines(dataset.x, route.axis, route.trial_length(dataset, options))
    roles = dataset.roles() if route.axis == ROWS else {"x": dataset.x}
    sample = replace(dataset, **{role: Selection(roles[role], route.axis, lines) for role in roles})
    share = len(lines) / dataset.x.shape[route.axis]
    trial = Trial(replace(regression, options=single), sample, schedule, share, penalty)
    # Whatever is wrong with these lines, it is for the pass to say so.
    with (
        suppress(BigridgeError),
        warnings.catch_warnings(action="ignore"),
        regression.on_all_threads(),
    ):
        error = route.foreseen_error(trial)
    chosen = single if error <= TOLERANCE else options
    kind = "single" if chosen.single else "double"
    logger.info("Multiplying in %s precision: float32 may cost %.0e, relatively", kind, error)
    return chosen


def _trial_lines(x: Source, axis: int, count: int) -> Indices:
    """About so many, in runs that are spread over X and start on chunks' edges."""
    length, chunk = x.shape[axis], x.chunks[axis]
    n_places = min(_MOST_PLACES, max(1, length // (_CHUNKS_FOR_A_PLACE * chunk)))
    run, places = math.ceil(count / n_places), []
    for stratum in even_spans(length, math.ceil(length / n_places)):
        start = max(stratum.start, (stratum.start + stratum.stop - run) // 2 // chunk * chunk)
        places.append(np.arange(start, min(start + run, stratum.stop)))
    return np.concatenate(places)
