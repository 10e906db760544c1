"""Settle precision="auto": multiply in 32 bits where a trial says that the guard will hold.

The trial is of the same lines whatever the budget or the shard, so all parts of a job agree. The
pass then measures its own rounding, and the guard goes by that.
"""

import logging
import math
import warnings
from contextlib import suppress
from dataclasses import replace

from bigridge.arrays import even_spans, spans
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import Source
from bigridge.engine.schedule import Schedule
from bigridge.errors import BigridgeError
from bigridge.routes.options import Options
from bigridge.routes.regression import Regression
from bigridge.routes.resolution import TOLERANCE
from bigridge.routes.route import AnyRoute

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
    route: AnyRoute, regression: Regression, dataset: Dataset, schedule: Schedule
) -> Options:
    """The options of the pass. `schedule` is that for double precision."""
    options = regression.options
    if not may_choose_single(route, dataset, options):
        return options
    single, error = replace(options, chose_single=True), math.inf
    places = _places(dataset.x, route.axis, route.trial_length(dataset, options))
    blocks = [part for at in places for part in spans(at.stop, schedule.block_length, at.start)]
    # Whatever is wrong with these lines, it is for the pass to say so.
    with suppress(BigridgeError), warnings.catch_warnings(action="ignore"):
        error = route.foreseen_error(replace(regression, options=single), dataset, schedule, blocks)
    chosen = single if error <= TOLERANCE else options
    kind = "single" if chosen.single else "double"
    logger.info("Multiplying in %s precision: float32 may cost %.0e, relatively", kind, error)
    return chosen


def _places(x: Source, axis: int, count: int) -> list[slice]:
    """About `count` lines, in runs that are spread over X and start on chunks' edges."""
    length, chunk = x.shape[axis], x.chunks[axis]
    n_places = min(_MOST_PLACES, max(1, length // (_CHUNKS_FOR_A_PLACE * chunk)))
    run, places = math.ceil(count / n_places), []
    for stratum in even_spans(length, math.ceil(length / n_places)):
        start = max(stratum.start, (stratum.start + stratum.stop - run) // 2 // chunk * chunk)
        places.append(slice(start, min(start + run, stratum.stop)))
    return places
